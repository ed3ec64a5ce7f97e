//! From the conformance suite's traces to the model's events. Neither crate knows the other.

use jcoupling::Pattern;
use jcoupling_conformance::trace::{self, Ending, Entry, Settling};
use jcoupling_model::coupling::{Coupling, Event, Outcome, Settlement, Stage};

pub fn coupling(pattern: Pattern) -> Coupling {
    Coupling::numbered(pattern.number()).expect("both number the same 24 patterns")
}

/// `None` if the trace has an event that the model has no word for: leaving it out could hide a fault.
pub fn events(trace: &[Entry]) -> Option<Vec<Event>> {
    trace.iter().map(|entry| event(entry.event)).collect()
}

fn event(event: trace::Event) -> Option<Event> {
    use trace::Event as Seen;
    Some(match event {
        Seen::Attached(r) => Event::Attached(r),
        Seen::Refused(r) => Event::Refused(r),
        Seen::Closing(r) => Event::Closing(r),
        Seen::SendCalled(m, jcoupling::Stage::Sent) => Event::SendCalled(m, Stage::Sent),
        Seen::SendCalled(m, jcoupling::Stage::Received) => Event::SendCalled(m, Stage::Received),
        Seen::SendCalled(m, jcoupling::Stage::Processed) => Event::SendCalled(m, Stage::Processed),
        Seen::SendReturned(m) => Event::SendReturned(m),
        Seen::SendEnded(m, Ending::Done) => Event::SendEnded(m, Outcome::Done),
        Seen::SendEnded(m, Ending::Fault) => Event::SendEnded(m, Outcome::Fault),
        Seen::SendEnded(m, Ending::NotDelivered) => Event::SendEnded(m, Outcome::NotDelivered),
        Seen::SendEnded(m, Ending::Short) => Event::SendEnded(m, Outcome::Short),
        Seen::SenderClosed => Event::SenderClosed,
        Seen::ReceiveCalled(r) => Event::ReceiveCalled(r),
        Seen::ReceiveReturned(r) => Event::ReceiveReturned(r),
        Seen::Received(r, m) => Event::Received(r, m),
        Seen::ReceiveCancelled(r) => Event::ReceiveCancelled(r),
        Seen::Settling(r, m, Settling::Ack) => Event::Settling(r, m, Settlement::Ack),
        Seen::Settling(r, m, Settling::Drop) => Event::Settling(r, m, Settlement::Drop),
        Seen::SendStillBlocked(m) => Event::SendStillBlocked(m),
        Seen::SendStillPending(m) => Event::SendStillPending(m),
        Seen::ReceiveStillBlocked(r) => Event::ReceiveStillBlocked(r),
        Seen::NothingArrived(r) => Event::NothingArrived(r),
        _ => return None,
    })
}
