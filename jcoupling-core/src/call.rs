//! The future of any call that is not on the per-message path.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::future::BoxFuture;

use crate::error::{Error, ErrorKind, Result};
use crate::transport::Deadline;

/// A call that does nothing until it is awaited, or ended with [`wait`](Self::wait).
#[must_use = "end the call with .await or .wait()"]
pub struct Call<'a, T> {
    work: BoxFuture<'a, Result<T>>,
    deadline: Deadline,
    what: &'static str,
}

impl<'a, T> Call<'a, T> {
    /// Wraps a future that needs no runtime, with no deadline. `what` completes "timed out …", as in
    /// "opening a receiver". For libraries that build on this one.
    pub fn new(what: &'static str, work: impl Future<Output = Result<T>> + Send + 'a) -> Self {
        Self { work: Box::pin(work), deadline: Deadline::after(None), what }
    }

    /// Cancels the call, as [`ErrorKind::TimedOut`], if it takes longer than this. `None` removes the deadline.
    pub fn timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.deadline = Deadline::after(limit);
        self
    }

    wait_method!();
}

impl<T> Future for Call<'_, T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        if let Poll::Ready(result) = self.work.as_mut().poll(cx) {
            return Poll::Ready(result);
        }
        self.deadline.poll(cx).map(|limit| Err(timed_out(limit, self.what)))
    }
}

pub(crate) fn timed_out(limit: Duration, what: &str) -> Error {
    Error::new(ErrorKind::TimedOut, format!("timed out after {} {what}", humantime::format_duration(limit)))
}

opaque_debug!(Call<'a, T>);
