//! Channels, and the ways of building a conversation on them.

use super::{Block, L, Rule, X, Y, head, not_empty, tail};
use crate::{Colour, Net, Token, call};

/// Point-to-Point Channel that keeps the order in which it took messages. Invalid Message Channel and
/// Dead Letter Channel are the same block.
pub fn fifo_channel(name: &str, input: &str, output: &str) -> Net {
    let mut block = Block::new(name);
    let queue = block.own_list("queue");
    let appended = call("append", [L, X], |[list, x]| list.with(x));
    block.step("push").take(input, X).swap(&queue, L, appended);
    block
        .step("pop")
        .swap(&queue, L, call("tail", [L], tail))
        .guard("not empty", [L], not_empty)
        .put(output, call("head", [L], head));
    block.net
}

/// A [`fifo_channel`] without Guaranteed Delivery: it may lose the message at its head.
pub fn lossy_channel(name: &str, input: &str, output: &str) -> Net {
    let mut block = Block::new(name);
    let queue = block.own("queue");
    block.step("lose").swap(&queue, L, call("tail", [L], tail)).guard("not empty", [L], not_empty);
    fifo_channel(name, input, output).merge(block.net)
}

/// Point-to-Point Channel that holds at most `capacity` messages, in no order. An unbounded one is
/// just a place.
pub fn bounded_channel(name: &str, input: &str, output: &str, capacity: usize) -> Net {
    let mut block = Block::new(name);
    let (held, room) = (block.own("held"), block.own("room"));
    block.net.mark(&room, vec![(); capacity]);
    let push = block.step("push").take(input, X);
    push.take(&room, ()).put(&held, X);
    let pop = block.step("pop").take(&held, X);
    pop.put(&room, ()).put(output, X);
    block.net
}

/// Datatype Channel: a [`fifo_channel`] in which a message of another colour is an error.
pub fn datatype_channel(name: &str, input: &str, output: &str, colour: Colour) -> Net {
    let mut net = fifo_channel(name, input, output);
    net.colour(&Block::new(name).own("queue"), Colour::List(colour.into()));
    net
}

/// Publish-Subscribe Channel: a copy for each subscriber.
pub fn publish_subscribe(name: &str, input: &str, subscribers: &[&str]) -> Net {
    let mut block = Block::new(name);
    block.step("publish").take(input, X);
    for subscriber in subscribers {
        block.step("publish").put(subscriber, X);
    }
    block.net
}

/// Message Expiration: a message on `pipe` may at any moment become a dead letter.
pub fn expiration(name: &str, pipe: &str, dead_letters: &str) -> Net {
    let mut block = Block::new(name);
    block.step("expire").take(pipe, X).put(dead_letters, X);
    block.net
}

/// Request-Reply with a Correlation Identifier. A message `x` goes out on `requests` as `(id(x), x)`.
/// A reply `(id, y)` is accepted only while its request is open, and `y` goes to `output`.
pub fn request_reply(
    name: &str,
    [input, output]: [&str; 2],
    [requests, replies]: [&str; 2],
    id: impl Rule<Token>,
) -> Net {
    let mut block = Block::new(name);
    let open = block.own("open");
    let id = call("id", [X], move |[x]| id(x));
    let request = block.step("request").take(input, X);
    request.put(&open, id.clone()).put(requests, (id, X));
    let reply = block.step("accept reply").take(&open, X);
    reply.take(replies, (X, Y)).put(output, Y);
    block.net
}

/// The other end of [`request_reply`]: answers `(id, x)` with `(id, answer(x))`.
pub fn replier(name: &str, [requests, replies]: [&str; 2], answer: impl Rule<Token>) -> Net {
    let mut block = Block::new(name);
    let answer = call("answer", [X], move |[x]| answer(x));
    let reply = block.step("reply").take(requests, (Y, X));
    reply.put(replies, (Y, answer));
    block.net
}

/// Return Address: answers `(address, x)` on the one of `addresses` that it names.
pub fn return_address(name: &str, requests: &str, addresses: &[&str], answer: impl Rule<Token>) -> Net {
    let mut block = Block::new(name);
    let answer = call("answer", [X], move |[x]| answer(x));
    for address in addresses {
        let reply = block.step(&format!("reply to {address}"));
        reply.take(requests, (*address, X)).put(address, answer.clone());
    }
    block.net
}

/// Message Sequence: sends `(id, list)` as chunks `(id, (position, size), item)`. A
/// [`resequencer`](super::resequencer) orders them, and an [`aggregator`](super::aggregator) joins them.
pub fn message_sequence(name: &str, input: &str, output: &str) -> Net {
    let chunks = |message: &Token| {
        let (id, items) = (message.at(0), message.at(1).items());
        let numbered = (0..).zip(items);
        numbered.map(|(position, item)| (id, (position, items.len() as i64), item).into()).collect()
    };
    super::splitter(name, input, output, chunks)
}
