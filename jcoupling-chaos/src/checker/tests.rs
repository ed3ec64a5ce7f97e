//! Each rule, on the shortest history that breaks it and on the nearest ones that do not.

use super::*;
use crate::history::{FaultKind, Reader, Recorder, Target};

const SENDER: u16 = 4;
const RECEIVER: u16 = 1;
const SLOT: Target = Target { role: Role::Receiver, slot: 0 };
const CLEAN: [Rule; 0] = [];

struct Story {
    checker: Checker,
    route: Route,
    millis: u64,
}

fn on(shape: Shape) -> Story {
    let route = Route::all().find(|route| route.shape() == shape).unwrap();
    Story { checker: Checker::new(false), route, millis: 0 }.by(RECEIVER, |_| Event::Started { target: SLOT })
}

fn on_rabbitmq() -> Story {
    Story { checker: Checker::new(true), ..on(Shape::Address) }
}

impl Story {
    fn about(mut self, process: u16, number: u32, event: impl FnOnce(Key) -> Event) -> Self {
        let event = event(Key { sender: SENDER, route: self.route, number });
        self.checker.observe(Record { millis: self.millis, process, event });
        self
    }

    /// An event about the first message, if about any.
    fn by(self, process: u16, event: impl FnOnce(Key) -> Event) -> Self {
        self.about(process, 0, event)
    }

    fn call(self, time: Time) -> Self {
        let number = self.checker.tally.messages as u32;
        self.about(SENDER, number, |key| Event::called(key, Thread::Blocking, time))
    }

    /// Ends the latest call.
    fn told(self, claim: Claim) -> Self {
        let (number, error) = (self.checker.tally.messages as u32 - 1, (claim < Claim::Sent).then(String::new));
        self.about(SENDER, number, |key| Event::Ended { key, claim, error })
    }

    fn stored(self) -> Self {
        self.call(Time::Decoupled).told(Claim::Sent)
    }

    fn take(self, number: u32) -> Self {
        self.about(RECEIVER, number, |key| Event::Took { key, copy: 0, is_marked: false })
    }

    fn take_marked(self, number: u32) -> Self {
        self.about(RECEIVER, number, |key| Event::Took { key, copy: 0, is_marked: true })
    }

    fn settle(self, how: Settlement) -> Self {
        self.by(RECEIVER, |key| Event::Settling { key, copy: 0, how })
    }

    fn dead(self, copy: u8) -> Self {
        self.by(RECEIVER, |key| Event::Dead { key, copy, reason: "rejected".into() })
    }

    fn kill(self) -> Self {
        self.by(0, |_| Event::Killed { process: RECEIVER })
    }

    fn broken(self) -> Vec<Rule> {
        self.checker.certain().iter().chain(&self.checker.outstanding().0).map(|violation| violation.rule).collect()
    }
}

#[test]
fn a_stored_message_must_be_concluded_or_become_a_dead_letter() {
    let taken = || on(Shape::Address).stored().take(0);
    assert_eq!(on(Shape::Address).stored().broken(), [Rule::Lost]);
    assert_eq!(taken().kill().broken(), [Rule::Lost]);
    for how in [Settlement::Drop, Settlement::Retry, Settlement::Reject] {
        assert_eq!(taken().settle(how).broken(), [Rule::Lost]);
        assert_eq!(taken().settle(how).dead(0).broken(), CLEAN);
    }
    for how in [Settlement::Ack, Settlement::Fault] {
        assert_eq!(taken().settle(how).broken(), CLEAN);
        assert_eq!(taken().settle(how).by(RECEIVER, |key| Event::Refused { key, copy: 0, how }).broken(), [Rule::Lost]);
    }
}

#[test]
fn an_unknown_outcome_allows_either_end() {
    for time in [Time::Coupled, Time::Decoupled] {
        assert_eq!(on(Shape::Address).call(time).told(Claim::Unknown).broken(), CLEAN);
        assert_eq!(on(Shape::Address).call(time).told(Claim::Unknown).take(0).broken(), CLEAN);
    }
}

