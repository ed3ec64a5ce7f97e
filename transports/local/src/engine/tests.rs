//! The engine on a virtual clock: random runs that must account for every message, and selectors' cost.

mod random_run;
mod rig;

use std::cell::Cell;

use jcoupling_core::transport::{Settlement, Tag};
use jcoupling_core::{Destination, Message, Selector, Time};

use self::random_run::Run;
use self::rig::Rig;

thread_local!(static SELECTOR_TESTS: Cell<usize> = const { Cell::new(0) });

pub fn count_selector_test() {
    SELECTOR_TESTS.set(SELECTOR_TESTS.get() + 1);
}

#[test]
fn every_message_is_accounted_for_in_memory() {
    for seed in 0..400 {
        Run::new(seed, false).play(400);
    }
}

#[test]
fn every_message_is_accounted_for_on_disk_across_crashes() {
    for seed in 0..400 {
        Run::new(seed, true).play(400);
    }
}

#[test]
fn a_million_unmatched_messages_are_tested_once() {
    const UNMATCHED: usize = 1_000_000;
    let (mut rig, work) = (Rig::new(false), Destination::channel("work").unwrap());
    let receiver = rig.attach(&work, None, Selector::parse("wanted").ok(), 1000).unwrap();
    let wanted = Message::new("").with_header("wanted", true);
    rig.send(&work, wanted.clone(), Time::Decoupled);
    let unwanted = Message::new("");
    (0..UNMATCHED).for_each(|_| drop(rig.engine.try_store(rig.sender, &work, unwanted.clone()).unwrap()));
    let mut first: Tag = rig.engine.try_take(receiver.key).unwrap().tag;
    for _ in 0..100 {
        // One match comes behind the backlog, and one returns in front of it.
        rig.send(&work, wanted.clone(), Time::Decoupled);
        let last = rig.engine.try_take(receiver.key).unwrap().tag;
        rig.engine.settle(receiver.key, last, Settlement::Ack).unwrap();
        let retry = Settlement::Retry { delay: std::time::Duration::ZERO, cause: "again".into() };
        rig.engine.settle(receiver.key, first, retry).unwrap();
        first = rig.engine.try_take(receiver.key).unwrap().tag;
    }
    assert!((UNMATCHED..UNMATCHED + 500).contains(&SELECTOR_TESTS.get()), "{} tests", SELECTOR_TESTS.get());
    assert_eq!(rig.engine.lookup(&work).unwrap().depth, UNMATCHED as u64);
}

#[test]
fn unmatched_messages_on_disk_are_read_once_and_stay_there() {
    let (mut rig, work) = (Rig::new(true), Destination::channel("work").unwrap());
    for n in 0..3000 {
        rig.send(&work, Message::new(n.to_string()).with_header("wanted", n % 30 == 0), Time::Decoupled);
    }
    let receiver = rig.attach(&work, None, Selector::parse("wanted").ok(), 5).unwrap();
    for n in (0..3000).step_by(30) {
        receiver.sink.state.lock().waiting = 1;
        rig.step(|engine| engine.refresh(receiver.key));
        rig.quiesce();
        let incoming = receiver.sink.state.lock().held.pop_front().unwrap();
        assert_eq!(incoming.message.text().unwrap(), n.to_string());
        rig.step(|engine| engine.settle(receiver.key, incoming.tag, Settlement::Ack)).unwrap();
        assert!(rig.engine.queues.iter().all(|(_, queue)| queue.ready.len() <= 3));
    }
    assert!(rig.disk.as_ref().unwrap().records_read < 3100);
}
