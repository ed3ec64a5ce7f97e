//! The fragment for settling, and for following a message further than `sent`. All patterns share it.

use super::Setup;
use super::vocabulary::{FATE, M, QUEUE, R, UNTIL, all_taken, conclude, is_settled, note, statuses};
use crate::{Net, Token};

pub fn fragment(setup: &Setup) -> Net {
    let mut net = Net::new("replies");
    let hand_over = net.transition("hand over").read("draws from", (R, QUEUE));
    note(hand_over, "taken");
    for (name, status) in [("acknowledge", "acknowledged"), ("respond", "responded"), ("fault", "faulted")] {
        note(let_go(&mut net, name), status);
    }
    if setup.interruptions {
        let_go(&mut net, "drop").put("dropped", (QUEUE, M));
        let_go(&mut net, "drop on close").read("detached", R).put("dropped", (QUEUE, M));
    }

    conclude(net.transition("report received"), "received", "done").read("fate", (M, FATE)).guard(
        "all taken",
        [FATE],
        all_taken,
    );
    // Where a topic's subscribers settle differently, the sender may learn of either.
    report(&mut net, "processed", "done", |until, fate| {
        let answered = until.is("processed") && any(fate, "responded");
        answered || any(fate, "acknowledged") || fate.items().is_empty()
    });
    report(&mut net, "response", "response", |until, fate| until.is("response") && any(fate, "responded"));
    report(&mut net, "fault", "fault", |_, fate| any(fate, "faulted"));
    net.ends_when(|m| m.count("held") == 0);
    net
}

fn let_go<'a>(net: &'a mut Net, name: &str) -> crate::Transition<'a> {
    let transition = net.transition(name).take("held", (R, M));
    transition.read("draws from", (R, QUEUE))
}

fn report(net: &mut Net, name: &str, outcome: &str, applies: fn(&Token, &Token) -> bool) {
    conclude(net.transition(&format!("report {name}")), UNTIL, outcome)
        .read("fate", (M, FATE))
        .guard("follows settling", [UNTIL], |[until]| until.is("processed") || until.is("response"))
        .guard("all settled", [FATE], |[f]| statuses(f).all(is_settled))
        .guard(name, [UNTIL, FATE], move |[until, f]| applies(until, f));
}

fn any(fate: &Token, status: &str) -> bool {
    statuses(fate).any(|found| found.is(status))
}
