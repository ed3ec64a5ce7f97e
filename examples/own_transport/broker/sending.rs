//! Routing sends to queues, withdrawing them, and reporting on them.

use std::sync::Arc;

use jcoupling::transport::{Failure, Follower, Interest, Outgoing, Report, Step};
use jcoupling::{Error, ErrorKind, Space, Time};

use super::{Broker, Entry, Link, Queue, QueueKey, SendKey, unsubscribed};

impl Broker {
    pub fn open_sender(&mut self, follower: Arc<dyn Follower>) -> u64 {
        let id = self.next();
        self.followers.insert(id, follower);
        id
    }

    pub fn close_sender(&mut self, id: u64) {
        for send in self.followed.iter().filter(|send| send.0 == id).copied().collect::<Vec<_>>() {
            self.cancel(send);
        }
        self.followers.remove(&id);
    }

    pub fn send(&mut self, send: SendKey, outgoing: Outgoing) {
        self.followed.insert(send);
        self.unrouted.push((send, outgoing));
    }

    /// Puts a copy in each queue, or gives back a coupled send that has no subscriber yet.
    pub(super) fn route(&mut self, send: Option<SendKey>, outgoing: Outgoing) -> Option<Outgoing> {
        let (to, time, until) = (&outgoing.destination, outgoing.time, outgoing.until);
        if let Err(error) = self.find(to, outgoing.create) {
            self.report(send, Report::Failed(Failure::NotDelivered(error)));
            return None;
        }
        let chosen = |key: &QueueKey, queue: &Queue| match (&key.1, time) {
            (None, _) => true,
            (Some(_), Time::Coupled) => !queue.receivers.is_empty(),
            (Some(_), Time::Decoupled) => outgoing.subscription.is_none() || outgoing.subscription == key.1,
        };
        let keys: Vec<_> =
            self.queues_of(to).filter(|(key, queue)| chosen(key, queue)).map(|(key, _)| key.clone()).collect();
        if keys.is_empty() && time == Time::Coupled {
            return Some(outgoing);
        }
        if to.space() == Space::Topic {
            self.report(send, Report::Routed(keys.iter().filter_map(|key| key.1.clone()).collect()));
        }
        for (copy, queue) in (0..).zip(keys) {
            let (place, message, send) = (self.next(), outgoing.message.clone(), send.map(|send| (send, copy)));
            self.put(Entry {
                queue,
                place,
                message,
                time,
                until,
                send,
                attempts: 0,
                redelivered: false,
                taken: false,
                withdrawn: false,
            });
        }
        if time == Time::Decoupled {
            self.report(send, Report::Stored);
        }
        None
    }

    pub(super) fn put(&mut self, mut entry: Entry) {
        entry.taken = false;
        match self.queues.get_mut(&entry.queue) {
            _ if entry.withdrawn => self.fail(&entry, cancelled()),
            Some(queue) => drop(queue.entries.insert(entry.place, entry)),
            None => self.fail(&entry, unsubscribed()),
        }
    }

    pub fn cancel(&mut self, send: SendKey) {
        if self.unrouted.extract_if(.., |(key, _)| *key == send).count() > 0 {
            self.report(Some(send), Report::Failed(Failure::NotDelivered(cancelled())));
        }
        let ours = |entry: &Entry| entry.time == Time::Coupled && entry.send.is_some_and(|(key, _)| key == send);
        let mut withdrawn = Vec::new();
        for queue in self.queues.values_mut() {
            withdrawn.extend(queue.entries.extract_if(.., |_, entry| ours(entry)).map(|(_, entry)| entry));
        }
        let mut undecided = false;
        for Link { sink, delivered, .. } in self.links.values_mut() {
            let held = |entry: &Entry| ours(entry) && !entry.taken;
            withdrawn.extend(
                delivered.extract_if(.., |tag, entry| held(entry) && sink.revoke(*tag)).map(|(_, entry)| entry),
            );
            for entry in delivered.values_mut().filter(|entry| held(entry)) {
                (entry.withdrawn, undecided) = (true, true);
            }
        }
        withdrawn.iter().for_each(|entry| self.fail(entry, cancelled()));
        if !undecided {
            self.followed.remove(&send);
        }
    }

    /// Whether anybody heard it.
    pub(super) fn report(&mut self, send: Option<SendKey>, report: Report) -> bool {
        let Some(send) = send.filter(|send| self.followed.contains(send)) else { return false };
        let Some(follower) = self.followers.get(&send.0) else { return false };
        let interest = follower.report(send.1, report, &mut self.wakeups);
        if interest != Interest::More {
            self.followed.remove(&send);
        }
        interest != Interest::Unheard
    }

    pub(super) fn step(&mut self, entry: &Entry, step: Step) -> bool {
        entry.send.is_some_and(|(send, copy)| self.report(Some(send), Report::Copy(copy, step)))
    }

    pub(super) fn fail(&mut self, entry: &Entry, error: Error) {
        let untouched = entry.time == Time::Coupled && !entry.taken;
        self.step(entry, Step::Failed(if untouched { Failure::NotDelivered(error) } else { Failure::Lost(error) }));
    }
}

fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "no receiver was waiting")
}
