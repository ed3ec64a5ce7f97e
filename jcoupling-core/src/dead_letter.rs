//! What the dead-letter channel holds.

use std::fmt;

use crate::destination::{Destination, any_destination};
use crate::fault::{Fault, cut_text};
use crate::message::{HeaderValue, Message};

const ORIGIN: &str = "jc.dead.origin";
const SUBSCRIPTION: &str = "jc.dead.subscription";
const REASON: &str = "jc.dead.reason";
const DETAIL: &str = "jc.dead.detail";
const ATTEMPTS: &str = "jc.dead.attempts";

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident = $word:literal,)+) => {
        /// Why a message is a dead letter.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum DeadReason {
            $($(#[$doc])* $reason,)+
        }

        impl DeadReason {
            /// A word for this reason that never changes.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$reason => $word,)+
                }
            }

            /// The reason that [`as_str`](Self::as_str) calls `word`; `Other` if this version knows none.
            pub fn from_word(word: &str) -> Self {
                match word {
                    $($word => Self::$reason,)+
                    _ => Self::Other,
                }
            }
        }
    };
}

reasons! {
    /// It used up its attempts.
    Exhausted = "exhausted",
    /// A receiver rejected it.
    Rejected = "rejected",
    /// It expired before a receiver took it.
    Expired = "expired",
    /// A receiver could not decode it.
    Undecodable = "undecodable",
    /// It caused a fault that nobody was waiting for.
    Fault = "fault",
    /// It was coupled, and the receiver that took it went away without settling it.
    Abandoned = "abandoned",
    /// Its queue had no room for it.
    Overflow = "overflow",
    /// A reason that a later version added.
    Other = "other",
}

impl DeadReason {
    /// The fault that tells whoever follows the message that it died for this reason.
    pub fn to_fault(self, detail: &str) -> Fault {
        let code = match self {
            Self::Exhausted => Fault::EXHAUSTED,
            Self::Expired => Fault::EXPIRED,
            Self::Undecodable => Fault::UNDECODABLE,
            Self::Abandoned | Self::Overflow => Fault::DISCARDED,
            Self::Rejected | Self::Fault | Self::Other => Fault::REJECTED,
        };
        Fault::new(code, detail)
    }
}

impl fmt::Display for DeadReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A message that could not be processed, with where it was going and why it died.
///
/// On [`Destination::dead_letters`] it is the original message, with its id, body and headers, plus
/// headers that start with `jc.dead.`. It no longer expires.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The original message.
    pub message: Message,
    /// Where it was sent.
    pub origin: Destination,
    /// The subscription whose copy it was, if the origin is a topic.
    pub subscription: Option<String>,
    /// Why it died.
    pub reason: DeadReason,
    /// The reason in words: the fault, or the last attempt's error.
    pub detail: String,
    /// How many times an application took it.
    pub attempts: u32,
}

impl DeadLetter {
    /// A dead letter with no subscription and no attempts.
    pub fn new(message: Message, origin: Destination, reason: DeadReason, detail: impl Into<String>) -> Self {
        Self { message, origin, subscription: None, reason, detail: detail.into(), attempts: 0 }
    }

    /// Reads a message from the dead-letter channel. `None` if it lacks the `jc.dead.` headers.
    pub fn from_message(message: &Message) -> Option<Self> {
        let text = |name| message.header(name).and_then(HeaderValue::as_str);
        let (space, name) = text(ORIGIN)?.split_once(':')?;
        let attempts = message.header(ATTEMPTS).and_then(HeaderValue::as_i64);
        let ours = [ORIGIN, SUBSCRIPTION, REASON, DETAIL, ATTEMPTS];
        Some(Self {
            origin: any_destination(space.parse().ok()?, name).ok()?,
            subscription: text(SUBSCRIPTION).map(Into::into),
            reason: DeadReason::from_word(text(REASON)?),
            detail: text(DETAIL).unwrap_or_default().into(),
            attempts: attempts.and_then(|count| count.try_into().ok()).unwrap_or(0),
            message: ours.into_iter().fold(message.clone(), Message::without_header),
        })
    }

    /// The message as the dead-letter channel holds it.
    pub fn into_message(self) -> Message {
        let message = match self.subscription {
            Some(name) => self.message.with_header(SUBSCRIPTION, name),
            None => self.message.without_header(SUBSCRIPTION),
        };
        message
            .with_expires_at(None)
            .with_deliver_at(None)
            .with_header(ORIGIN, self.origin.to_string())
            .with_header(REASON, self.reason.as_str())
            .with_header(DETAIL, cut_text(self.detail))
            .with_header(ATTEMPTS, self.attempts)
    }
}
