//! The table of a bus's unfinished sends, which hears the transport's reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

use parking_lot::Mutex;

use super::clock::{Clock, Micros, micros};
use super::draft::Terms;
use super::progress::Progress;
use super::slots::Slots;
use crate::dead_letter::DeadLetter;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::message::Message;
use crate::options::Options;
use crate::pattern::Time;
use crate::receive::in_handler;
use crate::span::LeanSpan;
use crate::transport::{Alarm, Failure, Follower, Interest, Report, SendId, Step, Timestamp, Wakeups};

/// A send's id is a serial number above its key in the table, so a late report finds nothing.
const KEY_BITS: u32 = 24;

/// One sender's account of its started sends that are not yet sent. Changed only under the table's lock.
#[derive(Default)]
pub(crate) struct Buffer {
    pub(super) count: AtomicUsize,
    bytes: AtomicUsize,
    pub(super) closed: AtomicBool,
    pub(super) unreported: Mutex<Option<Error>>,
}

/// Who will read a send's result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    Caller,
    /// A started send whose handle was dropped: a failure is kept for `flush`.
    Detached,
    /// A cancelled call: nobody wants to know.
    Nobody,
}

pub(super) struct Slot {
    pub id: SendId,
    pub progress: Progress,
    pub owner: Owner,
    pub waker: Option<Waker>,
    /// When the caller's time is up.
    pub deadline: Option<Micros>,
    /// When to look at the slot next: the deadline, a coupled message's expiry, or the end of the grace.
    pub due: Option<Micros>,
    pub by_handler: bool,
    pub buffer: Option<Arc<Buffer>>,
    /// Whether `buffer` still counts this send.
    pub counted: bool,
    /// Whether the caller wants to be woken at every stage.
    pub watched: bool,
    _span: LeanSpan,
}

#[derive(Default)]
pub(super) struct Table {
    pub slots: Slots<Slot>,
    serial: u64,
    pub clock: Clock,
    /// Started sends that are not yet sent, of all senders.
    pub unsent: usize,
    pub flushers: Vec<Waker>,
    /// When the alarm is set to ring.
    pub alarm_due: Option<Micros>,
    /// Faults that nobody read, waiting to be sent to the dead letters.
    pub orphans: Vec<DeadLetter>,
    /// Senders with a failure that nobody has been told of.
    pub failed: Vec<Arc<Buffer>>,
}

pub(crate) struct Tracker {
    pub(super) table: Mutex<Table>,
    /// Counts the sends that were given up.
    pub(super) stops: AtomicUsize,
    pub(super) alarm: Alarm,
    max_count: usize,
    max_bytes: usize,
}

impl Tracker {
    pub(super) fn new(options: &Options, alarm: Alarm) -> Self {
        Self {
            table: Mutex::default(),
            stops: AtomicUsize::new(0),
            alarm,
            max_count: options.send_buffer,
            max_bytes: options.send_buffer_bytes,
        }
    }

