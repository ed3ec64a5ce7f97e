//! Responses that travel as ordinary messages: to a reply-to destination, or to a ticket's channel.

use std::time::Duration;

use super::Timestamp;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::fault::Fault;
use crate::message::{HeaderValue, Message};
use crate::pattern::Space;

const TICKET_PREFIX: &str = "jc.ticket.";
const ANSWER: &str = "jc.answer";
const SUBSCRIBER: &str = "jc.answer.subscriber";
const FAULT_CODE: &str = "jc.fault.code";
const FAULT_TEXT: &str = "jc.fault.text";
const FAULT_HAS_BODY: &str = "jc.fault.body";

/// When a ticket's channel expires; `None` for any other destination.
///
/// The channel is named `jc.ticket.EXPIRY.SECRET`, with the expiry in milliseconds since 1970. A
/// transport creates it on first use whatever its policy, keeps it out of listings, and removes it
/// with its contents at that time. Using it later fails as [`ErrorKind::Expired`].
pub fn ticket_expiry(destination: &Destination) -> Option<Timestamp> {
    let (expiry, _secret) = destination.name().strip_prefix(TICKET_PREFIX)?.split_once('.')?;
    let expiry = Timestamp::EPOCH + Duration::from_millis(expiry.parse().ok()?);
    (destination.space() == Space::Channel).then_some(expiry)
}

pub(crate) fn new_ticket_channel(ttl: Duration) -> Result<Destination> {
    let mut secret = [0; 16];
    getrandom::fill(&mut secret)
        .map_err(|cause| Error::new(ErrorKind::Unsupported, format!("no random numbers for a ticket: {cause}")))?;
    let expiry = (Timestamp::now() + ttl).as_micros().div_ceil(1000);
    let name = format!("{TICKET_PREFIX}{expiry}.{:032x}", u128::from_be_bytes(secret));
    Ok(Destination::unchecked(Space::Channel, &name))
}

/// What a receiver has to say about a request, in the form that goes to the request's reply-to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Answer {
    /// An acknowledgement. Only a ticket's channel is told of these.
    Processed,
    /// A response that is not the last.
    Partial(Message),
    /// The last response.
    Response(Message),
    /// A fault, or the news that the request became a dead letter.
    Fault(Fault),
}

impl Answer {
    /// The decoupled message that carries this answer and where to send it, if `request` asks for one.
    /// `subscriber` names the subscription whose copy is being answered.
    pub fn to_reply(&self, request: &Message, subscriber: Option<&str>) -> Option<(Destination, Message)> {
        let reply_to = request.reply_to()?;
        let is_ticket = ticket_expiry(reply_to).is_some();
        if !is_ticket && (reply_to.is_reserved() || *self == Self::Processed) {
            return None;
        }
        let mut reply = match self {
            Self::Processed => Message::new("").with_header(ANSWER, "processed"),
            Self::Partial(response) => response.clone().with_header(ANSWER, "partial"),
            Self::Response(response) => response.clone().without_header(ANSWER),
            Self::Fault(fault) => Message::new(fault.body().cloned().unwrap_or_default())
                .with_header(ANSWER, "fault")
                .with_header(FAULT_CODE, fault.code())
                .with_header(FAULT_TEXT, fault.text())
                .with_header(FAULT_HAS_BODY, fault.body().is_some()),
        };
        if let Some(subscriber) = subscriber {
            reply = reply.with_header(SUBSCRIBER, subscriber);
        }
        if !is_ticket {
            let correlation = request.correlation_id().map_or_else(|| request.id().to_string(), Into::into);
            reply = reply.with_correlation_id(correlation);
        }
        Some((reply_to.clone(), reply))
    }

    /// Reads a message from a reply-to destination, with the name of the subscriber that it is from.
    /// One from another client is a last response.
    pub fn from_reply(reply: Message) -> (Self, Option<String>) {
        let text = |name| reply.header(name).and_then(HeaderValue::as_str);
        let subscriber = text(SUBSCRIBER).map(Into::into);
        let response = || reply.clone().without_header(ANSWER).without_header(SUBSCRIBER);
        let answer = match text(ANSWER) {
            Some("processed") => Self::Processed,
            Some("partial") => Self::Partial(response()),
            Some("fault") => {
                let fault = Fault::new(text(FAULT_CODE).unwrap_or(Fault::ERROR), text(FAULT_TEXT).unwrap_or_default());
                let has_body = reply.header(FAULT_HAS_BODY) == Some(&HeaderValue::Bool(true));
                Self::Fault(if has_body { fault.with_body(reply.body().clone()) } else { fault })
            }
            _ => Self::Response(response()),
        };
        (answer, subscriber)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_answer_reaches_a_ticket_unchanged() {
        let ticket = new_ticket_channel(Duration::from_secs(60)).unwrap();
        assert!(ticket_expiry(&ticket).unwrap() > Timestamp::now());
        let request = Message::new("?").with_reply_to(ticket.clone());
        for answer in [
            Answer::Processed,
            Answer::Partial(Message::new("1").with_header("a", 1)),
            Answer::Response(Message::new("2")),
            Answer::Fault(Fault::new("c", "t")),
            Answer::Fault(Fault::new("c", "t").with_body("")),
        ] {
            let (to, reply) = answer.to_reply(&request, Some("audit")).unwrap();
            assert_eq!((to, Answer::from_reply(reply)), (ticket.clone(), (answer, Some("audit".into()))));
        }
    }

    #[test]
    fn a_plain_reply_to_gets_correlated_responses_and_no_acknowledgements() {
        let request = Message::new("?").with_id("q").with_reply_to(Destination::channel("r").unwrap());
        assert_eq!(Answer::Processed.to_reply(&request, None), None);
        let (_, reply) = Answer::Response("!".into()).to_reply(&request, None).unwrap();
        assert_eq!(reply.correlation_id(), Some("q"));
        let forged = request.with_reply_to(Destination::dead_letters());
        assert_eq!(Answer::Response("!".into()).to_reply(&forged, None), None);
    }
}
