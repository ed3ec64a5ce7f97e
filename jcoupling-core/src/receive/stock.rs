//! The messages that a receiver has and the receives that want them: a state machine with no lock of its own.

use std::collections::VecDeque;
use std::task::Waker;

use slab::Slab;

use crate::error::Error;
use crate::pattern::Time;
use crate::transport::{Credit, Handover, Incoming, Tag, Wakeups};

const PREFETCH_BYTES: usize = 4 << 20;

/// A blocking receive. It takes nothing until it is polled again.
struct Waiter {
    id: u64,
    waker: Option<Waker>,
}

/// A started receive or a join. It takes messages as they arrive.
pub(super) struct Claim {
    pub wanted: usize,
    pub taken: Vec<Incoming>,
    pub waker: Option<Waker>,
}

#[derive(Default)]
pub(super) struct Stock {
    /// Delivered by the transport and not taken.
    held: VecDeque<Incoming>,
    held_bytes: usize,
    held_on_demand: usize,
    /// Taken by a poll, or by a handle that was then dropped; they come first.
    kept: VecDeque<Incoming>,
    /// To be given back. Until the transport has collected them, all that it delivers joins them.
    returned: Vec<Tag>,
    /// Found expired on arrival, and still to be rejected.
    pub expired: Vec<Tag>,
    /// By id. The first `woken` have been told of a message.
    waiters: VecDeque<Waiter>,
    woken: usize,
    last_waiter: u64,
    pub claims: Slab<Claim>,
    /// The keys of the claims that want more, oldest first, and how many more in all.
    open_claims: VecDeque<usize>,
    claimed: usize,
    /// An empty poll left a receive outstanding.
    pub polled: bool,
    /// How many messages to fetch ahead: about what the application takes between two ticks.
    window: usize,
    pub max_window: usize,
    takes_since_tick: usize,
    held_at_tick: bool,
    takes_since_credit: usize,
    bytes_since_credit: usize,
    pub ended: Option<Error>,
}

impl Stock {
    /// Whether a receive may go straight to the transport without passing anything or anybody.
    pub fn is_idle(&self) -> bool {
        self.held.is_empty()
            && self.kept.is_empty()
            && self.waiters.is_empty()
            && self.claimed == 0
            && !self.polled
            && self.returned.is_empty()
    }

    #[inline]
    pub fn deliver(&mut self, incoming: Incoming, wakeups: &mut Wakeups) -> Handover {
        if self.ended.is_some() || !self.returned.is_empty() {
            self.returned.push(incoming.tag);
            return Handover::Held;
        }
        if self.claimed > 0 || self.polled {
            if incoming.message.is_expired() {
                self.expired.push(incoming.tag);
                return Handover::Held;
            }
            self.polled &= self.claimed > 0;
            self.takes_since_tick += 1;
            self.kept.push_back(incoming);
            self.share_out(wakeups);
            return Handover::Taken;
        }
        self.held_bytes += incoming.message.size();
        self.held_on_demand += usize::from(incoming.on_demand);
        self.held.push_back(incoming);
        self.wake_waiters(wakeups);
        Handover::Held
    }

    /// Puts the next message into `found`. Returns whether the transport has yet to hear that it was taken.
    #[inline]
    pub fn pop(&mut self, found: &mut Option<Incoming>) -> bool {
        if !self.kept.is_empty() {
            (*found, self.polled) = (self.kept.pop_front(), false);
            return false;
        }
        let Some(first) = self.held.front() else { return false };
        let size = first.message.size();
        self.held_bytes -= size;
        self.held_on_demand -= usize::from(first.on_demand);
        self.takes_since_tick += 1;
        self.takes_since_credit += 1;
        self.bytes_since_credit += size;
        (*found, self.polled) = (self.held.pop_front(), false);
        true
    }

    /// Whether the last `pop` changed the credit enough to tell the transport.
    #[inline]
    pub fn owes_credit(&self) -> bool {
        let left_a_waiter_short = self.woken > self.kept.len() + self.held.len();
        left_a_waiter_short
            || self.window > 0
                && (self.takes_since_credit * 2 >= self.window || self.bytes_since_credit * 2 >= PREFETCH_BYTES)
    }

    pub fn credit(&mut self, returned: &mut Vec<Tag>) -> Credit {
        let wanting = self.waiters.len().saturating_sub(self.kept.len());
        let covered = wanting.min(self.held.len());
        if self.max_window == 0 {
            self.give_back_from(covered);
        } else if self.held_on_demand > 0
            && let Some(unwanted) = self.held.range(covered..).position(|held| held.on_demand)
        {
            self.give_back_from(covered + unwanted);
        }
        returned.append(&mut self.returned);
        (self.takes_since_credit, self.bytes_since_credit) = (0, 0);
        if self.ended.is_some() {
            return Credit::default();
        }
        Credit {
            waiting: self.claimed.saturating_add((wanting - covered).max(self.polled.into())),
            room: self.window.saturating_sub(self.held.len() - covered),
            room_bytes: PREFETCH_BYTES.saturating_sub(self.held_bytes),
        }
    }

    /// Adds a blocking receive, which found nothing.
    pub fn add_waiter(&mut self, waker: &Waker) -> u64 {
        self.widen();
        self.last_waiter += 1;
        self.waiters.push_back(Waiter { id: self.last_waiter, waker: Some(waker.clone()) });
        self.last_waiter
    }

