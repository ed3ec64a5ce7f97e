//! An engine with a clock, a disk, a follower and sinks that the test moves by hand.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::transport::{
    Credit, Follower, Handover, Incoming, Interest, Outgoing, ReceiverSpec, Report, SendId, Sink, Tag, Timestamp,
    Wakeups,
};
use jcoupling_core::{Destination, Error, Message, Result, Selector, Time};
use parking_lot::Mutex;

use crate::Settings;
use crate::engine::*;
use crate::store::{Page, decode_entry, encode_entry};

pub struct Rig {
    pub engine: Engine,
    pub sender: SenderKey,
    pub reports: Arc<Reports>,
    pub disk: Option<FakeDisk>,
    pub now: Arc<Mutex<Timestamp>>,
    alarm: Option<Timestamp>,
    next_id: u64,
}

#[derive(Default)]
pub struct Reports(pub Mutex<Vec<(SendId, Report)>>);

impl Follower for Reports {
    fn report(&self, id: SendId, report: Report, _: &mut Wakeups) -> Interest {
        self.0.lock().push((id, report));
        Interest::More
    }
}

pub struct Attached {
    pub key: LinkKey,
    pub sink: Arc<FakeSink>,
}

#[derive(Default)]
pub struct FakeSink {
    pub state: Mutex<SinkState>,
    pub is_remote: bool,
}

#[derive(Default)]
pub struct SinkState {
    pub waiting: usize,
    pub window: usize,
    pub held: VecDeque<Incoming>,
    pub returned: Vec<Tag>,
}

impl SinkState {
    pub fn give_back_from(&mut self, position: usize) {
        self.returned.extend(self.held.drain(position.min(self.held.len())..).map(|held| held.tag));
    }
}

impl Sink for FakeSink {
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit {
        let state = &mut *self.state.lock();
        let covered = state.waiting.min(state.held.len());
        if let Some(unwanted) = state.held.range(covered..).position(|held| held.on_demand) {
            state.give_back_from(covered + unwanted);
        }
        returned.append(&mut state.returned);
        let room = state.window.saturating_sub(state.held.len() - covered);
        Credit { waiting: state.waiting - covered, room, room_bytes: usize::MAX }
    }

    fn deliver(&self, incoming: Incoming, _: &mut Wakeups) -> Handover {
        let mut state = self.state.lock();
        let credit = state.waiting + if incoming.on_demand { 0 } else { state.window };
        assert!(state.held.len() < credit, "{incoming:?} came without credit");
        state.held.push_back(incoming);
        Handover::Held
    }

    fn revoke(&self, tag: Tag) -> bool {
        let held = &mut self.state.lock().held;
        !self.is_remote
            && held.iter().position(|held| held.tag == tag).and_then(|position| held.remove(position)).is_some()
    }

    fn reset(&self) {}

    fn end(&self, _: Error, _: &mut Wakeups) {}

    fn is_remote(&self) -> bool {
        self.is_remote
    }
}

/// Commits and loads in separate moves, so that anything can happen between them.
#[derive(Default)]
pub struct FakeDisk {
    definitions: BTreeMap<u64, Definition>,
    pub records: BTreeMap<(u64, Position), Vec<u8>>,
    next_seq: u64,
    marks: Arc<Mutex<Vec<Mark>>>,
    committing: Option<Work>,
    loads: Vec<Load>,
    pub records_read: usize,
}

struct FakeJournal(Arc<Mutex<Vec<Mark>>>);

impl Journal for FakeJournal {
    fn append(&mut self, marks: &[Mark]) {
        self.0.lock().extend(marks);
    }

    fn is_long(&self) -> bool {
        false
    }

    fn turn_over(&mut self) {}
}

impl FakeDisk {
    fn apply(&mut self, work: &Work) {
        self.next_seq = work.next_seq;
        for op in &work.ops {
            match op {
                Op::Define(definition) => drop(self.definitions.insert(definition.id, (**definition).clone())),
                Op::Remove(id) => {
                    self.definitions.remove(id);
                    self.records.retain(|(queue, _), _| queue != id);
                }
                Op::Put { queue, at, entry } => {
                    encode_entry(*queue, *at, entry, self.records.entry((*queue, *at)).or_default())
                }
                Op::Delete { queue, at, .. } => drop(self.records.remove(&(*queue, *at))),
            }
        }
    }

    fn load(&mut self, load: &Load) -> Loaded {
        let (from, to) = match load.filter {
            Filter::Due(_) => (Position::Delayed(Timestamp::EPOCH, 0), Position::Delayed(Timestamp::MAX, 0)),
            _ => (Position::Ready(load.range.start), Position::Ready(load.range.end)),
        };
        let mut page = Page::new(load);
        let records = self.records.range((load.queue, from)..(load.queue, to));
        self.records_read += records.take_while(|((_, at), record)| page.read(*at, record)).count();
        page.loaded
    }

