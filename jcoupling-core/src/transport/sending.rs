//! The sending half of a transport.

use std::sync::Arc;
use std::time::Duration;

use super::Wakeups;
use crate::destination::Destination;
use crate::error::Error;
use crate::fault::Fault;
use crate::message::Message;
use crate::pattern::{Stage, Time};

/// Names a send on its link. The caller chooses it and never uses it twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SendId(pub u64);

/// A message on its way, already checked against the bus's limits and stamped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outgoing {
    /// Where it goes.
    pub destination: Destination,
    /// The message.
    pub message: Message,
    /// Whether it is stored or handed over.
    pub time: Time,
    /// How far the sender follows it.
    pub until: Stage,
    /// Whether a missing destination is created, or refused as not found.
    pub create: bool,
    /// About how long until the core cancels it. Only a hint, as for clearing up after a dead sender.
    pub timeout: Option<Duration>,
    /// For a topic, the one durable subscription to store it in, as when a dead letter is replayed.
    pub subscription: Option<Arc<str>>,
    /// Set by a relay that may repeat a decoupled send.
    pub origin: Option<Origin>,
}

impl Outgoing {
    /// A decoupled send that is followed until it is stored.
    #[inline]
    pub fn new(destination: Destination, message: Message) -> Self {
        Self {
            destination,
            message,
            time: Time::Decoupled,
            until: Stage::Sent,
            create: true,
            timeout: None,
            subscription: None,
            origin: None,
        }
    }
}

/// The identity of a decoupled send that may be repeated.
///
/// A transport with [`deduplication`](crate::Capabilities::deduplication) stores a send once for
/// each `stream` and `sequence`. It reports a repeat as [`Report::Stored`] and then, if more is
/// wanted, as [`Failure::Lost`]. A send that it refused or withdrew does not count as seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// Unique to the relay, and the same after it reconnects.
    pub stream: u128,
    /// Counts the stream's sends, without gaps if possible.
    pub sequence: u64,
    /// No send below this sequence will be repeated, so those can be forgotten.
    pub floor: u64,
}

/// Starts and withdraws sends. Dropping it cancels those that are unfinished.
pub trait SendLink: Send + Sync + 'static {
    /// Starts a send, even with the link down. Sends reach a destination in the order of these calls.
    ///
    /// The transport reports on it until the follower's [`Interest`] ends. It has no deadline of its
    /// own: a full destination, or a coupled message with no receiver, waits until `cancel`.
    fn send(&self, id: SendId, outgoing: Outgoing);

    /// Withdraws what can be withdrawn, and stops following the rest. An unknown id is ignored.
    ///
    /// Each copy that has not reached [`Stage::Sent`] still gets a report as soon as the truth is
    /// known: its progress, or [`Failure::NotDelivered`] with [`Cancelled`](crate::ErrorKind::Cancelled)
    /// and a text that says what it was waiting for. If none comes within two seconds, the core tells
    /// the sender that the outcome is unknown.
    fn cancel(&self, id: SendId);

    /// An optional short cut for a decoupled send to an address or channel that is followed until
    /// stored: stores the message if the destination exists and that can be done right now, in order,
    /// or else gives it back.
    fn try_store(&self, destination: &Destination, message: Message) -> Result<(), Message> {
        let _ = destination;
        Err(message)
    }

    /// The same short cut for a relay: stores all the messages and leaves the list empty, or does nothing.
    /// `first` is the first one's origin, and the others have the sequences that follow.
    fn try_store_all(&self, destination: &Destination, messages: &mut Vec<Message>, first: Origin) {
        let _ = (destination, messages, first);
    }

    /// No send of this [`Origin::stream`] will be repeated, so what is kept for deduplication can go.
    fn end_stream(&self, stream: u128) {
        let _ = stream;
    }
}

/// Hears how the sends on one link are getting on.
pub trait Follower: Send + Sync + 'static {
    /// Takes a report. The reports on one send must come in order.
    fn report(&self, id: SendId, report: Report, wakeups: &mut Wakeups) -> Interest;

    /// Takes [`Report::Stored`] for several sends at once, which are followed no further than that.
    fn report_stored(&self, ids: &[SendId], wakeups: &mut Wakeups) {
        for id in ids {
            self.report(*id, Report::Stored, wakeups);
        }
    }
}

/// Whether anybody still follows a send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// The report was heard, and more are wanted.
    More,
    /// The report was heard, and the transport can forget the send.
    Last,
    /// Nobody heard it, and the transport can forget the send. An unheard response goes to the
    /// message's reply-to; an unheard fault goes there or else to the dead letters.
    Unheard,
}

/// News of a send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Report {
    /// The subscriptions that get a copy, by name. For a topic only, and before any other progress.
    /// It may be empty for a decoupled send.
    Routed(Arc<[Arc<str>]>),
    /// Every copy of a decoupled message is stored.
    Stored,
    /// News of one copy: an index into `Routed`, or 0 for an address or channel.
    Copy(u32, Step),
    /// Every unfinished copy failed.
    Failed(Failure),
}

/// News of one copy of a message. Each step implies the stages before it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Step {
    /// An application took it. A coupled message is `sent` only now.
    Received,
    /// The application acknowledged it, or responded to a sender that follows only until processed.
    Processed,
    /// A response that is not the last.
    Partial(Message),
    /// The last response.
    Response(Message),
    /// The application's fault, or the news that the message became a dead letter.
    Fault(Fault),
    /// It goes no further.
    Failed(Failure),
}

impl Step {
    /// Whether this is the last step that a sender who follows `until` needs for its copy.
    pub fn ends(&self, until: Stage) -> bool {
        match self {
            Self::Received | Self::Partial(_) => until <= Stage::Received,
            Self::Processed | Self::Response(_) | Self::Fault(_) | Self::Failed(_) => true,
        }
    }
}

/// Why a send goes no further. Never guess: when in doubt, it is `Lost`.
#[derive(Clone, Debug)]
pub enum Failure {
    /// It is not stored, no application has taken it, and neither will ever happen.
    NotDelivered(Error),
    /// It cannot be followed further. The sender learns the last stage reported, or else "unknown".
    Lost(Error),
}
