//! What the engine asks of its store, and what it does when the store has done it.
//!
//! Changes collect in one [`Work`] while the writer commits the one before: that is the group commit.
//! No receiver sees a stored message, and no sender hears of it, until its commit is done.

use std::sync::Arc;

use jcoupling_core::transport::{Failure, Report, Step, Timestamp};
use jcoupling_core::{Destination, Error, QueueLimits, Result, Selector};
use tokio::sync::oneshot;

use super::dedup::Streams;
use super::{Clock, Engine, Entry, FollowRef, History, Load, QueueKey, StreamState};
use crate::settings::Settings;

pub type Synced = oneshot::Receiver<Result<()>>;

/// A destination, or a durable subscription to one.
#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    pub id: u64,
    pub destination: Destination,
    pub limits: Option<QueueLimits>,
    pub subscription: Option<Arc<str>>,
    pub selector: Option<Selector>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Position {
    Ready(u64),
    Delayed(Timestamp, u64),
}

pub enum Op {
    Define(Box<Definition>),
    /// Removes a definition, with its messages.
    Remove(u64),
    Put {
        queue: u64,
        at: Position,
        entry: Entry,
    },
    Delete {
        queue: u64,
        at: Position,
        size: u64,
    },
}

/// What the store knows of a queue without reading its messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub ready: u64,
    pub delayed: u64,
    pub bytes: u64,
    /// No message expires before this.
    pub first_expiry: Option<Timestamp>,
}

#[derive(Default)]
pub struct Recovered {
    pub next_seq: u64,
    /// By id, so a topic comes before its subscriptions.
    pub definitions: Vec<(Definition, Totals)>,
    pub streams: Vec<(u128, StreamState)>,
}

/// The history that a message has if this process dies now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub queue: u64,
    pub seq: u64,
    pub history: History,
}

/// Keeps marks where they outlive the process, without waiting for the disk. The last mark of a message counts.
pub trait Journal: Send {
    fn append(&mut self, marks: &[Mark]);
    /// Whether it is time for `turn_over`.
    fn is_long(&self) -> bool;
    /// Forgets the marks from before the last turn. The marks that still matter are appended next.
    fn turn_over(&mut self);
}

/// One commit, and the reads that follow it.
#[derive(Default)]
pub struct Work {
    pub ops: Vec<Op>,
    pub streams: Vec<(u128, Option<StreamState>)>,
    pub next_seq: u64,
    pub loads: Vec<Load>,
    pub(super) confirms: Vec<FollowRef>,
    pub(super) repeats: Vec<FollowRef>,
    pub(super) reports: Vec<(FollowRef, Step)>,
    flushes: Vec<oneshot::Sender<Result<()>>>,
    /// The queues that have a message waiting for this commit.
    pub(super) grown: Vec<QueueKey>,
}

pub(super) struct Disk {
    pub open: Work,
    /// Counts the commits that have been taken.
    pub round: u64,
    /// Whether anybody is waiting for `open`.
    is_urgent: bool,
    /// Whether the writer knows that there is work, and that it is urgent.
    told: (bool, bool),
    synced_below: u64,
    pub wanting_loads: Vec<QueueKey>,
    pub resident_bytes: u64,
    failure: Option<Error>,
    pub holds_reports: bool,
    is_shut_down: bool,
    journal: Box<dyn Journal>,
    marks: Vec<Mark>,
}

impl Disk {
    /// Returns whether the writer has to be told something new.
    pub fn finish_step(&mut self) -> bool {
        self.append_marks();
        let state = (self.is_urgent || !self.open.ops.is_empty(), self.is_urgent);
        std::mem::replace(&mut self.told, state) != state
    }

    fn append_marks(&mut self) {
        if !self.marks.is_empty() && !self.is_shut_down {
            self.journal.append(&self.marks);
        }
        self.marks.clear();
    }
}

impl Engine {
    pub fn recover(settings: Settings, clock: Clock, recovered: Recovered, journal: Box<dyn Journal>) -> Self {
        let mut engine = Self::new(settings, clock);
        engine.next_seq = recovered.next_seq.max(1);
        engine.streams = Streams::recovered(recovered.streams);
        engine.disk = Some(Disk {
            open: Work::default(),
            round: 1,
            is_urgent: false,
            told: (false, false),
            synced_below: engine.next_seq,
            wanting_loads: Vec::new(),
            resident_bytes: 0,
            failure: None,
            holds_reports: false,
            is_shut_down: false,
            journal,
            marks: Vec::new(),
        });
        for (Definition { id, destination, limits, subscription, selector }, totals) in recovered.definitions {
            let key = if subscription.is_none() {
                let place = engine.add_place(id, destination, limits.unwrap_or_default());
                engine.places[place].queues.first().copied()
            } else {
                engine
                    .by_destination
                    .get(&destination)
                    .copied()
                    .map(|topic| engine.add_queue(topic, id, subscription, true))
            };
            let Some(key) = key else { continue };
            let queue = &mut engine.queues[key];
            (queue.depth, queue.bytes) = (totals.ready + totals.delayed, totals.bytes);
            (queue.own_limits, queue.selector) = (limits.filter(|_| queue.subscription.is_some()), selector);
            queue.backlog.iter_mut().for_each(|backlog| backlog.recover(totals, engine.next_seq));
            engine.apply_limits(key);
            engine.schedule(key);
        }
        engine
    }

