//! The resequencer, by traces on paused time.

use crate::support::*;

type Item = (char, u64);

async fn start(rig: &Rig, settings: impl FnOnce(Resequencer<Item>) -> Resequencer<Item>) -> (Running, Trace<Item>) {
    let [input, output] = rig.channels(["in", "out"]);
    let resequencer = settings(Resequencer::new(&rig.store, rig.name("order"), |item: &Item| *item));
    let running = rig.from(&input).decode().resequence(resequencer).to(&output).start().await.unwrap();
    (running, rig.trace(&output).await)
}

/// Sends each item at its second, and yields those that were refused.
async fn play(rig: &Rig, trace: &Trace<Item>, inputs: &[(u64, Item)]) -> Vec<Item> {
    let mut refused = Vec::new();
    for &(second, item) in inputs {
        trace.at(second).await;
        refused.extend(rig.process(&rig.channels(["in"])[0], json(item)).await.err().map(|_| item));
    }
    refused
}

#[tokio::test(start_paused = true)]
async fn streaming_passes_on_each_message_as_soon_as_it_is_in_order() {
    let rig = Rig::local().await;
    let (_route, trace) = start(&rig, |order| order.first(1)).await;
    let inputs = [(0, ('a', 2)), (1, ('b', 1)), (2, ('a', 1)), (3, ('a', 4)), (4, ('a', 0)), (5, ('a', 3))];
    assert_eq!(play(&rig, &trace, &inputs).await, [('a', 0)]);
    assert_eq!(trace.until(99).await, [(1, ('b', 1)), (2, ('a', 1)), (2, ('a', 2)), (5, ('a', 3)), (5, ('a', 4))]);
}

#[tokio::test(start_paused = true)]
async fn a_whole_sequence_waits_for_all_and_is_set_aside_if_it_stays_incomplete() {
    let rig = Rig::local().await;
    let (_route, trace) = start(&rig, |order| order.size(|_| Some(3)).whole().gap_timeout(secs(10))).await;
    let inputs =
        [(0, ('a', 0)), (1, ('b', 0)), (2, ('a', 2)), (3, ('a', 3)), (4, ('a', 1)), (5, ('b', 2)), (11, ('b', 1))];
    assert_eq!(play(&rig, &trace, &inputs).await, [('a', 3), ('b', 1)]);
    assert_eq!(trace.until(99).await, [(4, ('a', 0)), (4, ('a', 1)), (4, ('a', 2))]);
    assert_eq!(rig.values::<Item>(&rig.channels(["order.failed"])[0], 2).await, [('b', 0), ('b', 2)]);
}

#[tokio::test(start_paused = true)]
async fn a_gap_is_skipped_after_its_time_and_a_latecomer_follows_the_policy() {
    for (late, refused, passed) in [(Late::Reject, 1, 0), (Late::Pass, 0, 1), (Late::Discard, 0, 0)] {
        let rig = Rig::local().await;
        let (_route, trace) = start(&rig, |order| order.gap_timeout(secs(5)).late(late)).await;
        let inputs = [(0, ('a', 0)), (1, ('a', 2)), (3, ('a', 5)), (20, ('a', 1))];
        assert_eq!(play(&rig, &trace, &inputs).await.len(), refused);
        let expected = [(0, ('a', 0)), (6, ('a', 2)), (11, ('a', 5)), (20, ('a', 1))];
        assert_eq!(trace.until(99).await, expected[..3 + passed]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_is_acknowledged_and_a_rival_for_a_position_is_late() {
    let rig = Rig::local().await;
    let ((_route, trace), [input]) = (start(&rig, |order| order).await, rig.channels(["in"]));
    let (first, second) = (json(('a', 0)), json(('a', 1)));
    for message in [&second, &second, &first, &first] {
        rig.process(&input, message).await.unwrap();
    }
    let inputs = [(1, ('a', 3)), (1, ('a', 3)), (1, ('a', u64::MAX))];
    assert_eq!(play(&rig, &trace, &inputs).await, [('a', 3), ('a', u64::MAX)]);
    assert_eq!(trace.until(99).await, [(0, ('a', 0)), (0, ('a', 1))]);
}

#[tokio::test(start_paused = true)]
async fn at_its_limit_it_skips_a_gap_and_loses_nothing() {
    let rig = Rig::local().await;
    let (_route, trace) = start(&rig, |order| order.limits(2, 1 << 20)).await;
    assert_eq!(play(&rig, &trace, &[(0, ('a', 5)), (1, ('a', 1)), (2, ('a', 2))]).await, []);
    assert_eq!(trace.until(9).await, [(2, ('a', 1)), (2, ('a', 2))]);
    assert_eq!(play(&rig, &trace, &[(10, ('b', 0)), (11, ('c', 0))]).await, []);
    assert_eq!(trace.until(99).await, [(10, ('b', 0)), (11, ('c', 0)), (11, ('a', 5))]);
}

#[tokio::test]
async fn shuffled_parts_come_out_in_order_and_each_sender_gets_its_response() {
    let rig = Rig::new().await;
    let [input, parts, shuffled] = rig.channels(["in", "parts", "shuffled"]);
    let _split = rig.from(&input).decode::<Vec<u32>>().split(|all| all).to(&parts).start().await.unwrap();
    let turn = std::sync::atomic::AtomicU32::new(0);
    let count = move |part: u32| (part, turn.fetch_add(1, std::sync::atomic::Ordering::SeqCst));
    let route = rig.from(&shuffled).decode().resequence(Resequencer::parts(&rig.store, rig.name("order")));
    let _route = route.map(count).reply().pipeline(16).start().await.unwrap();
    rig.send(&input, json((0..200).collect::<Vec<u32>>())).await;
    let mut messages = rig.take(&parts, 200).await;
    fastrand::Rng::with_seed(7).shuffle(&mut messages);
    let ask = |part: Message| (part.decode::<u32>().unwrap(), rig.sender.request(&shuffled, part).start().unwrap());
    for (part, pending) in messages.into_iter().map(ask).collect::<Vec<_>>() {
        assert_eq!(soon(pending).await.unwrap().json::<(u32, u32)>().unwrap(), (part, part));
    }
}
