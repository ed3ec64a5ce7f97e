//! Handing messages out, in order and in turn.

use jcoupling_core::DeadReason;
use jcoupling_core::transport::{Handover, Incoming, Step, Tag};

use super::follow::CopyState;
use super::link::{InFlight, Link};
use super::queue::Queue;
use super::{Engine, Entry, History, LinkKey, QueueKey};

const WAITING: usize = 0;
const ROOM: usize = 1;

impl Engine {
    pub(super) fn pump(&mut self, key: QueueKey) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        queue.is_dirty = false;
        while let Some((link, index)) = self.next_turn(key) {
            let Some((seq, entry)) = self.take_ready(key, index, link) else { continue };
            self.links[link].use_credit(&entry);
            let incoming = self.hand_out(link, seq, entry, false);
            if self.disk.is_some() {
                self.staged.push((link, incoming));
            } else {
                self.deliver(link, incoming);
            }
        }
        if self.disk.is_some() {
            self.write_marks();
            let mut staged = std::mem::take(&mut self.staged);
            staged.drain(..).for_each(|(link, incoming)| self.deliver(link, incoming));
            self.staged = staged;
        }
        self.drop_oldest(key);
        self.ask_for_load(key);
    }

    /// Hands a coupled message straight to a waiting receive if nothing is before it, or else queues it.
    #[inline]
    pub(super) fn offer_one(&mut self, key: QueueKey, seq: u64, entry: Entry) {
        let queue = &mut self.queues[key];
        let is_next = queue.ready.is_empty() && queue.backlog.is_none() && entry.expiry().is_none();
        let is_free = |link: &Link| link.has_credit(WAITING) && link.probe.is_none() && link.selection.is_none();
        let Some(&link) = queue.turns[WAITING].front().filter(|link| is_next && is_free(&self.links[**link])) else {
            return self.make_ready(key, seq, entry);
        };
        if queue.turns[WAITING].len() > 1 {
            queue.turns[WAITING].rotate_left(1);
        }
        self.links[link].use_credit(&entry);
        let incoming = self.hand_out(link, seq, entry, false);
        self.deliver(link, incoming);
        self.aftermath = true;
    }

    #[inline]
    pub fn try_take(&mut self, link_key: LinkKey) -> Option<Incoming> {
        loop {
            let synced_below = self.synced_below();
            let link = &mut self.links[link_key];
            let key = link.queue;
            if !link.is_open || link.untaken > 0 {
                return None;
            }
            let index = self.queues[key].next_for(link, synced_below)?;
            let Some((seq, entry)) = self.take_ready(key, index, link_key) else { continue };
            // An on-demand message at the front may have held others back.
            if self.disk.is_some() || entry.is_on_demand() && !self.queues[key].ready.is_empty() {
                self.touch(key);
            }
            let follow = entry.follow;
            let incoming = self.hand_out(link_key, seq, entry, true);
            if follow.is_some() {
                self.report_copy(follow, Step::Received);
            }
            return Some(incoming);
        }
    }

    #[inline]
    pub fn taken(&mut self, key: LinkKey, tag: Tag) {
        let link = &mut self.links[key];
        let Some(flight) = link.in_flight.get_mut(tag.0).filter(|flight| !flight.taken) else { return };
        flight.taken = true;
        link.untaken -= 1;
        let follow = flight.entry.follow;
        self.end_probe(key, tag);
        self.report_copy(follow, Step::Received);
    }

    /// The next link that can have a message, and that message's index. Waiting receives come first.
    #[inline]
    fn next_turn(&mut self, key: QueueKey) -> Option<(LinkKey, usize)> {
        let synced_below = self.synced_below();
        let queue = &mut self.queues[key];
        if queue.ready.is_empty() {
            return None;
        }
        for turn in [WAITING, ROOM] {
            for _ in 0..queue.turns[turn].len() {
                let link_key = queue.turns[turn].pop_front()?;
                let link = &mut self.links[link_key];
                if !link.has_credit(turn) {
                    link.in_turns[turn] = false;
                    continue;
                }
                queue.turns[turn].push_back(link_key);
                if let Some(index) = queue.offer_to(link, turn, synced_below) {
                    return Some((link_key, index));
                }
            }
        }
        None
    }

    /// Takes an entry out for a link. `None` if it turned out to be a dead letter.
    #[inline(always)]
    fn take_ready(&mut self, key: QueueKey, index: usize, link: LinkKey) -> Option<(u64, Entry)> {
        let (seq, entry) = self.queues[key].ready.remove_at(index)?;
        self.left_ready(key, &entry);
        if entry.expiry().is_some_and(|expiry| expiry <= self.now()) {
            self.expire(key, seq, entry);
            return None;
        }
        let History { attempts, suspect, .. } = entry.history;
        if suspect && attempts >= self.links[link].max_attempts && !self.queues[key].destination.is_dead_letters() {
            self.kill(key, seq, entry, DeadReason::Exhausted, "its receiver died", attempts);
            return None;
        }
        Some((seq, entry))
    }

    #[inline(always)]
    fn hand_out(&mut self, key: LinkKey, seq: u64, entry: Entry, taken: bool) -> Incoming {
        let until = self.followed_until(&entry);
        let link = &mut self.links[key];
        let (tag, history) = (Tag(link.next_tag), entry.history);
        link.next_tag += 1;
        let mut incoming = Incoming::new(tag, entry.message.clone(), entry.time);
        (incoming.until, incoming.on_demand) = (until, entry.is_on_demand());
        (incoming.attempt, incoming.redelivered) = (history.attempts.saturating_add(1), history.redelivered);
        if !taken {
            link.untaken += 1;
            link.probe = history.suspect.then_some(tag);
        }
        if !entry.is_stored() {
            self.relocate(&entry, CopyState::Offered(key, tag));
        } else if self.disk.is_some() {
            let (queue, history) = (link.queue, link.history_after_crash(history));
            self.mark(queue, seq, history);
        }
        self.links[key].in_flight.push_with(tag.0, || InFlight { seq, entry, taken });
        incoming
    }

    #[inline]
    fn deliver(&mut self, key: LinkKey, incoming: Incoming) {
        let tag = incoming.tag;
        if self.links[key].sink.deliver(incoming, &mut self.wakeups) == Handover::Taken {
            self.taken(key, tag);
        }
    }

    #[inline]
    fn drop_oldest(&mut self, key: QueueKey) {
        while self.queues[key].is_over_limit() {
            let (limit, queue) = (self.synced_below(), &mut self.queues[key]);
            let limit = queue.backlog.as_ref().map_or(u64::MAX, |backlog| backlog.horizon(None).min(limit));
            let oldest =
                queue.ready.iter_from(0).find(|(_, _, entry)| entry.is_stored()).filter(|(_, seq, _)| *seq < limit);
            let Some((seq, entry)) = oldest.map(|(index, ..)| index).and_then(|index| queue.ready.remove_at(index))
            else {
                return;
            };
            self.left_ready(key, &entry);
            if self.queues[key].destination.is_dead_letters() {
                tracing::warn!(id = %entry.message.id(), "the dead-letter channel is full, and its oldest letter is lost");
                self.erase(key, seq, &entry);
            } else {
                let attempts = entry.history.attempts;
                self.kill(key, seq, entry, DeadReason::Overflow, "it was the oldest message in a full queue", attempts);
            }
        }
    }
}

