//! The future of a blocking send, and the handles of started ones.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use futures_util::StreamExt;
use smallvec::SmallVec;

use super::draft::{Draft, Submitted};
use super::outbound::{Outbound, already_read, cancelled};
use super::results::{Conclusion, Reply};
use super::tracker::Owner;
use crate::bus::Bus;
use crate::call::Call;
use crate::error::{Error, ErrorKind, Result};
use crate::message::MessageId;
use crate::pattern::{Stage, Thread};
use crate::transport::{SendId, block_on};

/// A blocking send under way. It begins when first polled; dropping it withdraws what can be withdrawn.
#[must_use = "a future does nothing unless it is awaited"]
pub struct SendFuture<'a, T>(Phase<'a, T>);

enum Phase<'a, T> {
    Unsent(Draft<'a>),
    Waiting(Awaited<'a>),
    Yielding(Result<T>),
    Done,
}

struct Awaited<'a>(&'a Outbound, SendId);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.release(self.1, Owner::Nobody);
    }
}

impl<'a, T> SendFuture<'a, T> {
    #[inline]
    pub(super) fn new(draft: Draft<'a>) -> Self {
        Self(Phase::Unsent(draft))
    }
}

impl<T: Conclusion> Future for SendFuture<'_, T> {
    type Output = Result<T>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let (awaited, is_new) = match std::mem::replace(&mut self.0, Phase::Done) {
            Phase::Unsent(draft) => {
                let outbound = &*draft.sender.bus.0.outbound;
                match draft.submit(Thread::Blocking, T::SHORT_CUT, None) {
                    Ok(Submitted::Tracked(id)) => (Awaited(outbound, id), true),
                    Ok(Submitted::Stored(id)) => return self.yield_fairly(T::stored(id), cx),
                    Err(error) => return self.yield_fairly(Err(error), cx),
                }
            }
            Phase::Waiting(awaited) => (awaited, false),
            Phase::Yielding(result) => return Poll::Ready(result),
            Phase::Done => return Poll::Ready(Err(already_read())),
        };
        let Poll::Ready(result) = awaited.0.poll_result(awaited.1, cx) else {
            self.0 = Phase::Waiting(awaited);
            return Poll::Pending;
        };
        // The slot is free already.
        std::mem::forget(awaited);
        if is_new { self.yield_fairly(result, cx) } else { Poll::Ready(result) }
    }
}

impl<T> SendFuture<'_, T> {
    /// A loop of sends that never have to wait still lets the runtime's other tasks run.
    #[inline]
    fn yield_fairly(&mut self, result: Result<T>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let Poll::Ready(budget) = tokio::task::coop::poll_proceed(cx) else {
            self.0 = Phase::Yielding(result);
            return Poll::Pending;
        };
        budget.made_progress();
        Poll::Ready(result)
    }
}

/// The owner of a slot in the table.
pub(super) struct Tracked {
    bus: Bus,
    id: SendId,
    on_drop: Option<Owner>,
}

impl Tracked {
    #[inline]
    pub fn new(bus: Bus, id: SendId, thread: Thread) -> Self {
        let on_drop = Some(if thread == Thread::Blocking { Owner::Nobody } else { Owner::Detached });
        Self { bus, id, on_drop }
    }

    fn outbound(&self) -> &Outbound {
        &self.bus.0.outbound
    }

    fn is_finished(&self) -> bool {
        self.outbound().with_slot(self.id, |slot| slot.progress.is_finished()).unwrap_or(true)
    }
}

impl Drop for Tracked {
    #[inline]
    fn drop(&mut self) {
        if let Some(owner) = self.on_drop {
            self.outbound().release(self.id, owner);
        }
    }
}

/// The handle of a started send or request. Await it, or [`wait`](Self::wait), for the result.
///
/// The send needs no polling. If the handle is dropped, the send goes on until it is [`Stage::Sent`]; a
/// fault then goes to the dead letters, and a failure is reported by [`Sender::flush`](super::Sender::flush).
/// To keep the handle across a `select!`, await `&mut` it.
pub struct Pending<T>(State<T>);

enum State<T> {
    Tracked(Tracked),
    Ready(Option<Result<T>>),
}

impl<T: Conclusion> Pending<T> {
    pub(super) fn tracked(tracked: Tracked) -> Self {
        Self(State::Tracked(tracked))
    }

    pub(super) fn stored(id: MessageId) -> Self {
        Self(State::Ready(Some(T::stored(id))))
    }

    pub(super) fn failed(error: Error) -> Self {
        Self(State::Ready(Some(Err(error))))
    }

