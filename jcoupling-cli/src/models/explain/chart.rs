//! A recorded run as a sequence chart.

use std::collections::{BTreeSet, HashMap};

use jcoupling::{Pattern, Thread};
use jcoupling_model::coupling::{Event, Outcome, Settlement, Stage};

const SENDER: usize = 0;
const DESTINATION: usize = 1;

pub struct Chart {
    pub lanes: Vec<String>,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub mark: Mark,
    pub label: String,
    /// The lanes whose thread a call holds after this row.
    pub held: BTreeSet<usize>,
}

#[derive(Clone, Copy)]
pub enum Mark {
    /// From a lane to the destination.
    Call(usize),
    /// From the destination to a lane.
    Result(usize),
    Note(usize),
}

impl Mark {
    /// The lane that it starts at, and the one that it ends at.
    pub fn ends(self) -> (usize, usize) {
        match self {
            Self::Call(lane) => (lane, DESTINATION),
            Self::Result(lane) => (DESTINATION, lane),
            Self::Note(lane) => (lane, lane),
        }
    }
}

impl Chart {
    pub fn new(pattern: Pattern, events: &[Event]) -> Self {
        let mut stages = HashMap::new();
        let (mut rows, mut held) = (Vec::<Row>::new(), BTreeSet::new());
        for &event in events {
            // A started call returns too soon for a bar.
            match event {
                Event::SendCalled(..) if pattern.send() == Thread::Blocking => held.insert(SENDER),
                Event::ReceiveCalled(r) if pattern.receive() == Thread::Blocking => held.insert(lane(r)),
                Event::SendReturned(_) => held.remove(&SENDER),
                Event::ReceiveReturned(r) | Event::ReceiveCancelled(r) => held.remove(&lane(r)),
                _ => false,
            };
            rows.extend(describe(event, &mut stages).map(|(mark, label)| Row { mark, label, held: held.clone() }));
        }
        let last = rows.iter().map(|row| row.mark.ends().0.max(row.mark.ends().1)).max().unwrap_or(DESTINATION);
        let receivers = (1..last).map(|number| format!("receiver {number}"));
        Self { lanes: ["sender".to_owned(), pattern.space().to_string()].into_iter().chain(receivers).collect(), rows }
    }
}

fn lane(receiver: u16) -> usize {
    DESTINATION + usize::from(receiver)
}

/// How to draw an event. A return from a call has no row: it ends a bar.
fn describe(event: Event, stages: &mut HashMap<u16, Stage>) -> Option<(Mark, String)> {
    Some(match event {
        Event::Attached(r) => (Mark::Call(lane(r)), "attach".into()),
        Event::Refused(r) => (Mark::Result(lane(r)), "refused".into()),
        Event::Closing(r) => (Mark::Call(lane(r)), "close".into()),
        Event::SendCalled(m, until) => {
            stages.insert(m, until);
            let follows = if until == Stage::Sent { String::new() } else { format!(" until {}", word(until)) };
            (Mark::Call(SENDER), format!("send m{m}{follows}"))
        }
        Event::SendEnded(m, outcome) => {
            let outcome = match outcome {
                Outcome::Done => word(*stages.get(&m)?),
                Outcome::Response => "response",
                Outcome::Fault => "fault",
                Outcome::NotDelivered => "not delivered",
                _ => "fell short",
            };
            (Mark::Result(SENDER), format!("m{m}: {outcome}"))
        }
        Event::SendStillBlocked(_) => (Mark::Note(SENDER), "still blocked".into()),
        Event::SendStillPending(m) => (Mark::Note(SENDER), format!("m{m} still pending")),
        Event::SenderClosed => (Mark::Note(SENDER), "closes and is gone".into()),
        Event::ReceiveCalled(r) => (Mark::Call(lane(r)), "receive".into()),
        Event::Received(r, m) => (Mark::Result(lane(r)), format!("m{m}")),
        Event::ReceiveStillBlocked(r) => (Mark::Note(lane(r)), "still blocked".into()),
        Event::NothingArrived(r) => (Mark::Note(lane(r)), "nothing arrives".into()),
        Event::ReceiveCancelled(r) => (Mark::Note(lane(r)), "stops receiving".into()),
        Event::Settling(r, m, how) => {
            let verb = match how {
                Settlement::Ack => "ack",
                Settlement::Respond => "respond to",
                Settlement::Fault => "fault",
                _ => "drop",
            };
            (Mark::Call(lane(r)), format!("{verb} m{m}"))
        }
        _ => return None,
    })
}

fn word(stage: Stage) -> &'static str {
    match stage {
        Stage::Received => "received",
        Stage::Processed => "processed",
        Stage::Response => "response",
        _ => "sent",
    }
}
