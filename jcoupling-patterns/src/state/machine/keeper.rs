//! The task that applies arrivals and deadlines to the ledger, and commits it.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{Bytes, Message, MessageId, Result};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{ARRIVALS_AT_ONCE, Ledger, Logic, Output, Slot, Turn};
use crate::error::{RouteError, Verdict};
use crate::route::{Context, Hold, Origin};
use crate::state::Section;

/// Each is an unsettled delivery, and these must leave room in the receiver's prefetch for the
/// messages that complete their groups.
const MAX_WAITING: usize = 512;

/// The inputs that are stored, but whose senders wait for the response to an output.
pub(super) type Waiting = Arc<Mutex<HashMap<MessageId, Vec<Hold>>>>;

pub(super) struct Arrival {
    pub key: String,
    pub slot: Slot,
    pub message: Message,
    pub askers: Vec<Arc<Origin>>,
    pub stored: oneshot::Sender<Result<(), RouteError>>,
}

pub(super) struct Keeper<L> {
    pub logic: Arc<L>,
    pub section: Arc<Section>,
    pub ledger: Ledger,
    pub context: Arc<Context>,
    pub waiting: Waiting,
}

impl<L: Logic> Keeper<L> {
    pub async fn run(
        mut self,
        mut arrivals: mpsc::Receiver<Arrival>,
        dispatch: mpsc::UnboundedSender<(u64, Arc<Output>)>,
        mut reports: mpsc::UnboundedReceiver<(u64, Verdict)>,
    ) {
        if let Err(error) = self.keep(&mut arrivals, dispatch, &mut reports).await {
            self.context.fail(error);
        }
        self.waiting.lock().clear();
    }

    async fn keep(
        &mut self,
        arrivals: &mut mpsc::Receiver<Arrival>,
        dispatch: mpsc::UnboundedSender<(u64, Arc<Output>)>,
        reports: &mut mpsc::UnboundedReceiver<(u64, Verdict)>,
    ) -> Result<()> {
        let mut is_open = true;
        while is_open || self.ledger.has_output() {
            self.ledger.fresh.drain(..).for_each(|output| drop(dispatch.send(output)));
            let takes_more = is_open && self.ledger.has_room_for_output();
            let wait = self.ledger.next_deadline().map(|(deadline, _)| deadline.saturating_sub(self.section.now()));
            let (mut arrived, mut reported) = (Vec::new(), Vec::new());
            tokio::select! {
                biased;
                count = reports.recv_many(&mut reported, usize::MAX) => if count == 0 { break },
                count = arrivals.recv_many(&mut arrived, ARRIVALS_AT_ONCE), if takes_more => is_open = count > 0,
                () = tokio::time::sleep(Duration::from_millis(wait.unwrap_or(0))), if takes_more && wait.is_some() => {}
            }
            if takes_more && arrived.is_empty() {
                arrived.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(ARRIVALS_AT_ONCE));
            }

            for (serial, verdict) in reported {
                self.conclude(serial, &verdict);
            }
            let now = self.section.now();
            while self.ledger.has_room_for_output()
                && let Some((_, key)) = self.ledger.next_deadline().filter(|(deadline, _)| *deadline <= now)
            {
                let key = key.to_owned();
                self.expire(&key, now)?;
            }
            let mut verdicts = Vec::with_capacity(arrived.len());
            for arrival in arrived {
                verdicts.push((self.admit(&arrival, now)?, arrival.stored));
            }
            self.commit().await?;
            verdicts.into_iter().for_each(|(verdict, stored)| drop(stored.send(verdict)));
        }
        Ok(())
    }

    async fn commit(&mut self) -> Result<()> {
        let (section, writes) = (self.section.clone(), std::mem::take(&mut self.ledger.writes));
        if writes.is_empty() { Ok(()) } else { self.section.run(move || section.commit(writes)).await }
    }

    fn conclude(&mut self, serial: u64, verdict: &Verdict) {
        for asker in self.ledger.forget_output(serial).iter().flat_map(|output| &output.askers) {
            let holds = self.waiting.lock().remove(&asker.id);
            holds.into_iter().flatten().for_each(|hold| hold.conclude(verdict.clone()));
        }
    }

    /// The outer error stops the route; the inner one is this input's.
    fn admit(&mut self, arrival: &Arrival, now: u64) -> Result<Result<(), RouteError>> {
        let Arrival { key, slot, message, askers, .. } = arrival;
        if !askers.is_empty() && self.is_crowded(askers) {
            let text = format!("{MAX_WAITING} senders wait for {:?} already; use a reply-to", self.section.name);
            return Ok(Err(RouteError::full(text)));
        }
        // Responders that answer with a changed clone of the request all give their answers its id.
        let fingerprint = Bytes::from(format!("{} {:08x}", message.id(), crc32fast::hash(message.body())));
        if !self.ledger.has_seen(&fingerprint) {
            if self.ledger.is_due(key, now) {
                self.expire(key, now)?;
            }
            let (logic, options) = (&self.logic, self.context.bus.options());
            let receive = |turn: &mut Turn<'_>| guarded(|| logic.receive(turn, *slot, message.clone(), options));
            if let Err(refusal) = self.ledger.turn(key, now, receive) {
                return Ok(Err(refusal));
            }
            self.ledger.remember(fingerprint);
            self.make_room(now)?;
        }
        if !askers.is_empty() && self.ledger.will_answer(key, message.id()) {
            let holds = askers.iter().filter_map(|origin| origin.hold_too());
            self.waiting.lock().entry(message.id().clone()).or_default().extend(holds);
        }
        Ok(Ok(()))
    }

    /// The parts of one input count as one sender.
    fn is_crowded(&self, askers: &[Arc<Origin>]) -> bool {
        let waiting = self.waiting.lock();
        if waiting.len() < MAX_WAITING || askers.iter().all(|origin| origin.is_shared()) {
            return false;
        }
        let senders = waiting.values().flatten().map(|hold| Arc::as_ptr(&hold.origin));
        senders.collect::<std::collections::HashSet<_>>().len() >= MAX_WAITING
    }

    fn expire(&mut self, key: &str, now: u64) -> Result<()> {
        let (logic, options) = (&self.logic, self.context.bus.options());
        self.ledger.turn(key, now, |turn| {
            turn.set_deadline(None);
            guarded(|| logic.expire(turn, options)).or_else(|error| turn.abandon(&error.fault))
        })
    }

    fn make_room(&mut self, now: u64) -> Result<()> {
        while let Some(key) = self.ledger.surplus() {
            self.ledger.turn(&key, now, |turn| {
                if turn.is_retired() {
                    turn.close();
                    return Ok(());
                }
                guarded(|| self.logic.evict(turn)).or_else(|error| turn.abandon(&error.fault))
            })?;
        }
        Ok(())
    }
}

fn guarded(work: impl FnOnce() -> Result<(), RouteError>) -> Result<(), RouteError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(RouteError::panicked(panic)))
}