    /// Whether the result is in, so that awaiting it would not wait.
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            State::Tracked(tracked) => tracked.is_finished(),
            State::Ready(_) => true,
        }
    }

    /// How far the message (every copy, for a topic) is known to have come, until the result is read.
    pub fn stage(&self) -> Option<Stage> {
        match &self.0 {
            State::Tracked(tracked) => tracked.outbound().with_slot(tracked.id, |slot| slot.progress.stage())?,
            State::Ready(result) => matches!(result, Some(Ok(_))).then_some(Stage::Sent),
        }
    }

    /// Waits until the message has come as far as `stage`, and leaves the result to be read later.
    /// Fails if the send ends short of it. Cancelling changes nothing.
    pub fn reached(&mut self, stage: Stage) -> Call<'_, ()>
    where
        T: Send,
    {
        let short = move || Error::new(ErrorKind::Invalid, format!("the send was not followed as far as {stage}"));
        let reached = poll_fn(move |cx| match &self.0 {
            State::Ready(Some(Err(error))) => Poll::Ready(Err(error.clone())),
            State::Ready(_) => Poll::Ready(if stage == Stage::Sent { Ok(()) } else { Err(short()) }),
            State::Tracked(tracked) => {
                let state = tracked.outbound().with_slot(tracked.id, |slot| {
                    if slot.progress.stage() >= Some(stage) {
                        return Poll::Ready(Ok(()));
                    }
                    if slot.progress.is_finished() {
                        let failure = slot.progress.results.iter().find_map(|result| result.as_ref().err());
                        return Poll::Ready(Err(failure.cloned().unwrap_or_else(short)));
                    }
                    slot.watched = true;
                    slot.wake_with(cx);
                    Poll::Pending
                });
                state.unwrap_or_else(|| Poll::Ready(Err(already_read())))
            }
        });
        Call::new("waiting for a stage", reached)
    }

    /// Withdraws the message if that is still possible, and stops following it. The result says how it ended.
    pub fn cancel(&self) {
        if let State::Tracked(tracked) = &self.0 {
            tracked.outbound().stop(tracked.id, cancelled());
        }
    }

    wait_method!();
}

impl<T: Conclusion> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        match &mut self.get_mut().0 {
            State::Ready(result) => Poll::Ready(result.take().unwrap_or_else(|| Err(already_read()))),
            State::Tracked(tracked) => {
                let result = ready!(tracked.outbound().poll_result(tracked.id, cx));
                tracked.on_drop = None;
                Poll::Ready(result)
            }
        }
    }
}

/// The replies to a started gather, as they arrive: a stream that ends when every recipient has had its
/// last word, or at the deadline with an error for each one that has not.
///
/// Cancelling a read loses nothing. Dropping it is as for [`Pending`].
pub struct Replies {
    tracked: Tracked,
    /// Fetched from the table but not yet read, last first.
    fetched: SmallVec<[Result<Reply>; 1]>,
}

impl Replies {
    pub(super) fn begin(draft: Draft<'_>, thread: Thread) -> Result<Self> {
        let bus = draft.sender.bus.clone();
        match draft.submit(thread, false, None)? {
            Submitted::Tracked(id) => Ok(Self { tracked: Tracked::new(bus, id, thread), fetched: SmallVec::new() }),
            Submitted::Stored(_) => Err(already_read()),
        }
    }

    /// Waits for the next reply; `None` when they are complete.
    #[expect(clippy::should_implement_trait, reason = "it is awaited; `iter` is the iterator")]
    pub fn next(&mut self) -> impl Future<Output = Option<Result<Reply>>> + Send + Unpin {
        StreamExt::next(self)
    }

    /// The replies as an iterator that holds this thread while it waits.
    pub fn iter(&mut self) -> impl Iterator<Item = Result<Reply>> {
        std::iter::from_fn(|| block_on(self.next()))
    }

    /// How many recipients there are, once that is known.
    pub fn recipients(&self) -> Option<usize> {
        self.tracked.outbound().with_slot(self.tracked.id, |slot| slot.progress.recipients())?
    }

    /// Whether every reply is in, read or not.
    pub fn is_finished(&self) -> bool {
        self.tracked.is_finished()
    }

    /// Withdraws what can still be withdrawn, and stops following the rest. The stream says how each copy ended.
    pub fn cancel(&self) {
        self.tracked.outbound().stop(self.tracked.id, cancelled());
    }
}

impl Stream for Replies {
    type Item = Result<Reply>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { tracked, fetched } = self.get_mut();
        if fetched.is_empty() {
            let waits = tracked.outbound().with_slot(tracked.id, |slot| {
                std::mem::swap(fetched, &mut slot.progress.results);
                slot.progress.unread_bytes = 0;
                slot.wake_with(cx);
                fetched.is_empty() && !slot.progress.is_finished()
            });
            if waits == Some(true) {
                return Poll::Pending;
            }
            fetched.reverse();
        }
        Poll::Ready(fetched.pop())
    }
}

impl Drop for Replies {
    /// Unread faults go back to the table, which sends them to the dead letters.
    fn drop(&mut self) {
        if !self.fetched.is_empty() {
            let unread = self.fetched.drain(..).rev();
            self.tracked.outbound().with_slot(self.tracked.id, |slot| slot.progress.results.extend(unread));
        }
    }
}

opaque_debug!(SendFuture<'a, T>, Pending<T>, Replies);
