//! The time fragments. Coupled, the line holds offers, which end with their send. Decoupled, it is the
//! intermediary's store.

use super::vocabulary::{FATE, LINE, M, QUEUE, QUEUES, UNTIL, all_taken, conclude, empty, is_taken, note, statuses};
use super::{Setup, Time};
use crate::{Net, Token, call};

pub fn fragment(time: Time, setup: &Setup) -> Net {
    let mut net = Net::new("time");
    net.mark("line", empty());
    let copies = call("enqueue", [LINE, QUEUES, M], |[line, queues, m]| {
        let copies = queues.items().iter().map(|queue| (queue, m).into());
        Token::list(line.items().iter().cloned().chain(copies))
    });
    let queued = call("queued", [QUEUES], |[queues]| Token::list(queues.items().iter().map(|queue| (queue, "queued"))));
    net.transition("transport").swap("line", LINE, copies).put("fate", (M, queued));
    conclude(net.transition("report sent"), "sent", "done").read("fate", (M, FATE));
    net.ends_when(|m| m.has("line", &empty()[0]) && m.count("dropped") == 0);
    match time {
        Time::Coupled => coupled(&mut net, setup),
        Time::Decoupled => decoupled(&mut net, setup),
    }
    net
}

fn coupled(net: &mut Net, setup: &Setup) {
    net.transition("transport").read("connected", QUEUES).guard("any", [QUEUES], |[queues]| !queues.items().is_empty());
    net.transition("report sent").guard("all taken", [FATE], all_taken);
    if !setup.interruptions {
        return;
    }
    let outcome = call("how far", [FATE], |[fate]| match statuses(fate).any(is_taken) {
        true => "short",
        false => "not delivered",
    });
    let rest = call("withdraw", [LINE, M], |[line, m]| Token::list(line.items().iter().filter(|copy| copy.at(1) != m)));
    conclude(net.transition("time out"), UNTIL, outcome).read("fate", (M, FATE)).swap("line", LINE, rest);
    let fail = net.transition("fail dropped").take("dropped", (QUEUE, M));
    note(fail, "faulted");
}

fn decoupled(net: &mut Net, setup: &Setup) {
    net.transition("transport").read("subscribed", QUEUES);
    if !setup.interruptions {
        return;
    }
    conclude(net.transition("time out"), UNTIL, "short").read("fate", (M, FATE));
    let in_front = call("put first", [LINE, QUEUE, M], |[line, queue, m]| {
        let copy = std::iter::once((queue, m).into());
        Token::list(copy.chain(line.items().iter().cloned()))
    });
    net.transition("redeliver").take("dropped", (QUEUE, M)).swap("line", LINE, in_front);
}
