//! One message to many destinations.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::future::BoxFuture;

use super::builders::coupling_options;
use super::draft::{Draft, Terms};
use super::{Pending, Receipt, Sender};
use crate::destination::Destination;
use crate::error::{Outcome, Result};
use crate::message::Message;
use crate::pattern::{Pattern, Stage, Thread, Time};

/// A multicast being set up; see [`Sender`]. It yields a result for each destination, in their order.
///
/// The sends run side by side and fail independently. For all or nothing, use a
/// [`Transaction`](crate::Transaction).
#[must_use = "end the multicast with .await, .wait() or .start()"]
pub struct MulticastCall<'a> {
    sender: &'a Sender,
    destinations: Vec<&'a Destination>,
    message: Message,
    terms: Terms,
}

impl<'a> MulticastCall<'a> {
    pub(super) fn new(sender: &'a Sender, destinations: Vec<&'a Destination>, message: Message, terms: Terms) -> Self {
        Self { sender, destinations, message, terms }
    }

    coupling_options!(terms);

    /// Sets how far the sender follows each message.
    pub fn until(mut self, stage: Stage) -> Self {
        self.terms.until = stage;
        self
    }

    /// Starts the sends, and returns their handle at once. If the buffer lacks room for them all, none is started.
    pub fn start(self) -> Result<PendingMulticast> {
        let count = self.destinations.len();
        let room = self.sender.bus.0.outbound.tracker.check_room(&self.sender.buffer, count, self.message.size());
        if let Err(mut error) = room {
            (error.0.outcome, error.0.message) = (Some(Outcome::NotDelivered), Some(self.message));
            return Err(error);
        }
        Ok(self.begin(Thread::NonBlocking))
    }

    fn begin(self, thread: Thread) -> PendingMulticast {
        let Self { sender, destinations, message, terms } = self;
        let begin = |destination| Draft { sender, destination, message: message.clone(), terms }.begin(thread, None);
        let sends = destinations.into_iter().map(|to| begin(to).unwrap_or_else(Pending::failed)).collect();
        PendingMulticast { sends, results: Vec::new() }
    }
}

impl<'a> IntoFuture for MulticastCall<'a> {
    type Output = Vec<Result<Receipt>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.begin(Thread::Blocking).await })
    }
}

/// The handle of a started multicast. Awaiting it yields a result for each destination, in their order.
/// Dropping it lets the sends go on.
pub struct PendingMulticast {
    sends: Vec<Pending<Receipt>>,
    results: Vec<Result<Receipt>>,
}

impl PendingMulticast {
    /// Whether every result is in.
    pub fn is_finished(&self) -> bool {
        self.sends.iter().all(Pending::is_finished)
    }

    /// Withdraws what can still be withdrawn. The results say what that was.
    pub fn cancel(&self) {
        self.sends.iter().for_each(Pending::cancel);
    }

    wait_method!();
}

impl Future for PendingMulticast {
    type Output = Vec<Result<Receipt>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        while let Some(send) = this.sends.get_mut(this.results.len()) {
            this.results.push(ready!(Pin::new(send).poll(cx)));
        }
        this.sends.clear();
        Poll::Ready(std::mem::take(&mut this.results))
    }
}

opaque_debug!(MulticastCall<'a>, PendingMulticast);
