//! Judges a history against the contract.

mod tally;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;

use jcoupling::{Thread, Time};

pub use self::tally::Tally;
use crate::history::{Claim, Event, Record, Role, Settlement};
use crate::route::{Key, Route, Shape};

/// After this long without an answer, a receiver on RabbitMQ lets its claim of an offer lapse.
const LAPSE_MILLIS: u64 = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    Lost,
    FalseNotDelivered,
    FalseStage,
    CoupledTwice,
    Unmarked,
    Order,
    Garbled,
    Hang,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lost => "a confirmed message was lost",
            Self::FalseNotDelivered => "a message that was reported as not delivered arrived",
            Self::FalseStage => "a message was reported as further than it had come",
            Self::CoupledTwice => "a coupled message was received twice",
            Self::Unmarked => "a redelivery was not marked",
            Self::Order => "a message was overtaken",
            Self::Garbled => "something arrived that was not sent",
            Self::Hang => "something hung or gave up",
        })
    }
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: Rule,
    pub key: Option<Key>,
    pub detail: String,
}

/// A place in the history.
type Position = u64;

struct Fate {
    called: Position,
    called_millis: u64,
    thread: Thread,
    time: Time,
    ended: Option<(Position, Claim)>,
    copies: [CopyFate; 2],
}

#[derive(Default)]
struct CopyFate {
    claim: Option<Claim>,
    takes: u16,
    unmarked_takes: u16,
    was_acknowledged: bool,
    /// Acknowledgements and faults, less those that were refused.
    conclusions: u16,
    is_dead: bool,
}

struct Life {
    slot: u8,
    started: Position,
    killed: Option<Position>,
    /// Where it took its last two messages from each route.
    last_takes: BTreeMap<Route, [Position; 2]>,
}

#[derive(Default)]
pub struct Checker {
    /// On RabbitMQ an offer is made again, at the back of its queue, after a lapse or a broken link.
    repeats_offers: bool,
    position: Position,
    fates: BTreeMap<(u16, Route), Vec<Fate>>,
    receivers: BTreeMap<u16, Life>,
    /// For each open receiver, the latest message of each sender.
    latest: BTreeMap<(u16, Route), BTreeMap<u16, u32>>,
    open_faults: u32,
    last_disturbance: Position,
    violations: Vec<Violation>,
    pub tally: Tally,
}

impl Checker {
    pub fn new(repeats_offers: bool) -> Self {
        Self { repeats_offers, ..Self::default() }
    }

    /// The violations that nothing later could explain.
    pub fn certain(&self) -> &[Violation] {
        &self.violations
    }

    pub fn observe(&mut self, record: Record) {
        self.position += 1;
        self.tally.count(&record.event);
        let (Record { millis, process, event }, position) = (record, self.position);
        match event {
            Event::Called { key, is_blocking, is_coupled } => {
                self.fates.entry((key.sender, key.route)).or_default().push(Fate {
                    called: position,
                    called_millis: millis,
                    thread: if is_blocking { Thread::Blocking } else { Thread::NonBlocking },
                    time: if is_coupled { Time::Coupled } else { Time::Decoupled },
                    ended: None,
                    copies: Default::default(),
                });
            }
            Event::CopyEnded { key, copy, claim } => self.update(key, copy, |copy| copy.claim = Some(claim)),
            Event::Ended { key, claim, error } => self.ended(key, claim, error.is_none()),
            Event::Took { key, copy, is_marked } => self.took(process, millis, key, copy, is_marked),
            Event::Settling { key, copy, how } => self.update(key, copy, |copy| {
                copy.was_acknowledged |= how == Settlement::Ack;
                copy.conclusions += u16::from(how.concludes());
            }),
            Event::Refused { key, copy, how } => {
                self.update(key, copy, |copy| copy.conclusions -= u16::from(how.concludes()));
            }
            Event::Dead { key, copy, .. } => self.update(key, copy, |copy| copy.is_dead = true),
            Event::Opened { route } => drop(self.latest.remove(&(process, route))),
            Event::ReceiverFailed { route, error } if route.shape() == Shape::Address && error == "in-use" => {}
            Event::ReceiverFailed { route, error } => {
                self.flag(Rule::Hang, None, format!("the receiver of {route:?} in process {process} ended as {error}"));
            }
            Event::Overdue { route } => {
                self.flag(Rule::Hang, None, format!("a call on {route:?} in process {process} outlived its deadline"));
            }
            Event::Garbled { route } => self.flag(Rule::Garbled, None, format!("on {route:?} in process {process}")),
            Event::Started { target } if target.role == Role::Receiver => {
                let life = Life { slot: target.slot, started: position, killed: None, last_takes: BTreeMap::new() };
                self.receivers.insert(process, life);
            }
            Event::Killed { process } => {
                self.receivers.entry(process).and_modify(|life| life.killed = Some(position));
            }
            Event::FaultBegan { .. } => self.open_faults += 1,
            Event::FaultEnded { .. } => (self.open_faults, self.last_disturbance) = (self.open_faults - 1, position),
            Event::LinkChanged { .. } => self.last_disturbance = position,
            Event::Started { .. } | Event::ReceiveCancelled => {}
        }
    }

    fn flag(&mut self, rule: Rule, key: Option<Key>, detail: String) {
        self.violations.push(Violation { rule, key, detail });
    }

    fn fate(&mut self, key: Key) -> Option<&mut Fate> {
        let fate = self.fates.get_mut(&(key.sender, key.route)).and_then(|fates| fates.get_mut(key.number as usize));
        if fate.is_none() {
            self.violations.push(Violation { rule: Rule::Garbled, key: Some(key), detail: "nobody sent it".into() });
        }
        fate
    }

