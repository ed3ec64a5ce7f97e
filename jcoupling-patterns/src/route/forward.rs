//! Sending a route's output, and bringing back what becomes of it.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use jcoupling_core::{Error, ErrorKind, Fault, Message, Outcome, Result, Stage};

use super::Trip;
use crate::error::{RouteError, Verdict};
use crate::hop::{Deadline, Following, Hop};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

impl Trip {
    pub async fn forward(&self, hop: &Hop, message: Message) -> Verdict {
        let hop = hop.clone().time(hop.time.unwrap_or(self.time));
        let (message, until) = match hop.other_bus {
            None => (self.with_reply_to(message), self.until),
            Some(_) => (message, if self.reply_to.is_some() { Stage::Response } else { self.until }),
        };
        let waits = self.is_patient && hop.timeout.is_none() && hop.breaker.is_none();
        let deadline = if waits { Deadline::Never } else { Deadline::OfTheBus };
        let mut pause = FIRST_PAUSE;
        loop {
            match self.follow(hop.start(&self.context.sender, message.clone(), until, deadline), waits).await {
                Ok(response) => return Ok(response),
                Err(error) if waits && may_pass(&error) => {
                    tracing::warn!(%error, "a route's output failed, and will be sent again");
                    self.context.sleep(pause).await?;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
                Err(error) => return Err(self.failure(&hop, error)),
            }
        }
    }

    pub async fn forward_to_all(&self, hops: &[Hop], message: Message) -> Verdict {
        if let [hop] = hops {
            return self.forward(hop, message).await;
        }
        let mut responses = Responses::new(self);
        let verdicts = join_all(hops.iter().map(|hop| self.forward(hop, message.clone()))).await;
        verdicts.into_iter().for_each(|verdict| responses.record(verdict));
        responses.finish()
    }

    /// Makes a further request, and decodes its response.
    pub async fn ask<R>(
        &self,
        hop: &Hop,
        request: Message,
        decode: fn(&Message) -> Result<R>,
    ) -> Result<R, RouteError> {
        let response = self.asking().forward(hop, request).await.map_err(RouteError::of_further_request)?;
        let flaw = |flaw: String| Fault::new(Fault::ERROR, format!("{}: {flaw}", hop.destination()));
        let response = response.ok_or_else(|| flaw("the request got no response".into()))?;
        Ok(decode(&response).map_err(|error| flaw(format!("in the response, {error}")))?)
    }

    async fn follow(&self, mut following: Following, mut is_interruptible: bool) -> Result<Option<Message>> {
        let mut responses = Responses::new(self);
        loop {
            let reply = tokio::select! {
                biased;
                reply = following.next() => reply,
                () = self.context.interrupted(), if is_interruptible => {
                    following.cancel();
                    is_interruptible = false;
                    continue;
                }
            };
            match reply {
                None => return responses.finish(),
                Some(Ok(reply)) if reply.is_last() => responses.record(Ok(reply.into_response())),
                Some(Ok(reply)) => reply.response().into_iter().for_each(|partial| self.respond_partly(partial)),
                Some(Err(error)) if error.kind() == ErrorKind::NoResponse => {}
                Some(Err(error)) => responses.record(Err(error)),
            }
        }
    }

    fn failure(&self, hop: &Hop, error: Error) -> RouteError {
        // Input that may have gone on is put back only if it is stored, and so delivered at least once.
        let can_go_back = self.is_patient || error.outcome() == Some(Outcome::NotDelivered);
        let failure = if can_go_back { RouteError::stopped() } else { RouteError::of_hop(&error) };
        match (error.kind(), &hop.other_bus) {
            (ErrorKind::Cancelled, _) => {}
            (ErrorKind::Closed, None) => self.context.stop(),
            // Every message would fail alike, and the whole source would end up as dead letters.
            (ErrorKind::Closed | ErrorKind::PermissionDenied | ErrorKind::NotFound, Some(_)) => {
                self.context.fail(error);
            }
            _ => return RouteError::of_hop(&error),
        }
        failure
    }
}

fn may_pass(error: &Error) -> bool {
    use ErrorKind::{Disconnected, Full, Storage, TimedOut, Transport};
    matches!(error.kind(), Disconnected | Full | Storage | TimedOut | Transport)
}

/// Makes one verdict of many: the first failure, or else the last response. The other responses go
/// back as partial ones.
pub(crate) struct Responses<'a, E> {
    trip: &'a Trip,
    latest: Option<Message>,
    failure: Option<E>,
}

impl<'a, E> Responses<'a, E> {
    pub fn new(trip: &'a Trip) -> Self {
        Self { trip, latest: None, failure: None }
    }

    pub fn record(&mut self, verdict: Result<Option<Message>, E>) {
        match verdict {
            Ok(None) => {}
            Ok(Some(response)) => {
                self.latest.replace(response).iter().for_each(|early| self.trip.respond_partly(early))
            }
            Err(failure) => drop(self.failure.get_or_insert(failure)),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn finish(self) -> Result<Option<Message>, E> {
        let Some(failure) = self.failure else { return Ok(self.latest) };
        self.latest.iter().for_each(|response| self.trip.respond_partly(response));
        Err(failure)
    }
}
