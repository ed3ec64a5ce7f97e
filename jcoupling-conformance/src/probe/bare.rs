//! A receiver made straight on the transport interface, which can die or freeze as no `Receiver` can.

use std::collections::VecDeque;
use std::sync::Arc;

use jcoupling_core::transport::{
    Credit, Handover, Incoming, ReceiveLink, ReceiverSpec, Settlement, Sink, Tag, Wakeups,
};
use jcoupling_core::{Destination, Error, Result};
use parking_lot::Mutex;

use super::{Checked, Probe};

const PREFETCH: usize = 8;

/// It always has room to fetch ahead. Dropping it is its death.
pub(crate) struct BareReceiver {
    link: Box<dyn ReceiveLink>,
    sink: Arc<Shelf>,
}

#[derive(Default)]
struct Shelf(Mutex<State>);

#[derive(Default)]
struct State {
    is_waiting: bool,
    /// It neither takes what it waited for nor lets go of it.
    is_frozen: bool,
    taken: Option<Incoming>,
    held: VecDeque<Incoming>,
}

impl BareReceiver {
    pub async fn open(probe: &Probe, destination: &Destination, max_attempts: u32) -> Checked<Self> {
        let (mut spec, sink) = (ReceiverSpec::new(destination.clone()), Arc::new(Shelf::default()));
        (spec.max_attempts, spec.prefetch) = (max_attempts, PREFETCH);
        let opening = probe.receiving.integrator().open_receiver(spec, sink.clone());
        let link = probe.soon("a receiving link", opening).await??;
        link.refresh();
        Ok(Self { link, sink })
    }

    /// Takes a message if one is here, and otherwise leaves a receive outstanding.
    pub fn poll(&self) -> Option<Incoming> {
        let mut state = self.sink.0.lock();
        if let Some(taken) = state.taken.take() {
            return Some(taken);
        }
        let held = state.held.pop_front();
        let was_waiting = std::mem::replace(&mut state.is_waiting, held.is_none());
        drop(state);
        held.iter().for_each(|held| self.link.taken(held.tag));
        if held.is_some() || !was_waiting {
            self.link.refresh();
        }
        held
    }

    /// Takes a message, and returns once the intermediary knows of that.
    pub async fn take(&self, probe: &Probe) -> Checked<Incoming> {
        let mut pauses = probe.pauses("a message");
        loop {
            if let Some(incoming) = self.poll() {
                self.flush(probe).await?;
                return Ok(incoming);
            }
            pauses.next().await?;
        }
    }

    /// Waits for a message, and then stops in the middle of the hand-over.
    pub async fn freeze(&self, probe: &Probe) -> Checked {
        *self.sink.0.lock() = State { is_waiting: true, is_frozen: true, ..State::default() };
        self.link.refresh();
        probe.until("a message", || !self.sink.0.lock().held.is_empty()).await
    }

    pub fn ack(&self, incoming: &Incoming) -> Result<()> {
        self.link.settle(incoming.tag, Settlement::Ack)
    }

    pub async fn flush(&self, probe: &Probe) -> Checked {
        Ok(probe.soon("the link to flush", self.link.flush()).await??)
    }
}

impl Drop for BareReceiver {
    fn drop(&mut self) {
        self.link.abort();
    }
}

impl Sink for Shelf {
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit {
        let mut state = self.0.lock();
        if let Some(unwanted) = state.held.iter().position(|held| held.on_demand).filter(|_| !state.is_frozen) {
            returned.extend(state.held.drain(unwanted..).map(|held| held.tag));
        }
        let room = PREFETCH.saturating_sub(state.held.len());
        Credit { waiting: state.is_waiting.into(), room, room_bytes: 1 << 20 }
    }

    fn deliver(&self, incoming: Incoming, _: &mut Wakeups) -> Handover {
        let mut state = self.0.lock();
        if std::mem::take(&mut state.is_waiting) && !state.is_frozen {
            state.taken = Some(incoming);
            return Handover::Taken;
        }
        state.held.push_back(incoming);
        Handover::Held
    }

    fn revoke(&self, tag: Tag) -> bool {
        let mut state = self.0.lock();
        let position = state.held.iter().position(|held| held.tag == tag).filter(|_| !state.is_frozen);
        position.and_then(|position| state.held.remove(position)).is_some()
    }

    fn reset(&self) {
        self.0.lock().held.clear();
    }

    fn end(&self, _: Error, _: &mut Wakeups) {
        self.reset();
    }
}
