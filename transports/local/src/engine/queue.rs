//! The messages of one address, channel or subscription.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use jcoupling_core::transport::Timestamp;
use jcoupling_core::transport::internal::SeqMap;
use jcoupling_core::{Destination, Message, Overflow, QueueLimits, Selector, Time};

use super::disk::{Op, Position};
use super::paging::Backlog;
use super::{Engine, FollowRef, LinkKey, PlaceKey, QueueKey};

/// One copy of a message.
#[derive(Clone)]
pub struct Entry {
    pub message: Message,
    pub time: Time,
    pub history: History,
    pub follow: Option<FollowRef>,
}

/// What has happened to a stored message so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The attempts that have failed.
    pub attempts: u32,
    pub redelivered: bool,
    /// A receiver died while it had this message, so it is handed over on demand and watched.
    pub suspect: bool,
}

impl Entry {
    #[inline]
    pub fn new(message: Message, time: Time, follow: Option<FollowRef>) -> Self {
        Self { message, time, history: History::default(), follow }
    }

    #[inline]
    pub fn is_stored(&self) -> bool {
        self.time == Time::Decoupled
    }

    #[inline]
    pub(super) fn is_on_demand(&self) -> bool {
        !self.is_stored() || self.history.suspect
    }

    #[inline]
    pub fn expiry(&self) -> Option<Timestamp> {
        self.message.expires_at().map(Into::into)
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.message.size() as u64
    }
}

pub(super) struct Queue {
    /// Its name on disk, never used again.
    pub id: u64,
    pub destination: Destination,
    /// `None` once the queue has ended; it lingers until its links are dropped.
    pub place: Option<PlaceKey>,
    pub subscription: Option<Arc<str>>,
    pub selector: Option<Selector>,
    /// What a subscriber asked for.
    pub own_limits: Option<QueueLimits>,
    pub max_depth: u64,
    pub max_bytes: u64,
    pub overflow: Overflow,
    /// The stored messages that no receiver has, wherever they are.
    pub depth: u64,
    pub bytes: u64,
    /// The messages that are in memory and due.
    pub ready: SeqMap<Entry>,
    /// The messages that are not due, unless the queue is on disk.
    pub delayed: BTreeMap<(Timestamp, u64), Entry>,
    /// `Some` if the queue is on disk.
    pub backlog: Option<Box<Backlog>>,
    /// No message in `ready` expires before this.
    pub first_expiry: Option<Timestamp>,
    pub next_sweep: Timestamp,
    pub wake_at: Option<Timestamp>,
    pub links: Vec<LinkKey>,
    pub open_links: usize,
    pub selective_links: usize,
    /// The links that may have a waiting receive, and those that may have room, each in turn.
    pub turns: [VecDeque<LinkKey>; 2],
    pub is_dirty: bool,
}

impl Queue {
    pub fn new(id: u64, destination: Destination, place: PlaceKey, on_disk: bool) -> Self {
        Self {
            id,
            destination,
            place: Some(place),
            subscription: None,
            selector: None,
            own_limits: None,
            max_depth: 0,
            max_bytes: 0,
            overflow: Overflow::Wait,
            depth: 0,
            bytes: 0,
            ready: SeqMap::default(),
            delayed: BTreeMap::new(),
            backlog: on_disk.then(Box::default),
            first_expiry: None,
            next_sweep: Timestamp::EPOCH,
            wake_at: None,
            links: Vec::new(),
            open_links: 0,
            selective_links: 0,
            turns: Default::default(),
            is_dirty: false,
        }
    }

    /// An empty queue admits a message of any size, or that message would wait for ever.
    #[inline]
    pub fn has_room(&self, size: u64) -> bool {
        self.depth < self.max_depth && (self.bytes + size <= self.max_bytes || self.depth == 0)
            || self.overflow == Overflow::DropOldest
    }

