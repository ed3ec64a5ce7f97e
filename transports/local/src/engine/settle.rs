//! How deliveries end: answers, retries and dead letters.

use std::time::Duration;

use jcoupling_core::transport::{Answer, Settlement, Step, Tag};
use jcoupling_core::{DeadLetter, DeadReason, Destination, Error, ErrorKind, Fault, Message, Result, Stage, Time};

use super::disk::{Op, Position};
use super::link::{InFlight, subscriber_left};
use super::{Engine, Entry, LinkKey, QueueKey};

/// How long a dead letter that failed again stays away, so that its receiver does not spin.
const DEAD_LETTER_REST: Duration = Duration::from_secs(1);

impl Engine {
    #[inline]
    pub fn settle(&mut self, key: LinkKey, tag: Tag, settlement: Settlement) -> Result<()> {
        if !matches!(settlement, Settlement::Reject { reason: DeadReason::Expired, .. }) && self.links[key].untaken > 0
        {
            self.taken(key, tag);
        }
        let Some(flight) = self.links[key].land(tag) else { return Err(self.stale(key)) };
        let queue = self.links[key].queue;
        if matches!(settlement, Settlement::Ack)
            && flight.entry.follow.is_none()
            && flight.entry.message.reply_to().is_none()
        {
            self.erase(queue, flight.seq, &flight.entry);
        } else {
            self.end_probe(key, tag);
            self.conclude(queue, flight, settlement, self.links[key].max_attempts);
        }
        Ok(())
    }

    fn conclude(&mut self, queue: QueueKey, mut flight: InFlight, settlement: Settlement, max_attempts: u32) {
        let attempts = flight.entry.history.attempts.saturating_add(1);
        let answer = match settlement {
            Settlement::Ack => Answer::Processed,
            Settlement::Respond(response) => Answer::Response(response),
            Settlement::Retry { delay, cause } if flight.entry.is_stored() => {
                flight.entry.history.suspect = false;
                let delay = Some(delay).filter(|delay| !delay.is_zero());
                return self.fail_attempt(queue, flight, max_attempts, &cause.to_string(), delay);
            }
            Settlement::Fault(fault) | Settlement::Retry { cause: fault, .. } => {
                let detail = fault.to_string();
                if !self.answer(queue, &flight.entry, Answer::Fault(fault)) {
                    return self.bury(queue, flight.seq, flight.entry, DeadReason::Fault, &detail, attempts);
                }
                return self.erase(queue, flight.seq, &flight.entry);
            }
            Settlement::Reject { reason: DeadReason::Expired, .. } => {
                return self.expire(queue, flight.seq, flight.entry);
            }
            Settlement::Reject { reason, detail } => {
                return self.kill(queue, flight.seq, flight.entry, reason, &detail, attempts);
            }
            _ => {
                Answer::Fault(Fault::new(Fault::ERROR, "the receiver settled in a way that this engine does not know"))
            }
        };
        self.answer(queue, &flight.entry, answer);
        self.erase(queue, flight.seq, &flight.entry);
    }

    pub fn respond_partly(&mut self, key: LinkKey, tag: Tag, response: Message) -> Result<()> {
        self.taken(key, tag);
        let link = &mut self.links[key];
        let (queue, entry) = (link.queue, link.in_flight.get_mut(tag.0).map(|flight| flight.entry.clone()));
        self.answer(queue, &entry.ok_or_else(|| self.stale(key))?, Answer::Partial(response));
        Ok(())
    }

    #[cold]
    pub(super) fn stale(&self, key: LinkKey) -> Error {
        let dead = self.links.get(key).and_then(|link| link.dead.clone());
        dead.unwrap_or_else(|| Error::new(ErrorKind::Stale, "the delivery is no longer this receiver's to settle"))
    }

    /// Tells the sender if it is listening, and otherwise the reply-to. Returns whether either was told.
    fn answer(&mut self, queue: QueueKey, entry: &Entry, answer: Answer) -> bool {
        let from = &self.queues[queue];
        let reply = entry.message.reply_to().filter(|_| !from.destination.is_dead_letters());
        let reply = reply.and_then(|_| answer.to_reply(&entry.message, from.subscription.as_deref()));
        let wants_responses = self.followed_until(entry) == Stage::Response;
        let heard = match answer {
            Answer::Response(response) if wants_responses => self.report_copy(entry.follow, Step::Response(response)),
            Answer::Partial(response) if wants_responses => self.report_copy(entry.follow, Step::Partial(response)),
            Answer::Fault(fault) => self.report_copy(entry.follow, Step::Fault(fault)),
            Answer::Partial(_) => false,
            _ => {
                self.report_copy(entry.follow, Step::Processed);
                false
            }
        };
        heard || reply.is_some_and(|(to, reply)| self.reply(&to, reply))
    }

