//! The multi-response request.

use std::time::Duration;

use futures_util::StreamExt;
use jcoupling_core::{ErrorKind, Message, Result, Sender, Stage};
use tokio::time::Instant;

use crate::hop::{Deadline, Following, Hop};

/// Why a [`MultiResponse`] has no further responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The responder has had its last word.
    Complete,
    /// The request's deadline has passed.
    Deadline,
    /// Too long has passed since the latest response, or since the request if there was none.
    Inactivity,
}

/// The responses to one request, until no more are expected. Drop it when no more are needed.
pub struct MultiResponse {
    replies: Following,
    began: Instant,
    latest: Instant,
    limits: (Duration, Duration),
    ending: Option<Ending>,
}

impl MultiResponse {
    /// Sends the request now. Responses are accepted until `deadline` has passed since then, or
    /// `inactivity` since the latest was read.
    pub fn start(
        sender: &Sender,
        hop: impl Into<Hop>,
        request: impl Into<Message>,
        deadline: Duration,
        inactivity: Duration,
    ) -> Self {
        let (replies, now) =
            (hop.into().start(sender, request.into(), Stage::Response, Deadline::Never), Instant::now());
        Self { replies, began: now, latest: now, limits: (deadline, inactivity), ending: None }
    }

    /// The next response or fault; `None` at the [`ending`](Self::ending). Cancelling loses nothing.
    pub async fn next(&mut self) -> Option<Result<Message>> {
        while self.ending.is_none() {
            let overall = self.limits.0.saturating_sub(self.began.elapsed());
            let idle = self.limits.1.saturating_sub(self.latest.elapsed());
            // A responder that always has more to say must not outrun the deadline.
            let wait = tokio::time::timeout(overall.min(idle), self.replies.next());
            let reply = if overall.is_zero() { None } else { wait.await.ok() };
            match reply {
                None => {
                    self.ending = Some(if overall <= idle { Ending::Deadline } else { Ending::Inactivity });
                    self.replies.cancel();
                }
                Some(None) => self.ending = Some(Ending::Complete),
                Some(Some(Err(error))) if error.kind() == ErrorKind::NoResponse => {}
                Some(Some(reply)) => {
                    self.latest = Instant::now();
                    if let Some(response) = reply.map(|reply| reply.into_response()).transpose() {
                        return Some(response);
                    }
                }
            }
        }
        None
    }

    /// Why there are no further responses, once [`next`](Self::next) has said so.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }
}

opaque_debug!(MultiResponse);
