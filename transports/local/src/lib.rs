//! The in-process transport of jcoupling, in memory or on disk.