    /// Stores a reply. There is no sender that could wait for room, so without room it is a dead letter.
    fn reply(&mut self, to: &Destination, mut reply: Message) -> bool {
        if reply.sent_at().is_none() {
            reply = reply.with_sent_at(self.now().into());
        }
        let refusal = match self.resolve(to, true) {
            Err(error) if error.kind() == ErrorKind::Expired => return false,
            Err(error) => error.to_string(),
            Ok(place) => {
                let targets = self.targets(place, &reply, Time::Decoupled);
                if self.first_full(&targets, &reply).is_none() {
                    self.store(&targets, reply, None);
                    return !targets.is_empty();
                }
                self.why_full(place, &reply)
            }
        };
        self.add_dead_letter(DeadLetter::new(reply, to.clone(), DeadReason::Overflow, refusal));
        true
    }

    /// Counts an attempt at a stored message, which then comes again or dies.
    pub(super) fn fail_attempt(
        &mut self,
        queue: QueueKey,
        flight: InFlight,
        max_attempts: u32,
        cause: &str,
        delay: Option<Duration>,
    ) {
        let InFlight { seq, mut entry, .. } = flight;
        let attempts = entry.history.attempts.saturating_add(1);
        (entry.history.attempts, entry.history.redelivered) = (attempts, true);
        if attempts >= max_attempts && !self.queues[queue].destination.is_dead_letters() {
            return self.kill(queue, seq, entry, DeadReason::Exhausted, cause, attempts);
        }
        match delay {
            Some(delay) => self.postpone(queue, seq, entry, delay),
            None => self.requeue(queue, seq, entry),
        }
    }

    fn postpone(&mut self, queue: QueueKey, seq: u64, entry: Entry, delay: Duration) {
        if self.queues[queue].place.is_none() {
            return self.put_back(queue, seq, entry);
        }
        self.erase(queue, seq, &entry);
        self.enqueue_at(queue, self.now() + delay, entry);
    }

    /// Returns a stored message whose history has changed to its place.
    pub(super) fn requeue(&mut self, key: QueueKey, seq: u64, entry: Entry) {
        let queue = &self.queues[key];
        if queue.backlog.is_some() {
            self.write(Op::Put { queue: queue.id, at: Position::Ready(seq), entry: entry.clone() });
            self.mark(key, seq, entry.history);
        }
        self.put_back(key, seq, entry);
    }

    pub(super) fn put_back(&mut self, key: QueueKey, seq: u64, entry: Entry) {
        let queue = &mut self.queues[key];
        if queue.place.is_none() {
            return self.discard(&entry, &subscriber_left());
        }
        queue.count_in(&entry);
        self.make_ready(key, seq, entry);
    }

    pub(super) fn expire(&mut self, queue: QueueKey, seq: u64, entry: Entry) {
        const DETAIL: &str = "it expired before a receiver took it";
        self.discard(&entry, &Error::new(ErrorKind::Expired, DETAIL));
        if entry.is_stored() {
            let attempts = entry.history.attempts;
            self.kill(queue, seq, entry, DeadReason::Expired, DETAIL, attempts);
        }
    }

    /// Makes a dead letter of an entry that has left its queue, and tells whoever waits for its result.
    pub(super) fn kill(
        &mut self,
        queue: QueueKey,
        seq: u64,
        entry: Entry,
        reason: DeadReason,
        detail: &str,
        attempts: u32,
    ) {
        self.answer(queue, &entry, Answer::Fault(reason.to_fault(detail)));
        self.bury(queue, seq, entry, reason, detail, attempts);
    }

    /// Makes a dead letter of an entry that has left its queue.
    pub(super) fn bury(
        &mut self,
        key: QueueKey,
        seq: u64,
        entry: Entry,
        reason: DeadReason,
        detail: &str,
        attempts: u32,
    ) {
        let queue = &self.queues[key];
        if queue.destination.is_dead_letters() && entry.is_stored() && entry.expiry().is_none() {
            return self.postpone(key, seq, entry, DEAD_LETTER_REST);
        }
        let (origin, subscription) = (queue.destination.clone(), queue.subscription.as_deref().map(Into::into));
        self.erase(key, seq, &entry);
        let mut letter = DeadLetter::new(entry.message, origin, reason, detail);
        (letter.subscription, letter.attempts) = (subscription, attempts);
        self.add_dead_letter(letter);
    }

    pub(super) fn add_dead_letter(&mut self, letter: DeadLetter) {
        tracing::debug!(origin = %letter.origin, id = %letter.message.id(), reason = %letter.reason, "a dead letter");
        // No limit or policy refuses to create this channel.
        if let Ok(place) = self.resolve(&Destination::dead_letters(), true) {
            self.enqueue_now(self.places[place].queues[0], Entry::new(letter.into_message(), Time::Decoupled, None));
        }
    }
}
