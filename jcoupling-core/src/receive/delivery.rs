//! A received message, and the ways to settle it.

use std::fmt;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::context::copy_trace_context;
use super::{Endpoint, unsettled};
use crate::bus::Bus;
use crate::call::Call;
use crate::dead_letter::DeadReason;
use crate::destination::Destination;
use crate::error::{Error, Result};
use crate::fault::{Fault, cut_text};
use crate::message::Message;
use crate::pattern::{Stage, Time};
use crate::span::LeanSpan;
use crate::transport::{Incoming, LinkId, Settlement, Tag, Timestamp};

/// A message that the application has taken and must settle. It has all the getters of a [`Message`].
///
/// Each way of settling consumes the delivery, so settling twice does not compile:
///
/// ```compile_fail
/// # fn settle(delivery: jcoupling_core::Delivery) {
/// let _ = delivery.ack();
/// let _ = delivery.reject("changed my mind");
/// # }
/// ```
///
/// Dropping it is a failed attempt: a stored message is redelivered at once, and a coupled one is a
/// fault for its sender, or a dead letter if the sender is not following it.
#[must_use = "a delivery that is dropped counts as a failed attempt"]
pub struct Delivery {
    incoming: Incoming,
    /// Taken by whatever settles the delivery.
    endpoint: Option<Arc<Endpoint>>,
    span: LeanSpan,
}

impl Delivery {
    #[inline]
    pub(super) fn new(endpoint: Arc<Endpoint>, incoming: Incoming) -> Self {
        let span = LeanSpan::new(|| {
            tracing::debug_span!(
                        "receive",
                        destination = %endpoint.destination,
                        id = %incoming.message.id(),
                        time = %incoming.time,
                        attempt = incoming.attempt,
            )
        });
        Self { incoming, endpoint: Some(endpoint), span }
    }

    /// The message.
    #[inline]
    pub fn message(&self) -> &Message {
        &self.incoming.message
    }

    /// Decodes the body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        self.message().decode_json()
    }

    /// Where it was received from.
    pub fn destination(&self) -> &Destination {
        &self.endpoint().destination
    }

    /// How it was sent.
    pub fn time(&self) -> Time {
        self.incoming.time
    }

    /// How far its sender was following it when it was handed over; [`Stage::Sent`] if not at all.
    pub fn followed_until(&self) -> Stage {
        self.incoming.until
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.incoming.attempt
    }

    /// Whether an application may have had it before. After a crash this can be true of attempt 1.
    pub fn is_redelivered(&self) -> bool {
        self.incoming.redelivered
    }

    /// Says that the message is processed.
    #[inline]
    pub fn ack(self) -> Settled {
        self.settle(Settlement::Ack)
    }

    /// Says that the message is processed, with the last response.
    ///
    /// It goes to the sender if that waits for one, or else to the message's reply-to, if any. A
    /// response that is over a limit comes back in the error, and the request gets a fault instead.
    #[inline]
    pub fn respond(self, response: impl Into<Message>) -> Settled {
        match self.prepare_response(response.into()) {
            Ok(response) => self.settle(Settlement::Respond(response)),
            Err(error) => self.refuse(error),
        }
    }

    /// Sends a response that is not the last. The delivery must still be settled.
    pub fn respond_partly(&self, response: impl Into<Message>) -> Settled {
        let endpoint = self.endpoint().clone();
        let sent = self
            .prepare_response(response.into())
            .and_then(|response| endpoint.link.respond_partly(self.incoming.tag, response));
        Settled { failure: sent.err(), endpoint, yields: true }
    }

    /// Answers with a fault, which is never retried. If nobody waits for it, the message becomes a dead letter.
    pub fn fault(self, fault: impl Into<Fault>) -> Settled {
        let (fault, limit) = (fault.into(), self.endpoint().bus.options().max_body);
        match fault.body().map(|body| body.len()).filter(|size| *size > limit) {
            Some(size) => self.refuse(Error::too_large("fault body", size, "max_body", limit)),
            None => self.settle(Settlement::Fault(fault)),
        }
    }

    /// Settles as a handler's error does: as a fault if the sender waits for the result, and otherwise
    /// as a failed attempt that is retried with backoff. After [`Fault::rejected`], or with a body that did
    /// not decode, it is a dead letter at once.
    pub fn fail(self, cause: impl Into<Fault>) -> Settled {
        let cause = cause.into();
        if cause.code() == Fault::UNDECODABLE {
            return self.settle(Settlement::Reject { reason: DeadReason::Undecodable, detail: cause.text().into() });
        }
        if cause.code() == Fault::REJECTED {
            return self.reject(cause.text());
        }
        let is_awaited = self.incoming.until >= Stage::Processed || self.reply_to().is_some();
        if is_awaited || self.time() == Time::Coupled { self.fault(cause) } else { self.back_off(cause) }
    }

    /// Counts a failed attempt, and has a stored message delivered again after `delay`. A coupled
    /// message cannot be, so for that this is a fault.
    pub fn retry(self, delay: Duration) -> Settled {
        self.settle(Settlement::Retry { delay, cause: Fault::new(Fault::RETRY, "the receiver asked for a retry") })
    }

    /// Makes the message a dead letter, and tells a sender that follows it.
    pub fn reject(self, reason: impl Into<String>) -> Settled {
        self.settle(Settlement::Reject { reason: DeadReason::Rejected, detail: cut_text(reason.into()) })
    }

    /// Puts the message back unprocessed, with no attempt counted: a stored one in its place, and a
    /// coupled one for this receiver's next receive.
    pub fn release(mut self) {
        let Some(endpoint) = self.endpoint.take() else { return };
        match self.time() {
            Time::Coupled => endpoint.keep(self.incoming.clone()),
            Time::Decoupled => endpoint.give_back([self.incoming.tag]),
        }
    }

    pub(super) fn back_off(self, cause: Fault) -> Settled {
        let delay = self.endpoint().bus.options().backoff_after(self.attempt());
        self.settle(Settlement::Retry { delay, cause: Fault::new(cause.code(), cause.text()) })
    }

    #[inline]
    pub(super) fn take_span(&mut self) -> LeanSpan {
        self.span.take()
    }

    #[inline]
    pub(crate) fn prepare_response(&self, mut response: Message) -> Result<Message> {
        if !self.message().is_plain() {
            copy_trace_context(self.message(), &mut response);
        }
        if let Err(mut error) = self.endpoint().bus.options().check_message(&response) {
            error.0.message = Some(response);
            return Err(error);
        }
        response.stamp(Timestamp::now());
        Ok(response)
    }

    pub(crate) fn source(&self) -> (&Bus, LinkId, Tag) {
        (&self.endpoint().bus, self.endpoint().id, self.incoming.tag)
    }

    /// A transaction has settled it.
    pub(crate) fn forget(mut self) {
        self.endpoint = None;
    }

    /// The answer cannot be sent, and the sender must not be left waiting for it.
    #[cold]
    fn refuse(self, error: Error) -> Settled {
        let fault = Fault::new(Fault::ERROR, format!("the receiver's answer was refused: {error}"));
        let mut settled = self.settle(Settlement::Fault(fault));
        settled.failure = Some(error);
        settled
    }

    #[inline]
    fn settle(mut self, settlement: Settlement) -> Settled {
        let endpoint = self.endpoint.take().expect(UNSETTLED);
        Settled { failure: endpoint.link.settle(self.incoming.tag, settlement).err(), endpoint, yields: false }
    }

    #[inline]
    fn endpoint(&self) -> &Arc<Endpoint> {
        self.endpoint.as_ref().expect(UNSETTLED)
    }
}

