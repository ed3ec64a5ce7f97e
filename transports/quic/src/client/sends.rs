//! A client's unfinished sends: queued by destination, within the hub's window, and repeated after a break.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use jcoupling_core::transport::internal::SeqMap;
use jcoupling_core::transport::{Failure, Follower, Interest, Outgoing, Report, SendId, Step, Wakeups};
use jcoupling_core::{Destination, Error, ErrorKind, Space, Stage, Time};

use super::state::{Wire, send_lane};
use crate::course::{Course, may_need_salvage};
use crate::wire::{Frame, Lane};

/// Sends wait their turn here rather than in the outbox, so that acks and cancels do not queue behind them.
const MAX_BACKLOG: usize = 128 << 10;
/// One destination gets this part of the window, so that a stalled one leaves room for the others.
const SHARE: u64 = 4;
const SENDS_PER_TURN: usize = 64;

/// A sending link, and its name for a send.
pub(super) type Owner = (u64, SendId);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Queued,
    /// On the wire or at the hub, and counted in the window.
    Window,
    /// Sent, and followed further.
    Out,
}

struct Entry {
    /// `None` once nobody listens, and for a reply or dead letter of the client's own.
    owner: Option<Owner>,
    outgoing: Outgoing,
    /// From when a decoupled send first leaves until it can no longer be repeated.
    sequence: Option<u64>,
    course: Course,
    place: Place,
    /// It was on the wire before a break, so a hub may have stored it.
    is_repeat: bool,
    is_cancelled: bool,
    /// Kept back while the send may still be repeated, and routed differently.
    routed: Option<Box<Report>>,
}

#[derive(Default)]
struct Load {
    count: u64,
    bytes: u64,
}

#[derive(Default)]
struct Route {
    load: Load,
    queue: VecDeque<u64>,
    /// Whether it is in `Sends::turns`.
    has_turn: bool,
}

/// Numbers for deduplication. Issuing them late, and to decoupled sends only, leaves the hub few gaps to remember.
#[derive(Default)]
struct Sequences {
    next: u64,
    unconfirmed: SeqMap<()>,
}

impl Sequences {
    #[inline]
    fn issue(&mut self) -> u64 {
        self.unconfirmed.push_with(self.next, || ());
        self.next += 1;
        self.next - 1
    }

    #[inline]
    fn retire(&mut self, sequence: Option<u64>) {
        sequence.map(|sequence| self.unconfirmed.remove(sequence));
    }

    /// None below this will be repeated.
    #[inline]
    fn floor(&self) -> u64 {
        self.unconfirmed.at(0).map_or(self.next, |(first, ())| first)
    }
}

#[derive(Default)]
pub(super) struct Sends {
    pub followers: HashMap<u64, Arc<dyn Follower>>,
    /// By number on the wire.
    entries: SeqMap<Entry>,
    /// Only cancelling needs this, and so brings it up to date: it has the sends below `indexed`.
    numbers: HashMap<Owner, u64>,
    indexed: u64,
    next: u64,
    sequences: Sequences,
    routes: HashMap<Destination, Route>,
    /// The destinations that have a queue.
    turns: VecDeque<Destination>,
    load: Load,
    /// Kept for its capacity.
    stored: Vec<SendId>,
}

impl Sends {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Whether a send numbered below `before` has yet to leave for this destination.
    pub fn has_queued(&self, destination: &Destination, before: u64) -> bool {
        self.routes.get(destination).and_then(|route| route.queue.front()).is_some_and(|first| *first < before)
    }

