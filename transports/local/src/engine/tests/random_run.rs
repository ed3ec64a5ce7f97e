//! One seeded run of random sends, receives, cancels, time-outs, drops and crashes, and its audit.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use jcoupling_core::transport::{Failure, Incoming, Outgoing, Report, SendId, Settlement, Step};
use jcoupling_core::{
    DeadLetter, DeadReason, Destination, ErrorKind, Message, Overflow, QueueLimits, Selector, Stage, Time,
};

use super::rig::{Attached, FakeSink, Rig};

const ATTEMPTS: u32 = 3;
/// Destination and subscription of each queue. The topic's two are the copies 0 and 1 of a decoupled send.
const QUEUES: [(&str, Option<&str>); 5] = [
    ("address:a", None),
    ("channel:b", None),
    ("channel:small", None),
    ("topic:t", Some("waits")),
    ("topic:t", Some("drops")),
];

pub struct Run {
    seed: u64,
    random: Rng,
    rig: Rig,
    sent: Vec<Sent>,
    receivers: Vec<Receiver>,
    /// By message and queue.
    copies: HashMap<(usize, usize), Copy>,
    has_crashed: bool,
    /// The last message that each queue has handed over for the first time, among those that must keep their order.
    last_in_order: [Option<usize>; 5],
    /// Whether order is promised: one receiver at a time, with no selector.
    is_ordered: bool,
}

struct Sent {
    destination: Destination,
    time: Time,
    is_delayed: bool,
    is_cancelled: bool,
    is_stored: bool,
    is_refused: bool,
    /// The queues of its copies, in the engine's numbering.
    queues: Vec<usize>,
}

#[derive(Debug, Default)]
struct Copy {
    taken: u32,
    /// Acknowledged, answered, or a fault that the sender heard.
    consumed: u32,
    dead: u32,
    is_refused: bool,
    is_received: bool,
    is_lost: bool,
}

struct Receiver {
    link: Attached,
    queue: usize,
    selector: Option<Selector>,
    is_open: bool,
    taken: Vec<Incoming>,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the seed was {}", self.seed);
        }
    }
}

fn destination(queue: usize) -> Destination {
    QUEUES[queue].0.parse().unwrap()
}

fn number(message: &Message) -> usize {
    message.text().unwrap().parse().unwrap()
}

impl Run {
    pub fn new(seed: u64, on_disk: bool) -> Self {
        let mut rig = Rig::new(on_disk);
        let mut small = QueueLimits::default();
        small.max_depth = Some(4);
        for queue in [2, 3] {
            rig.step(|engine| engine.declare(&destination(queue), Some(small))).unwrap();
        }
        for (queue, overflow) in [(3, Overflow::Wait), (4, Overflow::DropOldest)] {
            let mut spec = jcoupling_core::transport::ReceiverSpec::new(destination(queue));
            small.overflow = overflow;
            (spec.subscription, spec.limits) = (QUEUES[queue].1.map(Into::into), Some(small));
            let sink: std::sync::Arc<dyn jcoupling_core::transport::Sink> = std::sync::Arc::new(FakeSink::default());
            let (link, _) = rig.step(|engine| engine.attach(crate::engine::ConnectionId(0), spec, &sink)).unwrap();
            rig.step(|engine| engine.remove_link(link));
        }
        rig.quiesce();
        let (sent, receivers, copies, last_in_order) = Default::default();
        Self {
            seed,
            random: Rng::with_seed(seed),
            rig,
            sent,
            receivers,
            copies,
            has_crashed: false,
            last_in_order,
            is_ordered: seed.is_multiple_of(2),
        }
    }

