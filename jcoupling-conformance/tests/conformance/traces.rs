//! The traces of the patterns.

use jcoupling_conformance::Suite;
use jcoupling_conformance::trace::{Ending, Event};
use jcoupling_core::{Pattern, Space, Thread, Time};

use crate::support::local;

/// Reads the pattern off a trace.
fn pattern_of(events: &[Event]) -> Pattern {
    let has = |wanted: fn(&Event) -> bool| events.iter().any(wanted);
    let thread = |blocked, pending| match (has(blocked), has(pending)) {
        (true, false) => Thread::Blocking,
        (false, true) => Thread::NonBlocking,
        both => panic!("the thread coupling is unclear: {both:?}"),
    };
    let send = thread(|e| matches!(e, Event::SendStillBlocked(_)), |e| matches!(e, Event::SendStillPending(_)));
    let receive = thread(|e| matches!(e, Event::ReceiveStillBlocked(_)), |e| matches!(e, Event::NothingArrived(_)));
    let mut after_close = events.iter().skip_while(|event| **event != Event::SenderClosed);
    let time = if after_close.any(|e| matches!(e, Event::Received(..))) { Time::Decoupled } else { Time::Coupled };
    assert_eq!(has(|e| matches!(e, Event::SendEnded(_, Ending::NotDelivered))), time == Time::Coupled);
    let copies = events.iter().filter(|event| matches!(event, Event::Received(_, 1))).count();
    let space = match (events.contains(&Event::Refused(2)), copies) {
        (true, 1) => Space::Address,
        (false, 1) => Space::Channel,
        (false, 2) => Space::Topic,
        seen => panic!("the space is unclear: {seen:?}"),
    };
    Pattern::new(send, receive, time, space)
}

#[tokio::test]
async fn each_trace_tells_its_pattern_from_all_others() {
    let report = Suite::matrix(&local().await).only(Pattern::ALL.map(|pattern| pattern.to_string())).unwrap().await;
    report.assert_ok();
    for (result, pattern) in report.results().iter().zip(Pattern::ALL) {
        assert!(result.trace.is_sorted_by_key(|entry| entry.at));
        let events: Vec<_> = result.trace.iter().map(|entry| entry.event).collect();
        assert_eq!((result.pattern, pattern_of(&events)), (Some(pattern), pattern));
    }
}
