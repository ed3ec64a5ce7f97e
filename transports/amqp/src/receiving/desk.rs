//! What all the receivers of a connection share.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jcoupling_core::transport::{Alarm, Wakeups};
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::{Intake, Stub};
use crate::broker::Broker;
use crate::control::{Reference, Signal};
use crate::session::Session;

/// How long an acknowledgement waits for others, and a receipt for the report that makes it needless.
const GATHERING: Duration = Duration::from_millis(2);
const SWEEP_PERIOD: Duration = Duration::from_millis(25);
/// How long what is known of a sender is believed.
const PEER_MEMORY: Duration = Duration::from_secs(10);

pub struct Desk {
    pub broker: Weak<Broker>,
    pub runtime: Handle,
    pub wakeups: Wakeups,
    pub session: Option<Arc<Session>>,
    pub intake: Option<Intake>,
    /// Errands that wait to hear whether a sender heard them, by turn.
    pub questions: FxHashMap<u64, oneshot::Sender<bool>>,
    /// Senders that have been slow to answer, by inbox.
    pub peers: HashMap<Arc<str>, (Peer, Instant)>,
    /// Receipts that are held back for a moment, with the inbox that each is for.
    pub receipts: Vec<(Arc<str>, Reference)>,
    /// The bytes of the messages that errands hold.
    pub errand_bytes: usize,
    pub is_shut: bool,
    errands: BTreeMap<u64, Errand>,
    runner: Option<mpsc::UnboundedSender<BoxFuture<'static, ()>>>,
    serial: u64,
    alarm: Alarm,
    flush_due: Option<Instant>,
    sweep_due: Option<Instant>,
}

struct Errand {
    link: u64,
    bytes: usize,
    settles: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Pinged,
    /// It let a question lapse, so it is not waited for again until it speaks.
    Silent,
    Gone,
}

impl Desk {
    pub fn new(broker: Weak<Broker>, runtime: Handle, alarm: Alarm) -> Self {
        let (runner, errands) = mpsc::unbounded_channel();
        runtime.spawn(run(errands));
        Self {
            broker,
            runtime,
            wakeups: Wakeups::new(),
            session: None,
            intake: None,
            questions: FxHashMap::default(),
            peers: HashMap::new(),
            receipts: Vec::new(),
            errand_bytes: 0,
            is_shut: false,
            errands: BTreeMap::new(),
            runner: Some(runner),
            serial: 0,
            alarm,
            flush_due: None,
            sweep_due: None,
        }
    }

    /// Counts up from 1, for links, consumers, turns and errands alike.
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn is_in(&self, session: &Arc<Session>) -> bool {
        self.session.as_ref().is_some_and(|current| Arc::ptr_eq(current, session))
    }

