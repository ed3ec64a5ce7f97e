//! Runs written out by hand. Recorded ones are replayed in the command line's tests.

use jcoupling_model::coupling::Event::{self, *};
use jcoupling_model::coupling::{Coupling, Outcome, Replay, Settlement, Stage};
use jcoupling_model::{Error, Limits};

fn accepted_by(events: &[Event]) -> Vec<u8> {
    let accepts = |c: &Coupling| c.replay(events, Limits::default()).unwrap() == Replay::Accepted;
    Coupling::all().filter(accepts).map(Coupling::number).collect()
}

fn send(message: u16, outcome: Outcome) -> [Event; 3] {
    let called = SendCalled(message, Stage::Sent);
    [called, SendReturned(message), SendEnded(message, outcome)]
}

fn receive(by: u16, message: u16) -> [Event; 3] {
    [ReceiveCalled(by), ReceiveReturned(by), Received(by, message)]
}

#[test]
fn a_thorough_run_fits_exactly_one_pattern() {
    let events = [
        Attached(1),
        Refused(2),
        SendCalled(1, Stage::Sent),
        SendStillBlocked(1),
        ReceiveCalled(1),
        SendReturned(1),
        SendEnded(1, Outcome::Done),
        ReceiveReturned(1),
        Received(1, 1),
        Settling(1, 1, Settlement::Ack),
        ReceiveCalled(1),
        ReceiveStillBlocked(1),
    ];
    assert_eq!(accepted_by(&events), [1]);
    let events = [
        &[Attached(1), Attached(2), ReceiveCalled(2), ReceiveReturned(2)][..],
        &[SendCalled(1, Stage::Response), SendReturned(1), SendStillPending(1), Received(2, 1)],
        &receive(1, 1),
        &[Settling(1, 1, Settlement::Respond), Settling(2, 1, Settlement::Respond)],
        &[SendEnded(1, Outcome::Response)],
        &send(2, Outcome::Done),
    ];
    assert_eq!(accepted_by(&events.concat()), [24]);
}

#[test]
fn broken_promises_fit_no_pattern() {
    let opened = &[Attached(1)][..];
    let (first, second) = (send(1, Outcome::Done), send(2, Outcome::Done));
    let settled = |how| [Settling(1, 1, how)];
    let nothing = [ReceiveCalled(1), NothingArrived(1)];
    let followed = [SendCalled(1, Stage::Processed)];
    let ended = [SendReturned(1), SendEnded(1, Outcome::Done)];
    let runs: [(&str, &[&[Event]]); 7] = [
        ("reordered", &[&first, &second, &receive(1, 2)]),
        ("doubled", &[&first, &receive(1, 1), &settled(Settlement::Ack), &receive(1, 1)]),
        ("lost", &[&first, &nothing]),
        ("lost when dropped", &[&first, &receive(1, 1), &settled(Settlement::Drop), &nothing]),
        ("delivered after all", &[&send(1, Outcome::NotDelivered), &receive(1, 1)]),
        ("acknowledged early", &[&followed, &receive(1, 1), &ended]),
        ("fault hidden", &[&followed, &receive(1, 1), &settled(Settlement::Fault), &ended]),
    ];
    for (name, parts) in runs {
        let events = [opened, &parts.concat()].concat();
        assert_eq!(accepted_by(&events), [], "{name}");
        let before = accepted_by(&events[..events.len() - 1]);
        let but_last = accepted_by(&events[..events.len() - 2]);
        assert!(!before.is_empty() || !but_last.is_empty(), "{name} fails too early");
    }
}

#[test]
fn a_cancelled_receive_takes_nothing() {
    let events = [&[Attached(1), ReceiveCalled(1), ReceiveCancelled(1)][..], &send(1, Outcome::Done)];
    let replay = |n| Coupling::numbered(n).unwrap().replay(&events.concat(), Limits::default());
    assert_eq!(replay(9), Ok(Replay::Rejected(4)));
    assert_eq!(replay(13), Ok(Replay::Accepted));
}

#[test]
fn a_limit_gives_no_verdict() {
    let limits = Limits::default().with_states(1);
    let result = Coupling::numbered(13).unwrap().replay(&send(1, Outcome::Done), limits);
    assert!(matches!(result, Err(Error::Undecided { .. })));
}