const UNSETTLED: &str = "settling consumes a delivery, so one that exists is unsettled";

impl Drop for Delivery {
    #[inline]
    fn drop(&mut self) {
        if let Some(endpoint) = self.endpoint.take() {
            dropped(&endpoint, &self.incoming, &mut self.span);
        }
    }
}

#[cold]
fn dropped(endpoint: &Arc<Endpoint>, incoming: &Incoming, span: &mut LeanSpan) {
    let keep = || Delivery { incoming: incoming.clone(), endpoint: Some(endpoint.clone()), span: span.take() };
    let (delay, cause) = if std::thread::panicking() {
        (endpoint.bus.options().backoff_after(incoming.attempt), Fault::new(Fault::PANICKED, "the receiver panicked"))
    } else if unsettled::catch(endpoint.id, incoming.tag, keep) {
        return;
    } else {
        (Duration::ZERO, Fault::new(Fault::DROPPED, "the receiver dropped the delivery without settling it"))
    };
    // If the link broke, the intermediary has counted the attempt itself.
    let _ = endpoint.link.settle(incoming.tag, Settlement::Retry { delay, cause });
}

impl Deref for Delivery {
    type Target = Message;

    #[inline]
    fn deref(&self) -> &Message {
        self.message()
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("message", self.message())
            .field("time", &self.time())
            .field("attempt", &self.attempt())
            .finish_non_exhaustive()
    }
}

/// A settlement that has been made. Awaiting it costs no round trip, and only says whether the link
/// accepted it; it travels with others, and at the latest on close. Cancelling changes nothing.
#[must_use = "await it to learn whether the settlement was accepted"]
pub struct Settled {
    failure: Option<Error>,
    endpoint: Arc<Endpoint>,
    /// A loop of partial responses must let the task that reads them run.
    yields: bool,
}

impl Settled {
    /// Waits instead until the intermediary has confirmed it, on disk where it has one.
    pub fn confirmed(self) -> Call<'static, ()> {
        match self.failure {
            Some(error) => Call::new("", std::future::ready(Err(error))),
            None => self.endpoint.flush(),
        }
    }

    /// The same as awaiting it, from a plain thread.
    #[inline]
    pub fn wait(self) -> Result<()> {
        self.failure.map_or(Ok(()), Err)
    }
}

impl Future for Settled {
    type Output = Result<()>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if self.yields {
            std::task::ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
        }
        Poll::Ready(self.failure.take().map_or(Ok(()), Err))
    }
}

opaque_debug!(Settled);