#[test]
fn each_subscription_must_get_a_stored_message() {
    let half_done = || on(Shape::Topic).stored().take(0).settle(Settlement::Ack);
    assert_eq!(half_done().broken(), [Rule::Lost]);
    assert_eq!(half_done().dead(1).broken(), CLEAN);
}

#[test]
fn a_confirmed_coupled_message_was_taken_unless_its_receiver_was_killed_just_then() {
    let confirm = |story: Story| story.call(Time::Coupled).told(Claim::Sent);
    assert_eq!(confirm(on(Shape::Address)).broken(), [Rule::Lost]);
    assert_eq!(confirm(on(Shape::Address)).take(0).broken(), CLEAN);
    assert_eq!(confirm(on(Shape::Address)).kill().broken(), CLEAN);
    assert_eq!(confirm(on(Shape::Address).kill()).broken(), [Rule::Lost]);
    let three = || confirm(confirm(confirm(on(Shape::Address))));
    assert_eq!(three().kill().broken(), [Rule::Lost]);
    assert_eq!(three().take(1).take(2).kill().broken(), [Rule::Lost]);
}

#[test]
fn what_was_not_delivered_never_arrives() {
    let called = || on(Shape::Address).call(Time::Coupled);
    assert_eq!(called().told(Claim::NotDelivered).broken(), CLEAN);
    assert_eq!(called().told(Claim::NotDelivered).take(0).broken(), [Rule::FalseNotDelivered]);
    assert_eq!(called().take(0).told(Claim::NotDelivered).broken(), [Rule::FalseNotDelivered]);
    assert_eq!(called().told(Claim::NotDelivered).dead(0).broken(), [Rule::FalseNotDelivered]);
}

#[test]
fn a_topic_reports_on_each_copy() {
    let missed = |copy| {
        let called = on(Shape::Topic).call(Time::Coupled).take(0);
        called.by(SENDER, |key| Event::CopyEnded { key, copy, claim: Claim::NotDelivered }).told(Claim::Received)
    };
    assert_eq!(missed(1).broken(), CLEAN);
    assert_eq!(missed(0).broken(), [Rule::FalseNotDelivered]);
}

#[test]
fn processed_comes_after_the_acknowledgement() {
    let taken = || on(Shape::Address).call(Time::Decoupled).take(0);
    assert_eq!(taken().settle(Settlement::Ack).told(Claim::Processed).broken(), CLEAN);
    assert_eq!(taken().told(Claim::Processed).settle(Settlement::Ack).broken(), [Rule::FalseStage]);
}

#[test]
fn a_coupled_message_is_taken_once_marked_or_not() {
    let taken = || on(Shape::SharedChannel).call(Time::Coupled).take(0);
    assert_eq!(taken().take(0).broken(), [Rule::CoupledTwice]);
    assert_eq!(taken().take_marked(0).broken(), [Rule::CoupledTwice]);
}

#[test]
fn only_one_delivery_is_unmarked() {
    let called = || on(Shape::SharedChannel).call(Time::Decoupled);
    assert_eq!(called().take(0).take(0).broken(), [Rule::Unmarked]);
    assert_eq!(called().take(0).take_marked(0).broken(), CLEAN);
    assert_eq!(called().take_marked(0).take(0).broken(), CLEAN);
}

#[test]
fn only_redeliveries_and_competing_receivers_are_out_of_order() {
    let overtaken = |shape| on(shape).call(Time::Coupled).call(Time::Decoupled).take(1);
    for shape in [Shape::Address, Shape::SoleChannel, Shape::Topic] {
        assert_eq!(overtaken(shape).take(0).broken(), [Rule::Order]);
    }
    assert_eq!(overtaken(Shape::SharedChannel).take(0).broken(), CLEAN);
    assert_eq!(on(Shape::Address).call(Time::Decoupled).call(Time::Decoupled).take(1).take_marked(0).broken(), CLEAN);
}

