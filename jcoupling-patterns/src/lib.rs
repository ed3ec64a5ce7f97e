//! Integration and service interaction patterns on any jcoupling transport.