    /// Whether a control message would leave now.
    pub fn can_talk(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.outward.is_blocked())
    }

    pub fn notify(&self) {
        self.broker.upgrade().iter().for_each(|broker| broker.progress.notify_waiters());
    }

    /// Starts a task, unless the link is down.
    pub fn spawn<F>(&self, task: impl FnOnce(Arc<Broker>, Arc<Session>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if let (Some(broker), Some(session)) = (self.broker.upgrade(), self.session.clone()) {
            self.runtime.spawn(task(broker, session));
        }
    }

    /// Starts work that flushing waits for. Errands begin in order. When one returns true, the delivery
    /// that `stub` names is acknowledged; when false, it goes back to its queue.
    pub fn errand<F>(&mut self, link: u64, stub: Option<Stub>, bytes: usize, work: impl FnOnce(Arc<Broker>) -> F)
    where
        F: Future<Output = bool> + Send + 'static,
    {
        let id = self.next_serial();
        let (Some(broker), Some(runner)) = (self.broker.upgrade(), &self.runner) else { return };
        let work = work(broker.clone());
        let errand = async move {
            let succeeded = work.await;
            broker.receiving(|receiving| receiving.errand_done(id, link, stub, succeeded));
        };
        if runner.send(errand.boxed()).is_ok() {
            self.errands.insert(id, Errand { link, bytes, settles: stub.is_some() || bytes > 0 });
            self.errand_bytes += bytes;
        }
    }

    pub fn forget_errand(&mut self, id: u64) {
        self.errand_bytes -= self.errands.remove(&id).map_or(0, |errand| errand.bytes);
        self.notify();
    }

    pub fn errand_count(&self) -> usize {
        self.errands.len()
    }

    /// The unfinished errands that began before the serial `mark`, on this link or on any.
    pub fn errands_of(&self, link: Option<u64>, mark: u64) -> impl Iterator<Item = u64> {
        self.errands
            .range(..mark)
            .filter(move |(_, errand)| link.is_none_or(|link| link == errand.link))
            .map(|(id, _)| *id)
    }

    pub fn has_settling_errands(&self) -> bool {
        self.errands.values().any(|errand| errand.settles)
    }

    /// Drops every errand.
    pub fn dismiss(&mut self) {
        (self.runner, self.errand_bytes) = (None, 0);
        self.errands.clear();
        self.notify();
    }

    /// Acknowledges a delivery or returns it. Gives the number of this settlement, unless the stub is stale.
    pub fn discharge(&mut self, stub: Stub, consume: bool) -> Option<u64> {
        let number = self.intake.as_mut()?.settle(stub, consume)?;
        self.flush_soon();
        Some(number)
    }

    pub fn tell(&self, inbox: &str, signal: Signal, reference: &Reference) {
        self.session.iter().for_each(|session| session.tell(inbox, signal, reference, None));
    }

    pub fn send_receipts(&mut self) {
        for (inbox, reference) in std::mem::take(&mut self.receipts) {
            self.tell(&inbox, Signal::Received, &reference);
        }
    }

    pub fn flush(&mut self) {
        self.send_receipts();
        if self.intake.as_mut().is_some_and(Intake::flush) {
            self.sweep_soon();
        }
    }

    pub fn flush_soon(&mut self) {
        if self.flush_due.is_none() {
            self.alarm.ring_by(*self.flush_due.insert(Instant::now() + GATHERING));
        }
    }

    pub fn sweep_soon(&mut self) {
        if self.sweep_due.is_none() {
            self.alarm.ring_by(*self.sweep_due.insert(Instant::now() + SWEEP_PERIOD));
        }
    }

    /// Does what is due, and returns whether the links are to be swept.
    pub fn tick(&mut self, now: Instant) -> bool {
        if self.flush_due.take_if(|due| *due <= now).is_some() {
            self.flush();
        }
        let must_sweep = self.sweep_due.take_if(|due| *due <= now).is_some();
        if must_sweep {
            self.peers.retain(|_, (_, since)| now.saturating_duration_since(*since) < PEER_MEMORY);
            // So that a break long after the last settlement casts no doubt on it.
            if self.intake.as_ref().is_some_and(Intake::needs_barrier) {
                drop(self.barrier());
            }
        }
        self.flush_due.into_iter().chain(self.sweep_due).for_each(|due| self.alarm.ring_by(due));
        must_sweep
    }

    /// Sends all settlements. The receiver gets a value once the broker has had them, and none if the link breaks.
    pub fn barrier(&mut self) -> oneshot::Receiver<()> {
        let (passed, barrier) = oneshot::channel();
        self.send_receipts();
        if let (Some(intake), Some(broker)) = (&mut self.intake, self.broker.upgrade()) {
            intake.barrier(broker, passed);
        }
        barrier
    }
}

async fn run(mut new: mpsc::UnboundedReceiver<BoxFuture<'static, ()>>) {
    let mut running = FuturesUnordered::new();
    std::future::poll_fn(|cx| {
        while let Poll::Ready(next) = new.poll_recv(cx) {
            let Some(next) = next else { return Poll::Ready(()) };
            running.push(next);
        }
        while let Poll::Ready(Some(())) = running.poll_next_unpin(cx) {}
        Poll::Pending
    })
    .await;
}
