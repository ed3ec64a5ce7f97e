//! Keeping a backlog on disk, and reading it back a page at a time.

use std::time::Duration;

use jcoupling_core::transport::Timestamp;
use jcoupling_core::{DeadReason, Error, Selector};

use super::disk::{Disk, Op, Position, Totals};
use super::link::Selection;
use super::queue::earliest;
use super::{Engine, Entry, LinkKey, QueueKey};

/// One load brings at most this much.
const PAGE: usize = if cfg!(test) { 3 } else { 2048 };
const PAGE_BYTES: u64 = 2 << 20;
/// What all queues together keep in memory before each keeps only a little.
const RESIDENT_BYTES: u64 = 48 << 20;
/// The memory that an entry takes besides its message's bytes.
const OVERHEAD: u64 = 192;
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// The part of a durable queue that is only on disk, called cold.
#[derive(Default)]
pub(super) struct Backlog {
    /// How many due messages are cold. They are all from `cold_from` to `cold_to`, among others.
    cold: u64,
    cold_from: u64,
    cold_to: u64,
    resident_bytes: u64,
    /// No delayed message is due, and no cold one expires, before these.
    pub first_due: Option<Timestamp>,
    first_expiry: Option<Timestamp>,
    next_sweep: Timestamp,
    has_due: bool,
    /// Where the search for expired messages goes on.
    sweep_from: Option<u64>,
    is_load_wanted: bool,
    /// Identifies the load under way, whose result counts only if this is still set.
    loading: Option<u64>,
    /// The last commit that the queue asked to hear of.
    grown_in: u64,
}

pub enum Filter {
    /// The next page.
    All,
    /// The next page for one selective receiver.
    Matching(Selector),
    /// The messages that have expired by this time.
    Expired(Timestamp),
    /// The delayed messages that are due by this time.
    Due(Timestamp),
}

pub struct Load {
    key: QueueKey,
    token: u64,
    link: Option<LinkKey>,
    pub queue: u64,
    pub filter: Filter,
    /// The numbers to read, unless the filter is `Due`.
    pub range: std::ops::Range<u64>,
    /// The numbers in that range that are in memory already, ascending.
    pub skip: Vec<u64>,
    pub max_entries: usize,
    pub max_bytes: u64,
}

#[derive(Default)]
pub struct Loaded {
    pub entries: Vec<(Position, Entry)>,
    /// Records that failed their checksum, each as the body of a new message.
    pub damaged: Vec<(Position, Entry)>,
    /// The number from which nothing was read.
    pub read_to: u64,
    /// The first expiry among the messages passed over, or the first due time that is left.
    pub next_time: Option<Timestamp>,
}

impl Backlog {
    pub fn recover(&mut self, totals: Totals, next_seq: u64) {
        (self.cold, self.cold_from, self.cold_to) = (totals.ready, 0, next_seq);
        self.first_expiry = totals.first_expiry;
        self.has_due = totals.delayed > 0;
    }

    /// Below this, every message that a receiver could want is in memory.
    #[inline]
    pub fn horizon(&self, selection: Option<&Selection>) -> u64 {
        let from = self.cold_from.max(selection.map_or(0, |selection| selection.scanned_to));
        if self.cold > 0 && from < self.cold_to { from } else { u64::MAX }
    }

    pub fn gain(&mut self, entry: &Entry, disk: &mut Disk) {
        self.resident_bytes += entry.size() + OVERHEAD;
        disk.resident_bytes += entry.size() + OVERHEAD;
    }

    pub fn lose(&mut self, entry: &Entry, disk: &mut Disk) {
        self.resident_bytes -= entry.size() + OVERHEAD;
        disk.resident_bytes -= entry.size() + OVERHEAD;
    }

    fn chill(&mut self, seq: u64, entry: &Entry) {
        self.cold_from = if self.cold == 0 { seq } else { self.cold_from.min(seq) };
        self.cold_to = self.cold_to.max(seq + 1);
        self.cold += 1;
        self.first_expiry = earliest(self.first_expiry, entry.expiry());
    }

    pub fn next_alarm(&self) -> Option<Timestamp> {
        let sweep = self.first_expiry.filter(|_| self.cold > 0 && self.sweep_from.is_none());
        earliest(self.first_due, sweep.map(|expiry| expiry.max(self.next_sweep)))
    }

    pub fn on_alarm(&mut self, now: Timestamp) {
        self.has_due |= self.first_due.take_if(|due| *due <= now).is_some();
        if self.sweep_from.is_none()
            && self.next_sweep <= now
            && self.first_expiry.take_if(|expiry| *expiry <= now).is_some()
        {
            self.sweep_from = Some(self.cold_from);
        }
    }
}

