//! The space fragments: who may attach, and whose turn a copy in the line is.

use super::vocabulary::{LINE, M, QUEUES, R, SHARED, empty, without};
use super::{Setup, Space};
use crate::{Expr, Net, Token, Var, call};

pub fn fragment(space: Space, setup: &Setup) -> Net {
    let mut net = Net::new("space");
    net.mark("detached", setup.each_receiver()).mark("messages", 1..=i64::from(setup.messages));
    net.transition("attach").take("detached", R).put("attached", R);
    if setup.interruptions {
        net.transition("detach").take("attached", R).put("detached", R);
    }
    let rest = call("take out", [LINE, R, M], |[line, r, m]| {
        let taken = Token::from((r, m));
        Token::list(line.items().iter().filter(|copy| **copy != taken))
    });
    net.transition("hand over").read("attached", R).read("messages", M).swap("line", LINE, rest).guard(
        "first for",
        [LINE, R, M],
        |[line, r, m]| first_of(line, r).is_some_and(|first| line.at(first).at(1) == m),
    );
    match space {
        Space::Address => {
            shared_queue(&mut net, setup);
            one_owner(&mut net, setup);
        }
        Space::Channel => shared_queue(&mut net, setup),
        Space::Topic => queue_each(&mut net, setup),
    }
    net
}

fn first_of(line: &Token, holder: &Token) -> Option<usize> {
    line.items().iter().position(|copy| copy.at(0) == holder)
}

/// Allocating a copy to a receiver is prefetching it. That is not taking it, and it can be undone.
fn shared_queue(net: &mut Net, setup: &Setup) {
    const UNALLOCATED: &Token = &Token::Int(SHARED);
    net.mark("subscribed", [Token::list([SHARED])])
        .mark("connected", [Token::list([SHARED])])
        .mark("draws from", setup.each_receiver().map(|r| (r, SHARED)));
    let allocated = call("allocate", [LINE, R], |[line, r]| {
        let mut copies = line.items().to_vec();
        if let Some(first) = first_of(line, UNALLOCATED) {
            copies[first] = (r, line.at(first).at(1)).into();
        }
        Token::list(copies)
    });
    net.transition("allocate").read("attached", R).swap("line", LINE, allocated).guard(
        "any unallocated",
        [LINE],
        |[line]| first_of(line, UNALLOCATED).is_some(),
    );
    if setup.interruptions {
        net.transition("detach").swap("line", LINE, given_back());
        net.transition("give back").read("attached", R).swap("line", LINE, given_back()).guard(
            "any for",
            [LINE, R],
            |[line, r]| first_of(line, r).is_some(),
        );
    }
}

fn given_back() -> Expr {
    call("give back", [LINE, R], |[line, r]| {
        let give_back = |copy: &Token| match copy.at(0) == r {
            true => (SHARED, copy.at(1)).into(),
            false => copy.clone(),
        };
        Token::list(line.items().iter().map(give_back))
    })
}

fn one_owner(net: &mut Net, setup: &Setup) {
    net.mark("vacant", [()]);
    net.transition("attach").take("vacant", ());
    net.transition("refuse").read("detached", R).read("attached", Var("owner"));
    if setup.interruptions {
        net.transition("detach").put("vacant", ());
    }
}

/// Subscriptions are durable: they outlast their receiver's absence.
fn queue_each(net: &mut Net, setup: &Setup) {
    let including = |queues| {
        call("including", [queues, R], |[queues, r]| {
            let all = queues.items().iter().chain([r]);
            Token::list(all.collect::<std::collections::BTreeSet<_>>())
        })
    };
    net.mark("subscribed", empty())
        .mark("connected", empty())
        .mark("draws from", setup.each_receiver().map(|r| (r, r)));
    let all = Var("all");
    net.transition("attach").swap("subscribed", all, including(all)).swap("connected", QUEUES, including(QUEUES));
    if setup.interruptions {
        net.transition("detach").swap("connected", QUEUES, without(QUEUES, R));
    }
}
