//! Blocks that change what a message says.

use super::{Block, Rule, Rule2, X, Y};
use crate::{Net, Token, call};

/// Message Translator. With a suitable function it is also a Filter of Pipes and Filters, an Envelope
/// Wrapper, a Content Filter, a Channel Adapter, a Messaging Bridge, a Mapper or a Message Endpoint.
pub fn translator(name: &str, input: &str, output: &str, translate: impl Rule<Token>) -> Net {
    let mut block = Block::new(name);
    let translated = call("translate", [X], move |[x]| translate(x));
    let step = block.step("translate");
    step.take(input, X).put(output, translated);
    block.net
}

/// Content Enricher: sends `(x, ask(x))` on `requests`, waits for `(x, y)` on `replies`, and sends
/// `enrich(x, y)`. A [`replier`](super::replier) can stand for the source.
pub fn enricher(
    name: &str,
    [input, output]: [&str; 2],
    [requests, replies]: [&str; 2],
    ask: impl Rule<Token>,
    enrich: impl Rule2<Token>,
) -> Net {
    let mut block = Block::new(name);
    let waiting = block.own("waiting");
    let question = call("ask", [X], move |[x]| ask(x));
    let request = block.step("ask").take(input, X);
    request.put(&waiting, X).put(requests, (X, question));
    let enriched = call("enrich", [X, Y], move |[x, y]| enrich(x, y));
    let reply = block.step("enrich").take(&waiting, X);
    reply.take(replies, (X, Y)).put(output, enriched);
    block.net
}

/// Claim Check: puts `(key(x), x)` on `store`, and sends only `(key(x), project(x))`.
pub fn claim_check(
    name: &str,
    [input, output]: [&str; 2],
    store: &str,
    key: impl Rule<Token>,
    project: impl Rule<Token>,
) -> Net {
    let mut block = Block::new(name);
    let key = call("key", [X], move |[x]| key(x));
    let claim = (key.clone(), call("project", [X], move |[x]| project(x)));
    let check_in = block.step("check in").take(input, X);
    check_in.put(store, (key, X)).put(output, claim);
    block.net
}

/// The other end of a [`claim_check`]: turns `(key, y)` into `(x, y)` with the stored `x`.
pub fn claim_redemption(name: &str, [input, output]: [&str; 2], store: &str) -> Net {
    let mut block = Block::new(name);
    let key = crate::Var("key");
    let redeem = block.step("redeem").take(input, (key, Y));
    redeem.take(store, (key, X)).put(output, (X, Y));
    block.net
}

/// Normalizer: a [`router`](super::router) by `format`, and for each format a [`translator`] into the
/// Canonical Data Model.
pub fn normalizer(
    name: &str,
    [input, output]: [&str; 2],
    format: impl Rule<usize>,
    translations: &[fn(&Token) -> Token],
) -> Net {
    let pipe = |index| Block::new(name).own(&format!("format {index}"));
    let pipes: Vec<_> = (0..translations.len()).map(pipe).collect();
    let names: Vec<_> = pipes.iter().map(String::as_str).collect();
    let mut net = super::router(name, input, &names, format);
    for (pipe, translate) in names.into_iter().zip(translations) {
        net = net.merge(translator(pipe, pipe, output, *translate));
    }
    net
}
