//! Blocks that decide where messages go, and that split and join them.

use super::{Block, L, Rule, Rule2, X, Y, head, not_empty, tail};
use crate::{Net, Token, Var, call};

/// Content-Based Router or Message Dispatcher: `choose` gives the index of the output. A message for
/// which it gives none is stuck, which shows as a deadlock.
pub fn router(name: &str, input: &str, outputs: &[&str], choose: impl Rule<usize>) -> Net {
    let mut block = Block::new(name);
    for (index, output) in outputs.iter().enumerate() {
        let choose = choose.clone();
        block
            .step(&format!("{index} to {output}"))
            .take(input, X)
            .guard("chosen", [X], move |[x]| choose(x) == index)
            .put(output, X);
    }
    block.net
}

/// Dynamic Router: a [`router`] that also looks at the token on `rule_base`, which others may replace.
pub fn dynamic_router(name: &str, [input, rule_base]: [&str; 2], outputs: &[&str], choose: impl Rule2<usize>) -> Net {
    let mut block = Block::new(name);
    for (index, output) in outputs.iter().enumerate() {
        let choose = choose.clone();
        let route = block.step(&format!("{index} to {output}"));
        let route = route.take(input, X).read(rule_base, Y).put(output, X);
        route.guard("chosen", [X, Y], move |[x, y]| choose(x, y) == index);
    }
    block.net
}

/// Message Filter: passes the messages that `keep` accepts and drops the others.
pub fn filter(name: &str, input: &str, output: &str, keep: impl Rule<bool>) -> Net {
    let mut block = Block::new(name);
    let unwanted = keep.clone();
    let discard = block.step("drop").take(input, X);
    discard.guard("unwanted", [X], move |[x]| !unwanted(x));
    super::selective_consumer(name, input, output, keep).merge(block.net)
}

/// Recipient List: a copy to each of `outputs` whose index is among the message's `recipients`.
pub fn recipient_list(name: &str, input: &str, outputs: &[&str], recipients: impl Rule<Vec<usize>>) -> Net {
    let mut block = Block::new(name);
    block.step("copy").take(input, X);
    for (index, output) in outputs.iter().enumerate() {
        let (copy, recipients) = (block.own(&format!("for {output}")), recipients.clone());
        block.step("copy").put(&copy, X);
        let listed = move |x: &Token| recipients(x).contains(&index);
        block.net = block.net.merge(filter(&copy, &copy, output, listed));
    }
    block.net
}

/// Splitter that sends a message's `parts` one after another.
pub fn splitter(name: &str, input: &str, output: &str, parts: impl Rule<Vec<Token>>) -> Net {
    let mut block = Block::new(name);
    let rest = block.own("rest");
    let parts = call("parts", [X], move |[x]| Token::list(parts(x)));
    block.step("split").take(input, X).put(&rest, parts);
    block
        .step("send part")
        .swap(&rest, L, call("tail", [L], tail))
        .guard("not empty", [L], not_empty)
        .put(output, call("head", [L], head));
    block.step("finish").take(&rest, Token::List([].into()));
    block.net
}

/// Splitter that sends each field of a tuple to an output of its own.
pub fn static_splitter(name: &str, input: &str, outputs: &[&str]) -> Net {
    let mut block = Block::new(name);
    block.step("split").take(input, X);
    for (index, output) in outputs.iter().enumerate() {
        let field = call(&format!("field {index}"), [X], move |[x]| x.at(index).clone());
        block.step("split").put(output, field);
    }
    block.net
}

/// Aggregator: collects messages with the same `key` until the sorted list of them is `complete`,
/// and sends that list.
pub fn aggregator(name: &str, input: &str, output: &str, key: impl Rule<Token>, complete: impl Rule<bool>) -> Net {
    let mut block = Block::new(name);
    let groups = block.own_list("groups");
    // The message's group with the message added, and the other groups.
    let regroup = move |groups: &Token, x: &Token| {
        let all = groups.items().iter().cloned();
        let (own, others): (Vec<_>, Vec<_>) = all.partition(|group| key(group.at(0)) == key(x));
        let members = own.iter().flat_map(Token::items).chain([x]);
        (sorted(members.cloned().collect()), others)
    };
    for completes in [false, true] {
        let (complete, tested, kept) = (complete.clone(), regroup.clone(), regroup.clone());
        let rest = call("regroup", [L, X], move |[groups, x]| {
            let (own, mut others) = kept(groups, x);
            others.extend((!completes).then_some(own));
            sorted(others)
        });
        let condition = if completes { "complete" } else { "incomplete" };
        let step = block.step(&format!("add to {condition}"));
        let step = step.take(input, X).swap(&groups, L, rest);
        let step = step.guard(condition, [L, X], move |[groups, x]| complete(&tested(groups, x).0) == completes);
        if completes {
            let sent = regroup.clone();
            step.put(output, call("group", [L, X], move |[l, x]| sent(l, x).0));
        }
    }
    block.net
}

