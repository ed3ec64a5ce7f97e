//! Each block, by all the ways in which it can come to rest.

use std::collections::BTreeSet;

use jcoupling_model::loan_broker::{self, Gathering};
use jcoupling_model::{Colour, Limits, Net, Token, Var, blocks};

fn number(token: &Token) -> i64 {
    token.int().unwrap()
}

fn doubled(token: &Token) -> Token {
    (2 * number(token)).into()
}

fn parity(token: &Token) -> usize {
    number(token) as usize % 2
}

/// What lies on the pipes, as opposed to inside the blocks, in each marking that enables nothing.
fn rests<T: Into<Token>>(mut net: Net, input: impl IntoIterator<Item = T>) -> Vec<String> {
    let found = std::sync::Arc::new(std::sync::Mutex::new(BTreeSet::new()));
    let noted = found.clone();
    // The explorer asks whether a marking is an end exactly when it is dead.
    net.mark("in", input).ends_when(move |marking| {
        let pipes = marking.places().filter(|place| !place.contains(':'));
        let shown = pipes.map(|pipe| {
            let tokens: Vec<_> = marking.tokens(pipe).map(Token::to_string).collect();
            assert_eq!(tokens.len() as u64, marking.count(pipe), "a double on {pipe}");
            format!("{pipe} {}", tokens.join(" "))
        });
        noted.lock().unwrap().insert(shown.collect::<Vec<_>>().join("; "));
        true
    });
    net.explore(Limits::default()).unwrap();
    found.lock().unwrap().iter().cloned().collect()
}

#[test]
fn a_fifo_channel_keeps_order_and_a_lossy_one_loses() {
    let mut net = blocks::fifo_channel("c", "in", "out");
    let space = net.mark("in", [1, 2]).explore(Limits::default()).unwrap();
    let queued = space.find(|m| m.has("c: queue", Token::list([2, 1])));
    assert_eq!(queued.unwrap().steps.len(), 2);
    let mut net = blocks::fifo_channel("c", "in", "out");
    let x = Var("x");
    net.mark("in", [1]).mark("later", [2]);
    net.transition("after 1").read("c: queue", Token::list([1])).take("later", x).put("in", x);
    let space = net.explore(Limits::default()).unwrap();
    assert!(space.find(|m| m.has("out", 2)).is_some());
    assert_eq!(space.find(|m| m.has("out", 2) && !m.has("out", 1)), None);
    assert_eq!(rests(blocks::lossy_channel("c", "in", "out"), [1]), ["", "out 1"]);
}

#[test]
fn channels_keep_their_capacity_and_type() {
    let mut net = blocks::bounded_channel("c", "in", "out", 2);
    assert_eq!(rests(net.clone(), [1, 2, 3]), ["out 1 2 3"]);
    let space = net.mark("in", [1, 2, 3]).explore(Limits::default()).unwrap();
    assert!(space.bounds().any(|bound| bound == ("c: held", 2)));
    let mut typed = blocks::datatype_channel("c", "in", "out", Colour::Int);
    assert_eq!(rests(typed.clone(), [1]), ["out 1"]);
    assert!(typed.mark("in", ["word"]).explore(Limits::default()).is_err());
}

#[test]
fn topics_copy_and_consumers_compete() {
    assert_eq!(rests(blocks::publish_subscribe("t", "in", &["a", "b"]), [1]), ["a 1; b 1"]);
    assert_eq!(rests(blocks::competing_consumers("c", "in", &["a", "b"]), [1]), ["a 1", "b 1"]);
    let consumer = blocks::event_driven_consumer("c", "in", "out");
    let expiring = consumer.merge(blocks::expiration("e", "in", "dead"));
    assert_eq!(rests(expiring, [1]), ["dead 1", "out 1"]);
}

#[test]
fn consumers_poll_select_and_ignore_doubles() {
    let mut polling = blocks::polling_consumer("c", "in", "polls", "out");
    polling.mark("polls", [()]);
    assert_eq!(rests(polling, [1, 2]), ["in 1 2", "in 1; out 2", "in 2; out 1"]);
    let selective = blocks::selective_consumer("c", "in", "out", |x| parity(x) == 0);
    assert_eq!(rests(selective, [1, 2]), ["in 1; out 2"]);
    assert_eq!(rests(blocks::idempotent_receiver("c", "in", "out"), [1, 1, 2]), ["out 1 2"]);
}

#[test]
fn replies_find_their_requests() {
    let mut net = blocks::request_reply("r", ["in", "out"], ["there", "back"], Token::clone).merge(blocks::replier(
        "s",
        ["there", "back"],
        doubled,
    ));
    net.mark("back", [(9, 0)]);
    assert_eq!(rests(net, [1, 2]), ["back (9, 0); out 2 4"]);
    let net = blocks::return_address("s", "in", &["a", "b"], doubled);
    assert_eq!(rests(net, [("a", 1), ("b", 2)]), ["a 2; b 4"]);
}

