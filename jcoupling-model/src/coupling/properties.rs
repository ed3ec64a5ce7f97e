//! What each fragment promises, stated on the merged net.

use super::vocabulary::{empty, is_taken, statuses};
use super::{Coupling, Setup, Space, Stage, Thread, Time};
use crate::verdict::Checker;
use crate::{Marking, StateSpace, Token, Verification};

pub fn check(coupling: Coupling, space: &StateSpace, setup: &Setup) -> Verification {
    let mut check = Checker::new(space);
    threads(&mut check, coupling);
    time(&mut check, coupling.time, setup);
    if setup.receivers > 1 {
        destination(&mut check, coupling.space);
    }
    line(&mut check, setup);
    replies(&mut check, setup);
    check.finish()
}

fn threads(check: &mut Checker<'_>, coupling: Coupling) {
    let sender_is_free = |m: &Marking| m.count("sender thread") > 0 && m.count("followed") > 0;
    match coupling.send {
        Thread::Blocking => check.always("the sender is held while its send is open", move |m| !sender_is_free(m)),
        Thread::NonBlocking => check.sometimes("the sender works during a send", sender_is_free),
    }
    let receiver_is_free = |m: &Marking| m.tokens("waiting").any(|r| m.has("receiver thread", r));
    match coupling.receive {
        Thread::Blocking => check.always("a receiver is held until a message arrives", move |m| !receiver_is_free(m)),
        Thread::NonBlocking => check.sometimes("a receiver works as it waits", receiver_is_free),
    }
}

fn time(check: &mut Checker<'_>, time: Time, setup: &Setup) {
    let outlives_sender = |m: &Marking| m.count("sender closed") > 0 && !m.has("line", &empty()[0]);
    if time == Time::Coupled {
        check.always("a send is done only once applications have taken it", move |m| {
            ended(m, "done").all(|id| fate(m, id).count() > 0 && fate(m, id).all(is_taken))
        });
        check.always("nothing is stored for later", move |m| !outlives_sender(m));
    } else if setup.interruptions || setup.stages.contains(&Stage::Sent) {
        check.sometimes("a message waits in store after its sender has gone", move |m| {
            outlives_sender(m) && m.count("waiting") == 0
        });
    }
}

fn destination(check: &mut Checker<'_>, space: Space) {
    let is_copied = |m: &Marking| m.tokens("messages").any(|id| copies(m, id) > 1);
    let is_shared = |m: &Marking| m.count("attached") > 1;
    match space {
        Space::Address => check.always("there is at most one receiver", move |m| !is_shared(m)),
        _ => check.sometimes("several receivers attach at once", is_shared),
    }
    if space == Space::Topic {
        check.sometimes("several subscribers hold the same message", move |m| {
            let holders = |id| m.tokens("held").filter(|held| held.at(1) == id).count();
            m.tokens("messages").any(|id| holders(id) > 1)
        });
    } else {
        check.always("there is at most one copy of a message", move |m| !is_copied(m));
    }
}

fn line(check: &mut Checker<'_>, setup: &Setup) {
    if setup.receivers == 1 && !setup.interruptions {
        check.always("messages are taken in the order of their sends", |m| {
            let waits = |id: &&Token| fate(m, id).any(|status| !is_taken(status));
            let mut later = m.tokens("messages").skip_while(|id| !waits(id));
            later.all(|id| !fate(m, id).any(is_taken))
        });
    }
    check.always("no copy is lost before it is settled or withdrawn", move |m| {
        let gave_up = |id| ended(m, "short").chain(ended(m, "not delivered")).any(|e| e == id);
        let owed = |id| fate(m, id).filter(|s| s.is("queued") || s.is("taken")).count();
        m.tokens("messages").all(|id| gave_up(id) || copies(m, id) == owed(id))
    });
}

fn replies(check: &mut Checker<'_>, setup: &Setup) {
    check.always("\"not delivered\" is never wrong", move |m| {
        ended(m, "not delivered").all(|id| copies(m, id) == 0 && !fate(m, id).any(is_taken))
    });
    check.always("a response or a fault comes from a receiver", move |m| {
        ended(m, "response").all(|id| fate(m, id).any(|status| status.is("responded")))
            && ended(m, "fault").all(|id| fate(m, id).any(|status| status.is("faulted")))
    });
    if setup.stages.contains(&Stage::Response) {
        let learns = |m: &Marking, outcome| m.tokens("known").any(|k| k.at(1).is(outcome));
        check.sometimes("a response reaches the sender", move |m| learns(m, "response"));
        check.sometimes("a fault reaches the sender", move |m| learns(m, "fault"));
    }
}

/// The messages whose sends ended with `outcome`.
fn ended<'a>(marking: &'a Marking, outcome: &'a str) -> impl Iterator<Item = &'a Token> {
    let ends = marking.tokens("outcome").chain(marking.tokens("known"));
    ends.filter(move |end| end.at(1).is(outcome)).map(|end| end.at(0))
}

fn fate<'a>(marking: &'a Marking, id: &'a Token) -> impl Iterator<Item = &'a Token> {
    let fates = marking.tokens("fate").filter(move |fate| fate.at(0) == id);
    fates.flat_map(|fate| statuses(fate.at(1)))
}

/// How many unsettled copies of a message there are, wherever they are.
fn copies(marking: &Marking, id: &Token) -> usize {
    let out = ["arrived", "kept", "held", "dropped"].map(|place| marking.tokens(place));
    let in_line = marking.tokens("line").flat_map(Token::items);
    let all = in_line.chain(out.into_iter().flatten());
    all.filter(|copy| copy.at(1) == id).count()
}