fn sorted(mut tokens: Vec<Token>) -> Token {
    tokens.sort();
    Token::list(tokens)
}

/// Aggregator that takes one message from each of two inputs. Chain it for more.
pub fn static_aggregator(name: &str, [left, right]: [&str; 2], output: &str, combine: impl Rule2<Token>) -> Net {
    let mut block = Block::new(name);
    let combined = call("combine", [X, Y], move |[x, y]| combine(x, y));
    let join = block.step("join").take(left, X).take(right, Y);
    join.put(output, combined);
    block.net
}

/// Resequencer: forwards the chunks `(id, (position, size), item)` of each of the `sequences` in
/// order of position, from 0.
pub fn resequencer(name: &str, input: &str, output: &str, sequences: &[Token]) -> Net {
    let mut block = Block::new(name);
    let (expected, position) = (block.own("expected"), Var("position"));
    let firsts = sequences.iter().map(|id| (id, 0));
    block.net.mark(&expected, firsts);
    let next = call("next", [position], |[p]| p.int().unwrap_or(0) + 1);
    let chunk = (Y, (position, Var("size")), X);
    let forward = block.step("forward");
    let forward = forward.swap(&expected, (Y, position), (Y, next));
    forward.take(input, chunk).put(output, chunk);
    block.net
}

/// Routing Slip: sends `(slip, x)` to the pipe that the slip names first, with the rest of the slip.
/// Each of the `steps` must put its result back on `input`. With an empty slip, `x` goes to `output`.
pub fn routing_slip(name: &str, input: &str, steps: &[&str], output: &str) -> Net {
    let mut block = Block::new(name);
    for pipe in steps {
        let wanted = Token::from(*pipe);
        block
            .step(&format!("to {pipe}"))
            .take(input, (L, X))
            .guard("is next", [L], move |[slip]| *slip.at(0) == wanted)
            .put(pipe, (call("tail", [L], tail), X));
    }
    let finish = block.step("finish");
    finish.take(input, (Token::List([].into()), X)).put(output, X);
    block.net
}

/// Scatter-Gather: a [`recipient_list`] and an [`aggregator`]. The parties answer a request `x` with
/// `(x, answer)` on `replies`, and `output` gets the list of those once every recipient has answered.
pub fn scatter_gather(
    name: &str,
    [input, output]: [&str; 2],
    parties: &[&str],
    replies: &str,
    recipients: impl Rule<Vec<usize>>,
) -> Net {
    let (asked, unasked) = (recipients.clone(), recipients.clone());
    let complete = move |group: &Token| group.items().len() == asked(group.at(0).at(0)).len();
    let request = |reply: &Token| reply.at(0).clone();
    let mut block = Block::new(name);
    let nobody = move |[x]: [&Token; 1]| unasked(x).is_empty();
    let somebody = nobody.clone();
    let skip = block.step("nobody to ask").take(input, X);
    skip.guard("no recipients", [X], nobody).put(output, Token::List([].into()));
    let copy = block.step("copy");
    copy.guard("any recipients", [X], move |x| !somebody(x));
    recipient_list(name, input, parties, recipients)
        .merge(aggregator(name, replies, output, request, complete))
        .merge(block.net)
}

/// Composed Message Processor: splits `(id, list)`, passes each item through `process`, and sends
/// `(id, list)` with the results in their old order.
pub fn composed_processor(name: &str, input: &str, output: &str, process: impl Rule<Token>) -> Net {
    let mut block = Block::new(name);
    let [parts, results, groups] = ["parts", "results", "joined"].map(|part| block.own(part));
    let each = move |chunk: &Token| (chunk.at(0), chunk.at(1), process(chunk.at(2))).into();
    let id = |chunk: &Token| chunk.at(0).clone();
    let all = |group: &Token| group.at(0).at(1).at(1).int() == Some(group.items().len() as i64);
    let rebuild = |group: &Token| {
        let items = group.items().iter().map(|chunk| chunk.at(2));
        (group.at(0).at(0), Token::list(items)).into()
    };
    let nothing = (Y, Token::List([].into()));
    let pass = block.step("nothing to split").take(input, nothing.clone());
    pass.put(output, nothing);
    let split = block.step("split");
    split.guard("has items", [X], |[x]| not_empty([x.at(1)]));
    super::message_sequence(name, input, &parts)
        .merge(super::translator(&parts, &parts, &results, each))
        .merge(aggregator(name, &results, &groups, id, all))
        .merge(super::translator(&groups, &groups, output, rebuild))
        .merge(block.net)
}
