//! Receives that take messages without being polled: started ones, and joins.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_core::future::BoxFuture;
use parking_lot::Mutex;

use super::{Delivery, Receiver};
use crate::call::timed_out;
use crate::error::{Error, ErrorKind, Result};
use crate::pattern::Time;
use crate::transport::{Alarm, Incoming};

/// A join being set up. It yields all of its messages together, and waits for ever unless told otherwise.
///
/// It takes each message as it comes, which completes a coupled send. If it fails, stored messages go
/// back and coupled ones come with the error: see [`Error::take_deliveries`]. If it is cancelled, what it
/// took goes to each receiver's next receive.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(orders: Receiver, payments: Receiver) -> Result<()> {
/// for delivery in Receiver::join([&orders, &payments]).await? {
///     delivery.ack().await?;
/// }
/// # Ok(()) }
/// ```
#[must_use = "end the join with .await, .wait() or .start()"]
pub struct JoinCall {
    parts: Vec<(Receiver, usize)>,
    timeout: Option<Duration>,
}

impl JoinCall {
    pub(super) fn new(parts: Vec<(Receiver, usize)>) -> Self {
        Self { parts, timeout: None }
    }

    /// Gives up after this long, as [`ErrorKind::TimedOut`].
    pub fn timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.timeout = limit.into();
        self
    }

    /// Starts the join, and returns its handle at once.
    pub fn start(self) -> PendingReceive<Vec<Delivery>> {
        PendingReceive::start(self.parts, self.timeout)
    }

    wait_method!();
}

impl IntoFuture for JoinCall {
    type Output = Result<Vec<Delivery>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.start().await })
    }
}

/// The handle of a started receive or join. Await it, or [`wait`](Self::wait), for the result.
///
/// If it is dropped, what it took goes to that receiver's next receive; on close, a stored message
/// goes back and a coupled one goes to the dead letters.
#[must_use = "dropping the handle ends the receive"]
pub struct PendingReceive<T> {
    joining: Arc<Mutex<Joining>>,
    _deadline: Option<Alarm>,
    output: PhantomData<fn() -> T>,
}

struct Joining {
    parts: Vec<Part>,
    failure: Option<Error>,
    waker: Option<Waker>,
}

struct Part {
    receiver: Receiver,
    wanted: usize,
    /// The claim's key while it is taking.
    claim: Option<usize>,
    taken: Vec<Incoming>,
}

impl<T: Joined> PendingReceive<T> {
    pub(super) fn start(parts: Vec<(Receiver, usize)>, timeout: Option<Duration>) -> Self {
        // No more can be held, and the counts cannot overflow.
        let part = |(receiver, wanted): (Receiver, usize)| {
            let wanted = wanted.min(u32::MAX as usize >> 1);
            Part { claim: Some(receiver.endpoint().claim(wanted)), receiver, wanted, taken: Vec::new() }
        };
        let parts = parts.into_iter().map(part).collect();
        let joining = Arc::new(Mutex::new(Joining { parts, failure: None, waker: None }));
        let deadline = timeout.and_then(|limit| {
            let (due, joining) = (Instant::now().checked_add(limit)?, Arc::downgrade(&joining));
            let alarm = Alarm::new(move || {
                let waker = joining.upgrade().and_then(|joining| joining.lock().time_out(limit));
                waker.into_iter().for_each(Waker::wake);
            });
            alarm.ring_by(due);
            Some(alarm)
        });
        Self { joining, _deadline: deadline, output: PhantomData }
    }

    /// Whether the result is in, so that awaiting it would not wait.
    pub fn is_finished(&self) -> bool {
        self.joining.lock().is_over(None).is_some()
    }

    wait_method!();
}

impl<T: Joined> Future for PendingReceive<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let mut joining = self.joining.lock();
        let Some(verdict) = joining.is_over(Some(cx.waker())) else {
            joining.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        joining.stop(verdict.err());
        let failure =
            joining.failure.replace(Error::new(ErrorKind::Invalid, "the result of this receive has been read already"));
        let mut deliveries = Vec::new();
        for part in std::mem::take(&mut joining.parts) {
            let endpoint = part.receiver.endpoint();
            deliveries.extend(part.taken.into_iter().map(|incoming| Delivery::new(endpoint.clone(), incoming)));
        }
        Poll::Ready(match failure {
            None => T::from_batch(deliveries),
            Some(mut error) => {
                error.0.deliveries = (!deliveries.is_empty()).then(|| Arc::new(Mutex::new(deliveries)));
                Err(error)
            }
        })
    }
}

impl<T> Drop for PendingReceive<T> {
    fn drop(&mut self) {
        let mut joining = self.joining.lock();
        joining.unclaim();
        for part in std::mem::take(&mut joining.parts) {
            part.taken.into_iter().for_each(|incoming| part.receiver.endpoint().keep(incoming));
        }
    }
}

impl Joining {
    /// `None` while a claim may yet be filled; `waker` is woken when that changes.
    fn is_over(&self, waker: Option<&Waker>) -> Option<Result<()>> {
        if let Some(failure) = &self.failure {
            return Some(Err(failure.clone()));
        }
        let mut verdict = Some(Ok(()));
        for part in &self.parts {
            let Some(key) = part.claim else { continue };
            let ended = part.receiver.endpoint().inbox.with(|stock| {
                let claim = &mut stock.claims[key];
                if claim.taken.len() == claim.wanted {
                    return None;
                }
                verdict = None;
                if let Some(waker) = waker {
                    claim.waker = Some(waker.clone());
                }
                stock.ended.clone()
            });
            if let Some(why) = ended {
                return Some(Err(why));
            }
        }
        verdict
    }

    fn time_out(&mut self, limit: Duration) -> Option<Waker> {
        self.stop(Some(timed_out(limit, "waiting for a message")));
        self.waker.take()
    }

    /// Stops taking. Unless everything has come after all, fails and gives the stored messages back.
    fn stop(&mut self, why: Option<Error>) {
        self.unclaim();
        if self.failure.is_some() || self.parts.iter().all(|part| part.taken.len() == part.wanted) {
            return;
        }
        self.failure = why;
        for part in &mut self.parts {
            let stored: Vec<_> =
                part.taken.extract_if(.., |taken| taken.time == Time::Decoupled).map(|stored| stored.tag).collect();
            if !stored.is_empty() {
                part.receiver.endpoint().give_back(stored);
            }
        }
    }

    fn unclaim(&mut self) {
        for part in &mut self.parts {
            if let Some(key) = part.claim.take() {
                part.taken = part.receiver.endpoint().unclaim(key);
            }
        }
    }
}

/// What a started receive or join yields. Not nameable outside the crate.
pub trait Joined: Sized {
    fn from_batch(batch: Vec<Delivery>) -> Result<Self>;
}

impl Joined for Vec<Delivery> {
    fn from_batch(batch: Vec<Delivery>) -> Result<Self> {
        Ok(batch)
    }
}

impl Joined for Delivery {
    fn from_batch(mut batch: Vec<Delivery>) -> Result<Self> {
        batch.pop().ok_or_else(|| Error::closed("receiver"))
    }
}

opaque_debug!(JoinCall, PendingReceive<T>);