    /// Whether this many messages, of this many bytes in all, are within the limits.
    #[inline]
    pub fn has_room_for_all(&self, count: u64, size: u64) -> bool {
        self.depth + count <= self.max_depth && self.bytes + size <= self.max_bytes
    }

    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.overflow == Overflow::DropOldest
            && (self.depth > self.max_depth || self.bytes > self.max_bytes && self.depth > 1)
    }

    pub fn wants(&self, message: &Message) -> bool {
        self.selector.as_ref().is_none_or(|selector| selector.matches(message))
    }

    #[inline]
    pub fn has_takers(&self) -> bool {
        !self.turns[0].is_empty() || !self.turns[1].is_empty()
    }

    #[inline]
    pub fn count_in(&mut self, entry: &Entry) {
        self.depth += 1;
        self.bytes += entry.size();
    }

    /// Saturates, because a damaged record comes back with another size than it was stored with.
    #[inline]
    pub fn count_out(&mut self, entry: &Entry) {
        self.depth = self.depth.saturating_sub(1);
        self.bytes = if self.depth == 0 { 0 } else { self.bytes.saturating_sub(entry.size()) };
    }
}

impl Engine {
    /// Adds a stored message at the back, or among the delayed ones if it is not due.
    #[inline]
    pub(super) fn enqueue(&mut self, key: QueueKey, entry: Entry) {
        match entry.message.deliver_at().map(Timestamp::from).filter(|due| *due > self.now()) {
            Some(due) => self.enqueue_at(key, due, entry),
            None => self.enqueue_now(key, entry),
        }
    }

    #[inline]
    pub(super) fn enqueue_now(&mut self, key: QueueKey, entry: Entry) {
        let seq = self.new_seq();
        let queue = &mut self.queues[key];
        queue.count_in(&entry);
        if queue.backlog.is_none() {
            self.make_ready(key, seq, entry);
        } else {
            self.enqueue_on_disk(key, seq, entry);
        }
    }

    pub(super) fn enqueue_at(&mut self, key: QueueKey, due: Timestamp, entry: Entry) {
        // One that expires first comes out then, to be found expired.
        let due = entry.expiry().map_or(due, |expiry| expiry.min(due));
        let seq = self.new_seq();
        let queue = &mut self.queues[key];
        queue.count_in(&entry);
        if let Some(backlog) = &mut queue.backlog {
            backlog.first_due = earliest(backlog.first_due, Some(due));
            let queue = queue.id;
            self.write(Op::Put { queue, at: Position::Delayed(due, seq), entry });
        } else {
            queue.delayed.insert((due, seq), entry);
        }
        self.schedule(key);
    }

    /// Puts an entry, already counted, at its place in memory.
    #[inline]
    pub(super) fn make_ready(&mut self, key: QueueKey, seq: u64, entry: Entry) {
        let queue = &mut self.queues[key];
        if queue.selective_links > 0 {
            queue.links.iter().for_each(|link| self.links[*link].note_arrival(seq, &entry.message));
        }
        if let (Some(backlog), Some(disk), true) = (&mut queue.backlog, &mut self.disk, entry.is_stored()) {
            backlog.gain(&entry, disk);
        }
        let expiry = entry.expiry();
        queue.ready.insert(seq, entry);
        let needs_pump = queue.has_takers() || queue.is_over_limit();
        if expiry.is_some() {
            queue.first_expiry = earliest(queue.first_expiry, expiry);
            self.schedule(key);
        }
        if needs_pump {
            self.touch(key);
        }
    }

    /// Accounts for an entry that was taken out of `ready`.
    #[inline]
    pub(super) fn left_ready(&mut self, key: QueueKey, entry: &Entry) {
        if !entry.is_stored() {
            return;
        }
        let queue = &mut self.queues[key];
        queue.count_out(entry);
        if let (Some(backlog), Some(disk)) = (&mut queue.backlog, &mut self.disk) {
            backlog.lose(entry, disk);
        }
        if let Some(place) = queue.place {
            self.touch_place(place);
        }
    }

    /// Removes what the disk has of an entry that has left its queue for good.
    #[inline]
    pub(super) fn erase(&mut self, key: QueueKey, seq: u64, entry: &Entry) {
        let queue = &self.queues[key];
        if queue.backlog.is_some() && entry.is_stored() {
            self.write(Op::Delete { queue: queue.id, at: Position::Ready(seq), size: entry.size() });
        }
    }
}

pub fn earliest(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}