    /// Refuses `count` more messages of `size` bytes each if they do not fit.
    #[inline]
    pub(super) fn check_room(&self, buffer: &Buffer, count: usize, size: usize) -> Result<()> {
        let held = buffer.count.load(Relaxed);
        let cause = if held + count > self.max_count {
            format!("the sender's buffer is full, at {} messages (send_buffer)", self.max_count)
        } else if held + count > 1
            && buffer.bytes.load(Relaxed).saturating_add(size.saturating_mul(count)) > self.max_bytes
        {
            format!("the sender's buffer is full, at {} bytes (send_buffer_bytes)", self.max_bytes)
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Full, cause))
    }

    /// Adds a send of a message that has just been stamped, and starts its clock.
    #[inline]
    pub(super) fn insert(
        &self,
        destination: &Destination,
        message: &Message,
        terms: Terms,
        buffer: Option<&Arc<Buffer>>,
        span: LeanSpan,
    ) -> Result<SendId> {
        let refuse = |error: Error| error.of_send(destination, Outcome::NotDelivered, message);
        let by_handler = in_handler();
        let table = &mut *self.table.lock();
        let key = table.slots.vacant_key();
        if key >> KEY_BITS != 0 {
            return Err(refuse(Error::new(ErrorKind::Full, "the bus has 16 million unfinished sends")));
        }
        if let Some(buffer) = buffer {
            let size = message.size();
            self.check_room(buffer, 1, size).map_err(refuse)?;
            buffer.count.store(buffer.count.load(Relaxed) + 1, Relaxed);
            buffer.bytes.store(buffer.bytes.load(Relaxed) + size, Relaxed);
            table.unsent += 1;
        }
        table.serial += 1;
        let (id, sent_at) = (SendId(table.serial << KEY_BITS | key as u64), message.stamped_at());
        let now = table.clock.at(sent_at);
        let deadline = terms.timeout.map(|limit| now.saturating_add(micros(limit)));
        let due = match message.expires_at().filter(|_| terms.time == Time::Coupled) {
            Some(expiry) => {
                let expiry = now.saturating_add(micros(Timestamp::from(expiry).since(sent_at)));
                Some(deadline.map_or(expiry, |deadline| deadline.min(expiry)))
            }
            None => deadline,
        };
        table.slots.fill(|| Slot {
            id,
            progress: Progress::new(destination.clone(), message.clone(), terms),
            owner: Owner::Caller,
            waker: None,
            deadline,
            due,
            by_handler,
            buffer: buffer.cloned(),
            counted: buffer.is_some(),
            watched: false,
            _span: span,
        });
        due.into_iter().for_each(|due| self.ring_by(table, due));
        Ok(id)
    }

    #[inline]
    pub(super) fn ring_by(&self, table: &mut Table, due: Micros) {
        if table.alarm_due.is_none_or(|set| due < set) {
            table.alarm_due = Some(due);
            table.clock.instant(due).into_iter().for_each(|due| self.alarm.ring_by(due));
        }
    }

    /// Does what follows from a change to a send, and returns whether it needs no more reports.
    pub(super) fn changed(&self, table: &mut Table, id: SendId, wakeups: &mut Wakeups) -> bool {
        let Some(slot) = table.slots.get_mut(key(id)) else { return true };
        let (is_out, is_finished) = (slot.progress.is_out(), slot.progress.is_finished());
        if is_out
            && std::mem::take(&mut slot.counted)
            && let Some(buffer) = &slot.buffer
        {
            let left = buffer.count.load(Relaxed) - 1;
            buffer.count.store(left, Relaxed);
            buffer.bytes.store(buffer.bytes.load(Relaxed) - slot.progress.message.size(), Relaxed);
            table.unsent -= 1;
            if left == 0 {
                table.flushers.drain(..).for_each(|flusher| wakeups.push(flusher));
            }
        }
        if slot.owner == Owner::Caller {
            if is_finished || !slot.progress.results.is_empty() || slot.watched {
                wakeups.take_from(&mut slot.waker);
            }
            return is_finished;
        }
        if is_out {
            self.discard(table, id);
        }
        is_out
    }

    /// Lets no unread result vanish: faults become dead letters, and other failures wait for `flush`.
    fn discard(&self, table: &mut Table, id: SendId) {
        let results = table.slot(id).map(|slot| std::mem::take(&mut slot.progress.results));
        for error in results.into_iter().flatten().filter_map(Result::err) {
            let Some(slot) = table.slots.get_mut(key(id)) else { break };
            if let Some(fault) = error.fault() {
                let letter = slot.progress.dead_letter(error.subscriber(), fault);
                self.orphan(table, letter);
            } else if slot.owner == Owner::Detached && error.message().is_some() {
                tracing::warn!(%error, "a send failed after its handle was dropped");
                let Some(buffer) = &slot.buffer else { continue };
                let mut unreported = buffer.unreported.lock();
                if unreported.is_none() {
                    *unreported = Some(error);
                    table.failed.retain(|other| !Arc::ptr_eq(other, buffer));
                    // The earliest few are enough for `close` to report one.
                    table.failed.truncate(15);
                    table.failed.push(buffer.clone());
                }
            }
        }
        table.remove(id);
    }

    fn orphan(&self, table: &mut Table, letter: Option<DeadLetter>) {
        if let Some(letter) = letter {
            table.orphans.push(letter);
            self.ring_by(table, 0);
        }
    }
}

impl Table {
    #[inline]
    pub(super) fn slot(&mut self, id: SendId) -> Option<&mut Slot> {
        self.slots.get_mut(key(id)).filter(|slot| slot.id == id)
    }

    #[inline]
    pub(super) fn remove(&mut self, id: SendId) {
        self.slots.clear(key(id));
    }
}

#[inline]
fn key(id: SendId) -> usize {
    (id.0 & ((1 << KEY_BITS) - 1)) as usize
}

impl Follower for Tracker {
    fn report(&self, id: SendId, mut report: Report, wakeups: &mut Wakeups) -> Interest {
        let table = &mut *self.table.lock();
        let Some(slot) = table.slot(id).filter(|slot| !slot.progress.is_finished()) else {
            return Interest::Unheard;
        };
        let progress = &mut slot.progress;
        match &report {
            Report::Copy(_, Step::Partial(response))
                if progress.results.len() >= self.max_count
                    || progress.unread_bytes > 0 && progress.unread_bytes + response.size() > self.max_bytes =>
            {
                let cause = "more responses came than were read (send_buffer, send_buffer_bytes)";
                report = Report::Failed(Failure::Lost(Error::new(ErrorKind::Full, cause)));
            }
            // The send goes on for its other copies, so the transport takes this fault for heard.
            Report::Copy(copy, Step::Fault(fault)) if !progress.awaits(*copy) => {
                let letter = progress.dead_letter(progress.subscriber(*copy as usize).as_deref(), fault);
                self.orphan(table, letter);
                return Interest::More;
            }
            _ => {}
        }
        progress.apply(report);
        if self.changed(table, id, wakeups) { Interest::Last } else { Interest::More }
    }

    fn report_stored(&self, ids: &[SendId], wakeups: &mut Wakeups) {
        let table = &mut *self.table.lock();
        for &id in ids {
            if let Some(slot) = table.slot(id).filter(|slot| !slot.progress.is_finished()) {
                slot.progress.stored();
                self.changed(table, id, wakeups);
            }
        }
    }
}
