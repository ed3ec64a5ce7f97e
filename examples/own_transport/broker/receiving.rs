//! Receivers, and what each way of settling does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling::transport::{Answer, Credit, Failure, LinkId, Outgoing, ReceiverSpec, Settlement, Sink, Step, Tag};
use jcoupling::{DeadLetter, DeadReason, Destination, Error, ErrorKind, Message, Result, Space, Stage, Time};

use super::{Broker, Entry, Link, unsubscribed};

impl Broker {
    pub fn open_receiver(&mut self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<()> {
        self.find(&spec.destination, spec.create)?;
        let space = spec.destination.space();
        let unnamed = (space == Space::Topic).then(|| format!("jc.{}", self.next()).into());
        let key = (spec.destination, spec.subscription.or(unnamed));
        let queue = self.queues.entry(key.clone()).or_default();
        if space == Space::Address && !queue.receivers.is_empty() {
            return Err(Error::new(ErrorKind::InUse, format!("{} has a receiver", key.0)));
        }
        queue.receivers.push(spec.id);
        self.links
            .insert(spec.id, Link { queue: key, sink, max_attempts: spec.max_attempts, delivered: BTreeMap::new() });
        Ok(())
    }

    /// Reads a sink's credit, and puts back what it returns.
    pub fn credit(&mut self, id: LinkId) -> Credit {
        let Some(link) = self.links.get_mut(&id) else { return Credit::default() };
        let mut returned = Vec::new();
        let credit = link.sink.credit(&mut returned);
        let returned: Vec<_> = returned.iter().filter_map(|tag| link.delivered.remove(tag)).collect();
        returned.into_iter().for_each(|entry| self.put(entry));
        credit
    }

    pub fn taken(&mut self, id: LinkId, tag: Tag) {
        let entry = self.links.get_mut(&id).and_then(|link| link.delivered.get_mut(&tag));
        if let Some(entry) = entry.filter(|entry| !entry.taken) {
            entry.taken = true;
            let entry = entry.clone();
            self.step(&entry, Step::Received);
        }
    }

    pub fn respond_partly(&mut self, id: LinkId, tag: Tag, response: Message) -> Result<()> {
        let entry = self.links.get(&id).and_then(|link| link.delivered.get(&tag)).ok_or_else(stale)?.clone();
        self.answer(&entry, Answer::Partial(response));
        Ok(())
    }

    pub fn settle(&mut self, id: LinkId, tag: Tag, settlement: Settlement) -> Result<()> {
        let link = self.links.get_mut(&id).ok_or_else(stale)?;
        let (mut entry, max_attempts) = (link.delivered.remove(&tag).ok_or_else(stale)?, link.max_attempts);
        if let Settlement::Reject { reason: DeadReason::Expired, .. } = settlement {
            self.expire(entry);
            return Ok(());
        }
        (entry.attempts, entry.redelivered) = (entry.attempts + 1, true);
        match settlement {
            Settlement::Ack => drop(self.answer(&entry, Answer::Processed)),
            Settlement::Respond(response) => drop(self.answer(&entry, Answer::Response(response))),
            Settlement::Retry { delay, cause } if entry.time == Time::Decoupled => {
                self.retry(entry, max_attempts, delay, cause.to_string());
            }
            _ if entry.queue.0.is_dead_letters() => self.retries.push((Instant::now() + Duration::from_secs(1), entry)),
            Settlement::Fault(fault) | Settlement::Retry { cause: fault, .. } => {
                if !self.answer(&entry, Answer::Fault(fault.clone())) {
                    self.bury(entry, DeadReason::Fault, fault.to_string());
                }
            }
            Settlement::Reject { reason, detail } => self.reject(entry, reason, detail),
            _ => unreachable!("any other settlement needs a capability that this transport does not state"),
        }
        Ok(())
    }

    /// Tells the sender or else the reply-to, and says whether either was there.
    fn answer(&mut self, entry: &Entry, answer: Answer) -> bool {
        let wanted = entry.until == Stage::Response;
        let heard = match answer.clone() {
            Answer::Fault(fault) => self.step(entry, Step::Fault(fault)),
            Answer::Partial(response) => wanted && self.step(entry, Step::Partial(response)),
            Answer::Response(response) if wanted => self.step(entry, Step::Response(response)),
            _ => {
                self.step(entry, Step::Processed);
                false
            }
        };
        if heard || entry.queue.0.is_dead_letters() {
            return true;
        }
        let reply = answer.to_reply(&entry.message, entry.queue.1.as_deref());
        reply.map(|(to, message)| self.route(None, Outgoing::new(to, message))).is_some()
    }

    fn retry(&mut self, entry: Entry, max_attempts: u32, delay: Duration, cause: String) {
        if entry.attempts >= max_attempts && !entry.queue.0.is_dead_letters() {
            self.reject(entry, DeadReason::Exhausted, cause);
        } else if delay.is_zero() {
            self.put(entry);
        } else {
            self.retries.push((Instant::now() + delay, entry));
        }
    }

    fn reject(&mut self, entry: Entry, reason: DeadReason, detail: String) {
        self.answer(&entry, Answer::Fault(reason.to_fault(&detail)));
        self.bury(entry, reason, detail);
    }

    pub(super) fn expire(&mut self, entry: Entry) {
        self.fail(&entry, Error::new(ErrorKind::Expired, "the message expired"));
        if entry.time == Time::Decoupled {
            self.bury(entry, DeadReason::Expired, "it expired".into());
        }
    }

    fn bury(&mut self, entry: Entry, reason: DeadReason, detail: String) {
        let mut letter = DeadLetter::new(entry.message, entry.queue.0, reason, detail);
        (letter.subscription, letter.attempts) = (entry.queue.1.map(|name| name.to_string()), entry.attempts);
        self.route(None, Outgoing::new(Destination::dead_letters(), letter.into_message()));
    }

    pub fn close(&mut self, id: LinkId) {
        self.credit(id);
        let Some(key) = self.links.get(&id).map(|link| link.queue.clone()) else { return };
        let Some(queue) = self.queues.get_mut(&key) else { return };
        queue.receivers.retain(|receiver| *receiver != id);
        if key.1.as_ref().is_some_and(|name| name.starts_with("jc.")) {
            self.remove_queue(&key, &unsubscribed());
        }
    }

    pub fn abort(&mut self, id: LinkId) {
        self.close(id);
        let Some(link) = self.links.remove(&id) else { return };
        for mut entry in link.delivered.into_values() {
            entry.attempts += u32::from(entry.taken);
            entry.redelivered = true;
            let died = "its receiver died";
            if entry.time == Time::Decoupled {
                self.retry(entry, link.max_attempts, Duration::ZERO, died.into());
            } else if !self.step(&entry, Step::Failed(Failure::Lost(Error::new(ErrorKind::ReceiverGone, died)))) {
                self.bury(entry, DeadReason::Abandoned, died.into());
            }
        }
    }
}

fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the delivery is no longer this receiver's")
}