    pub fn play(mut self, steps: usize) {
        for _ in 0..steps {
            let receiver = self.random.choice(0..self.receivers.len());
            match (self.random.u8(0..100), receiver) {
                (0..22, _) => self.send(),
                (22..28, _) => self.cancel(),
                (28..34, _) => self.attach(None),
                (34..38, _) => self.rig.pass(Duration::from_millis(self.random.u64(0..40))),
                (38..50, _) => _ = self.rig.move_disk(),
                (50, _) if self.seed.is_multiple_of(3) && self.rig.disk.is_some() => self.crash(),
                (51..64, Some(receiver)) => self.change_credit(receiver),
                (64..82, Some(receiver)) => _ = self.take(receiver),
                (82..96, Some(receiver)) => self.settle(receiver),
                (96..100, Some(receiver)) => self.leave(receiver),
                _ => {}
            }
            self.read_reports();
        }
        self.drain();
        self.audit();
    }

    fn send(&mut self) {
        let (n, now) = (self.sent.len(), *self.rig.now.lock());
        let soon = |random: &mut Rng| SystemTime::from(now + Duration::from_millis(random.u64(1..120)));
        let time = if self.random.u8(0..3) == 0 { Time::Coupled } else { Time::Decoupled };
        let mut message = Message::new(n.to_string()).with_header("even", n.is_multiple_of(2));
        if self.random.u8(0..6) == 0 {
            message = message.with_expires_at(soon(&mut self.random));
        }
        let is_delayed = time == Time::Decoupled && self.random.u8(0..8) == 0;
        if is_delayed {
            message = message.with_deliver_at(soon(&mut self.random));
        }
        let queue = self.random.usize(0..4);
        let mut outgoing = Outgoing::new(destination(queue), message);
        outgoing.time = time;
        outgoing.until = [Stage::Sent, Stage::Received, Stage::Processed, Stage::Response][self.random.usize(0..4)];
        let queues = if queue < 3 { vec![queue] } else { Vec::new() };
        self.sent.push(Sent {
            destination: destination(queue),
            time,
            is_delayed,
            is_cancelled: false,
            is_stored: false,
            is_refused: false,
            queues,
        });
        self.rig.send_outgoing(outgoing);
    }

    /// A time-out is a cancel to the engine.
    fn cancel(&mut self) {
        let (sender, recent) = (self.rig.sender, self.sent.len().saturating_sub(self.random.usize(1..12)));
        self.sent.get_mut(recent).into_iter().for_each(|sent| sent.is_cancelled = true);
        self.rig.step(|engine| engine.cancel(sender, SendId(recent as u64)));
    }

    fn attach(&mut self, plain_at: Option<usize>) {
        let queue = plain_at.unwrap_or(self.random.usize(0..5));
        let rivals = self.receivers.iter().filter(|other| other.queue == queue && other.is_open).count();
        if self.is_ordered && self.receivers.iter().any(|other| other.queue == queue) {
            return;
        }
        let is_selective = plain_at.is_none() && !self.is_ordered && queue < 3 && self.random.bool();
        let selector = is_selective.then(|| Selector::parse(["even", "NOT even"][self.random.usize(0..2)]).unwrap());
        let sink = FakeSink { is_remote: plain_at.is_none() && self.random.bool(), ..FakeSink::default() };
        let link = self.rig.attach_sink(&destination(queue), QUEUES[queue].1, selector.clone(), ATTEMPTS, sink);
        assert_eq!(link.is_err(), queue == 0 && rivals > 0);
        self.receivers.extend(link.map(|link| Receiver { link, queue, selector, is_open: true, taken: Vec::new() }));
    }

    fn change_credit(&mut self, index: usize) {
        let link = &self.receivers[index].link;
        let mut state = link.sink.state.lock();
        (state.waiting, state.window) = (self.random.usize(0..3), self.random.usize(0..4));
        if self.random.u8(0..4) == 0 {
            state.give_back_from(self.random.usize(0..3));
        }
        drop(state);
        self.rig.step(|engine| engine.refresh(link.key));
    }