impl Link {
    #[inline]
    fn has_credit(&self, turn: usize) -> bool {
        if turn == WAITING { self.credit.waiting > 0 } else { self.credit.room > 0 && self.credit.room_bytes > 0 }
    }

    pub(super) fn is_hungry(&self) -> bool {
        self.has_credit(WAITING) || self.has_credit(ROOM)
    }

    #[inline]
    fn use_credit(&mut self, entry: &Entry) {
        match self.credit.waiting.checked_sub(1) {
            Some(left) => self.credit.waiting = left,
            None => self.credit.room = self.credit.room.saturating_sub(1),
        }
        self.credit.room_bytes = self.credit.room_bytes.saturating_sub(entry.message.size());
    }
}

impl Queue {
    #[inline]
    fn offer_to(&self, link: &mut Link, turn: usize, synced_below: u64) -> Option<usize> {
        let index = self.next_for(link, synced_below).filter(|_| link.probe.is_none())?;
        (turn == WAITING || !self.ready.at(index)?.1.is_on_demand()).then_some(index)
    }

    /// The index of the link's next message, unless an earlier one may be on disk, or it is not yet there itself.
    #[inline]
    pub(super) fn next_for(&self, link: &mut Link, synced_below: u64) -> Option<usize> {
        let index = if link.selection.is_some() { self.next_match(link)? } else { 0 };
        let (seq, entry) = self.ready.at(index)?;
        let Some(backlog) = &self.backlog else { return Some(index) };
        let is_visible = seq < backlog.horizon(link.selection.as_deref()) && (seq < synced_below || !entry.is_stored());
        is_visible.then_some(index)
    }

    fn next_match(&self, link: &mut Link) -> Option<usize> {
        let selection = link.selection.as_mut()?;
        while let Some(&seq) = selection.behind.first() {
            match self.ready.index_of(seq) {
                Some(index) => return Some(index),
                None => selection.behind.remove(&seq),
            };
        }
        for (index, seq, entry) in self.ready.iter_from(selection.cursor) {
            #[cfg(test)]
            super::tests::count_selector_test();
            if selection.selector.matches(&entry.message) {
                selection.cursor = seq;
                return Some(index);
            }
            selection.cursor = seq + 1;
        }
        None
    }
}