    fn recover(&mut self) -> Recovered {
        (self.committing, self.loads) = Default::default();
        for Mark { queue, seq, history } in self.marks.lock().drain(..) {
            let at = Position::Ready(seq);
            if let Some(record) = self.records.get_mut(&(queue, at)) {
                encode_entry(queue, at, &Entry { history, ..decode_entry(queue, at, record).unwrap() }, record);
            }
        }
        let totals = |id: u64| {
            let mut totals = Totals::default();
            for ((_, at), record) in self.records.iter().filter(|((queue, _), _)| *queue == id) {
                let entry = decode_entry(id, *at, record).unwrap();
                *if matches!(at, Position::Ready(_)) { &mut totals.ready } else { &mut totals.delayed } += 1;
                totals.bytes += entry.size();
                totals.first_expiry = totals.first_expiry.into_iter().chain(entry.expiry()).min();
            }
            totals
        };
        let definitions =
            self.definitions.values().map(|definition| (definition.clone(), totals(definition.id))).collect();
        Recovered { next_seq: self.next_seq, definitions, streams: Vec::new() }
    }
}

impl Rig {
    pub fn new(on_disk: bool) -> Self {
        let now = Arc::new(Mutex::new(Timestamp::from_micros(1_000_000)));
        let engine = Engine::new(Settings::default(), Box::new(|| Timestamp::EPOCH));
        let mut rig = Self {
            engine,
            sender: 0,
            reports: Arc::default(),
            disk: on_disk.then(FakeDisk::default),
            now,
            alarm: None,
            next_id: 0,
        };
        rig.restart();
        rig
    }

    /// Drops the engine as a crash does, and starts another from the disk.
    pub fn restart(&mut self) {
        let now = self.now.clone();
        let clock = Box::new(move || *now.lock());
        self.engine = match &mut self.disk {
            Some(disk) => {
                Engine::recover(Settings::default(), clock, disk.recover(), Box::new(FakeJournal(disk.marks.clone())))
            }
            None => Engine::new(Settings::default(), clock),
        };
        let reports = self.reports.clone();
        self.sender = self.step(|engine| engine.add_sender(ConnectionId(0), reports, None));
    }

    pub fn step<T>(&mut self, step: impl FnOnce(&mut Engine) -> T) -> T {
        let result = step(&mut self.engine);
        if self.engine.has_aftermath() {
            self.alarm = self.alarm.into_iter().chain(self.engine.finish_step().alarm).min();
        }
        result
    }

    pub fn send(&mut self, destination: &Destination, message: Message, time: Time) {
        let mut outgoing = Outgoing::new(destination.clone(), message);
        outgoing.time = time;
        self.send_outgoing(outgoing);
    }

    /// The ids count from 0.
    pub fn send_outgoing(&mut self, outgoing: Outgoing) {
        let (sender, id) = (self.sender, SendId(self.next_id));
        self.next_id += 1;
        self.step(|engine| engine.send(sender, id, outgoing));
    }

    pub fn attach(
        &mut self,
        to: &Destination,
        subscription: Option<&str>,
        selector: Option<Selector>,
        attempts: u32,
    ) -> Result<Attached> {
        self.attach_sink(to, subscription, selector, attempts, FakeSink::default())
    }

    pub fn attach_sink(
        &mut self,
        to: &Destination,
        subscription: Option<&str>,
        selector: Option<Selector>,
        attempts: u32,
        sink: FakeSink,
    ) -> Result<Attached> {
        let mut spec = ReceiverSpec::new(to.clone());
        (spec.subscription, spec.selector, spec.max_attempts) = (subscription.map(Into::into), selector, attempts);
        let sink = Arc::new(sink);
        let (key, _) = self.step(|engine| engine.attach(ConnectionId(0), spec, &(sink.clone() as Arc<dyn Sink>)))?;
        Ok(Attached { key, sink })
    }

    /// The engine hears of the time only through the alarms that it has asked for.
    pub fn pass(&mut self, time: Duration) {
        let now = *self.now.lock() + time;
        *self.now.lock() = now;
        if self.alarm.take_if(|due| *due <= now).is_some() {
            self.step(Engine::on_alarm);
        }
    }

    /// Makes the disk's next move. False if it has none.
    pub fn move_disk(&mut self) -> bool {
        let Some(disk) = &mut self.disk else { return false };
        if let Some(mut work) = disk.committing.take() {
            disk.apply(&work);
            disk.loads = std::mem::take(&mut work.loads);
            self.step(|engine| engine.committed(&mut work));
        } else if let Some(load) = disk.loads.pop() {
            let loaded = disk.load(&load);
            self.step(|engine| engine.loaded(load, Ok(loaded)));
        } else if self.engine.work_is_urgent().is_some() {
            disk.committing = Some(self.engine.take_work());
        } else {
            return false;
        }
        true
    }

    pub fn quiesce(&mut self) {
        assert!((0..100_000).any(|_| !self.move_disk()), "the disk never rests");
    }
}
