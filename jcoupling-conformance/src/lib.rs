//! The contract of jcoupling as a suite that any transport can run.
