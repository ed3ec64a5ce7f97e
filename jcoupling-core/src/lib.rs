//! Messages, senders, receivers and the transport interface of jcoupling.
//!
//! Applications use the `jcoupling` crate, which exports all of this and connects by URL. Depend on
//! this crate to write a [`transport`], or a library that works on any [`Bus`].

/// Implements serde for a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

/// Gives a type that can be awaited its blocking twin.
macro_rules! wait_method {
    () => {
        /// Holds this thread until done. Needs no runtime, and may be called inside one.
        pub fn wait(self) -> <Self as IntoFuture>::Output {
            $crate::transport::block_on(self)
        }
    };
}

/// Implements `Debug` with the type's name alone.
macro_rules! opaque_debug {
    ($($name:ident $(<$($parameter:tt),+>)?),+) => {
        $(impl$(<$($parameter),+>)? std::fmt::Debug for $name$(<$($parameter),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        })+
    };
}

mod bus;
mod call;
mod close;
mod dead_letter;
mod dead_letters;
mod destination;
mod error;
mod fault;
mod management;
mod message;
mod options;
mod pattern;
mod receive;
mod selector;
mod send;
mod span;
mod ticket;
mod transaction;
pub mod transport;

#[doc(no_inline)]
pub use bytes::Bytes;

pub use crate::bus::{Bus, Connection};
pub use crate::dead_letter::{DeadLetter, DeadReason};
pub use crate::dead_letters::DeadLetters;
pub use crate::destination::Destination;
pub use crate::error::{Error, ErrorKind, Outcome, Result};
pub use crate::fault::Fault;
pub use crate::management::{Capabilities, ConnectionState, DestinationInfo, Overflow, QueueLimits, SubscriptionInfo};
pub use crate::message::{HeaderValue, Message, MessageId};
pub use crate::options::Options;
pub use crate::pattern::{Pattern, Space, Stage, Thread, Time};
pub use crate::receive::{Deliveries, Delivery, IntoResponse, PendingReceive, Receiver, Service};
pub use crate::selector::Selector;
pub use crate::send::{Pending, PendingMulticast, Receipt, Replies, Reply, Response, Sender};
pub use crate::ticket::{Collector, Ticket};
pub use crate::transaction::Transaction;

/// The builders and futures that calls return. Each ends in `.await` or `.wait()`, and many in
/// `.start()`; a program rarely names them.
pub mod calls {
    pub use crate::call::Call;
    pub use crate::receive::{JoinCall, OpenReceiver, ReceiveCall, ReceiveFuture, ServeCall, Settled};
    pub use crate::send::{GatherCall, MulticastCall, RequestCall, SendCall, SendFuture};
}
