//! A bus's sending link, with the deadlines and cancellations that the core applies to it.

use std::collections::HashSet;
use std::future::poll_fn;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use super::clock::micros;
use super::draft::Terms;
use super::results::Conclusion;
use super::tracker::{Buffer, Owner, Slot, Table, Tracker};
use crate::call::Call;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::options::Options;
use crate::pattern::{Stage, Time};
use crate::span::LeanSpan;
use crate::transport::{Alarm, Failure, Integrator, Outgoing, SendId, SendLink, Wakeups};

/// How long a transport has to say how a withdrawn send ended.
const GRACE: Duration = Duration::from_secs(2);
/// How long closing waits for a receiver to take a started coupled message.
const LAST_CHANCE: Duration = Duration::from_secs(1);

pub(crate) struct Outbound {
    pub(super) link: Box<dyn SendLink>,
    pub(super) tracker: Arc<Tracker>,
    /// Counts the dead letters that the core itself sends, so that closing waits for them.
    own_buffer: Arc<Buffer>,
    send_timeout: Duration,
    /// Outlives the link, also when started sends outlive the bus.
    _integrator: Arc<dyn Integrator>,
}

impl Outbound {
    pub fn open(integrator: Arc<dyn Integrator>, options: &Options) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let alarm = Alarm::new(move || this.upgrade().iter().for_each(|this| this.on_alarm()));
            let tracker = Arc::new(Tracker::new(options, alarm));
            let link = integrator.open_sender(tracker.clone());
            Self {
                link,
                tracker,
                own_buffer: Arc::default(),
                send_timeout: options.send_timeout,
                _integrator: integrator,
            }
        })
    }

    pub fn len(&self) -> usize {
        self.tracker.table.lock().slots.len()
    }

    /// Tracks a send, and hands it to the transport. The caller must release it in the end.
    #[inline]
    pub(super) fn send(
        &self,
        outgoing: Outgoing,
        terms: Terms,
        buffer: Option<&Arc<Buffer>>,
        span: LeanSpan,
    ) -> Result<SendId> {
        let stops = self.tracker.stops.load(Relaxed);
        let id = self.tracker.insert(&outgoing.destination, &outgoing.message, terms, buffer, span)?;
        self.link.send(id, outgoing);
        // If it was given up just now, the transport may have had the cancel first, and ignored it.
        if self.tracker.stops.load(SeqCst) != stops
            && self.with_slot(id, |slot| slot.progress.is_stopped()) == Some(true)
        {
            self.link.cancel(id);
        }
        Ok(id)
    }

    /// Yields the result once the send is finished, and frees its slot.
    #[inline]
    pub(super) fn poll_result<T: Conclusion>(&self, id: SendId, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let mut table = self.tracker.table.lock();
        let Some(slot) = table.slot(id) else { return Poll::Ready(Err(already_read())) };
        if slot.progress.is_finished() {
            let result = T::of(&mut slot.progress);
            table.remove(id);
            return Poll::Ready(result);
        }
        slot.wake_with(cx);
        Poll::Pending
    }

    pub(super) fn with_slot<T>(&self, id: SendId, read: impl FnOnce(&mut Slot) -> T) -> Option<T> {
        self.tracker.table.lock().slot(id).map(read)
    }

    /// Gives a send up, for this reason.
    pub(super) fn stop(&self, id: SendId, why: Error) {
        let mut wakeups = Wakeups::new();
        let stopped = self.stop_locked(&mut self.tracker.table.lock(), id, why, &mut wakeups);
        if stopped {
            self.link.cancel(id);
        }
    }

    fn stop_locked(&self, table: &mut Table, id: SendId, why: Error, wakeups: &mut Wakeups) -> bool {
        let running = |slot: &&mut Slot| !slot.progress.is_finished() && !slot.progress.is_stopped();
        let due = table.clock.now() + micros(GRACE);
        let Some(slot) = table.slot(id).filter(running) else { return false };
        slot.progress.stop(why);
        slot.due = Some(due);
        self.tracker.stops.fetch_add(1, SeqCst);
        if !self.tracker.changed(table, id, wakeups) {
            self.tracker.ring_by(table, due);
        }
        true
    }

    /// The caller leaves. With `Owner::Nobody` the send is withdrawn; otherwise it goes on until sent.
    pub(super) fn release(&self, id: SendId, owner: Owner) {
        let mut wakeups = Wakeups::new();
        let mut table = self.tracker.table.lock();
        let Some(slot) = table.slot(id) else { return };
        (slot.owner, slot.waker) = (owner, None);
        let followed = !slot.progress.is_finished();
        let gone = self.tracker.changed(&mut table, id, &mut wakeups);
        let stopped = owner == Owner::Nobody && self.stop_locked(&mut table, id, cancelled(), &mut wakeups);
        let has_orphans = !table.orphans.is_empty();
        drop(table);
        if followed && gone || stopped {
            self.link.cancel(id);
        }
        if has_orphans {
            self.send_orphans();
        }
    }

    fn on_alarm(&self) {
        let (mut wakeups, mut stopped) = (Wakeups::new(), Vec::new());
        let mut table = self.tracker.table.lock();
        let now = table.clock.now();
        table.alarm_due = None;
        let is_due = |slot: &Slot| !slot.progress.is_finished() && slot.due.is_some_and(|due| due <= now);
        let mut due: Vec<_> = table.slots.iter().filter(|slot| is_due(slot)).map(|slot| slot.id).collect();
        // Latest first: withdrawing an earlier message must not let a later one through that is also late.
        due.sort_unstable_by(|a, b| b.cmp(a));
        for id in due {
            let Some(slot) = table.slot(id) else { continue };
            let why = if slot.progress.is_stopped() {
                slot.progress.give_up();
                self.tracker.changed(&mut table, id, &mut wakeups);
                continue;
            } else if slot.deadline.is_some_and(|deadline| deadline <= now) {
                let limit = humantime::format_duration(slot.progress.terms.timeout.unwrap_or_default());
                Error::new(ErrorKind::TimedOut, format!("timed out after {limit}"))
            } else if slot.progress.is_out() {
                slot.due = slot.deadline;
                continue;
            } else {
                Error::new(ErrorKind::Expired, "the message expired")
            };
            stopped.extend(self.stop_locked(&mut table, id, why, &mut wakeups).then_some(id));
        }
        let next = table.slots.iter().filter(|slot| !slot.progress.is_finished()).filter_map(|slot| slot.due).min();
        if let Some(next) = next {
            // Resting ten times as long as the scan took keeps many close deadlines from costing n².
            let rested = now + (table.clock.now() - now) * 10;
            self.tracker.ring_by(&mut table, next.max(rested));
        }
        table.slots.shrink();
        drop(table);
        stopped.into_iter().for_each(|id| self.link.cancel(id));
        self.send_orphans();
    }

    fn send_orphans(&self) {
        let orphans = std::mem::take(&mut self.tracker.table.lock().orphans);
        for letter in orphans {
            let outgoing = Outgoing::new(Destination::dead_letters(), letter.into_message());
            let terms = Terms::new(Stage::Sent, self.send_timeout);
            match self.send(outgoing, terms, Some(&self.own_buffer), LeanSpan::default()) {
                Ok(id) => self.release(id, Owner::Detached),
                Err(error) => tracing::warn!(%error, "an unread fault could not go to the dead letters"),
            }
        }
    }

    /// Whether a started send, of this sender or of any, is not yet sent.
    pub fn has_unsent(&self, buffer: Option<&Arc<Buffer>>) -> bool {
        unsent(&self.tracker.table.lock(), buffer) > 0
    }

    pub async fn all_sent(&self, buffer: Option<&Arc<Buffer>>) {
        poll_fn(|cx| {
            let mut table = self.tracker.table.lock();
            if unsent(&table, buffer) == 0 {
                return Poll::Ready(());
            }
            if !table.flushers.iter().any(|flusher| flusher.will_wake(cx.waker())) {
                table.flushers.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }

    /// Takes the first failure of a send whose handle was dropped.
    pub(super) fn unreported(&self, buffer: Option<&Arc<Buffer>>) -> Result<()> {
        let buffers = match buffer {
            Some(buffer) => vec![buffer.clone()],
            None => std::mem::take(&mut self.tracker.table.lock().failed),
        };
        buffers.iter().find_map(|buffer| buffer.unreported.lock().take()).map_or(Ok(()), Err)
    }

    /// Waits for the started sends, of this sender or of all, and withdraws the coupled ones that nobody takes.
    pub async fn wind_down(&self, buffer: Option<&Arc<Buffer>>) -> Result<()> {
        self.send_orphans();
        let sent = async {
            self.all_sent(buffer).await;
            Ok(())
        };
        let _ = Call::new("", sent).timeout(LAST_CHANCE).await;
        let concerned = |slot: &Slot| match buffer {
            Some(buffer) => {
                slot.counted
                    && slot.buffer.as_ref().is_some_and(|own| Arc::ptr_eq(own, buffer))
                    && slot.progress.terms.time == Time::Coupled
            }
            None => !slot.counted || slot.progress.terms.time == Time::Coupled,
        };
        let closed = Error::closed(if buffer.is_some() { "sender" } else { "bus" });
        self.ids_where(concerned).into_iter().for_each(|id| self.stop(id, closed.clone()));
        self.all_sent(buffer).await;
        self.unreported(buffer)
    }

    /// Ends every send at once, because the connection is gone.
    pub fn abandon(&self) {
        let closed = Error::closed("bus");
        let ids = self.ids_where(|_| true);
        ids.iter().for_each(|id| self.stop(*id, closed.clone()));
        let mut wakeups = Wakeups::new();
        let mut table = self.tracker.table.lock();
        for id in ids {
            let Some(slot) = table.slot(id) else { continue };
            slot.progress.fail_all(&Failure::Lost(closed.clone()));
            self.tracker.changed(&mut table, id, &mut wakeups);
        }
    }

    /// The destinations from which a handler of this bus is waiting for something.
    pub fn awaited_by_handlers(&self) -> HashSet<Destination> {
        let table = self.tracker.table.lock();
        let awaited = table.slots.iter().filter(|slot| slot.by_handler && !slot.progress.is_finished());
        awaited.map(|slot| slot.progress.destination.clone()).collect()
    }

    /// The unfinished sends of which this is true, latest first.
    fn ids_where(&self, wanted: impl Fn(&Slot) -> bool) -> Vec<SendId> {
        let table = self.tracker.table.lock();
        let mut ids: Vec<_> = table
            .slots
            .iter()
            .filter(|slot| !slot.progress.is_finished() && wanted(slot))
            .map(|slot| slot.id)
            .collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        ids
    }
}

impl Slot {
    #[inline]
    pub(super) fn wake_with(&mut self, cx: &Context<'_>) {
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
    }
}

fn unsent(table: &Table, buffer: Option<&Arc<Buffer>>) -> usize {
    buffer.map_or(table.unsent, |buffer| buffer.count.load(Relaxed))
}

pub(super) fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "cancelled")
}

pub(super) fn already_read() -> Error {
    Error::new(ErrorKind::Invalid, "the result of this send has been read already")
}
