//! The receiving half of a transport.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;

use super::Wakeups;
use crate::dead_letter::DeadReason;
use crate::destination::Destination;
use crate::error::{Error, Result};
use crate::fault::Fault;
use crate::management::QueueLimits;
use crate::message::Message;
use crate::pattern::{Stage, Time};
use crate::selector::Selector;

/// Names a delivery on its link. The transport counts upwards and never reuses one, even after
/// reconnecting, so a late settlement cannot touch another message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tag(pub u64);

/// Names a receiving link within this process, so that a [`Batch`](super::Batch) can refer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(u64);

/// What to receive from, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReceiverSpec {
    /// The link's name in transactions.
    pub id: LinkId,
    /// Where to receive from.
    pub destination: Destination,
    /// For a topic, the durable subscription to create or share. Without one, the receiver gets a
    /// subscription of its own that ends with it.
    pub subscription: Option<Arc<str>>,
    /// Which messages to receive. On a topic it also decides what the subscription stores; it replaces
    /// the subscription's last selector, and is refused as in use if a connected receiver has another.
    pub selector: Option<Selector>,
    /// For a topic, the limits of the subscription.
    pub limits: Option<QueueLimits>,
    /// After this many attempts on this link, a stored message becomes a dead letter.
    pub max_attempts: u32,
    /// The most that [`Credit::room`] will be.
    pub prefetch: usize,
    /// Whether a missing destination is created, or refused as not found.
    pub create: bool,
}

impl ReceiverSpec {
    /// A receiver of everything at `destination`, with a new id and the default options.
    pub fn new(destination: Destination) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let defaults = crate::Options::default();
        Self {
            id: LinkId(NEXT.fetch_add(1, Ordering::Relaxed)),
            destination,
            subscription: None,
            selector: None,
            limits: None,
            max_attempts: defaults.max_attempts,
            prefetch: defaults.prefetch,
            create: defaults.create,
        }
    }
}

/// A message on its way to an application.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incoming {
    /// Its name on this link.
    pub tag: Tag,
    /// The message.
    pub message: Message,
    /// How it was sent.
    pub time: Time,
    /// How far a sender is following it now; [`Stage::Sent`] if none is.
    pub until: Stage,
    /// One more than the number of times that an application is known to have taken it.
    pub attempt: u32,
    /// Whether an application may have had it before.
    pub redelivered: bool,
    /// Whether it needs [`Credit::waiting`], and is given back if that receive is cancelled. True of
    /// every coupled message, and of a stored one that is suspected of crashing its receivers.
    pub on_demand: bool,
}

impl Incoming {
    /// The first attempt at a message that nobody follows.
    #[inline]
    pub fn new(tag: Tag, message: Message, time: Time) -> Self {
        let on_demand = time == Time::Coupled;
        Self { tag, message, time, until: Stage::Sent, attempt: 1, redelivered: false, on_demand }
    }
}

/// How many more messages a sink wants, beyond those already delivered to it.
///
/// Each delivery uses up one of `waiting` while there is any, and after that one of `room`. Order
/// comes first: an on-demand message that has no `waiting` holds back the messages behind it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credit {
    /// Receives that an application is waiting on now.
    pub waiting: usize,
    /// Stored messages that may be fetched ahead.
    pub room: usize,
    /// The bytes that may be fetched ahead; the last message may go over.
    pub room_bytes: usize,
}

/// What a sink did with a delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// An application took it there and then: act as on [`ReceiveLink::taken`].
    Taken,
    /// It is buffered. Later it is taken, given back through [`Sink::credit`], or revoked.
    Held,
}