    #[inline]
    pub fn start(&mut self, owner: Option<Owner>, outgoing: Outgoing, wire: Option<&mut Wire>) {
        let number = self.next;
        self.next += 1;
        let route = match self.routes.get_mut(&outgoing.destination) {
            Some(route) => route,
            None => self.routes.entry(outgoing.destination.clone()).or_default(),
        };
        let (mut sequence, mut place) = (None, Place::Window);
        match wire {
            Some(wire)
                if route.queue.is_empty()
                    && has_room(&self.load, wire)
                    && has_share(route, wire)
                    && wire.check(&outgoing).is_ok() =>
            {
                transmit(
                    number,
                    &outgoing,
                    &mut sequence,
                    &mut self.sequences,
                    [&mut self.load, &mut route.load],
                    wire,
                );
            }
            wire => {
                place = Place::Queued;
                route.enqueue(number, &outgoing.destination, &mut self.turns);
                wire.into_iter().for_each(|wire| wire.outbox.nudge());
            }
        }
        let (course, is_repeat, is_cancelled, routed) = (Course::new(outgoing.until), false, false, None);
        self.entries.push_with(number, || Entry {
            owner,
            outgoing,
            sequence,
            course,
            place,
            is_repeat,
            is_cancelled,
            routed,
        });
    }

    /// Moves queued sends to the wire, a few from each destination in turn.
    pub fn pump(&mut self, wire: &mut Wire, wakeups: &mut Wakeups) {
        let (mut stalled, mut refused) = (0, Vec::new());
        while stalled < self.turns.len()
            && has_room(&self.load, wire)
            && let Some(destination) = self.turns.pop_front()
        {
            let Some(route) = self.routes.get_mut(&destination) else { continue };
            stalled += 1;
            for _ in 0..SENDS_PER_TURN {
                let Some(number) =
                    (has_room(&self.load, wire) && has_share(route, wire)).then(|| route.queue.pop_front())
                else {
                    break;
                };
                stalled = 0;
                let Some((number, entry)) = number.and_then(|n| Some((n, self.entries.get_mut(n)?))) else { break };
                match wire.check(&entry.outgoing) {
                    Ok(()) => {
                        entry.place = Place::Window;
                        let loads = [&mut self.load, &mut route.load];
                        transmit(number, &entry.outgoing, &mut entry.sequence, &mut self.sequences, loads, wire);
                    }
                    Err(error) => refused.push((number, error)),
                }
            }
            route.has_turn = !route.queue.is_empty();
            if route.has_turn {
                self.turns.push_back(destination);
            } else if route.load.count == 0 {
                self.routes.remove(&destination);
            }
        }
        for (number, error) in refused {
            self.report(number, Report::Failed(Failure::NotDelivered(error)), None, wakeups);
        }
    }

    /// Passes on that these sends are stored: together, where that is all that their link wants to hear.
    pub fn report_stored(&mut self, numbers: Range<u64>, mut wire: Option<&mut Wire>, wakeups: &mut Wakeups) {
        let mut gathered_for = 0;
        for number in numbers {
            let owner = self.entries.get(number).filter(|entry| entry.ends_when_stored()).and_then(|entry| entry.owner);
            if owner.is_none_or(|(link, _)| link != gathered_for) {
                self.tell_stored(gathered_for, wakeups);
            }
            match owner {
                Some((link, id)) => {
                    gathered_for = link;
                    self.stored.push(id);
                    self.forget(number);
                }
                None => self.report(number, Report::Stored, wire.as_deref_mut(), wakeups),
            }
        }
        self.tell_stored(gathered_for, wakeups);
    }

    fn tell_stored(&mut self, link: u64, wakeups: &mut Wakeups) {
        if let Some(follower) = self.followers.get(&link).filter(|_| !self.stored.is_empty()) {
            follower.report_stored(&self.stored, wakeups);
        }
        self.stored.clear();
    }