#[test]
fn on_rabbitmq_an_offer_may_be_late_but_only_with_a_cause() {
    let overtaken = |story: Story, time| story.call(time).call(Time::Decoupled).take(1);
    let broke = |story: Story| story.by(SENDER, |_| Event::LinkChanged { is_up: false });
    assert_eq!(overtaken(on_rabbitmq(), Time::Coupled).take(0).broken(), [Rule::Order]);
    assert_eq!(overtaken(broke(on_rabbitmq()), Time::Coupled).take(0).broken(), [Rule::Order]);
    assert_eq!(broke(overtaken(on_rabbitmq(), Time::Coupled)).take(0).broken(), CLEAN);
    assert_eq!(Story { millis: LAPSE_MILLIS, ..overtaken(on_rabbitmq(), Time::Coupled) }.take(0).broken(), CLEAN);
    assert_eq!(broke(overtaken(on_rabbitmq(), Time::Decoupled)).take(0).broken(), [Rule::Order]);
    assert_eq!(broke(overtaken(on(Shape::Address), Time::Coupled)).take(0).broken(), [Rule::Order]);
}

#[test]
fn only_what_was_sent_arrives() {
    assert!(on(Shape::Address).take(0).broken().contains(&Rule::Garbled));
    assert_eq!(on(Shape::Address).by(RECEIVER, |key| Event::Garbled { route: key.route }).broken(), [Rule::Garbled]);
    let key = Key { sender: SENDER, route: on(Shape::Topic).route, number: 63 };
    let mut body = key.body();
    assert_eq!(Key::of(&body.clone().into()), Some(key));
    body[100_000] ^= 1;
    assert_eq!(Key::of(&body.into()), None);
}

#[test]
fn calls_end_and_receivers_do_not() {
    let failed = |shape, error: &str| {
        on(shape).by(RECEIVER, |key| Event::ReceiverFailed { route: key.route, error: error.into() }).broken()
    };
    assert_eq!(on(Shape::Address).by(SENDER, |key| Event::Overdue { route: key.route }).broken(), [Rule::Hang]);
    assert_eq!(failed(Shape::Address, "in-use"), CLEAN);
    assert_eq!(failed(Shape::Address, "disconnected"), [Rule::Hang]);
    assert_eq!(failed(Shape::SoleChannel, "in-use"), [Rule::Hang]);
}

#[test]
fn what_was_never_exercised_is_named() {
    let (kind, target) = (FaultKind::Freeze, SLOT);
    let story = on(Shape::Address).stored().call(Time::Coupled).told(Claim::NotDelivered);
    let story = story.by(0, |_| Event::FaultBegan { kind, target }).by(0, |_| Event::FaultEnded { kind, target });
    let (traffic, faults) = (story.checker.tally.missing_traffic(), story.checker.tally.missing_faults());
    assert_eq!(traffic.iter().filter(|name| name.starts_with('C')).count(), 23);
    assert!(traffic.contains(&"C1".into()) && !traffic.contains(&"C5".into()));
    assert_eq!(faults.len(), 8);
    assert!(!faults.contains(&"a freeze of a receiver".into()));
}

#[test]
fn the_largest_record_fits_and_is_read_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let key = Key { sender: u16::MAX, route: on(Shape::Topic).route, number: u32::MAX };
    let event = Event::Ended { key, claim: Claim::NotDelivered, error: Some("permission-denied".into()) };
    let (mut reader, mut read) = (Reader::open(file.path()).unwrap(), Vec::new());
    Recorder::open(file.path(), u16::MAX).unwrap().record(event);
    for _ in 0..2 {
        reader.catch_up(|record| read.push((record.process, record.event.key()))).unwrap();
    }
    assert_eq!(read, [(u16::MAX, Some(key))]);
}
