//! A send that has not begun: checking it, and handing it to the transport.

use std::sync::Arc;
use std::time::Duration;

use super::handles::Tracked;
use super::results::Conclusion;
use super::{Pending, Receipt, Sender};
use crate::bus::{Bus, require};
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::message::{Message, MessageId};
use crate::pattern::{Pattern, Space, Stage, Thread, Time};
use crate::receive::inherit_trace_context;
use crate::span::LeanSpan;
use crate::ticket::Ticket;
use crate::transport::{Outgoing, SendId, Timestamp, new_ticket_channel};

/// The caller's choices.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub time: Time,
    pub until: Stage,
    pub timeout: Option<Duration>,
    pub pattern: Option<Pattern>,
    pub last_response_only: bool,
}

impl Terms {
    #[inline]
    pub fn new(until: Stage, timeout: Duration) -> Self {
        Self { time: Time::Decoupled, until, timeout: Some(timeout), pattern: None, last_response_only: false }
    }
}

pub(super) struct Draft<'a> {
    pub sender: &'a Sender,
    pub destination: &'a Destination,
    pub message: Message,
    pub terms: Terms,
}

pub(super) enum Submitted {
    Stored(MessageId),
    /// The caller must release it in the end.
    Tracked(SendId),
}

impl Draft<'_> {
    /// Begins the send. With `short_cut`, one that is done at once is not tracked.
    #[inline(always)]
    pub fn submit(mut self, thread: Thread, short_cut: bool, subscription: Option<Arc<str>>) -> Result<Submitted> {
        if let Err(error) = self.check() {
            return Err(error.of_send(self.destination, Outcome::NotDelivered, &self.message));
        }
        let Self { sender, destination, mut message, terms } = self;
        let span = LeanSpan::new(
            || tracing::debug_span!("send", %destination, id = %message.id(), time = %terms.time, until = %terms.until),
        );
        let (outbound, create) = (&sender.bus.0.outbound, sender.bus.options().create);
        if short_cut
            && terms.time == Time::Decoupled
            && terms.until == Stage::Sent
            && destination.space() != Space::Topic
        {
            let id = message.id().clone();
            match outbound.link.try_store(destination, message) {
                Ok(()) => return Ok(Submitted::Stored(id)),
                Err(back) => message = back,
            }
        }
        let buffer = (thread == Thread::NonBlocking).then_some(&sender.buffer);
        let (Terms { time, until, timeout, .. }, destination) = (terms, destination.clone());
        let outgoing = Outgoing { destination, message, time, until, create, timeout, subscription, origin: None };
        outbound.send(outgoing, terms, buffer, span).map(Submitted::Tracked)
    }

    /// Begins the send, and returns the handle that owns it.
    #[inline]
    pub fn begin<T: Conclusion>(self, thread: Thread, subscription: Option<Arc<str>>) -> Result<Pending<T>> {
        let bus = &self.sender.bus;
        Ok(match self.submit(thread, T::SHORT_CUT, subscription)? {
            Submitted::Stored(id) => Pending::stored(id),
            Submitted::Tracked(id) => Pending::tracked(Tracked::new(bus.clone(), id, thread)),
        })
    }

    #[inline]
    pub fn start_in(self, subscription: Option<Arc<str>>) -> Result<Pending<Receipt>> {
        self.begin(Thread::NonBlocking, subscription)
    }

    /// Stores the request with a ticket's channel as its reply-to.
    pub async fn for_ticket(mut self) -> Result<Ticket> {
        let channel = self.ticket_channel().map_err(|error| self.refuse(error))?;
        self.message = self.message.with_reply_to(channel.clone());
        (self.terms.until, self.terms.last_response_only) = (Stage::Sent, false);
        match self.begin::<Receipt>(Thread::Blocking, None) {
            Ok(pending) => pending.await,
            Err(error) => Err(error),
        }
        .map(|receipt| Ticket::new(channel, receipt.recipients()))
        .map_err(|mut error| {
            error.0.message = error.0.message.take().map(|message| message.with_reply_to(None));
            error
        })
    }

    pub fn refuse(&self, error: Error) -> Error {
        error.of_send(self.destination, Outcome::NotDelivered, &self.message)
    }

    fn ticket_channel(&self) -> Result<Destination> {
        require(self.sender.bus.capabilities().tickets, "tickets")?;
        self.check_terms()?;
        if self.terms.time == Time::Coupled {
            return Err(invalid("only a decoupled request can have a ticket"));
        }
        if self.message.reply_to().is_some() {
            return Err(invalid("a request can have a ticket or a reply-to, not both"));
        }
        new_ticket_channel(self.sender.bus.options().ticket_ttl)
    }

    #[inline]
    fn check(&mut self) -> Result<()> {
        self.sender.check_open()?;
        self.check_terms()?;
        prepare(&self.sender.bus, self.destination, &mut self.message, self.terms.time)
    }

    #[inline]
    pub fn check_terms(&self) -> Result<()> {
        let space = self.destination.space();
        if self.terms.last_response_only && space == Space::Topic {
            return Err(invalid("a topic has a response for each subscriber: use gather, not request"));
        }
        match self.terms.pattern {
            Some(pattern) if pattern.space() != space => {
                Err(Error::new(ErrorKind::Invalid, format!("pattern {pattern} needs the kind {}", pattern.space())))
            }
            _ => Ok(()),
        }
    }
}

/// Checks a message against the bus's limits and capabilities, and stamps it.
#[inline]
pub(crate) fn prepare(bus: &Bus, destination: &Destination, message: &mut Message, time: Time) -> Result<()> {
    bus.check_open()?;
    if destination.is_reserved() {
        return Err(invalid("only the library sends to names that start with \"jc.\""));
    }
    bus.options().check_name(destination.name())?;
    inherit_trace_context(message);
    bus.options().check_message(message)?;
    let now = Timestamp::now();
    if message.is_delayed(now) {
        if time == Time::Coupled {
            return Err(invalid("a coupled message cannot be delayed"));
        }
        require(bus.capabilities().delay, "delayed messages")?;
    }
    message.stamp(now);
    Ok(())
}

#[cold]
fn invalid(cause: &'static str) -> Error {
    Error::new(ErrorKind::Invalid, cause)
}