    #[inline]
    pub(super) fn synced_below(&self) -> u64 {
        self.disk.as_ref().map_or(u64::MAX, |disk| disk.synced_below)
    }

    /// Refuses to take on what a failing store cannot keep.
    #[inline]
    pub(super) fn check_disk(&self) -> Result<()> {
        self.disk.as_ref().and_then(|disk| disk.failure.clone()).map_or(Ok(()), Err)
    }

    pub(super) fn write(&mut self, op: Op) {
        if let Some(disk) = self.disk.as_mut().filter(|disk| !disk.is_shut_down) {
            disk.open.ops.push(op);
            self.aftermath = true;
        }
    }

    /// Adds something to do after the next commit, and so makes that urgent.
    pub(super) fn when_synced(&mut self, add: impl FnOnce(&mut Work)) {
        if let Some(disk) = &mut self.disk {
            add(&mut disk.open);
            disk.is_urgent = true;
            self.aftermath = true;
        }
    }

    /// `None` if there is no disk to wait for.
    pub fn flush(&mut self) -> Option<Synced> {
        let (done, synced) = oneshot::channel();
        match self.disk.as_ref().filter(|disk| !disk.is_shut_down)?.failure.clone() {
            Some(failure) => drop(done.send(Err(failure))),
            None => self.when_synced(|work| work.flushes.push(done)),
        }
        Some(synced)
    }

    pub(super) fn mark(&mut self, key: QueueKey, seq: u64, history: History) {
        let queue = &self.queues[key];
        if let (Some(disk), Some(_)) = (&mut self.disk, &queue.backlog) {
            disk.marks.push(Mark { queue: queue.id, seq, history });
            self.aftermath = true;
        }
    }

    /// Must come before the marked messages are delivered.
    pub(super) fn write_marks(&mut self) {
        let Some(disk) = self.disk.as_mut().filter(|disk| !disk.marks.is_empty() && !disk.is_shut_down) else { return };
        disk.append_marks();
        if !disk.journal.is_long() {
            return;
        }
        disk.journal.turn_over();
        for (_, link) in self.links.iter().filter(|(_, link)| self.queues[link.queue].backlog.is_some()) {
            for (_, _, flight) in link.in_flight.iter_from(0).filter(|(_, _, flight)| flight.entry.is_stored()) {
                let history = link.history_after_crash(flight.entry.history);
                disk.marks.push(Mark { queue: self.queues[link.queue].id, seq: flight.seq, history });
            }
        }
        disk.append_marks();
    }

    pub fn shut_down(&mut self) {
        self.when_synced(|_| ());
        if let Some(disk) = &mut self.disk {
            disk.is_shut_down = true;
        }
    }

    pub fn is_shut_down(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_shut_down)
    }

    /// `None` if there is no work. Work that nobody waits for can wait for more to join it.
    pub fn work_is_urgent(&self) -> Option<bool> {
        self.disk.as_ref().filter(|disk| disk.is_urgent || !disk.open.ops.is_empty()).map(|disk| disk.is_urgent)
    }

    /// The next commit. It must have ended, with its loads, before this is called again.
    pub fn take_work(&mut self) -> Work {
        let Some(disk) = &mut self.disk else { return Work::default() };
        let (mut work, wanting_loads) = (std::mem::take(&mut disk.open), std::mem::take(&mut disk.wanting_loads));
        (disk.is_urgent, disk.told) = (false, (false, false));
        disk.round += 1;
        work.streams = self.streams.take_changes();
        work.next_seq = self.next_seq;
        work.loads = wanting_loads.iter().filter_map(|key| self.begin_load(*key, wanting_loads.len())).collect();
        work
    }

    pub fn committed(&mut self, work: &mut Work) {
        if let Some(disk) = &mut self.disk {
            (disk.synced_below, disk.failure) = (work.next_seq, None);
        }
        work.confirms.drain(..).for_each(|send| self.confirm(send));
        work.repeats.drain(..).for_each(|send| self.finish_repeat(send));
        for (copy, step) in work.reports.drain(..) {
            self.report_copy(Some(copy), step);
        }
        work.flushes.drain(..).for_each(|done| drop(done.send(Ok(()))));
        work.grown.drain(..).for_each(|key| self.touch(key));
    }

    /// The commit will be tried again, so its messages may yet be stored: their outcome is unknown.
    pub fn commit_failed(&mut self, work: &mut Work, error: &Error) {
        let Some(disk) = &mut self.disk else { return };
        disk.failure = Some(error.clone());
        let mut sends = Vec::new();
        for work in [work, &mut disk.open] {
            sends.extend(work.confirms.drain(..).chain(work.repeats.drain(..)));
            work.flushes.drain(..).for_each(|done| drop(done.send(Err(error.clone()))));
        }
        for send in sends {
            self.report(send, Report::Failed(Failure::Lost(error.clone())));
            self.unfollow(send);
        }
    }
}
