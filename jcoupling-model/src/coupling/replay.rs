//! Replays a recorded run on a net.
//!
//! A log shows calls and their results, not what the middleware did in between. So the replay keeps
//! every marking that the net could be in, lets the middleware's transitions fire freely, and narrows
//! the set with each event. The run is rejected when none is left.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::vocabulary::{M, OUTCOME, R, UNTIL, word};
use super::{Coupling, Setup, Stage};
use crate::net::{Firing, Occurrence};
use crate::space::{Count, Rules};
use crate::{Error, Limits, Token, Var};

/// Something seen in a run with one sender and one destination.
///
/// Messages are numbered from 1 in the order of their sends, and receivers from 1. Log a call, a
/// settling and a closing before the act, and all else after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// This receiver was opened.
    Attached(u16),
    /// This receiver was refused, because the address has an owner.
    Refused(u16),
    /// This receiver is closing.
    Closing(u16),
    /// The sender calls for this message to be sent, and followed this far.
    SendCalled(u16, Stage),
    /// The call for this message gave the sender its thread back.
    SendReturned(u16),
    /// The sender learnt how the send of this message ended.
    SendEnded(u16, Outcome),
    /// The sender has gone.
    SenderClosed,
    /// This receiver calls for a message.
    ReceiveCalled(u16),
    /// The call gave this receiver its thread back.
    ReceiveReturned(u16),
    /// This receiver's application has this message.
    Received(u16, u16),
    /// This receiver's receive was dropped, or timed out.
    ReceiveCancelled(u16),
    /// This receiver settles this message.
    Settling(u16, u16, Settlement),
    /// Things came to rest, and the call for this message had not returned.
    SendStillBlocked(u16),
    /// Things came to rest, and the send of this message had not ended.
    SendStillPending(u16),
    /// Things came to rest, and this receiver's call had not returned.
    ReceiveStillBlocked(u16),
    /// Things came to rest, and this receiver had no message.
    NothingArrived(u16),
}

/// How a send ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It got as far as the sender followed it.
    Done,
    /// It was answered.
    Response,
    /// The receiver reported a fault.
    Fault,
    /// It was not delivered, and never will be.
    NotDelivered,
    /// It fell short of the stage asked for, or nobody knows.
    Short,
}

/// What a receiver does with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Settlement {
    /// Acknowledges it.
    Ack,
    /// Answers it.
    Respond,
    /// Reports a fault, or rejects it.
    Fault,
    /// Lets it go unsettled, or asks for a retry.
    Drop,
}

/// Whether a net can produce a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Replay {
    /// It can.
    Accepted,
    /// It can produce the events before this index, but not the one at it.
    Rejected(usize),
}

/// What the middleware does as soon as it can. Things are at rest when none of these is enabled.
const EAGER: [&str; 10] = [
    "transport",
    "allocate",
    "hand over",
    "redeliver",
    "fail dropped",
    "report sent",
    "report received",
    "report processed",
    "report response",
    "report fault",
];
const OPTIONAL: [&str; 3] = ["give back", "abandon on close", "drop on close"];
const GIVING_UP: [&str; 2] = ["time out", "give up unsent"];

/// The firings that an event stands for.
struct Sight {
    transitions: &'static [&'static str],
    values: Vec<(Var, Token)>,
    /// The event says that, at rest, none of them could happen.
    is_absent: bool,
}

impl Sight {
    fn of(event: Event) -> Self {
        let m = |number: u16| (M, Token::Int(number.into()));
        let r = |number: u16| (R, Token::Int(number.into()));
        let (transitions, values): (&[_], _) = match event {
            Event::Attached(n) => (&["attach"], vec![r(n)]),
            Event::Refused(n) => (&["refuse"], vec![r(n)]),
            Event::Closing(n) => (&["detach"], vec![r(n)]),
            Event::SendCalled(n, until) => (&["call send"], vec![m(n), (UNTIL, word(until).into())]),
            Event::SendReturned(n) | Event::SendStillBlocked(n) => (&["return from send"], vec![m(n)]),
            Event::SendEnded(n, outcome) => {
                let outcome = match outcome {
                    Outcome::Done => "done",
                    Outcome::Response => "response",
                    Outcome::Fault => "fault",
                    Outcome::NotDelivered => "not delivered",
                    Outcome::Short => "short",
                };
                (&["learn outcome"], vec![m(n), (OUTCOME, outcome.into())])
            }
            Event::SendStillPending(n) => (&["learn outcome"], vec![m(n)]),
            Event::SenderClosed => (&["close sender"], vec![]),
            Event::ReceiveCalled(n) => (&["call receive", "call receive again"], vec![r(n)]),
            Event::ReceiveReturned(n) | Event::ReceiveStillBlocked(n) => (&["return from receive"], vec![r(n)]),
            Event::Received(by, n) => (&["collect"], vec![r(by), m(n)]),
            Event::NothingArrived(n) => (&["collect"], vec![r(n)]),
            Event::ReceiveCancelled(n) => (&["cancel receive", "cancel receive late"], vec![r(n)]),
            Event::Settling(by, n, how) => {
                let transition = match how {
                    Settlement::Ack => &["acknowledge"],
                    Settlement::Respond => &["respond"],
                    Settlement::Fault => &["fault"],
                    Settlement::Drop => &["drop"],
                };
                (transition, vec![r(by), m(n)])
            }
        };
        let is_absent = matches!(
            event,
            Event::SendStillBlocked(_)
                | Event::SendStillPending(_)
                | Event::ReceiveStillBlocked(_)
                | Event::NothingArrived(_)
        );
        Self { transitions, values, is_absent }
    }