    fn take(&mut self, index: usize) -> bool {
        let receiver = &mut self.receivers[index];
        let (key, now) = (receiver.link.key, SystemTime::from(*self.rig.now.lock()));
        let held = receiver.link.sink.state.lock().held.pop_front();
        let was_held = held.is_some();
        let Some(incoming) = held.or_else(|| self.rig.step(|engine| engine.try_take(key))) else { return false };
        let is_expired = incoming.message.expires_at().is_some_and(|expiry| expiry <= now);
        assert!(was_held || !is_expired, "an expired message was handed over");
        assert!(incoming.message.deliver_at().is_none_or(|due| due <= now), "a message came early");
        assert!(receiver.selector.as_ref().is_none_or(|selector| selector.matches(&incoming.message)));
        if is_expired {
            let expired = Settlement::Reject { reason: DeadReason::Expired, detail: String::new() };
            self.rig.step(|engine| engine.settle(key, incoming.tag, expired)).unwrap();
        } else {
            self.rig.step(|engine| engine.taken(key, incoming.tag));
            let n = number(&incoming.message);
            let copy = self.copies.entry((n, receiver.queue)).or_default();
            copy.taken += 1;
            assert!(copy.taken == 1 || incoming.redelivered, "{n} came again unmarked");
            assert!(
                incoming.attempt <= ATTEMPTS && (self.has_crashed || incoming.attempt >= copy.taken),
                "{incoming:?}"
            );
            // A crash can bring back a message that had been dropped for being the oldest.
            let may_be_late = self.has_crashed && receiver.queue == 4;
            if self.is_ordered && !may_be_late && !incoming.redelivered && !self.sent[n].is_delayed {
                let last = self.last_in_order[receiver.queue].replace(n);
                assert!(last < Some(n), "{n} came after {last:?}");
            }
            receiver.taken.push(incoming);
        }
        self.rig.step(|engine| engine.refresh(key));
        true
    }

    fn settle(&mut self, index: usize) {
        let Some(position) = self.random.choice(0..self.receivers[index].taken.len()) else { return };
        let settlement = match self.random.u8(0..8) {
            0 => Settlement::Respond(Message::new("")),
            1 => Settlement::Fault("failed".into()),
            2 => Settlement::Reject { reason: DeadReason::Rejected, detail: String::new() },
            3 | 4 => {
                Settlement::Retry { delay: Duration::from_millis(self.random.u64(0..2) * 30), cause: "dropped".into() }
            }
            _ => Settlement::Ack,
        };
        self.settle_as(index, position, settlement);
    }

    fn settle_as(&mut self, index: usize, position: usize, settlement: Settlement) {
        let receiver = &mut self.receivers[index];
        let (key, incoming) = (receiver.link.key, receiver.taken.remove(position));
        if matches!(settlement, Settlement::Ack | Settlement::Respond(_)) {
            self.copies.entry((number(&incoming.message), receiver.queue)).or_default().consumed += 1;
        }
        self.rig.step(|engine| engine.settle(key, incoming.tag, settlement)).unwrap();
        assert!(self.rig.step(|engine| engine.settle(key, incoming.tag, Settlement::Ack)).is_err());
    }

    fn leave(&mut self, index: usize) {
        let receiver = &mut self.receivers[index];
        let key = receiver.link.key;
        if std::mem::take(&mut receiver.is_open) && self.random.bool() {
            receiver.link.sink.state.lock().give_back_from(0);
            self.rig.step(|engine| engine.close_link(key));
        } else {
            self.receivers.remove(index);
            self.rig.step(|engine| engine.remove_link(key));
        }
    }

    fn crash(&mut self) {
        self.read_reports();
        self.receivers.clear();
        self.rig.restart();
        self.has_crashed = true;
    }