    /// Passes a report on, and forgets the send if that was the last.
    #[inline]
    pub fn report(&mut self, number: u64, mut report: Report, mut wire: Option<&mut Wire>, wakeups: &mut Wakeups) {
        let Some(entry) = self.entries.get_mut(number) else { return };
        if entry.is_repeat
            && let Report::Failed(failure) | Report::Copy(_, Step::Failed(failure)) = &mut report
            && let Failure::NotDelivered(error) = failure
        {
            let cause = format!("{}; the link had broken while it was on its way", error.cause());
            *failure = Failure::Lost(Error::new(error.kind(), cause));
        }
        entry.course.apply(&report);
        if matches!(report, Report::Routed(_)) && entry.outgoing.time == Time::Decoupled {
            entry.routed = Some(Box::new(report));
            return;
        }
        let step = match &report {
            Report::Copy(copy, step) if may_need_salvage(&entry.outgoing.message, step) => Some((*copy, step.clone())),
            _ => None,
        };
        let listener = entry.owner.and_then(|(link, id)| Some((self.followers.get(&link)?, id)));
        let interest = match listener {
            Some((follower, id)) => {
                entry.routed.take().map(|routed| follower.report(id, *routed, wakeups));
                follower.report(id, report, wakeups)
            }
            None => {
                if let Report::Failed(Failure::NotDelivered(error)) = &report
                    && !entry.is_cancelled
                {
                    tracing::warn!(%error, "an answer that nobody waited for could not be passed on");
                }
                Interest::Unheard
            }
        };
        let Outgoing { destination, message, time, .. } = &entry.outgoing;
        let salvage = step
            .filter(|_| interest == Interest::Unheard)
            .and_then(|(copy, step)| entry.course.salvage(destination, message, *time, copy, &step));
        if entry.course.is_over() {
            self.forget(number);
        } else {
            if interest != Interest::More
                && let Some(owner) = entry.owner.take()
            {
                self.numbers.remove(&owner);
                wire.iter_mut().for_each(|wire| entry.ask_to_cancel(number, wire));
            }
            if entry.course.is_out() {
                self.sequences.retire(entry.sequence.take());
                entry.leave(number, &mut self.load, &mut self.routes);
            }
        }
        if let Some(outgoing) = salvage {
            self.start(None, outgoing, wire);
        }
    }

    #[inline]
    pub fn forget(&mut self, number: u64) {
        let Some(index) = self.entries.index_of(number) else { return };
        let Some(entry) = self.entries.at_mut(index) else { return };
        entry.owner.filter(|_| number < self.indexed).map(|owner| self.numbers.remove(&owner));
        self.sequences.retire(entry.sequence);
        entry.leave(number, &mut self.load, &mut self.routes);
        self.entries.drop_at(index);
    }

    fn index(&mut self) {
        let unindexed = self.entries.iter_from(std::mem::replace(&mut self.indexed, self.next));
        self.numbers.extend(unindexed.filter_map(|(_, number, entry)| Some((entry.owner?, number))));
    }

    fn all_numbers(&self) -> Vec<u64> {
        self.entries.iter_from(0).map(|(_, number, _)| number).collect()
    }

    pub fn cancel(&mut self, owner: Owner, wire: Option<&mut Wire>, wakeups: &mut Wakeups) {
        self.index();
        let Some(&number) = self.numbers.get(&owner) else { return };
        let Some(entry) = self.entries.get_mut(number).filter(|entry| !entry.is_cancelled) else { return };
        let waiting_for = match wire {
            None => "the hub cannot be reached",
            Some(_) if entry.place == Place::Queued => "it was waiting behind earlier sends",
            Some(wire) => {
                if entry.place == Place::Out || !wire.outbox.withdraw(number) {
                    return entry.ask_to_cancel(number, wire);
                }
                "it had not reached the hub"
            }
        };
        entry.is_cancelled = true;
        let failure = Failure::NotDelivered(Error::new(ErrorKind::Cancelled, waiting_for));
        self.report(number, Report::Failed(failure), None, wakeups);
    }

    /// Cancels the sends of one link or of all, latest first so that none gets through in another's place.
    pub fn cancel_all(&mut self, link: Option<u64>, mut wire: Option<&mut Wire>, wakeups: &mut Wakeups) {
        self.index();
        let concerned = self.numbers.iter().filter(|((owner, _), _)| link.is_none_or(|link| link == *owner));
        let mut owners: Vec<_> = concerned.map(|(owner, number)| (*number, *owner)).collect();
        owners.sort_unstable_by(|a, b| b.cmp(a));
        owners.into_iter().for_each(|(_, owner)| self.cancel(owner, wire.as_deref_mut(), wakeups));
    }