impl Engine {
    pub(super) fn enqueue_on_disk(&mut self, key: QueueKey, seq: u64, entry: Entry) {
        let queue = &mut self.queues[key];
        let (Some(backlog), Some(disk)) = (&mut queue.backlog, &mut self.disk) else { return };
        // Behind a short backlog a message stays too, or a receiver could never catch up with a steady sender.
        let stays = queue.open_links > 0
            && backlog.cold < PAGE as u64
            && queue.ready.len() < 4 * PAGE
            && backlog.resident_bytes < 4 * PAGE_BYTES
            && disk.resident_bytes < RESIDENT_BYTES;
        let is_first = std::mem::replace(&mut backlog.grown_in, disk.round) != disk.round;
        let id = queue.id;
        if stays {
            self.make_ready(key, seq, entry.clone());
        } else {
            backlog.chill(seq, &entry);
            if entry.expiry().is_some() {
                self.schedule(key);
            }
        }
        self.write(Op::Put { queue: id, at: Position::Ready(seq), entry });
        if is_first {
            self.when_synced(|work| work.grown.push(key));
        }
    }

    /// Frees the memory of a queue that has no receivers.
    pub(super) fn evict(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        let (Some(backlog), Some(disk)) = (&mut queue.backlog, &mut self.disk) else { return };
        let evicted = queue.ready.extract(|_, entry| entry.is_stored());
        for (seq, entry) in &evicted {
            backlog.lose(entry, disk);
            backlog.chill(*seq, entry);
        }
        if !evicted.is_empty() {
            // That load was told to skip these.
            backlog.loading = None;
            self.schedule(key);
        }
    }

    #[inline]
    pub(super) fn ask_for_load(&mut self, key: QueueKey) {
        if self.queues[key].backlog.as_ref().is_none_or(|backlog| backlog.is_load_wanted)
            || self.next_load(key).is_none()
        {
            return;
        }
        if let (Some(backlog), Some(disk)) = (&mut self.queues[key].backlog, &mut self.disk) {
            backlog.is_load_wanted = true;
            disk.wanting_loads.push(key);
            self.when_synced(|_| ());
        }
    }

    /// What to read next, for whom, and from which number.
    fn next_load(&mut self, key: QueueKey) -> Option<(Filter, Option<LinkKey>, u64)> {
        let queue = &self.queues[key];
        let backlog = queue.backlog.as_ref()?;
        if backlog.has_due {
            return Some((Filter::Due(self.now()), None, 0));
        }
        if backlog.horizon(None) == u64::MAX {
            return backlog.sweep_from.map(|_| (Filter::Expired(self.now()), None, self.next_seq));
        }
        let mut starving: Option<(u64, LinkKey)> = None;
        for link_key in queue.links.iter().filter(|_| queue.selective_links > 0) {
            let link = &mut self.links[*link_key];
            let from = backlog.horizon(link.selection.as_deref());
            if link.selection.is_some()
                && from < starving.map_or(u64::MAX, |(from, _)| from)
                && link.is_hungry()
                && queue.next_for(link, u64::MAX).is_none()
            {
                starving = Some((from, *link_key));
            }
        }
        let at_hand = queue.ready.index_from(backlog.cold_from);
        let is_low = at_hand < PAGE
            && backlog.resident_bytes < PAGE_BYTES
            && self.disk.as_ref()?.resident_bytes < RESIDENT_BYTES;
        let has_stored = || {
            queue.ready.iter_from(0).take_while(|(index, ..)| *index < at_hand).any(|(_, _, entry)| entry.is_stored())
        };
        let has_plain_link = queue.open_links > queue.selective_links;
        if has_plain_link && at_hand == 0 || queue.is_over_limit() && !has_stored() {
            Some((Filter::All, None, backlog.cold_from))
        } else if let Some((from, link)) = starving {
            Some((Filter::Matching(self.links[link].selection.as_ref()?.selector.clone()), Some(link), from))
        } else if has_plain_link && is_low {
            Some((Filter::All, None, backlog.cold_from))
        } else {
            backlog.sweep_from.map(|from| (Filter::Expired(self.now()), None, from.max(backlog.cold_from)))
        }
    }

    pub(super) fn begin_load(&mut self, key: QueueKey, loads: usize) -> Option<Load> {
        if !std::mem::take(&mut self.queues.get_mut(key)?.backlog.as_mut()?.is_load_wanted) {
            return None;
        }
        let (filter, link, from) = self.next_load(key)?;
        let (disk, queue) = (self.disk.as_ref()?, &mut self.queues[key]);
        let backlog = queue.backlog.as_mut()?;
        backlog.loading = Some(disk.round);
        let mut skip = Vec::new();
        if matches!(filter, Filter::Due(_)) {
            backlog.has_due = false;
        } else {
            let flights = queue.links.iter().flat_map(|link| self.links[*link].in_flight.iter_from(0));
            skip.extend(flights.map(|(_, _, flight)| flight.seq).filter(|seq| *seq >= from));
            skip.extend(queue.ready.iter_from(from).map(|(_, seq, _)| seq));
            skip.sort_unstable();
        }
        // Many queues that load at once share the memory.
        let share = if disk.resident_bytes < RESIDENT_BYTES { loads.div_ceil(8).clamp(1, 128) } else { 128 };
        let (max_entries, max_bytes) = (PAGE.div_ceil(share), PAGE_BYTES / share as u64);
        let range = from..backlog.cold_to.max(from);
        Some(Load { key, token: disk.round, link, queue: queue.id, filter, range, skip, max_entries, max_bytes })
    }

