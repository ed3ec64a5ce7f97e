//! The QUIC transport of jcoupling: client and hub.
//!
//! A [`Hub`] serves any bus to the network, and writes a URL with which `jcoupling::connect` reaches
//! it. Clients ride out disconnection by themselves.

mod client;
mod course;
mod crew;
mod hub;
mod limits;
mod net;
mod pipe;
mod tls;
mod wire;

pub use crate::client::connect;
pub use crate::hub::{DestinationPattern, Hub, HubConfig, HubMetrics, Token, User};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use crate::wire::exercise::decode_anything;