    /// The link broke. What can be repeated goes back to its queue, and the rest of what had left is lost.
    pub fn interrupt(&mut self, why: &Error, mut wire: Wire, wakeups: &mut Wakeups) {
        for number in self.all_numbers().into_iter().rev() {
            let Some(entry) = self.entries.get_mut(number).filter(|entry| entry.place != Place::Queued) else {
                continue;
            };
            let had_left = entry.place == Place::Out || !wire.outbox.withdraw(number);
            if had_left && (entry.is_cancelled || entry.sequence.is_none() || entry.course.has_begun()) {
                entry.is_cancelled = true;
                self.report(number, Report::Failed(Failure::Lost(why.clone())), None, wakeups);
                continue;
            }
            entry.leave(number, &mut self.load, &mut self.routes);
            (entry.place, entry.routed, entry.course) = (Place::Queued, None, Course::new(entry.outgoing.until));
            entry.is_repeat |= had_left;
            let destination = &entry.outgoing.destination;
            self.routes.entry(destination.clone()).or_default().enqueue(number, destination, &mut self.turns);
        }
    }

    /// No hub will be reached again. Follows `interrupt`, so every send is in a queue.
    pub fn fail_all(&mut self, why: &Error, wakeups: &mut Wakeups) {
        for number in self.all_numbers() {
            self.report(number, Report::Failed(Failure::NotDelivered(why.clone())), None, wakeups);
        }
    }
}

#[inline]
fn has_room(load: &Load, wire: &Wire) -> bool {
    load.count < wire.terms.window && load.bytes < wire.terms.window_bytes && wire.outbox.backlog() < MAX_BACKLOG
}

#[inline]
fn has_share(route: &Route, wire: &Wire) -> bool {
    route.load.count < wire.terms.window.div_ceil(SHARE) && route.load.bytes < wire.terms.window_bytes.div_ceil(SHARE)
}

impl Route {
    #[inline]
    fn enqueue(&mut self, number: u64, destination: &Destination, turns: &mut VecDeque<Destination>) {
        match self.queue.back() {
            Some(last) if *last > number => self.queue.insert(self.queue.partition_point(|n| *n < number), number),
            _ => self.queue.push_back(number),
        }
        if !std::mem::replace(&mut self.has_turn, true) {
            turns.push_back(destination.clone());
        }
    }
}

/// Writes a send and counts it in the window. A decoupled one gets a `sequence`, unless it has one.
#[inline]
fn transmit(
    number: u64,
    outgoing: &Outgoing,
    sequence: &mut Option<u64>,
    sequences: &mut Sequences,
    loads: [&mut Load; 2],
    wire: &mut Wire,
) {
    for load in loads {
        (load.count, load.bytes) = (load.count + 1, load.bytes + outgoing.message.size() as u64);
    }
    if outgoing.time == Time::Decoupled && sequence.is_none() {
        *sequence = Some(sequences.issue());
    }
    wire.outbox.send(send_lane(&outgoing.destination), number, (*sequence, sequences.floor()), outgoing);
}

impl Entry {
    #[inline]
    fn ends_when_stored(&self) -> bool {
        self.outgoing.until == Stage::Sent && self.outgoing.destination.space() != Space::Topic
    }

    fn ask_to_cancel(&mut self, send: u64, wire: &mut Wire) {
        if !std::mem::replace(&mut self.is_cancelled, true) {
            wire.outbox.say(Lane::None, Frame::Cancel { send });
        }
    }

    /// Gives up its place in the queue or the window.
    #[inline]
    fn leave(&mut self, number: u64, total: &mut Load, routes: &mut HashMap<Destination, Route>) {
        let place = std::mem::replace(&mut self.place, Place::Out);
        let Some(route) = routes.get_mut(&self.outgoing.destination).filter(|_| place != Place::Out) else { return };
        if place == Place::Window {
            for load in [total, &mut route.load] {
                (load.count, load.bytes) = (load.count - 1, load.bytes - self.outgoing.message.size() as u64);
            }
        } else if let Ok(position) = route.queue.binary_search(&number) {
            route.queue.remove(position);
        }
        if route.load.count == 0 && !route.has_turn {
            routes.remove(&self.outgoing.destination);
        }
    }
}