    fn read_reports(&mut self) {
        let reports = std::mem::take(&mut *self.rig.reports.0.lock());
        for (SendId(n), report) in reports {
            let (n, sent) = (n as usize, &mut self.sent[n as usize]);
            match report {
                Report::Routed(names) => {
                    sent.queues = names
                        .iter()
                        .map(|name| QUEUES.iter().position(|(_, known)| *known == Some(name)).unwrap())
                        .collect();
                }
                Report::Stored => sent.is_stored = true,
                Report::Failed(failure) => sent.is_refused = matches!(failure, Failure::NotDelivered(_)),
                Report::Copy(copy, step) => {
                    let copy = self.copies.entry((n, sent.queues[copy as usize])).or_default();
                    match step {
                        Step::Received => copy.is_received = true,
                        Step::Fault(fault) if fault.code() == jcoupling_core::Fault::ERROR => copy.consumed += 1,
                        Step::Failed(Failure::NotDelivered(why)) => {
                            assert!(
                                sent.is_cancelled || why.kind() != ErrorKind::Cancelled,
                                "{n} was withdrawn unasked"
                            );
                            copy.is_refused = true;
                        }
                        Step::Failed(Failure::Lost(_)) => copy.is_lost = true,
                        _ => {}
                    }
                }
                _ => unreachable!(),
            }
        }
    }

    /// Lets a willing receiver at each queue take all that is left, and then reads the dead letters.
    fn drain(&mut self) {
        for receiver in std::mem::take(&mut self.receivers) {
            self.rig.step(|engine| engine.remove_link(receiver.link.key));
        }
        (0..5).for_each(|queue| self.attach(Some(queue)));
        let mut idle_rounds = 0;
        while idle_rounds < 3 {
            idle_rounds += 1;
            self.rig.pass(Duration::from_millis(100));
            for index in 0..5 {
                while {
                    self.rig.quiesce();
                    self.take(index)
                } {
                    idle_rounds = 0;
                    if !self.receivers[index].taken.is_empty() {
                        self.settle_as(index, 0, Settlement::Ack);
                    }
                }
            }
        }
        self.read_reports();
        let dead = self.rig.attach(&Destination::dead_letters(), None, None, 1).unwrap();
        while let Some(incoming) = {
            self.rig.quiesce();
            self.rig.step(|engine| engine.try_take(dead.key))
        } {
            let letter = DeadLetter::from_message(&incoming.message).unwrap();
            let origin = (&*letter.origin.to_string(), letter.subscription.as_deref());
            let queue = QUEUES.iter().position(|queue| *queue == origin).unwrap();
            self.copies.entry((number(&letter.message), queue)).or_default().dead += 1;
            self.rig.step(|engine| engine.settle(dead.key, incoming.tag, Settlement::Ack)).unwrap();
        }
    }

    fn audit(&mut self) {
        for (n, sent) in self.sent.iter().enumerate() {
            for queue in (0..5).filter(|queue| destination(*queue) == sent.destination) {
                let copy = self.copies.remove(&(n, queue)).unwrap_or_default();
                let (ends, case) = (copy.consumed + copy.dead, format!("message {n} in queue {queue}: {copy:?}"));
                assert!(!copy.is_received || copy.taken > 0, "{case}");
                assert!(sent.time == Time::Decoupled || copy.taken <= 1, "{case}");
                if sent.is_refused || copy.is_refused {
                    assert!(copy.taken == 0 && ends == 0, "not delivered, yet {case}");
                } else if self.has_crashed {
                    // A crash forgets settlements that were not on disk, so a stored message may end twice.
                    assert!(!sent.is_stored || ends >= 1, "{case}");
                } else if sent.time == Time::Decoupled {
                    assert!(sent.is_stored && ends == 1, "{case}");
                } else if sent.queues.contains(&queue) {
                    assert!(ends + u32::from(copy.is_lost) == 1, "{case}");
                }
            }
        }
        self.rig.quiesce();
        let engine = &self.rig.engine;
        assert!(engine.follows.is_empty() && engine.by_send_id.is_empty());
        assert!(engine.queues.iter().all(|(_, queue)| (queue.depth, queue.bytes, queue.ready.len()) == (0, 0, 0)));
        assert!(engine.links.iter().all(|(_, link)| link.in_flight.is_empty() && link.untaken == 0));
        assert!(engine.disk.as_ref().is_none_or(|disk| disk.resident_bytes == 0));
        assert!(self.rig.disk.as_ref().is_none_or(|disk| disk.records.is_empty()));
    }
}
