//! The variables and functions that the fragments share.
//!
//! Two places carry a message from sender to receiver. `line` is the list of copies that no application
//! has taken yet, each a pair of its holder and its message. `fate` has, for each message, a list with
//! the status of its copy in each queue. An address or a channel is the one queue [`SHARED`]; a topic
//! has a queue for each subscriber, with the subscriber's number.

use super::Stage;
use crate::{Expr, Token, Transition, Var, call};

pub const M: Var = Var("m");
pub const R: Var = Var("r");
pub const QUEUE: Var = Var("queue");
pub const QUEUES: Var = Var("queues");
pub const LINE: Var = Var("line");
pub const FATE: Var = Var("fate");
pub const UNTIL: Var = Var("until");
pub const OUTCOME: Var = Var("outcome");
pub const OPEN: Var = Var("open");

pub const SHARED: i64 = 0;

pub fn word(stage: Stage) -> &'static str {
    match stage {
        Stage::Sent => "sent",
        Stage::Received => "received",
        Stage::Processed => "processed",
        Stage::Response => "response",
    }
}

pub fn empty() -> [Token; 1] {
    [Token::List([].into())]
}

pub fn add(counter: Var, amount: i64) -> Expr {
    let name = if amount > 0 { "next" } else { "previous" };
    call(name, [counter], move |[n]| n.int().unwrap_or(0) + amount)
}

pub fn without(list: Var, item: Var) -> Expr {
    call("without", [list, item], |[list, item]| Token::list(list.items().iter().filter(|other| *other != item)))
}

pub fn statuses(fate: &Token) -> impl Iterator<Item = &Token> {
    fate.items().iter().map(|copy| copy.at(1))
}

pub fn is_taken(status: &Token) -> bool {
    !status.is("queued")
}

pub fn is_settled(status: &Token) -> bool {
    is_taken(status) && !status.is("taken")
}

pub fn all_taken([fate]: [&Token; 1]) -> bool {
    statuses(fate).all(is_taken)
}

/// Sets the status of the copy of `m` in `queue`.
pub fn note<'a>(transition: Transition<'a>, status: &'static str) -> Transition<'a> {
    let noted = call(status, [FATE, QUEUE], move |[fate, queue]| {
        let note = |copy: &Token| match copy.at(0) == queue {
            true => (queue, status).into(),
            false => copy.clone(),
        };
        Token::list(fate.items().iter().map(note))
    });
    transition.swap("fate", (M, FATE), (M, noted))
}

/// Ends the send of `m`, once and for all.
pub fn conclude(transition: Transition<'_>, until: impl Into<Expr>, outcome: impl Into<Expr>) -> Transition<'_> {
    transition.take("followed", (M, until)).swap("open sends", OPEN, add(OPEN, -1)).put("outcome", (M, outcome))
}
