//! Messaging in which the caller picks thread, time and space coupling on every call.

#[cfg(feature = "config")]
mod config;
mod connect;

#[cfg(feature = "amqp")]
pub use jcoupling_amqp as amqp;
pub use jcoupling_core::*;
#[cfg(feature = "local")]
pub use jcoupling_local as local;
#[cfg(feature = "patterns")]
pub use jcoupling_patterns as patterns;
#[cfg(feature = "quic")]
pub use jcoupling_quic as quic;

#[cfg(feature = "config")]
pub use crate::config::*;
pub use crate::connect::{Connect, connect, register_scheme};