    /// Changes what is known of a copy, and checks that it has not both arrived and been called undelivered.
    fn update(&mut self, key: Key, copy: u8, change: impl FnOnce(&mut CopyFate)) {
        let Some(copy) = self.fate(key).map(|fate| &mut fate.copies[usize::from(copy)]) else { return };
        let is_belied = |copy: &CopyFate| copy.claim == Some(Claim::NotDelivered) && copy.has_arrived();
        let was_belied = is_belied(copy);
        change(copy);
        if is_belied(copy) && !was_belied {
            self.flag(Rule::FalseNotDelivered, Some(key), String::new());
        }
    }

    fn ended(&mut self, key: Key, claim: Claim, succeeded: bool) {
        let position = self.position;
        let Some(fate) = self.fate(key) else { return };
        fate.ended = Some((position, claim));
        let unacknowledged = |copy: &CopyFate| !copy.was_acknowledged;
        let is_early = claim == Claim::Processed && fate.copies.iter().all(unacknowledged)
            || fate.copies.iter().any(|copy| copy.claim == Some(Claim::Processed) && unacknowledged(copy));
        // What the result of a whole send to a topic says of a copy that it does not name.
        let implied = match (claim, fate.time) {
            _ if key.route.copies() == 1 => claim,
            (Claim::NotDelivered, _) => claim,
            (_, Time::Decoupled) => claim.min(Claim::Sent),
            (_, Time::Coupled) => Claim::Unknown,
        };
        let pattern = key.route.pattern(fate.thread, fate.time);
        self.tally.completed[usize::from(pattern.number() - 1)] += u64::from(succeeded);
        for copy in 0..key.route.copies() {
            self.update(key, copy, |copy| copy.claim = copy.claim.or(Some(implied)));
        }
        if is_early {
            self.flag(Rule::FalseStage, Some(key), "processed, before any receiver acknowledged it".into());
        }
    }

    fn took(&mut self, process: u16, millis: u64, key: Key, copy: u8, is_marked: bool) {
        if let Some(life) = self.receivers.get_mut(&process) {
            let last = life.last_takes.entry(key.route).or_default();
            *last = [last[1], self.position];
        }
        self.update(key, copy, |copy| {
            copy.takes += 1;
            copy.unmarked_takes += u16::from(!is_marked);
        });
        let Some(fate) = self.fate(key) else { return };
        let (is_coupled, called, called_millis) = (fate.time == Time::Coupled, fate.called, fate.called_millis);
        let CopyFate { takes, unmarked_takes, .. } = fate.copies[usize::from(copy)];
        // A frozen receiver may record the first delivery after the second, so the marks are only counted.
        if is_coupled && takes > 1 {
            self.flag(Rule::CoupledTwice, Some(key), String::new());
        } else if !is_marked && unmarked_takes > 1 {
            self.flag(Rule::Unmarked, Some(key), String::new());
        } else if !is_marked && key.route.shows_order(copy) {
            self.tally.in_order += 1;
            let latest = self.latest.entry((process, key.route)).or_default().entry(key.sender).or_default();
            let ahead = std::mem::replace(latest, key.number.max(*latest));
            let was_disturbed = self.open_faults > 0 || self.last_disturbance > called;
            let may_have_lapsed = was_disturbed || millis >= called_millis + LAPSE_MILLIS;
            if ahead > key.number && is_coupled && self.repeats_offers && may_have_lapsed {
                self.tally.late_offers += 1;
            } else if ahead > key.number {
                self.flag(Rule::Order, Some(key), format!("by number {ahead}, in process {process}"));
            }
        }
    }

    /// What is wrong if the history ends here: the messages that are confirmed and not accounted for. Also
    /// returns how many went down with a killed receiver, between the library's hand-over and its record.
    pub fn outstanding(&self) -> (Vec<Violation>, usize) {
        let (mut missing, mut excuses) = (Vec::new(), BTreeMap::new());
        for (&(sender, route), fates) in &self.fates {
            for (fate, number) in fates.iter().zip(0..) {
                for (copy, index) in fate.copies.iter().zip(0..route.copies()) {
                    let is_accounted_for = match fate.time {
                        _ if copy.claim < Some(Claim::Sent) => true,
                        Time::Decoupled => copy.conclusions > 0 || copy.is_dead,
                        Time::Coupled => copy.has_arrived() || self.died_taking(fate, route, index, &mut excuses),
                    };
                    if !is_accounted_for {
                        let detail = format!("copy {index}, {}", fate.time);
                        missing.push(Violation { rule: Rule::Lost, key: Some(Key { sender, route, number }), detail });
                    }
                }
            }
        }
        (missing, excuses.values().sum())
    }

    /// A receiver has at most two messages that it has not recorded: one in hand, and one in an outstanding receive.
    fn died_taking(&self, fate: &Fate, route: Route, copy: u8, excuses: &mut BTreeMap<(u16, Route), usize>) -> bool {
        let ended = fate.ended.map_or(self.position, |(position, _)| position);
        self.receivers.iter().any(|(&process, life)| {
            let was_there = life.started < ended && life.killed > Some(fate.called);
            let went_on = life.last_takes.get(&route).is_some_and(|[before_last, _]| *before_last > ended);
            let used = excuses.get(&(process, route)).copied().unwrap_or(0);
            let explains = route.copy_for(life.slot) == Some(copy) && was_there && !went_on && used < 2;
            if explains {
                excuses.insert((process, route), used + 1);
            }
            explains
        })
    }
}

impl CopyFate {
    fn has_arrived(&self) -> bool {
        self.takes > 0 || self.is_dead
    }
}

impl Settlement {
    /// After any other, a stored message has to come again or become a dead letter.
    fn concludes(self) -> bool {
        matches!(self, Self::Ack | Self::Fault)
    }
}