#[test]
fn routers_route() {
    let pipes = ["even", "odd"];
    assert_eq!(rests(blocks::router("r", "in", &pipes, parity), [1, 2]), ["even 2; odd 1"]);
    assert_eq!(rests(blocks::filter("f", "in", "out", |x| parity(x) == 1), [1, 2]), ["out 1"]);
    let mut dynamic = blocks::dynamic_router("r", ["in", "rule"], &pipes, |_, rule| parity(rule));
    dynamic.mark("rule", [0]).transition("change").swap("rule", 0, 1);
    assert_eq!(rests(dynamic, [7]), ["even 7; rule 1", "odd 7; rule 1"]);
    let list = blocks::recipient_list("r", "in", &["a", "b", "c"], |x| vec![parity(x), 2]);
    assert_eq!(rests(list, [1, 2]), ["a 2; b 1; c 1 2"]);
    let step =
        |name, f: fn(i64) -> i64| blocks::translator(name, name, "in", move |x| (x.at(0), f(number(x.at(1)))).into());
    let slip = blocks::routing_slip("s", "in", &["add", "square"], "out")
        .merge(step("add", |n| n + 1))
        .merge(step("square", |n| n * n));
    let orders = [["add", "square"], ["square", "add"]].map(|slip| (Token::list(slip), 2));
    assert_eq!(rests(slip, orders), ["out 5 9"]);
}

#[test]
fn parts_are_split_ordered_and_joined() {
    let net = blocks::static_splitter("s", "in", &["a", "b"]).merge(blocks::static_aggregator(
        "j",
        ["b", "a"],
        "out",
        |b, a| (b, a).into(),
    ));
    assert_eq!(rests(net, [(1, 2)]), ["out (2, 1)"]);
    let by_parity = |x: &Token| (parity(x) as i64).into();
    let net = blocks::aggregator("j", "in", "out", by_parity, |group| group.items().len() == 2);
    assert_eq!(rests(net, [1, 2, 3, 4]), ["out [1, 3] [2, 4]"]);
    let orders = [("a", Token::list([3, 1, 2])), ("b", Token::list::<i64>([]))];
    let net = blocks::composed_processor("p", "in", "out", doubled);
    assert_eq!(rests(net, orders.clone()), ["out (a, [6, 2, 4]) (b, [])"]);

    let mut net = blocks::message_sequence("s", "in", "chunks")
        .merge(blocks::expiration("lose", "chunks", "lost"))
        .merge(blocks::resequencer("r", "chunks", "out", &["a".into()]));
    let space = net.mark("in", orders).explore(Limits::default()).unwrap();
    assert!(space.find(|m| m.count("out") == 3).is_some());
    let has_gap = |m: &jcoupling_model::Marking| {
        let positions = m.tokens("out").map(|chunk| number(chunk.at(1).at(0)));
        !positions.eq(0..m.count("out") as i64)
    };
    assert_eq!(space.find(has_gap), None);
}

#[test]
fn content_is_enriched_checked_in_and_normalized() {
    let source = ["ask", "tell"];
    let net = blocks::enricher("e", ["in", "out"], source, Token::clone, |x, y| (x, y).into())
        .merge(blocks::replier("s", source, doubled));
    assert_eq!(rests(net, [1, 2]), ["out (1, 2) (2, 4)"]);
    let net = blocks::claim_check("c", ["in", "slim"], "store", |x| x.at(0).clone(), |_| "ok".into());
    assert_eq!(rests(net.clone(), [(1, "bulk")]), ["slim (1, ok); store (1, (1, bulk))"]);
    let net = net.merge(blocks::claim_redemption("r", ["slim", "out"], "store"));
    assert_eq!(rests(net, [(1, "bulk")]), ["out ((1, bulk), ok)"]);
    let net = blocks::normalizer("n", ["in", "out"], parity, &[Token::clone, doubled]);
    assert_eq!(rests(net, [3, 4]), ["out 4 6"]);
}

#[test]
fn the_loan_broker_must_know_how_many_banks_it_asked() {
    let sound = loan_broker::verify(Gathering::BanksAsked, Limits::default()).unwrap();
    assert_eq!(sound.failures().next(), None);
    let naive = loan_broker::verify(Gathering::AllBanks, Limits::default()).unwrap();
    let failure = naive.failures().next().unwrap();
    assert_eq!(failure.property, "there is no deadlock");
    let stuck = &failure.counter_example.as_ref().unwrap().marking;
    assert_eq!(stuck.count("best quote"), 1);
}