    /// Renews a waiter's waker, unless it has been woken or dropped from the list.
    pub fn keep_waiting(&mut self, id: u64, waker: &Waker) -> bool {
        let position = self.waiter_position(id).filter(|position| *position >= self.woken);
        position.inspect(|position| self.waiters[*position].waker = Some(waker.clone())).is_some()
    }

    pub fn remove_waiter(&mut self, id: u64) {
        if let Some(position) = self.waiter_position(id) {
            self.waiters.remove(position);
            self.woken -= usize::from(position < self.woken);
        }
    }

    fn waiter_position(&self, id: u64) -> Option<usize> {
        if self.waiters.front()?.id == id {
            Some(0)
        } else {
            self.waiters.binary_search_by_key(&id, |waiter| waiter.id).ok()
        }
    }

    /// An application that ran dry while it was busy could have used more.
    pub fn widen(&mut self) {
        if self.takes_since_tick > 0 {
            self.window = self.window.saturating_mul(2).max(2).min(self.max_window);
        }
    }

    pub fn add_claim(&mut self, wanted: usize, taken: Vec<Incoming>) -> usize {
        let missing = wanted - taken.len();
        let key = self.claims.insert(Claim { wanted, taken, waker: None });
        if missing > 0 {
            self.widen();
            self.open_claims.push_back(key);
            self.claimed += missing;
        }
        key
    }

    /// Ends a claim, and returns what it took and whether it wanted more.
    pub fn remove_claim(&mut self, key: usize) -> (Vec<Incoming>, bool) {
        let claim = self.claims.remove(key);
        let missing = claim.wanted - claim.taken.len();
        if missing > 0 {
            self.open_claims.retain(|open| *open != key);
            self.claimed -= missing;
        }
        (claim.taken, missing > 0)
    }

    /// Keeps a taken message for the next receive.
    pub fn keep(&mut self, incoming: Incoming, wakeups: &mut Wakeups) {
        let position = self.kept.partition_point(|kept| kept.tag < incoming.tag);
        self.kept.insert(position, incoming);
        self.share_out(wakeups);
    }

    /// Gives back a taken message, and so also the held ones that came after it.
    pub fn give_back(&mut self, tag: Tag) {
        self.returned.push(tag);
        self.give_back_from(0);
    }

    pub fn revoke(&mut self, tag: Tag) -> bool {
        let position = self.held.binary_search_by_key(&tag, |held| held.tag).ok();
        position.and_then(|position| self.unhold(position)).is_some()
    }

    pub fn reset(&mut self) {
        self.give_back_from(0);
        self.returned.clear();
        self.expired.clear();
        // A stored message will come again; a coupled one exists only here.
        self.kept.retain(|kept| kept.time == Time::Coupled);
    }

    /// Fails every receive from now on. Returns the coupled messages that were kept.
    pub fn end(&mut self, why: Error, wakeups: &mut Wakeups) -> Vec<Incoming> {
        self.ended.get_or_insert(why);
        self.polled = false;
        self.give_back_from(0);
        self.waiters.iter_mut().for_each(|waiter| wakeups.take_from(&mut waiter.waker));
        self.woken = self.waiters.len();
        self.claims.iter_mut().for_each(|(_, claim)| wakeups.take_from(&mut claim.waker));
        let (coupled, stored): (Vec<_>, Vec<_>) = self.kept.drain(..).partition(|kept| kept.time == Time::Coupled);
        self.returned.extend(stored.iter().map(|stored| stored.tag));
        coupled
    }

    pub fn begin_ticks(&mut self) {
        self.held_at_tick = true;
    }

    /// Gives back what the application is too slow for, so that other receivers get it. Returns
    /// whether to tick again.
    pub fn tick(&mut self) -> bool {
        let takes = std::mem::take(&mut self.takes_since_tick);
        self.window = self.window.min(takes);
        if takes == 0 && self.held_at_tick {
            // Nobody polls the waiters that were woken. If somebody does, they enlist again.
            self.waiters.drain(..std::mem::take(&mut self.woken));
        }
        self.give_back_from(self.waiters.len().saturating_sub(self.kept.len()) + self.window);
        self.held_at_tick = !self.held.is_empty();
        takes > 0 || self.held_at_tick
    }

    /// Fills claims from the kept messages, and wakes a waiter for each message that is left.
    pub fn share_out(&mut self, wakeups: &mut Wakeups) {
        while let Some(&key) = self.open_claims.front()
            && let Some(incoming) = self.kept.pop_front()
        {
            let claim = &mut self.claims[key];
            claim.taken.push(incoming);
            self.claimed -= 1;
            if claim.taken.len() == claim.wanted {
                wakeups.take_from(&mut claim.waker);
                self.open_claims.pop_front();
            }
        }
        self.wake_waiters(wakeups);
    }

    #[inline]
    fn wake_waiters(&mut self, wakeups: &mut Wakeups) {
        while self.woken < self.waiters.len().min(self.kept.len() + self.held.len()) {
            wakeups.take_from(&mut self.waiters[self.woken].waker);
            self.woken += 1;
        }
    }

    fn give_back_from(&mut self, position: usize) {
        while self.held.len() > position
            && let Some(incoming) = self.unhold(self.held.len() - 1)
        {
            self.returned.push(incoming.tag);
        }
    }

    fn unhold(&mut self, position: usize) -> Option<Incoming> {
        let incoming = self.held.remove(position)?;
        self.held_bytes -= incoming.message.size();
        self.held_on_demand -= usize::from(incoming.on_demand);
        Some(incoming)
    }
}