/// Where a transport puts the messages for one receiver.
///
/// The transport must not call one sink from two threads at once.
pub trait Sink: Send + Sync + 'static {
    /// Returns the current credit, and appends the deliveries that the sink gives back to `returned`.
    ///
    /// Call it after [`ReceiveLink::refresh`], and after delivering on credit that may have been stale.
    /// Returned messages (held ones, and stored ones that were taken) go back to their places, with no
    /// attempt counted and no mark. Whatever the
    /// transport has under way for this sink must then go back too, or it would overtake them.
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit;

    /// Takes a message. Never refuses, even beyond its credit.
    fn deliver(&self, incoming: Incoming, wakeups: &mut Wakeups) -> Handover;

    /// Asks for a held message back because its sender is withdrawing it. True means that no
    /// application has it or will; read the credit again then. After false, it is taken or returned in due course.
    fn revoke(&self, tag: Tag) -> bool;

    /// The link broke and will resume: forgets all held messages. Their tags are stale.
    fn reset(&self);

    /// The link has ended for good: forgets all held messages, and fails every receive with `error`.
    fn end(&self, error: Error, wakeups: &mut Wakeups);

    /// Whether the application is in another process, and so does not die with this one.
    fn is_remote(&self) -> bool {
        false
    }
}

/// How a delivery ends. Any settlement but an expiry implies that the message was taken.
///
/// A response or fault goes to the sender if it hears it, or else to the message's reply-to: see
/// [`Answer`](super::Answer). A fault with neither makes the message a dead letter.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Settlement {
    /// It is processed.
    Ack,
    /// It is processed, and this is the last response.
    Respond(Message),
    /// It failed, and is not to be tried again.
    Fault(Fault),
    /// An attempt failed. A stored message returns to its place, or to the back after a delay; out of
    /// attempts, it is rejected as [`DeadReason::Exhausted`]. For a coupled message, `cause` is the fault.
    Retry {
        /// How long until the next attempt.
        delay: Duration,
        /// What went wrong.
        cause: Fault,
    },
    /// It becomes a dead letter, and whoever follows it gets [`DeadReason::to_fault`].
    ///
    /// [`DeadReason::Expired`] says that it was never taken: the follower's failure is
    /// [`Expired`](crate::ErrorKind::Expired), and a coupled message is not delivered and no dead letter.
    Reject {
        /// Why.
        reason: DeadReason,
        /// Why, in words.
        detail: String,
    },
}

/// One receiver's link to its destination.
///
/// It is dropped after `close` or `abort`, once no delivery is held; or, if `open_receiver` was
/// cancelled, without either, which must then act as `abort`.
///
/// On the dead-letter channel nothing runs out of attempts or answers a reply-to: a fault or rejection
/// puts the letter back, unchanged, after a second.
#[async_trait]
pub trait ReceiveLink: Send + Sync + 'static {
    /// The sink's credit has changed, or it has messages to give back: call [`Sink::credit`] soon.
    fn refresh(&self);

    /// An application took this held message.
    fn taken(&self, tag: Tag);

    /// Sends a response that is not the last.
    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()>;

    /// Ends a delivery, without waiting for the intermediary. A tag that this link no longer holds is
    /// refused as [`Stale`](crate::ErrorKind::Stale).
    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()>;

    /// Returns once all that was asked of this link so far, `close` included, has taken effect and is
    /// durable; or fails if a broken link may have lost a settlement. Cancelling changes nothing.
    async fn flush(&self) -> Result<()>;

    /// Stops receiving: collects what the sink returns, frees the address, ends an unnamed subscription.
    /// Deliveries that were taken can still be settled, or returned after a `refresh`.
    fn close(&self);

    /// The receiver is dead. Stored messages that it took count an attempt, and the others that it held
    /// are redelivered without one. Coupled messages are [`Failure::Lost`](super::Failure::Lost), or dead
    /// letters if nobody hears of that.
    fn abort(&self);

    /// Whether messages are at hand without I/O. The core then fetches nothing ahead, and tries `try_take` first.
    fn is_immediate(&self) -> bool {
        false
    }

    /// For an immediate link: takes the next message, if there is one and the sink holds none.
    fn try_take(&self) -> Option<Incoming> {
        None
    }
}
