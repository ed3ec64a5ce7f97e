//! A destination with the coupling to reach it by, and one send over it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use jcoupling_core::{
    Bus, Destination, Error, ErrorKind, Fault, Message, Replies, Reply, Result, Sender, Space, Stage, Time,
};

use crate::error::misuse;
use crate::timing::{CircuitBreaker, Pass};

/// Where a pattern sends, and how. A `&Destination` converts into a hop with nothing set.
///
/// In a route, such a hop keeps the time coupling of the route's input, and follows the message as far
/// as the input's sender does. Elsewhere it is decoupled.
///
/// ```
/// use std::time::Duration;
/// use jcoupling::{Destination, Stage};
/// use jcoupling::patterns::Hop;
///
/// let billing = Destination::address("billing")?;
/// let hop = Hop::new(&billing).coupled().until(Stage::Processed).timeout(Duration::from_secs(2));
/// assert_eq!(hop.destination(), &billing);
/// # Ok::<(), jcoupling::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Hop {
    destination: Destination,
    pub(crate) time: Option<Time>,
    pub(crate) until: Stage,
    pub(crate) timeout: Option<Duration>,
    pub(crate) other_bus: Option<Sender>,
    pub(crate) breaker: Option<CircuitBreaker>,
}

impl Hop {
    /// A hop with nothing set.
    pub fn new(destination: &Destination) -> Self {
        let destination = destination.clone();
        Self { destination, time: None, until: Stage::Sent, timeout: None, other_bus: None, breaker: None }
    }

    /// Where it leads.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    /// Waits for a receiving application, and never stores the message.
    pub fn coupled(self) -> Self {
        self.time(Time::Coupled)
    }

    /// Sets the time coupling.
    pub fn time(self, time: Time) -> Self {
        Self { time: Some(time), ..self }
    }

    /// Follows the message at least this far before the hop counts as confirmed.
    pub fn until(self, stage: Stage) -> Self {
        Self { until: stage, ..self }
    }

    /// Sets the deadline of each send.
    ///
    /// Without one, a route waits for as long as it takes if its input is stored and nobody waits for the
    /// result, and otherwise for [`send_timeout`](jcoupling_core::Options::send_timeout).
    pub fn timeout(self, limit: Duration) -> Self {
        Self { timeout: Some(limit), ..self }
    }

    /// Sends on another bus. A route fetches responses back for a reply-to, which that bus cannot reach.
    pub fn on(self, bus: &Bus) -> Self {
        Self { other_bus: Some(bus.sender()), ..self }
    }

    /// Guards the destination with a circuit breaker. The hop then always has a deadline.
    pub fn breaker(self, breaker: &CircuitBreaker) -> Self {
        Self { breaker: Some(breaker.clone()), ..self }
    }

    pub(crate) fn require_one_party(&self) -> Result<()> {
        match self.destination.space() {
            Space::Topic => {
                Err(misuse(format!("{} may answer many times: use an address or channel", self.destination)))
            }
            _ => Ok(()),
        }
    }

    /// Starts a send that is followed at least as far as `until`.
    pub(crate) fn start(&self, sender: &Sender, message: Message, until: Stage, deadline: Deadline) -> Following {
        let pass = match self.breaker.as_ref().map(|breaker| breaker.admit(&self.destination)).transpose() {
            Ok(pass) => pass,
            Err(open) => return Following { replies: Err(Some(open)), pass: None },
        };
        let call = (self.other_bus.as_ref().unwrap_or(sender).gather(&self.destination, message))
            .time(self.time.unwrap_or(Time::Decoupled))
            .until(self.until.max(until));
        let call = match (self.timeout, deadline) {
            (None, Deadline::OfTheBus) => call,
            (limit, _) => call.timeout(limit),
        };
        match call.start() {
            Ok(replies) => Following { replies: Ok(replies), pass },
            // The endpoint was never tried, so its circuit learns nothing.
            Err(refusal) => Following { replies: Err(Some(refusal)), pass: None },
        }
    }
}

impl From<&Destination> for Hop {
    fn from(destination: &Destination) -> Self {
        Self::new(destination)
    }
}

impl From<Destination> for Hop {
    fn from(destination: Destination) -> Self {
        Self::new(&destination)
    }
}

impl From<&Hop> for Hop {
    fn from(hop: &Hop) -> Self {
        hop.clone()
    }
}

/// The deadline of a hop that has none of its own.
#[derive(Clone, Copy)]
pub(crate) enum Deadline {
    OfTheBus,
    Never,
}

/// The replies to one send. Dropping it withdraws what can still be withdrawn.
pub(crate) struct Following {
    replies: Result<Replies, Option<Error>>,
    pass: Option<Pass>,
}

impl Following {
    pub fn is_finished(&self) -> bool {
        self.replies.as_ref().map_or(true, Replies::is_finished)
    }

    pub fn cancel(&self) {
        if let Ok(replies) = &self.replies
            && !replies.is_finished()
        {
            replies.cancel();
        }
    }

    /// The caller's patience has run out, which counts against the endpoint.
    pub fn give_up(&mut self) {
        if let Some(pass) = self.pass.take() {
            pass.record(false);
        }
        self.cancel();
    }

    /// Waits for every recipient, and yields the last response or else the first failure.
    pub async fn finish(mut self) -> Result<Option<Message>> {
        let mut result = Ok(None);
        while let Some(reply) = self.next().await {
            result = result.and_then(|earlier| Ok(reply?.into_response().or(earlier)));
        }
        result
    }

    /// The last response to a request of one party.
    pub async fn response(self) -> Result<Message> {
        self.finish().await?.ok_or_else(|| Error::new(ErrorKind::NoResponse, "the request got no response"))
    }
}

impl Stream for Following {
    type Item = Result<Reply>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let item = match &mut self.replies {
            Ok(replies) => ready!(replies.poll_next_unpin(cx)),
            Err(refusal) => refusal.take().map(Err),
        };
        let is_healthy = match &item {
            Some(Ok(reply)) if !reply.is_last() => return Poll::Ready(item),
            Some(Err(error)) => error.kind() == ErrorKind::NoResponse || error.fault().is_some_and(is_deliberate),
            _ => true,
        };
        if let Some(pass) = self.pass.take() {
            pass.record(is_healthy);
        }
        Poll::Ready(item)
    }
}

/// A fault that shows that the endpoint works: it is about the message.
pub(crate) fn is_deliberate(fault: &Fault) -> bool {
    !fault.code().starts_with("jc.") || [Fault::REJECTED, Fault::UNDECODABLE].contains(&fault.code())
}

impl Drop for Following {
    fn drop(&mut self) {
        self.cancel();
    }
}
