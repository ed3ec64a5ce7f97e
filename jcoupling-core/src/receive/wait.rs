//! Blocking receives, one at a time and as a stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;
use futures_util::StreamExt;

use super::endpoint::IfEmpty;
use super::{Delivery, Endpoint, PendingReceive, Receiver};
use crate::call::timed_out;
use crate::error::{ErrorKind, Result};
use crate::transport::{Deadline, block_on};

/// A place in the receiver's line of blocking receives.
#[derive(Default)]
pub(super) struct Turn(Option<u64>);

impl Turn {
    #[inline]
    pub fn poll(&mut self, endpoint: &Arc<Endpoint>, cx: &mut Context<'_>) -> Poll<Result<Delivery>> {
        // A loop over a backlog still lets the runtime's other tasks run.
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        let result = ready!(endpoint.take(IfEmpty::Wait(&mut self.0, cx.waker())));
        budget.made_progress();
        Poll::Ready(result)
    }

    #[inline]
    pub fn leave(&mut self, endpoint: &Endpoint) {
        if let Some(waiter) = self.0.take() {
            endpoint.stop_waiting(waiter);
        }
    }
}

/// A receive being set up. It waits for ever unless told otherwise.
#[must_use = "end the receive with .await, .wait() or .start()"]
pub struct ReceiveCall<'a> {
    receiver: &'a Receiver,
    timeout: Option<Duration>,
}

impl<'a> ReceiveCall<'a> {
    #[inline]
    pub(super) fn new(receiver: &'a Receiver) -> Self {
        Self { receiver, timeout: None }
    }

    /// Gives up after this long, as [`ErrorKind::TimedOut`].
    #[inline]
    pub fn timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.timeout = limit.into();
        self
    }

    /// Starts the receive, and returns its handle at once. It takes a message without being polled.
    pub fn start(self) -> PendingReceive<Delivery> {
        PendingReceive::start(vec![(self.receiver.clone(), 1)], self.timeout)
    }

    wait_method!();
}

impl<'a> IntoFuture for ReceiveCall<'a> {
    type Output = Result<Delivery>;
    type IntoFuture = ReceiveFuture<'a>;

    #[inline]
    fn into_future(self) -> ReceiveFuture<'a> {
        ReceiveFuture {
            endpoint: self.receiver.endpoint(),
            turn: Turn::default(),
            deadline: Deadline::after(self.timeout),
        }
    }
}

/// A blocking receive under way. It takes a message only in the poll that returns it.
#[must_use = "a future does nothing unless it is awaited"]
pub struct ReceiveFuture<'a> {
    endpoint: &'a Arc<Endpoint>,
    turn: Turn,
    deadline: Deadline,
}

impl Future for ReceiveFuture<'_> {
    type Output = Result<Delivery>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Delivery>> {
        let this = self.get_mut();
        if let Poll::Ready(result) = this.turn.poll(this.endpoint, cx) {
            return Poll::Ready(result);
        }
        if !tokio::task::coop::has_budget_remaining() {
            // The receiver was not even asked.
            return Poll::Pending;
        }
        let limit = ready!(this.deadline.poll(cx));
        this.turn.leave(this.endpoint);
        Poll::Ready(Err(timed_out(limit, "waiting for a message")))
    }
}

impl Drop for ReceiveFuture<'_> {
    #[inline]
    fn drop(&mut self) {
        self.turn.leave(self.endpoint);
    }
}

/// A receiver's messages as a stream. It ends when the receiver is closed, or after an error that
/// ended the receiver. Cancelling a read takes nothing.
#[must_use = "a stream does nothing unless it is polled"]
pub struct Deliveries {
    receiver: Receiver,
    turn: Turn,
    ended: bool,
}

impl Deliveries {
    pub(super) fn new(receiver: Receiver) -> Self {
        Self { receiver, turn: Turn::default(), ended: false }
    }

    /// Waits for the next message; `None` once the stream has ended.
    #[expect(clippy::should_implement_trait, reason = "it is awaited; `iter` is the iterator")]
    pub fn next(&mut self) -> impl Future<Output = Option<Result<Delivery>>> + Send + Unpin {
        StreamExt::next(self)
    }

    /// The messages as an iterator that holds this thread while it waits.
    pub fn iter(&mut self) -> impl Iterator<Item = Result<Delivery>> {
        std::iter::from_fn(|| block_on(self.next()))
    }
}

impl Stream for Deliveries {
    type Item = Result<Delivery>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if this.ended {
            return Poll::Ready(None);
        }
        let result = ready!(this.turn.poll(this.receiver.endpoint(), cx));
        this.ended = result.is_err();
        let is_closed = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Closed);
        Poll::Ready((!is_closed).then_some(result))
    }
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        self.turn.leave(self.receiver.endpoint());
    }
}

opaque_debug!(ReceiveCall<'a>, ReceiveFuture<'a>, Deliveries);
