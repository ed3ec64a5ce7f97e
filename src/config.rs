//! Choosing a transport from a configuration file.
