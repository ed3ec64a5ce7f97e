//! What senders and receivers say to each other, through the inbox queue that each connection has.

use std::sync::Arc;

use jcoupling_core::transport::Step;
use jcoupling_core::{Bytes, Error, ErrorKind, Fault, HeaderValue, Message, Stage};
use lapin::BasicProperties;
use lapin::types::AMQPValue;

use crate::mapping::{self, REFERENCE};
use crate::names::INBOX_PREFIX;

macro_rules! signals {
    ($($(#[$doc:meta])* $signal:ident = $word:literal,)+) => {
        /// The `type` property of a control message. The number is the protocol's version.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Signal {
            $($(#[$doc])* $signal,)+
        }

        impl Signal {
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$signal => concat!("jc.1.", $word),)+
                }
            }

            pub fn of(properties: &BasicProperties) -> Option<Self> {
                match properties.kind().as_ref()?.as_str().strip_prefix("jc.1.")? {
                    $($word => Some(Self::$signal),)+
                    _ => None,
                }
            }
        }
    };
}

signals! {
    /// A sender has a coupled message. It alone travels on the destination's queue.
    Offer = "offer",
    /// An application is waiting for the offered message.
    Claim = "claim",
    /// Answers a claim with the message.
    Grant = "grant",
    /// The sender would like a granted message back.
    Revoke = "revoke",
    /// No application took the message for this claim, or will. The offer is back in its place.
    Decline = "decline",
    /// The same, but the offer is gone, because the sender was silent.
    Lapse = "lapse",
    /// Asks whether the sender still follows a stored message.
    Ask = "ask",
    /// The sender follows the message, and has heard the report if there was one.
    Heard = "heard",
    /// The send is withdrawn, or no longer followed.
    Withdrawn = "withdrawn",
    /// The receipt: an application took the message.
    Received = "received",
    Processed = "processed",
    Partial = "partial",
    Response = "response",
    Fault = "fault",
    Expired = "expired",
    /// The application died with a coupled message.
    Gone = "gone",
    /// Needs no answer: the broker returns it if the inbox is gone.
    Ping = "ping",
}

impl Signal {
    pub fn is_for_receivers(self) -> bool {
        matches!(self, Self::Grant | Self::Revoke | Self::Heard | Self::Withdrawn)
    }
}

/// Which send a message is about, and who says so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    pub send: u64,
    pub until: Stage,
    /// The receiver's link, and its number for this claim or question; 0 if no answer is wanted.
    pub link: u64,
    pub turn: u64,
    /// The author's.
    pub inbox: Arc<str>,
    pub subscriber: Option<Arc<str>>,
}

impl Reference {
    pub fn to_value(&self) -> AMQPValue {
        let Self { send, until, link, turn, inbox, subscriber } = self;
        let subscriber = subscriber.as_deref().unwrap_or_default();
        AMQPValue::LongString(format!("{send} {until} {link} {turn} {inbox} {subscriber}").into())
    }

    pub fn of(properties: &BasicProperties) -> Option<Self> {
        let mut fields = mapping::text(properties, REFERENCE)?.splitn(6, ' ');
        let is_inbox = |name: &&str| name.starts_with(INBOX_PREFIX) && name.len() <= 255;
        Some(Self {
            send: fields.next()?.parse().ok()?,
            until: fields.next()?.parse().ok()?,
            link: fields.next()?.parse().ok()?,
            turn: fields.next()?.parse().ok()?,
            inbox: fields.next().filter(is_inbox)?.into(),
            subscriber: Some(fields.next()?).filter(|name| !name.is_empty()).map(Into::into),
        })
    }
}

/// A control message, with the message that it carries.
pub struct Control {
    pub signal: Signal,
    pub reference: Reference,
    pub message: Option<Message>,
}

impl Control {
    pub fn read(properties: &BasicProperties, body: Vec<u8>) -> Option<Self> {
        let (signal, reference) = (Signal::of(properties)?, Reference::of(properties)?);
        let carries = matches!(signal, Signal::Grant | Signal::Partial | Signal::Response | Signal::Fault);
        Some(Self { signal, reference, message: carries.then(|| mapping::decode(properties, body.into())) })
    }

    /// The news that a receiver's report has for the follower.
    pub fn into_step(self) -> Option<(Step, Reference)> {
        let lost = |kind, cause| Step::Failed(jcoupling_core::transport::Failure::Lost(Error::new(kind, cause)));
        let step = match self.signal {
            Signal::Received => Step::Received,
            Signal::Processed => Step::Processed,
            Signal::Partial => Step::Partial(self.message?),
            Signal::Response => Step::Response(self.message?),
            Signal::Fault => Step::Fault(read_fault(self.message?)),
            Signal::Expired => lost(ErrorKind::Expired, "the message expired before a receiver took it"),
            Signal::Gone => lost(ErrorKind::ReceiverGone, "the receiver died"),
            _ => return None,
        };
        Some((step, self.reference))
    }
}

/// The properties and body of a control message.
pub fn write(signal: Signal, reference: &Reference, message: Option<&Message>) -> (BasicProperties, Bytes) {
    let mut envelope = message.map(mapping::Envelope::of).unwrap_or_default();
    envelope.set(REFERENCE, reference.to_value());
    (envelope.finish().with_type(signal.word().into()), message.map(Message::body).cloned().unwrap_or_default())
}

pub fn write_fault(fault: &Fault) -> Message {
    Message::new(fault.body().cloned().unwrap_or_default())
        .with_header("code", fault.code())
        .with_header("text", fault.text())
        .with_header("body", fault.body().is_some())
}

fn read_fault(message: Message) -> Fault {
    let text = |name| message.header(name).and_then(HeaderValue::as_str).unwrap_or_default();
    let fault = Fault::new(text("code"), text("text"));
    if message.header("body") == Some(&HeaderValue::Bool(true)) { fault.with_body(message.into_body()) } else { fault }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reference(inbox: &str) -> Reference {
        let subscriber = Some("night shift".into());
        Reference { send: 1, until: Stage::Response, link: 2, turn: 3, inbox: inbox.into(), subscriber }
    }

    #[test]
    fn the_form_never_changes() {
        let (properties, body) = write(Signal::Claim, &reference("jc.inbox.a"), None);
        assert_eq!((properties.kind().as_ref().unwrap().as_str(), body.len()), ("jc.1.claim", 0));
        assert_eq!(mapping::text(&properties, "jc.amqp.ref"), Some("1 response 2 3 jc.inbox.a night shift"));
        assert_eq!(Reference::of(&properties), Some(reference("jc.inbox.a")));
    }

    #[test]
    fn answers_go_to_inboxes_only() {
        assert_eq!(Reference::of(&write(Signal::Offer, &reference("orders"), None).0), None);
    }
}
