//! The one error type, its kinds, and what a failed send knows about its message.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::destination::Destination;
use crate::fault::Fault;
use crate::message::Message;
use crate::pattern::Stage;
use crate::receive::Delivery;
use crate::send::Reply;

/// The result of any call in this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $word:literal,)+) => {
        /// What went wrong, to match on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* $kind,)+
        }

        impl ErrorKind {
            /// A word for this kind that never changes.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$kind => $word,)+
                }
            }

            /// The kind that [`as_str`](Self::as_str) calls `word`, if this version knows it.
            pub fn from_word(word: &str) -> Option<Self> {
                match word {
                    $($word => Some(Self::$kind),)+
                    _ => None,
                }
            }
        }
    };
}

kinds! {
    /// A name, URL, selector or combination of options that cannot be right.
    Invalid = "invalid",
    /// A body, a set of headers or a name is over its limit.
    TooLarge = "too-large",
    /// A bounded buffer or destination has no room.
    Full = "full",
    /// The deadline passed.
    TimedOut = "timed-out",
    /// The caller withdrew the send.
    Cancelled = "cancelled",
    /// The message, or the ticket, expired.
    Expired = "expired",
    /// The receiver answered with a [`Fault`]: see [`Error::fault`].
    Fault = "fault",
    /// The receiver acknowledged a request without responding to it.
    NoResponse = "no-response",
    /// The receiver died, or its subscription ended, before the stage that was asked for.
    ReceiverGone = "receiver-gone",
    /// The address has a receiver already, or something else is held by another party.
    InUse = "in-use",
    /// The destination or subscription does not exist.
    NotFound = "not-found",
    /// The credentials are wrong, or do not give this right.
    PermissionDenied = "permission-denied",
    /// The transport lacks the capability; nothing was sent.
    Unsupported = "unsupported",
    /// The intermediary cannot be reached, or the link to it broke.
    Disconnected = "disconnected",
    /// The bus, sender or receiver is closed.
    Closed = "closed",
    /// The delivery is no longer this receiver's to settle, as after a broken link.
    Stale = "stale",
    /// A body cannot be read as the text or type that was asked for.
    Codec = "codec",
    /// A store cannot be opened, read or written.
    Storage = "storage",
    /// The intermediary failed in some other way.
    Transport = "transport",
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Which of three things is true of a message whose send failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// No receiver got it and none ever will, so it is safe to send again.
    NotDelivered,
    /// It got at least as far as this stage.
    Reached(Stage),
    /// The link broke or the peer froze during the hand-over.
    Unknown,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotDelivered => f.write_str("not delivered"),
            Self::Reached(stage) => write!(f, "got as far as {stage}"),
            Self::Unknown => f.write_str("outcome unknown"),
        }
    }
}

/// Any failure in this library: a [`kind`](Self::kind) to match on, a text that names the cause,
/// and whatever would otherwise be lost.
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(pub(crate) Box<Details>);

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) struct Details {
    pub kind: ErrorKind,
    pub cause: Cow<'static, str>,
    pub outcome: Option<Outcome>,
    pub destination: Option<Destination>,
    pub subscriber: Option<Arc<str>>,
    pub message: Option<Message>,
    pub fault: Option<Fault>,
    pub results: Vec<Result<Reply>>,
    pub deliveries: Option<Arc<Mutex<Vec<Delivery>>>>,
}

impl Error {
    /// An error of this kind. The text names the cause and holds no secret.
    pub fn new(kind: ErrorKind, cause: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details {
            kind,
            cause: cause.into(),
            outcome: None,
            destination: None,
            subscriber: None,
            message: None,
            fault: None,
            results: Vec::new(),
            deliveries: None,
        }))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The text that names the cause, without the destination and outcome that `Display` adds.
    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    /// What became of the message. Every failed send has an outcome; other errors have none.
    pub fn outcome(&self) -> Option<Outcome> {
        self.0.outcome
    }

    /// Where the failed send was going.
    pub fn destination(&self) -> Option<&Destination> {
        self.0.destination.as_ref()
    }

    /// The subscription that this result is about, for a copy sent through a topic.
    pub fn subscriber(&self) -> Option<&str> {
        self.0.subscriber.as_deref()
    }

    /// The receiver's fault, if the kind is [`ErrorKind::Fault`].
    pub fn fault(&self) -> Option<&Fault> {
        self.0.fault.as_ref()
    }

    /// The message, if it was not delivered or its outcome is unknown.
    pub fn message(&self) -> Option<&Message> {
        self.0.message.as_ref()
    }

    /// Takes the message back, if it was not delivered or its outcome is unknown.
    pub fn into_message(self) -> Option<Message> {
        self.0.message
    }

    /// The result for each subscriber, if a send to a topic failed for some of them.
    pub fn results(&self) -> &[Result<Reply>] {
        &self.0.results
    }

    /// The coupled messages that a failed join had already taken. They still have to be settled.
    pub fn take_deliveries(&mut self) -> Vec<Delivery> {
        let shared = self.0.deliveries.take();
        shared.map(|taken| std::mem::take(&mut *taken.lock())).unwrap_or_default()
    }

    pub(crate) fn too_large(what: &str, size: usize, setting: &str, limit: usize) -> Self {
        let cause = format!("{size} bytes of {what} is over the limit of {limit} ({setting})");
        Self::new(ErrorKind::TooLarge, cause)
    }

    pub(crate) fn closed(what: &str) -> Self {
        Self::new(ErrorKind::Closed, format!("the {what} is closed"))
    }

    pub(crate) fn from_fault(fault: Fault) -> Self {
        let mut error = Self::new(ErrorKind::Fault, format!("the receiver faulted: {fault}"));
        error.0.fault = Some(fault);
        error
    }

    /// Turns this into the failure of a send.
    pub(crate) fn of_send(mut self, to: &Destination, outcome: Outcome, message: &Message) -> Self {
        self.0.destination = Some(to.clone());
        self.0.outcome = Some(outcome);
        self.0.message = (!matches!(outcome, Outcome::Reached(_))).then(|| message.clone());
        self
    }
}

impl fmt::Display for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.destination, &self.subscriber) {
            (Some(destination), Some(subscriber)) => write!(f, "{destination} ({subscriber}): ")?,
            (Some(destination), None) => write!(f, "{destination}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.cause)?;
        match self.outcome {
            Some(outcome) if self.kind != ErrorKind::Fault => write!(f, " ({outcome})"),
            _ => Ok(()),
        }
    }
}

/// This is what `main` prints for a returned error, so it reads as text and shows no body.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

/// Lets a call that takes `impl TryInto<_>` accept the value itself.
impl From<std::convert::Infallible> for Error {
    fn from(never: std::convert::Infallible) -> Self {
        match never {}
    }
}
