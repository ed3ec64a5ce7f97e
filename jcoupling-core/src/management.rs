//! What an intermediary can do, what it holds, and whether it can be reached.

use crate::destination::Destination;
use crate::error::Error;
use crate::selector::Selector;

/// What a full queue does with one more message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// The sender waits for room, until its deadline.
    #[default]
    Wait,
    /// The oldest message becomes a dead letter.
    DropOldest,
}

/// How much a destination or subscription holds. Messages that a receiver has do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueLimits {
    /// The most messages; `None` leaves it to the transport.
    pub max_depth: Option<u64>,
    /// The most bytes; `None` leaves it to the transport.
    pub max_bytes: Option<u64>,
    /// What happens at either limit.
    pub overflow: Overflow,
}

/// The extras that a transport supports. A call that needs a missing one fails as
/// [`Unsupported`](crate::ErrorKind::Unsupported) before anything is sent. The default has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Stored messages survive a restart of the intermediary.
    pub durable: bool,
    /// Time coupling is the intermediary's own, not a protocol on top of it.
    pub native_time_coupling: bool,
    /// A receiver on an address or channel, or one of several on a subscription, can have a selector.
    pub queue_selectors: bool,
    /// A subscription can have a selector.
    pub topic_selectors: bool,
    /// Messages can be delayed.
    pub delay: bool,
    /// Sends and settlements can commit together.
    pub transactions: bool,
    /// A transaction is whole or absent even if the intermediary crashes in the middle of it.
    pub crash_atomic_transactions: bool,
    /// Responses can be collected later, with a ticket.
    pub tickets: bool,
    /// Addresses and channels can be given [`QueueLimits`].
    pub queue_limits: bool,
    /// Subscriptions can be given [`QueueLimits`].
    pub topic_limits: bool,
    /// All destinations can be listed.
    pub listing: bool,
    /// A send that is repeated after a broken link is stored once.
    pub deduplication: bool,
}

/// A snapshot of a destination.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DestinationInfo {
    /// The destination.
    pub destination: Destination,
    /// The stored messages that no receiver has; for a topic, summed over its subscriptions.
    pub depth: u64,
    /// The connected receivers.
    pub receivers: u64,
    /// A topic's subscriptions.
    pub subscriptions: Vec<SubscriptionInfo>,
}

impl DestinationInfo {
    /// A snapshot with no subscriptions.
    pub fn new(destination: Destination, depth: u64, receivers: u64) -> Self {
        Self { destination, depth, receivers, subscriptions: Vec::new() }
    }
}

/// A snapshot of a subscription to a topic.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriptionInfo {
    /// Its name. One that ends with its receiver has a generated name that starts with `jc.`.
    pub name: String,
    /// The stored messages that no receiver has.
    pub depth: u64,
    /// The connected receivers.
    pub receivers: u64,
    /// Which messages it gets, if not all.
    pub selector: Option<Selector>,
}

impl SubscriptionInfo {
    /// A snapshot with no selector.
    pub fn new(name: impl Into<String>, depth: u64, receivers: u64) -> Self {
        Self { name: name.into(), depth, receivers, selector: None }
    }

    /// Whether it outlives its receivers.
    pub fn is_durable(&self) -> bool {
        !self.name.starts_with("jc.")
    }
}

/// Whether the intermediary can be reached.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ConnectionState {
    /// It can.
    Connected,
    /// It cannot, for this reason, and the transport keeps trying.
    Reconnecting(Error),
    /// The transport has stopped for good, for this reason.
    Closed(Error),
}

impl ConnectionState {
    /// Whether this is [`Connected`](Self::Connected).
    pub fn is_connected(&self) -> bool {
        matches!(self, Self::Connected)
    }
}
