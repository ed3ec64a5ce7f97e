//! Blocks by which an application takes messages from a channel.

use super::{Block, L, Rule, X};
use crate::{Net, Token, call};

/// Polling Consumer: takes a message for each plain token on `polls`, or gives that poll up.
pub fn polling_consumer(name: &str, channel: &str, polls: &str, output: &str) -> Net {
    let mut block = Block::new(name);
    let receive = block.step("receive").take(polls, ());
    receive.take(channel, X).put(output, X);
    block.step("give up").take(polls, ());
    block.net
}

/// Event-Driven Consumer or Service Activator: passes each message to `callback` unasked.
pub fn event_driven_consumer(name: &str, channel: &str, callback: &str) -> Net {
    competing_consumers(name, channel, &[callback])
}

/// Competing Consumers: each message goes to any one of them.
pub fn competing_consumers(name: &str, channel: &str, consumers: &[&str]) -> Net {
    let mut block = Block::new(name);
    for consumer in consumers {
        let consume = block.step(&format!("to {consumer}"));
        consume.take(channel, X).put(consumer, X);
    }
    block.net
}

/// Selective Consumer: takes the messages that `wanted` accepts, and leaves the others.
pub fn selective_consumer(name: &str, channel: &str, output: &str, wanted: impl Rule<bool>) -> Net {
    let mut block = Block::new(name);
    let pass = block.step("pass").take(channel, X).put(output, X);
    pass.guard("wanted", [X], move |[x]| wanted(x));
    block.net
}

/// Idempotent Receiver: passes a message the first time, and drops it after that.
pub fn idempotent_receiver(name: &str, channel: &str, output: &str) -> Net {
    let mut block = Block::new(name);
    let history = block.own_list("history");
    let seen = |[history, x]: [&Token; 2]| history.items().contains(x);
    block
        .step("receive")
        .take(channel, X)
        .swap(&history, L, call("append", [L, X], |[l, x]| l.with(x)))
        .guard("new", [L, X], move |values| !seen(values))
        .put(output, X);
    let discard = block.step("drop").take(channel, X).read(&history, L);
    discard.guard("seen", [L, X], seen);
    block.net
}