    pub fn loaded(&mut self, load: Load, result: Result<Loaded, Error>) {
        let (key, now) = (load.key, self.now());
        self.touch(key);
        let queue = self.queues.get_mut(key).filter(|queue| queue.id == load.queue);
        let Some(backlog) = queue.and_then(|queue| queue.backlog.as_mut()) else { return };
        let is_void = backlog.loading.take() != Some(load.token);
        backlog.has_due |= matches!(load.filter, Filter::Due(_)) && (is_void || result.is_err());
        if is_void {
            return;
        }
        let Loaded { entries, damaged, read_to, next_time } = match result {
            Ok(loaded) => loaded,
            Err(error) => return self.load_failed(key, &error),
        };
        if !matches!(load.filter, Filter::Due(_)) {
            backlog.cold = backlog.cold.saturating_sub((entries.len() + damaged.len()) as u64);
        }
        match &load.filter {
            Filter::All => backlog.cold_from = read_to,
            Filter::Matching(selector) => {
                let link = load.link.and_then(|link| self.links.get_mut(link)).filter(|link| link.queue == key);
                // The key may be another link's by now, which has not asked for this range.
                let selection =
                    link.and_then(|link| link.selection.as_mut()).filter(|selection| selection.selector == *selector);
                if let Some(selection) =
                    selection.filter(|selection| selection.scanned_to.max(backlog.cold_from) >= load.range.start)
                {
                    selection.scanned_to = read_to;
                }
            }
            Filter::Expired(_) => {
                backlog.first_expiry = earliest(backlog.first_expiry, next_time);
                backlog.sweep_from = (read_to < load.range.end).then_some(read_to);
                backlog.next_sweep = now + Duration::from_micros(20_000 + 20 * backlog.cold);
            }
            Filter::Due(_) => {
                backlog.first_due = earliest(backlog.first_due, next_time);
            }
        }
        for (at, entry) in damaged {
            self.leave_disk(key, load.queue, at, &entry);
            tracing::error!(destination = %self.queues[key].destination, "a record in the store is damaged");
            self.bury_damaged(key, entry);
        }
        for (at, entry) in entries {
            match at {
                Position::Ready(seq) if !matches!(load.filter, Filter::Expired(_)) => self.make_ready(key, seq, entry),
                Position::Ready(seq) => {
                    self.queues[key].count_out(&entry);
                    self.expire(key, seq, entry);
                }
                Position::Delayed(..) => {
                    self.leave_disk(key, load.queue, at, &entry);
                    self.enqueue_now(key, entry);
                }
            }
        }
        self.queues[key].place.into_iter().for_each(|place| self.touch_place(place));
        self.schedule(key);
    }

    fn leave_disk(&mut self, key: QueueKey, queue: u64, at: Position, entry: &Entry) {
        self.queues[key].count_out(entry);
        self.write(Op::Delete { queue, at, size: entry.size() });
    }

    fn bury_damaged(&mut self, key: QueueKey, entry: Entry) {
        const DETAIL: &str =
            "its record in the store is damaged; the body of this letter is the record as it was found";
        let origin = self.queues[key].destination.clone();
        self.add_dead_letter(jcoupling_core::DeadLetter::new(entry.message, origin, DeadReason::Undecodable, DETAIL));
    }

    /// Receivers would wait for ever for what cannot be read, so they end with the cause.
    fn load_failed(&mut self, key: QueueKey, error: &Error) {
        tracing::error!(%error, destination = %self.queues[key].destination, "the store cannot be read");
        self.queues[key].links.clone().into_iter().for_each(|link| self.end_link(link, error));
        let retry = Some(self.now() + RETRY_AFTER_FAILURE);
        let queue = &mut self.queues[key];
        // Dropping the oldest would ask for the same page again at once.
        queue.max_depth = queue.max_depth.max(queue.depth);
        queue.max_bytes = queue.max_bytes.max(queue.bytes);
        if let Some(backlog) = &mut queue.backlog {
            backlog.first_due = earliest(backlog.first_due, retry.filter(|_| std::mem::take(&mut backlog.has_due)));
            backlog.first_expiry = earliest(backlog.first_expiry, backlog.sweep_from.take().and(retry));
        }
        self.schedule(key);
    }
}
