//! The competing receive.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use jcoupling_core::{Delivery, Receiver, Result};

use super::timed_out;
use crate::error::misuse;

/// Takes exactly one message, from whichever receiver has one first, and yields that receiver's index.
/// Among those that have one ready, the earliest in the list wins. Escalate when it fails as
/// [`TimedOut`](jcoupling_core::ErrorKind::TimedOut).
///
/// The losers' messages stay where they are, and their coupled senders go on waiting. Cancelling takes nothing.
pub async fn compete(receivers: &[&Receiver], within: impl Into<Option<Duration>>) -> Result<(usize, Delivery)> {
    if receivers.is_empty() {
        return Err(misuse("a competing receive needs a receiver"));
    }
    let limit = within.into().unwrap_or(Duration::MAX);
    let mut receives: Vec<_> = receivers.iter().map(|receiver| receiver.receive().into_future()).collect();
    let first = poll_fn(|cx| {
        let mut polled = receives.iter_mut().map(|receive| receive.poll_unpin(cx)).enumerate();
        let ready = polled.find(|(_, poll)| poll.is_ready());
        ready.map_or(Poll::Pending, |(index, poll)| poll.map_ok(|delivery| (index, delivery)))
    });
    tokio::time::timeout(limit, first).await.unwrap_or_else(|_| Err(timed_out("no message came", limit)))
}
