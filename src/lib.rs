//! Messaging in which the caller picks thread, time and space coupling on every call.
//!
//! [`connect`] gives a [`Bus`], which makes [`Sender`]s and [`Receiver`]s. The behaviour is the same in
//! one process, over QUIC and over RabbitMQ.
//!
//! | dimension | choice | how |
//! | --- | --- | --- |
//! | [`Thread`] | the call blocks, or returns a handle | `.await`, `.wait()` or `.start()` |
//! | [`Time`] | the message is stored, or waits for a receiving application | the default, or `.coupled()` |
//! | [`Space`] | one owner, one of many, or all | the kind of [`Destination`] |
//!
//! A sender follows its message as far as a [`Stage`], and a send that fails has an [`Outcome`]. A
//! receiver settles each [`Delivery`].
//!
//! ```
//! use jcoupling::{Destination, Stage};
//!
//! # #[tokio::main] async fn main() -> jcoupling::Result<()> {
//! let bus = jcoupling::connect("local://").await?;
//! let orders = Destination::channel("orders")?;
//! let pending = bus.sender().send(&orders, "hammer").coupled().until(Stage::Processed).start()?;
//!
//! let delivery = bus.receiver(&orders).await?.receive().await?;
//! assert_eq!(delivery.text()?, "hammer");
//! delivery.ack().await?;
//!
//! pending.await?;
//! bus.close().await
//! # }
//! ```

#[cfg(feature = "config")]
mod config;
mod connect;
#[cfg(doctest)]
mod manual;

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
