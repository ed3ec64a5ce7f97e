//! The thread fragments. Blocking is one arc: the call cannot return before its result is there.

use super::vocabulary::{M, OPEN, OUTCOME, R, UNTIL, add, conclude, empty, without, word};
use super::{Setup, Thread};
use crate::{Net, Var, call};

const OUTBOX: Var = Var("outbox");

pub fn sender(thread: Thread, setup: &Setup) -> Net {
    let last = Some(i64::from(setup.messages));
    let mut net = Net::new("sender");
    net.mark("sender thread", [()])
        .mark("next message", [1])
        .mark("open sends", [0])
        .mark("outbox", empty())
        .mark("stages", setup.stages.iter().map(|stage| word(*stage)));
    let appended = call("append", [OUTBOX, M], |[outbox, m]| outbox.with(m));
    net.transition("call send")
        .take("sender thread", ())
        .swap("next message", M, add(M, 1))
        .guard("exists", [M], move |[m]| m.int() <= last)
        .read("stages", UNTIL)
        .swap("open sends", OPEN, add(OPEN, 1))
        .swap("outbox", OUTBOX, appended)
        .put("followed", (M, UNTIL))
        .put("in send call", M);
    let returns =
        net.transition("return from send").take("in send call", M).put("sender thread", ()).put("send result", M);
    if thread == Thread::Blocking {
        returns.read("outcome", (M, OUTCOME));
    }
    net.transition("transport").read("followed", (M, UNTIL)).swap("outbox", OUTBOX, without(OUTBOX, M)).guard(
        "first",
        [OUTBOX, M],
        |[outbox, m]| outbox.at(0) == m,
    );
    net.transition("learn outcome").take("send result", M).take("outcome", (M, OUTCOME)).put("known", (M, OUTCOME));
    net.transition("close sender").take("sender thread", ()).read("open sends", 0).put("sender closed", ());
    if setup.interruptions {
        conclude(net.transition("give up unsent"), UNTIL, "not delivered")
            .swap("outbox", OUTBOX, without(OUTBOX, M))
            .guard("in", [OUTBOX, M], |[outbox, m]| outbox.items().contains(m));
    }
    net.ends_when(|m| m.count("sender closed") == 1 && m.count("outcome") == 0);
    net
}

pub fn receiver(thread: Thread, setup: &Setup) -> Net {
    let mut net = Net::new("receiver");
    net.mark("receiver thread", setup.each_receiver()).mark("not receiving", setup.each_receiver());
    let mut calls = vec!["call receive"];
    net.transition("call receive").take("not receiving", R).put("waiting", R);
    net.transition("hand over").take("waiting", R).put("arrived", (R, M));
    let returns = net
        .transition("return from receive")
        .take("in receive call", R)
        .put("receiver thread", R)
        .put("receive result", R);
    if thread == Thread::Blocking {
        returns.read("arrived", (R, M));
    }
    net.transition("collect")
        .take("receive result", R)
        .take("arrived", (R, M))
        .put("held", (R, M))
        .put("not receiving", R);
    if setup.interruptions {
        cancelling(&mut net, thread);
        calls.push("call receive again");
    }
    for name in calls {
        net.transition(name).take("receiver thread", R).read("attached", R).put("in receive call", R);
    }
    net.ends_when(|m| m.count("arrived") + m.count("kept") == 0);
    net
}

/// A cancel can come just after the hand-over. The message then goes to the receiver's next receive.
fn cancelling(net: &mut Net, thread: Thread) {
    net.transition("cancel receive").take("waiting", R).put("not receiving", R);
    net.transition("cancel receive late").take("arrived", (R, M)).put("kept", (R, M));
    for name in ["cancel receive", "cancel receive late"] {
        let cancel = net.transition(name);
        match thread {
            Thread::Blocking => cancel.take("in receive call", R).put("receiver thread", R),
            Thread::NonBlocking => cancel.take("receive result", R),
        };
    }
    net.transition("call receive again").take("kept", (R, M)).put("arrived", (R, M));
    net.transition("abandon on close")
        .take("kept", (R, M))
        .read("detached", R)
        .put("held", (R, M))
        .put("not receiving", R);
}
