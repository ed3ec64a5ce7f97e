//! Sending: the builders that users see, and the table that follows each message.

mod builders;
mod clock;
mod draft;
mod handles;
mod multicast;
mod outbound;
mod progress;
mod results;
mod sender;
mod slots;
mod tracker;

pub use self::builders::{GatherCall, RequestCall, SendCall};
pub(crate) use self::draft::prepare;
pub use self::handles::{Pending, Replies, SendFuture};
pub use self::multicast::{MulticastCall, PendingMulticast};
pub(crate) use self::outbound::Outbound;
pub(crate) use self::results::no_response;
pub use self::results::{Receipt, Reply, Response};
pub use self::sender::Sender;
