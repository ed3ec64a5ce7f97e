//! The engine: a state machine with no I/O, clock or lock of its own.
//!
//! A step is any number of calls followed by [`Engine::finish_step`]. A call changes state and marks
//! queues as dirty; `finish_step` hands their messages out, so no call has to expect re-entry. The one
//! exception is a coupled message that finds a receive waiting, which is handed over as the last act of its send.

mod admit;
mod dedup;
mod disk;
mod dispatch;
mod follow;
mod link;
mod paging;
mod places;
mod queue;
mod settle;
mod short_cuts;
#[cfg(test)]
mod tests;
mod timers;
mod transaction;

use std::collections::BTreeSet;

use jcoupling_core::Destination;
use jcoupling_core::transport::{Incoming, LinkId, SendId, Tag, Timestamp, Wakeups};
use rustc_hash::FxHashMap;
use slab::Slab;

pub use self::dedup::StreamState;
use self::dedup::Streams;
use self::disk::Disk;
pub use self::disk::{Definition, Journal, Mark, Op, Position, Recovered, Synced, Totals, Work};
pub use self::follow::FollowRef;
use self::follow::{Follow, SenderState};
use self::link::Link;
pub use self::paging::{Filter, Load, Loaded};
use self::places::Place;
use self::queue::Queue;
pub use self::queue::{Entry, History, earliest};
pub use self::short_cuts::Permit;
use crate::settings::Settings;

pub type SenderKey = usize;
pub type LinkKey = usize;
type PlaceKey = usize;
type QueueKey = usize;
pub type Clock = Box<dyn Fn() -> Timestamp + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ConnectionId(pub u64);

pub struct Engine {
    settings: Settings,
    /// Read only for messages that expire or wait.
    clock: Clock,
    /// Orders all messages, and names whatever needs a name that is never used again.
    next_seq: u64,
    by_destination: FxHashMap<Destination, PlaceKey>,
    places: Slab<Place>,
    queues: Slab<Queue>,
    links: Slab<Link>,
    by_link_id: FxHashMap<LinkId, LinkKey>,
    senders: Slab<SenderState>,
    follows: Slab<Follow>,
    by_send_id: FxHashMap<(SenderKey, SendId), usize>,
    streams: Streams,
    /// The sender and queue of the last short cut, and how many they have had in a row.
    streak: ((SenderKey, QueueKey), u64),
    timers: BTreeSet<(Timestamp, QueueKey)>,
    disk: Option<Disk>,
    /// Whether any of the following needs `finish_step`.
    aftermath: bool,
    dirty_queues: Vec<QueueKey>,
    dirty_places: Vec<PlaceKey>,
    dirty_links: Vec<LinkKey>,
    wakeups: Wakeups,
    alarm: Option<Timestamp>,
    /// Kept for their capacity.
    returned: Vec<Tag>,
    staged: Vec<(LinkKey, Incoming)>,
}

/// What the engine's owner does once it has released its lock. Dropping it wakes the tasks.
pub struct Aftermath {
    /// Call [`Engine::on_alarm`] by this time.
    pub alarm: Option<Timestamp>,
    /// Tell the writer to look at [`Engine::work_is_urgent`].
    pub disk_work: bool,
    _wakeups: Wakeups,
}

impl Engine {
    pub fn new(settings: Settings, clock: Clock) -> Self {
        Self {
            settings,
            clock,
            next_seq: 1,
            by_destination: FxHashMap::default(),
            places: Slab::new(),
            queues: Slab::new(),
            links: Slab::new(),
            by_link_id: FxHashMap::default(),
            senders: Slab::new(),
            follows: Slab::new(),
            by_send_id: FxHashMap::default(),
            streams: Streams::default(),
            streak: ((0, 0), 0),
            timers: BTreeSet::new(),
            disk: None,
            aftermath: false,
            dirty_queues: Vec::new(),
            dirty_places: Vec::new(),
            dirty_links: Vec::new(),
            wakeups: Wakeups::new(),
            alarm: None,
            returned: Vec::new(),
            staged: Vec::new(),
        }
    }

    #[inline]
    pub fn has_aftermath(&self) -> bool {
        self.aftermath
    }

    /// Moves every message that can move.
    pub fn finish_step(&mut self) -> Aftermath {
        loop {
            if let Some(link) = self.dirty_links.pop() {
                self.refresh(link);
            } else if let Some(queue) = self.dirty_queues.pop() {
                self.pump(queue);
            } else if let Some(place) = self.dirty_places.pop() {
                self.admit_waiting(place);
            } else {
                break;
            }
        }
        self.aftermath = false;
        let disk_work = self.disk.as_mut().is_some_and(Disk::finish_step);
        Aftermath { alarm: self.alarm.take(), disk_work, _wakeups: std::mem::take(&mut self.wakeups) }
    }

    #[inline]
    fn new_seq(&mut self) -> u64 {
        self.next_seq += 1;
        self.next_seq - 1
    }

    #[inline]
    fn now(&self) -> Timestamp {
        (self.clock)()
    }

    /// The queue may have something to hand out, drop or load.
    #[inline]
    fn touch(&mut self, key: QueueKey) {
        if let Some(queue) = self.queues.get_mut(key)
            && !std::mem::replace(&mut queue.is_dirty, true)
        {
            self.dirty_queues.push(key);
            self.aftermath = true;
        }
    }

    /// The place may have room, or a subscriber, for a send that waits.
    #[inline]
    fn touch_place(&mut self, key: PlaceKey) {
        if self.places.get(key).is_some_and(Place::has_waiting_sends) && self.dirty_places.last() != Some(&key) {
            self.dirty_places.push(key);
            self.aftermath = true;
        }
    }
}
