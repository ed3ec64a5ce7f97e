//! The options that choose a transport.
