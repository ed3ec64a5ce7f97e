//! The aggregator, by traces on paused time.

use Completion::{Deadline, Inactivity, Overflow, Predicate, Size};

use crate::support::*;

type Item = (char, u32);
type Summary = (String, Vec<u32>, Completion);

fn by_letter(rig: &Rig) -> Aggregator<Item> {
    Aggregator::new(&rig.store, rig.name("groups"), |(letter, _): &Item| *letter)
}

fn summarising(rig: &Rig, input: &Destination, aggregator: Aggregator<Item>) -> Route<Summary> {
    let summary = |group: Group<Item>| (group.key, group.items.iter().map(|item| item.1).collect(), group.completion);
    rig.from(input).decode().aggregate(aggregator).map(summary)
}

/// Sends each item at its second, and checks the whole trace of groups.
async fn check(
    settings: impl FnOnce(Aggregator<Item>) -> Aggregator<Item>,
    inputs: &[(u64, char, u32)],
    groups: &[(u64, &str, &[u32], Completion)],
) {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let _route = summarising(&rig, &input, settings(by_letter(&rig))).to(&output).start().await.unwrap();
    let trace = rig.trace::<Summary>(&output).await;
    for &(second, letter, number) in inputs {
        trace.at(second).await;
        rig.process(&input, json((letter, number))).await.unwrap();
    }
    let groups = groups.iter().map(|&(second, key, items, why)| (second, (key.into(), items.to_vec(), why)));
    assert_eq!(trace.until(1000).await, groups.collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_group_completes_by_size() {
    let inputs = [(0, 'a', 1), (1, 'b', 2), (2, 'a', 3), (3, 'a', 4), (4, 'a', 5)];
    check(|groups| groups.size(2), &inputs, &[(2, "a", &[1, 3], Size), (4, "a", &[4, 5], Size)]).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_completes_by_predicate() {
    let is_ten = |items: &[Item]| items.iter().map(|item| item.1).sum::<u32>() >= 10;
    let inputs = [(0, 'a', 4), (1, 'b', 10), (2, 'a', 5), (3, 'a', 1)];
    check(|groups| groups.when(is_ten), &inputs, &[(1, "b", &[10], Predicate), (3, "a", &[4, 5, 1], Predicate)]).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_completes_by_inactivity_or_deadline_whichever_is_first() {
    let inputs = [(0, 'a', 1), (1, 'b', 2), (4, 'a', 3), (8, 'a', 4), (11, 'a', 5)];
    let groups: &[(_, _, &[u32], _)] = &[(6, "b", &[2], Inactivity), (12, "a", &[1, 3, 4, 5], Deadline)];
    check(|groups| groups.inactivity(secs(5)).deadline(secs(12)), &inputs, groups).await;
}

#[tokio::test(start_paused = true)]
async fn a_message_at_or_after_expiry_opens_a_new_group() {
    let inputs = [(0, 'a', 1), (9, 'a', 2), (10, 'a', 3), (25, 'a', 4)];
    let groups: &[(_, _, &[u32], _)] =
        &[(10, "a", &[1, 2], Deadline), (20, "a", &[3], Deadline), (35, "a", &[4], Deadline)];
    check(|groups| groups.deadline(secs(10)), &inputs, groups).await;
}

#[tokio::test(start_paused = true)]
async fn at_its_limit_it_passes_on_the_idlest_group() {
    let inputs = [(0, 'a', 1), (1, 'b', 2), (2, 'a', 3), (3, 'c', 4), (4, 'c', 5)];
    let groups: &[(_, _, &[u32], _)] = &[(3, "b", &[2], Overflow), (4, "a", &[1, 3], Overflow)];
    check(|groups| groups.size(3).limits(3, 1 << 20), &inputs, groups).await;
    check(|groups| groups.size(3).limits(9, 1), &[(0, 'a', 1)], &[(0, "a", &[1], Overflow)]).await;
}

#[tokio::test(start_paused = true)]
async fn a_restart_keeps_groups_deadlines_and_the_memory_of_duplicates() {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let start = async || summarising(&rig, &input, by_letter(&rig).deadline(secs(10))).to(&output).start().await;
    let (running, trace, first) = (start().await.unwrap(), rig.trace::<Summary>(&output).await, json(('a', 1)));
    rig.process(&input, &first).await.unwrap();
    trace.at(3).await;
    running.shutdown().await.unwrap();
    trace.at(6).await;
    let _running = start().await.unwrap();
    rig.process(&input, &first).await.unwrap();
    // The same id with another body is an answer of its own.
    rig.process(&input, first.with_body(r#"["a",2]"#)).await.unwrap();
    assert_eq!(trace.until(99).await, [(10, ("a".into(), vec![1, 2], Deadline))]);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_output_holds_back_the_input_and_outlasts_a_restart() {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let start =
        async || summarising(&rig, &input, by_letter(&rig).size(1)).to(Hop::new(&output).coupled()).start().await;
    let running = start().await.unwrap();
    for number in 0..400 {
        rig.send(&input, json(('a', number))).await;
    }
    idle().await;
    assert_eq!(rig.depth(&input).await, 400 - 256 - 1);
    running.shutdown().await.unwrap();
    let _running = start().await.unwrap();
    assert!(rig.values::<Summary>(&output, 400).await.into_iter().flat_map(|group| group.1).eq(0..400));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_keeps_failing_is_set_aside_and_the_next_goes_on() {
    let rig = Rig::at("local://?max_attempts=3&retry_backoff=1s").await;
    let [input, output, failed] = rig.channels(["in", "out", "groups.failed"]);
    let picky = |group: Summary| if group.0 == "a" { Err(Fault::new("picky", "no a")) } else { Ok(group.1) };
    let _route = summarising(&rig, &input, by_letter(&rig).size(2)).try_map(picky).to(&output).start().await.unwrap();
    let trace = rig.trace::<Vec<u32>>(&output).await;
    for item in [('a', 1), ('a', 2), ('b', 3), ('b', 4)] {
        rig.send(&input, json(item)).await;
    }
    assert_eq!(trace.until(99).await, [(3, vec![3, 4])]);
    let aside = rig.take(&failed, 2).await;
    assert_eq!((aside[1].decode::<Item>().unwrap(), failure_reason(&aside[1])), (('a', 2), Some("picky: no a")));
}

#[tokio::test(start_paused = true)]
async fn one_from_many_tells_success_from_failure() {
    let rig = Rig::local().await;
    let [input, success, failure] = rig.channels(["in", "success", "failure"]);
    let route = summarising(&rig, &input, by_letter(&rig).size(2).deadline(secs(5)));
    let _route = route.when(|group| group.2 == Size, |whole| whole.to(&success)).to(&failure).start().await.unwrap();
    for item in [('a', 1), ('b', 2), ('a', 3)] {
        rig.send(&input, json(item)).await;
    }
    assert_eq!(rig.values::<Summary>(&success, 1).await, [("a".into(), vec![1, 3], Size)]);
    assert_eq!(rig.values::<Summary>(&failure, 1).await, [("b".into(), vec![2], Deadline)]);
}

#[tokio::test]
async fn one_from_many_answers_every_sender_however_it_asked() {
    let rig = Rig::new().await;
    let [input, replies] = rig.channels(["in", "replies"]);
    let total =
        |group: Summary| if group.0 == "a" { Ok(group.1.iter().sum::<u32>()) } else { Err(Fault::new("b", "")) };
    let _route = summarising(&rig, &input, by_letter(&rig).size(3)).try_map(total).reply().start().await.unwrap();
    for (letter, expected) in [('a', Ok("7")), ('b', Err("b"))] {
        let waiting = rig.sender.request(&input, json((letter, 1))).coupled().start().unwrap();
        let ticket = rig.sender.request(&input, json((letter, 2))).ticket().await.unwrap();
        rig.send(&input, json((letter, 4)).with_reply_to(replies.clone()).with_correlation_id("mine")).await;
        for result in [soon(waiting).await, soon(rig.bus.collect(&ticket)).await] {
            let result = result.as_ref().map(|response| response.text().unwrap());
            assert_eq!(result.map_err(|error| error.fault().unwrap().code()), expected);
        }
        let reply = rig.take_one(&replies).await;
        assert_eq!(fault_in(&reply).as_ref().map(Fault::code).map_or(Ok(reply.text().unwrap()), Err), expected);
        assert_eq!(reply.correlation_id(), Some("mine"));
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_senders_are_bounded_and_outlast_a_restart() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let route = || summarising(&rig, &input, by_letter(&rig).deadline(secs(60))).map(|group| group.1.len());
    let running = route().reply().start().await.unwrap();
    let ask = |number| rig.sender.request(&input, json(('a', number))).timeout(None).start().unwrap();
    let waiting: Vec<_> = (0..512).map(ask).collect();
    assert_eq!(code(ask(512).await), RouteError::FULL);
    running.shutdown().await.unwrap();
    let _running = route().reply().start().await.unwrap();
    for pending in waiting {
        assert_eq!(soon(pending).await.unwrap().text().unwrap(), "512");
    }
}
