//! What each settlement does. The common ones are done at once, and the rest become errands.

use std::time::{Duration, Instant};

use jcoupling_core::transport::{Answer, Settlement, Tag, ticket_expiry};
use jcoupling_core::{DeadReason, Error, ErrorKind, Fault, Message, Result, Stage};
use tokio::sync::oneshot;

use super::Desk;
use super::case::Case;
use super::gates::Gate;
use super::link::{Item, Link};
use crate::control::Signal;
use crate::mapping;

/// How long a dead letter that its receiver failed on waits.
const DEAD_LETTER_REST: Duration = Duration::from_secs(1);
/// How many partial responses, and how many bytes of them, may wait for the broker.
const BACKLOG: usize = 1 << 16;
const BACKLOG_BYTES: usize = 64 << 20;

pub fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the delivery is settled, or RabbitMQ took it back when a link broke or timed out")
}

impl Link {
    pub fn settle(&mut self, desk: &mut Desk, tag: Tag, settlement: Settlement) -> Result<()> {
        let is_expiry = matches!(settlement, Settlement::Reject { reason: DeadReason::Expired, .. });
        if !is_expiry {
            self.taken(desk, tag);
        }
        let item = self.take_out(tag).ok_or_else(stale)?;
        let (settlement, result) = match (settlement, &desk.session) {
            (Settlement::Respond(response), Some(session)) => match mapping::check(&response, session.frame_max) {
                Ok(()) => (Settlement::Respond(response), Ok(())),
                Err(error) => (Settlement::Fault(Fault::new(Fault::ERROR, error.to_string())), Err(error)),
            },
            (settlement, _) => (settlement, Ok(())),
        };
        let is_ack = matches!(settlement, Settlement::Ack | Settlement::Respond(_));
        self.conclude(desk, item, settlement);
        if !is_ack || self.is_closed {
            self.pump(desk);
        }
        result
    }

    /// Acts on the settlement of a message that is no longer in the buffer or out.
    pub fn conclude(&mut self, desk: &mut Desk, mut item: Item, settlement: Settlement) {
        let is_dead_letter = self.spec.destination.is_dead_letters();
        item.attempts = item.attempts.saturating_add(item.is_taken.into());
        match settlement {
            Settlement::Ack => self.succeed(desk, item, None),
            Settlement::Respond(response) => self.succeed(desk, item, Some(response).filter(|_| !is_dead_letter)),
            Settlement::Retry { delay, .. } if is_dead_letter => self.rest(desk, item, delay),
            _ if is_dead_letter => self.rest(desk, item, DEAD_LETTER_REST),
            Settlement::Retry { cause, .. } if item.is_coupled() => self.delegate(desk, item, |case| case.fault(cause)),
            Settlement::Retry { cause, .. } if item.attempts >= self.spec.max_attempts => {
                self.delegate(desk, item, move |case| case.reject(DeadReason::Exhausted, cause.to_string()));
            }
            Settlement::Retry { delay, .. } if delay.is_zero() || !self.can_store_again() => {
                self.rest(desk, item, delay)
            }
            Settlement::Retry { delay, .. } => self.store_again(desk, item, delay),
            Settlement::Reject { reason: DeadReason::Expired, .. } if item.is_coupled() && !item.is_taken => {
                self.tell(desk, &item, Signal::Expired, 0);
                item.stub.into_iter().for_each(|offer| self.discharge(desk, offer, true));
            }
            Settlement::Reject { reason, detail } => self.delegate(desk, item, move |case| case.reject(reason, detail)),
            Settlement::Fault(fault) => self.delegate(desk, item, |case| case.fault(fault)),
            _ => self.rest(desk, item, Duration::ZERO),
        }
    }

    fn succeed(&mut self, desk: &mut Desk, item: Item, response: Option<Message>) {
        let reply_to = item.message.reply_to().filter(|_| !self.spec.destination.is_dead_letters());
        if reply_to.is_some_and(|to| response.is_some() || ticket_expiry(to).is_some()) {
            return self.delegate(desk, item, |case| case.answer(response.map_or(Answer::Processed, Answer::Response)));
        }
        if let (Some(follower), Some(session)) = (&item.follower, desk.session.clone())
            && let Some(reference) = self.reference(desk, follower, 0)
        {
            desk.receipts.retain(|(inbox, receipt)| *receipt != reference || *inbox != follower.inbox);
            match response.filter(|_| follower.until == Stage::Response) {
                None => session.tell(&follower.inbox, Signal::Processed, &reference, None),
                Some(response) if item.stub.is_none() => {
                    session.tell(&follower.inbox, Signal::Response, &reference, Some(&response));
                }
                Some(response) => {
                    // If this process dies first, the request comes again.
                    let has_left = session.tell_and_follow(&follower.inbox, Signal::Response, &reference, &response);
                    return desk.errand(self.id, item.stub, response.size(), |_| has_left);
                }
            }
        } else if item.follower.is_some() {
            // The link is down, and only a coupled message outlives that.
            return self.delegate(desk, item, |case| case.answer(response.map_or(Answer::Processed, Answer::Response)));
        }
        item.stub.into_iter().for_each(|stub| self.discharge(desk, stub, true));
    }

