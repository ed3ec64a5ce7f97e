//! What a transport implements, and the tools that transports share. Applications need none of it.
//!
//! A transport supplies time and space; threading, deadlines, multicast, join and handlers are the
//! core's. It implements [`Integrator`], [`SendLink`] and [`ReceiveLink`], and calls back into a
//! [`Follower`] and a [`Sink`].
//!
//! # Locks
//!
//! The methods of the links return at once: they may take a lock, and never wait for I/O. A
//! transport may call a follower or sink from any thread, under its own locks, and from inside a
//! link's method. In return, those callbacks never call the transport, and wake no task themselves:
//! they add it to a [`Wakeups`], which the transport drops once it has released its locks.

mod alarm;
mod backoff;
mod files;
mod integrator;
mod lookout;
mod receiving;
mod reply_to;
mod runtime;
mod sending;
#[allow(missing_docs, reason = "not part of the API")]
mod seq_map;
mod timestamp;
mod url;
mod wakeups;

pub use async_trait::async_trait;

pub use self::alarm::Alarm;
pub(crate) use self::alarm::Deadline;
pub use self::backoff::Backoff;
pub use self::files::read_text_file;
#[cfg(feature = "toml")]
pub use self::files::read_toml_file;
pub use self::integrator::{Batch, Integrator};
pub use self::receiving::{Credit, Handover, Incoming, LinkId, ReceiveLink, ReceiverSpec, Settlement, Sink, Tag};
pub(crate) use self::reply_to::new_ticket_channel;
pub use self::reply_to::{Answer, ticket_expiry};
pub use self::runtime::runtime;
pub(crate) use self::runtime::{block_on, handler_runtime, own_runtime};
pub use self::sending::{Failure, Follower, Interest, Origin, Outgoing, Report, SendId, SendLink, Step};
pub use self::timestamp::Timestamp;
pub use self::url::Url;
pub use self::wakeups::Wakeups;
pub use crate::destination::{any_destination, check_subscription_name};
pub use crate::message::encoding::encode_head;

/// Shared by this project's own transports. Not part of the API.
#[doc(hidden)]
pub mod internal {
    pub use super::lookout::Lookout;
    pub use super::seq_map::SeqMap;

    #[inline]
    pub fn id_size(message: &crate::Message) -> usize {
        message.id().text_len()
    }
}
