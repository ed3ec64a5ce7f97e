//! What happens by the clock: delays end, messages expire, tickets expire.

use std::time::Duration;

use jcoupling_core::transport::{Timestamp, ticket_expiry};

use super::places::ticket_expired;
use super::queue::earliest;
use super::{Engine, QueueKey};

impl Engine {
    /// Makes sure that the queue is looked at when it next has something to do.
    pub(super) fn schedule(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        let due = [
            queue.first_expiry.map(|expiry| expiry.max(queue.next_sweep)),
            queue.delayed.first_key_value().map(|((due, _), _)| *due),
            queue.backlog.as_ref().and_then(|backlog| backlog.next_alarm()),
            ticket_expiry(&queue.destination),
        ];
        let Some(due) = due.into_iter().flatten().min().filter(|due| queue.wake_at.is_none_or(|set| *due < set)) else {
            return;
        };
        if let Some(set) = queue.wake_at.replace(due) {
            self.timers.remove(&(set, key));
        }
        self.timers.insert((due, key));
        if self.timers.first() == Some(&(due, key)) {
            self.alarm = Some(due);
            self.aftermath = true;
        }
    }

    pub fn on_alarm(&mut self) {
        let now = self.now();
        let later = self.timers.split_off(&(now, QueueKey::MAX));
        for (_, key) in std::mem::replace(&mut self.timers, later) {
            if self.queues.get_mut(key).is_some_and(|queue| queue.wake_at.take_if(|due| *due <= now).is_some()) {
                self.wake_queue(key, now);
            }
        }
        self.alarm = self.timers.first().map(|(due, _)| *due);
        self.aftermath = true;
    }

    fn wake_queue(&mut self, key: QueueKey, now: Timestamp) {
        let queue = &mut self.queues[key];
        let Some(place) = queue.place else { return };
        if ticket_expiry(&queue.destination).is_some_and(|expiry| expiry <= now) {
            return self.remove_place(place, &ticket_expired());
        }
        if let Some(backlog) = &mut queue.backlog {
            backlog.on_alarm(now);
        }
        while let Some(first) = self.queues[key].delayed.first_entry().filter(|first| first.key().0 <= now) {
            let entry = first.remove();
            self.queues[key].count_out(&entry);
            self.enqueue_now(key, entry);
        }
        let queue = &self.queues[key];
        if queue.first_expiry.is_some_and(|expiry| expiry.max(queue.next_sweep) <= now) {
            self.sweep(key, now);
        }
        self.touch(key);
        self.schedule(key);
    }

    /// Removes the expired messages from memory. Handing out checks each message anyway, so sweeps can
    /// be rare enough to cost little however long the queue is, and messages need no index by expiry.
    fn sweep(&mut self, key: QueueKey, now: Timestamp) {
        let synced_below = if self.queues[key].backlog.is_some() { self.synced_below() } else { u64::MAX };
        let queue = &mut self.queues[key];
        let mut next = None;
        let expired = queue.ready.extract(|seq, entry| {
            let is_expired =
                entry.expiry().is_some_and(|expiry| expiry <= now) && (seq < synced_below || !entry.is_stored());
            next = earliest(next, entry.expiry().filter(|_| !is_expired));
            is_expired
        });
        queue.first_expiry = next;
        queue.next_sweep = now + Duration::from_micros(5000 + queue.ready.len() as u64);
        for (seq, entry) in expired {
            self.left_ready(key, &entry);
            self.expire(key, seq, entry);
        }
    }
}