    pub fn respond_partly(&mut self, desk: &mut Desk, tag: Tag, response: Message) -> Result<()> {
        self.taken(desk, tag);
        let item = self.out.get(&tag).ok_or_else(stale)?;
        desk.session.as_ref().map_or(Ok(()), |session| mapping::check(&response, session.frame_max))?;
        if desk.errand_count() >= BACKLOG || desk.errand_bytes >= BACKLOG_BYTES {
            return Err(Error::new(ErrorKind::Full, "too many responses are waiting for RabbitMQ to accept them"));
        }
        let size = response.size();
        if item.message.reply_to().is_some() && !self.spec.destination.is_dead_letters() {
            let (mut case, (done, last_answer)) = (Case::new(self, item), oneshot::channel::<()>());
            case.after = self.out.get_mut(&tag).and_then(|item| item.last_answer.replace(last_answer));
            desk.errand(self.id, None, size, async move |broker| {
                let _done = done;
                case.begin(broker).await.answer(Answer::Partial(response)).await
            });
        } else if let (Some(follower), Some(session)) = (&item.follower, desk.session.clone())
            && let Some(reference) = self.reference(desk, follower, 0).filter(|_| follower.until == Stage::Response)
        {
            let has_left = session.tell_and_follow(&follower.inbox, Signal::Partial, &reference, &response);
            desk.errand(self.id, None, size, |_| has_left);
        }
        Ok(())
    }

    /// The application has died.
    pub fn abort(&mut self, desk: &mut Desk) {
        self.recall(desk);
        self.sink.reset();
        let mut tags: Vec<_> = self.out.keys().copied().collect();
        tags.sort_unstable();
        for tag in tags {
            let Some(mut item) = self.take_out(tag) else { continue };
            if item.is_coupled() {
                self.delegate(desk, item, |case| case.abandon());
            } else if item.is_taken {
                let cause = Fault::new(Fault::DROPPED, "the receiver died while it had the message");
                self.conclude(desk, item, Settlement::Retry { delay: Duration::ZERO, cause });
            } else {
                item.is_redelivered = true;
                self.put_back(desk, item);
            }
        }
        self.close(desk);
    }

    /// Keeps a stored message here for its next attempt.
    fn rest(&mut self, desk: &mut Desk, mut item: Item, delay: Duration) {
        (item.has_unsaved_attempts, item.is_redelivered, item.gate) = (true, true, Gate::Open);
        item.arrived = Instant::now() + delay.min(crate::topology::Delay::LONGEST);
        if delay.is_zero() { self.put_back(desk, item) } else { self.resting.push((item.arrived, item)) }
    }

    /// A queue with a limit may not take its own message back, and dead letters keep their places.
    pub fn can_store_again(&self) -> bool {
        !self.spec.destination.is_dead_letters() && self.place.as_ref().is_some_and(|place| !place.traits.limited)
    }

    /// Publishes the message anew with its attempts, and then acknowledges the old one.
    pub fn store_again(&mut self, desk: &mut Desk, item: Item, delay: Duration) {
        let Some(queue) = self.place.as_ref().map(|place| place.queue.clone()) else { return };
        self.delegate(desk, item, move |case| case.store_again(queue, delay));
    }

    pub fn delegate<F>(
        &self,
        desk: &mut Desk,
        mut item: Item,
        work: impl FnOnce(super::case::Open) -> F + Send + 'static,
    ) where
        F: Future<Output = bool> + Send,
    {
        desk.send_receipts();
        let mut case = Case::new(self, &item);
        case.after = item.last_answer.take();
        desk.errand(self.id, item.stub, item.message.size().max(1), async move |broker| {
            work(case.begin(broker).await).await
        });
    }
}