    fn highest(sights: &[Self], var: Var) -> u16 {
        let values = sights.iter().flat_map(|sight| &sight.values);
        let numbers = values.filter(|v| v.0 == var).filter_map(|v| v.1.int());
        numbers.max().unwrap_or(1) as u16
    }

    fn is(&self, firing: &Firing, occurrence: &Occurrence) -> bool {
        let agrees = |(var, value): &(Var, Token)| occurrence.binding.get(*var) == Some(value);
        self.transitions.contains(&firing.name(occurrence)) && self.values.iter().all(agrees)
    }

    /// Whether the result that this event found missing is there, though its call has yet to return.
    fn is_due(&self, firing: &Firing, state: &[Count]) -> bool {
        let place = match self.transitions {
            ["learn outcome"] => "outcome",
            ["collect"] => "arrived",
            _ => return false,
        };
        let marking = firing.marking(state);
        let mut results = marking.tokens(place);
        results.any(|result| *result.at(0) == self.values[0].1)
    }
}

type States = IndexSet<Vec<Count>, FxBuildHasher>;

pub(super) fn replay(coupling: Coupling, events: &[Event], limits: Limits) -> Result<Replay, Error> {
    let sights: Vec<_> = events.iter().copied().map(Sight::of).collect();
    let setup =
        Setup { messages: Sight::highest(&sights, M), receivers: Sight::highest(&sights, R), ..Setup::default() };
    let firing = Firing::new(&coupling.net(&setup))?;
    let is_silent = |occurrence: &Occurrence| {
        let name = firing.name(occurrence);
        let message = occurrence.binding.get(M).and_then(Token::int);
        let gives_up = GIVING_UP.contains(&name) && message.is_some_and(|m| may_fail(events, m));
        gives_up || EAGER.contains(&name) || OPTIONAL.contains(&name)
    };
    let mut states = States::from_iter([firing.initial().to_vec()]);
    for (index, sight) in sights.iter().enumerate() {
        let (mut after, mut next, mut bytes) = (States::default(), 0, 0);
        while let Some(state) = states.get_index(next).cloned() {
            next += 1;
            bytes += 2 * size_of_val(&*state);
            let admitted = limits.admit(next - 1, bytes + firing.bytes());
            admitted.map_err(|stop| stop.after(states.len()))?;
            let occurrences = firing.occurrences(&state)?;
            let mut seen = occurrences.iter().filter(|o| sight.is(&firing, o));
            if !sight.is_absent {
                after.extend(seen.map(|occurrence| firing.fire(&state, occurrence)));
            } else if seen.next().is_none()
                && !occurrences.iter().any(|o| EAGER.contains(&firing.name(o)))
                && !sight.is_due(&firing, &state)
            {
                after.insert(state.clone());
            }
            let silent = occurrences.iter().filter(|o| is_silent(o));
            states.extend(silent.map(|occurrence| firing.fire(&state, occurrence)));
        }
        if after.is_empty() {
            return Ok(Replay::Rejected(index));
        }
        states = after;
    }
    Ok(Replay::Accepted)
}

/// A send that is logged as failed may have timed out at any moment. One whose end is not logged was
/// not given up, unless its sender went away: a silent time-out must not excuse a lost message.
fn may_fail(events: &[Event], message: i64) -> bool {
    let end = events.iter().find_map(|event| match event {
        Event::SendEnded(m, outcome) if i64::from(*m) == message => Some(outcome),
        _ => None,
    });
    match end {
        Some(outcome) => matches!(outcome, Outcome::NotDelivered | Outcome::Short),
        None => events.contains(&Event::SenderClosed),
    }
}
