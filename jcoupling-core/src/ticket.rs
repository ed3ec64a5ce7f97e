//! Responses that are collected later, by any process.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use crate::bus::{Bus, require};
use crate::call::Call;
use crate::destination::{Destination, any_destination};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::pattern::{Space, Stage};
use crate::receive::{Delivery, Receiver};
use crate::send::{Reply, Response, no_response};
use crate::transport::{Answer, Timestamp, ticket_expiry};

const FORMAT: &str = "jct1";
const CHANNEL_PREFIX: &str = "jc.ticket.";

/// The right to collect the response to a decoupled request, until it expires.
///
/// Keep it as text, through `Display` and `FromStr` or serde. It holds 128 random bits and is a secret,
/// which `Debug` does not show.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(bus: Bus, pricing: Destination) -> Result<()> {
/// let saved = bus.sender().request(&pricing, "hammer").ticket().await?.to_string();
/// // Later, in another process:
/// let price = bus.collect(&saved.parse()?).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Ticket {
    channel: Destination,
    recipients: usize,
}

impl Ticket {
    pub(crate) fn new(channel: Destination, recipients: usize) -> Self {
        Self { channel, recipients }
    }

    /// When the ticket, and any response kept for it, expires.
    pub fn expires_at(&self) -> SystemTime {
        ticket_expiry(&self.channel).unwrap_or_default().into()
    }

    /// How many copies of the request were stored: one, or one for each subscription of a topic.
    pub fn recipients(&self) -> usize {
        self.recipients
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let expiry_and_secret = self.channel.name().trim_start_matches(CHANNEL_PREFIX);
        write!(f, "{FORMAT}.{}.{expiry_and_secret}", self.recipients)
    }
}

impl FromStr for Ticket {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_ascii_lowercase();
            let [FORMAT, recipients, expiry, secret] = text.split('.').collect::<Vec<_>>()[..] else { return None };
            let channel = any_destination(Space::Channel, &format!("{CHANNEL_PREFIX}{expiry}.{secret}")).ok()?;
            let whole = secret.len() == 32 && secret.bytes().all(|b| b.is_ascii_hexdigit());
            ticket_expiry(&channel).filter(|_| whole)?;
            Some(Self { channel, recipients: recipients.parse().ok()? })
        };
        parse().ok_or_else(|| {
            Error::new(
                ErrorKind::Invalid,
                "that is not a whole ticket: one starts with \"jct1.\" and ends in 32 hexadecimal digits",
            )
        })
    }
}

serde_as_text!(Ticket);

/// The replies to a ticket's request.
///
/// They are consumed together, when [`next`](Self::next) returns `None`. A collector that is dropped
/// earlier leaves them all for the next one.
pub struct Collector {
    receiver: Receiver,
    recipients: usize,
    finished: HashSet<Option<String>>,
    read: Vec<Delivery>,
}

impl Collector {
    pub(crate) async fn open(bus: &Bus, ticket: &Ticket) -> Result<Self> {
        require(bus.capabilities().tickets, "tickets")?;
        if Timestamp::from(ticket.expires_at()) <= Timestamp::now() {
            return Err(Error::new(ErrorKind::Expired, "the ticket has expired"));
        }
        let receiver = bus.receiver(&ticket.channel).max_attempts(u32::MAX).await?;
        Ok(Self { receiver, recipients: ticket.recipients, finished: HashSet::new(), read: Vec::new() })
    }

    pub(crate) async fn last_response(bus: &Bus, ticket: &Ticket) -> Result<Response> {
        if ticket.recipients != 1 {
            let cause = format!("the request went to {} subscriptions: use a collector", ticket.recipients);
            return Err(Error::new(ErrorKind::Invalid, cause));
        }
        let mut collector = bus.collector(ticket).await?;
        loop {
            let reply = collector.read_one().await?;
            if !collector.finished.is_empty() {
                // Nothing is awaited from here on, so that cancelling cannot consume the response.
                collector.consume();
                return reply?.into_response().map(Response::new).ok_or_else(no_response);
            }
        }
    }

    /// Waits, until the ticket expires, for the next response or fault; `None` once every recipient has
    /// had its last word. The outer error is the collector's own. Cancelling loses nothing.
    #[expect(clippy::should_implement_trait, reason = "it is awaited, so it cannot be an iterator")]
    pub fn next(&mut self) -> Call<'_, Option<Result<Reply>>> {
        Call::new("waiting for the ticket's response", async {
            if self.finished.len() < self.recipients {
                return self.read_one().await.map(Some);
            }
            self.consume();
            self.receiver.close().await.map(|()| None)
        })
    }

    async fn read_one(&mut self) -> Result<Result<Reply>> {
        loop {
            let delivery = self.receiver.receive().await?;
            let (answer, subscriber) = Answer::from_reply(delivery.message().clone());
            self.read.push(delivery);
            // A request that was redelivered may have been answered twice.
            if self.finished.contains(&subscriber) {
                continue;
            }
            if !matches!(answer, Answer::Partial(_)) {
                self.finished.insert(subscriber.clone());
            }
            let subscriber = subscriber.map(Into::into);
            let (mut error, stage) = match answer {
                Answer::Partial(response) => return Ok(Ok(Reply::partial(subscriber, response))),
                Answer::Response(response) => return Ok(Ok(Reply::last(subscriber, Stage::Response, Some(response)))),
                Answer::Processed => (no_response(), Stage::Processed),
                Answer::Fault(fault) => (Error::from_fault(fault), Stage::Sent),
            };
            (error.0.subscriber, error.0.outcome) = (subscriber, Some(Outcome::Reached(stage)));
            return Ok(Err(error));
        }
    }

    fn consume(&mut self) {
        // An acknowledgement that is lost leaves a copy, which expires with the ticket.
        self.read.drain(..).for_each(|delivery| drop(delivery.ack()));
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.read.drain(..).rev().for_each(Delivery::release);
    }
}

opaque_debug!(Ticket, Collector);

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = "jct1.3.1800000000000.000102030405060708090a0b0c0d0e0f";

    #[test]
    fn a_stored_ticket_reads_the_same_for_ever() {
        let ticket: Ticket = format!("\u{feff}{}\r\n", STORED.to_uppercase()).parse().unwrap();
        assert_eq!(ticket.to_string(), STORED);
        assert_eq!(ticket.recipients(), 3);
        assert_eq!(Timestamp::from(ticket.expires_at()).as_micros(), 1_800_000_000_000_000);
        assert_eq!(ticket.channel.name(), "jc.ticket.1800000000000.000102030405060708090a0b0c0d0e0f");
        assert!(!format!("{ticket:?}").contains("0a0b"));
    }

    #[test]
    fn a_cut_ticket_is_refused() {
        for length in 0..STORED.len() {
            assert!(STORED[..length].parse::<Ticket>().is_err(), "{length}");
        }
    }
}
