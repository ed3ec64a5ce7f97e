//! What every route promises.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use jcoupling::QueueLimits;
use tower::limit::RateLimitLayer;
use tower::timeout::TimeoutLayer;

use crate::support::*;

#[tokio::test]
async fn a_typed_route_splits_aggregates_and_brings_the_response_back() {
    let rig = Rig::new().await;
    let [input, output] = rig.channels(["in", "out"]);
    let route = rig.from(&input).decode::<Vec<u32>>().filter(|numbers| !numbers.is_empty()).split(|numbers| numbers);
    let route = route.map(|number| number * 2).aggregate(Aggregator::parts(&rig.store, rig.name("doubled")));
    let running = route.map(|group| group.items).to(&output).start().await.unwrap();
    let _sum = rig.serve(&output, |message| Ok(json(message.decode::<Vec<u32>>()?.iter().sum::<u32>()))).await;

    assert_eq!(rig.ask(&input, json([1, 2, 3])).await.unwrap().text().unwrap(), "12");
    assert_eq!(rig.ask(&input, json(vec![1; 2000])).await.unwrap().text().unwrap(), "4000");
    assert_eq!(rig.ask(&input, "[]").await.unwrap_err().kind(), ErrorKind::NoResponse);
    assert_eq!(code(rig.ask(&input, "nonsense").await), Fault::UNDECODABLE);
    running.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_hop_keeps_the_coupling_and_stage_of_the_input_unless_it_has_its_own() {
    let rig = Rig::new().await;
    let [kept, changed, output] = rig.channels(["kept", "changed", "out"]);
    let _kept = rig.from(&kept).to(&output).start().await.unwrap();
    let _changed = rig.from(&changed).to(Hop::new(&output).coupled().until(Stage::Processed)).start().await.unwrap();
    let receiver = rig.open(&output).await;
    for (input, sent, seen) in [
        (&kept, (Time::Coupled, Stage::Processed), (Time::Coupled, Stage::Processed)),
        (&kept, (Time::Decoupled, Stage::Sent), (Time::Decoupled, Stage::Sent)),
        (&kept, (Time::Decoupled, Stage::Response), (Time::Decoupled, Stage::Response)),
        (&changed, (Time::Decoupled, Stage::Sent), (Time::Coupled, Stage::Processed)),
    ] {
        let pending = rig.sender.send(input, "x").time(sent.0).until(sent.1).start().unwrap();
        let delivery = next(&receiver).await;
        assert_eq!((delivery.time(), delivery.followed_until()), seen);
        assert!(sent.1 == Stage::Sent || !pending.is_finished());
        delivery.respond("y").await.unwrap();
        soon(pending).await.unwrap();
    }
}

#[tokio::test]
async fn faults_and_partial_responses_travel_back_through_two_routes() {
    let rig = Rig::new().await;
    let [first, second, last] = rig.channels(["first", "second", "last"]);
    let _routes = (rig.from(&first).to(&second).start().await, rig.from(&second).to(&last).start().await);
    let receiver = rig.open(&last).await;
    let mut replies = rig.sender.gather(&first, "x").start().unwrap();
    let (delivery, fault) = (next(&receiver).await, Fault::new("out-of-stock", "none").with_body("7"));
    delivery.respond_partly("looking").await.unwrap();
    assert_eq!(soon(replies.next()).await.unwrap().unwrap().response().unwrap().text().unwrap(), "looking");
    delivery.fault(fault.clone()).await.unwrap();
    assert_eq!(soon(replies.next()).await.unwrap().unwrap_err().fault(), Some(&fault));
}

#[tokio::test]
async fn a_reply_to_and_a_ticket_get_the_response_from_beyond_a_route() {
    let rig = Rig::new().await;
    let [input, output, replies] = rig.channels(["in", "out", "replies"]);
    let _route = rig.from(&input).decode::<u32>().map(|number| number + 1).to(&output).start().await.unwrap();
    let _echo = rig.serve(&output, |message| Ok(message.into_body())).await;

    let request = json(1).with_reply_to(replies.clone());
    rig.send(&input, &request).await;
    let reply = rig.take_one(&replies).await;
    assert_eq!((reply.text().unwrap(), reply.correlation_id()), ("2", Some(&*request.id().to_string())));

    let ticket = rig.sender.request(&input, json(5)).ticket().await.unwrap();
    assert_eq!(soon(rig.bus.collect(&ticket)).await.unwrap().text().unwrap(), "6");
}

#[tokio::test]
async fn outputs_inherit_headers_and_have_ids_that_a_repeat_shares_but_another_route_does_not() {
    let rig = Rig::new().await;
    let [untouched, one, other, output] = rig.channels(["untouched", "one", "other", "out"]);
    let _untouched = rig.from(&untouched).filter(|_| true).to(&output).start().await.unwrap();
    let _one = rig.from(&one).decode::<u32>().map(|number| number + 1).to(&output).start().await.unwrap();
    let _other = rig.from(&other).decode::<u32>().map(|number| number + 1).to(&output).start().await.unwrap();
    let message = json(1).with_header("region", "eu").with_correlation_id("c");
    for input in [&untouched, &one, &one, &other] {
        rig.send(input, &message).await;
    }
    let mut outputs = rig.take(&output, 4).await;
    assert!(outputs.iter().all(|out| out.header("region").is_some() && out.correlation_id() == Some("c")));
    outputs.sort_by(|a, b| a.id().cmp(b.id()));
    assert_eq!(outputs.iter().filter(|out| out.id() == message.id()).count(), 1);
    outputs.dedup_by(|a, b| a.id() == b.id());
    assert_eq!(outputs.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_full_output_holds_back_the_sender_for_as_long_as_it_takes() {
    let rig = Rig::at("local://?send_timeout=20ms&max_attempts=1").await;
    let [input, middle, output] = rig.channels(["in", "middle", "out"]);
    let mut limits = QueueLimits::default();
    limits.max_depth = Some(2);
    for destination in [&input, &middle, &output] {
        rig.bus.declare(destination, limits).await.unwrap();
    }
    let _routes = (rig.from(&input).to(&middle).start().await, rig.from(&middle).to(&output).start().await);
    for number in 0..8 {
        rig.sender.send(&input, json(number)).timeout(None).await.unwrap();
    }
    idle().await;
    // Two in each queue and one in each route. This send outlasts the bus's deadline, which the routes ignore.
    let refused = rig.sender.send(&input, "one too many").timeout(secs(1) / 10).await.unwrap_err();
    assert_eq!(refused.outcome(), Some(jcoupling::Outcome::NotDelivered));
    assert_eq!(rig.values::<u32>(&output, 8).await, [0, 1, 2, 3, 4, 5, 6, 7]);
    assert_eq!(rig.depth(&Destination::dead_letters()).await, 0);
}

#[tokio::test(start_paused = true)]
async fn an_input_whose_output_is_not_confirmed_goes_back_at_shutdown() {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let running = rig.from(&input).to(Hop::new(&output).coupled()).start().await.unwrap();
    rig.send(&input, "kept").await;
    idle().await;
    assert_eq!(rig.depth(&input).await, 0);
    running.shutdown().await.unwrap();
    let delivery = next(&rig.open(&input).await).await;
    assert_eq!((delivery.text().unwrap(), delivery.attempt()), ("kept", 1));
}

#[tokio::test]
async fn a_hop_that_fails_tells_the_sender_what_became_of_the_message() {
    let rig = Rig::new().await;
    let [input, nobody] = rig.channels(["in", "nobody"]);
    let _route = rig.from(&input).to(Hop::new(&nobody).timeout(secs(1))).start().await.unwrap();
    let (coupled, stored) =
        (rig.sender.request(&input, "x").coupled().start(), rig.sender.request(&input, "x").start());
    assert_eq!(code(soon(coupled.unwrap()).await), RouteError::NOT_DELIVERED);
    assert_eq!(code(soon(stored.unwrap()).await), RouteError::UNFINISHED);
}

#[tokio::test]
async fn errors_and_panics_are_retried_and_then_dead_letters() {
    let rig = Rig::at("local://?max_attempts=3&retry_backoff=1ms").await;
    let [input] = rig.channels(["in"]);
    let attempts = Arc::new(AtomicU32::new(0));
    let counted = attempts.clone();
    let fail = move |_| -> Result<(), Fault> {
        assert!(counted.fetch_add(1, Ordering::SeqCst) != 1, "a panic, as the test intends");
        Err(Fault::new("busy", "later"))
    };
    let _route = rig.from(&input).try_map(fail).end().start().await.unwrap();
    rig.send(&input, "x").await;
    assert_eq!(rig.dead_letter(&input).await.reason, DeadReason::Exhausted);
    assert_eq!(attempts.load(Ordering::SeqCst), 3);
}

#[tokio::test]
async fn a_pipeline_keeps_the_order() {
    let rig = Rig::new().await;
    let [input, output] = rig.channels(["in", "out"]);
    for number in 0..500 {
        drop(rig.sender.send(&input, json(number)).start().unwrap());
    }
    let _route = rig.from(&input).to(Hop::new(&output).until(Stage::Processed)).pipeline(32).start().await.unwrap();
    let receiver = rig.open(&output).await;
    let held = soon(receiver.receive_many(32)).await.unwrap();
    assert!(held.iter().map(|delivery| delivery.json::<u32>().unwrap()).eq(0..32));
    held.into_iter().for_each(|delivery| drop(delivery.ack()));
    for number in 32..500 {
        let delivery = next(&receiver).await;
        assert_eq!(delivery.json::<u32>().unwrap(), number);
        delivery.ack().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn towers_layers_wrap_the_rest_of_a_route() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let work = |seconds| async move {
        tokio::time::sleep(secs(seconds)).await;
        if seconds == 1 { Err(Fault::new("odd", "one")) } else { Ok(seconds) }
    };
    let route = rig.from(&input).decode::<u64>().layer(RateLimitLayer::new(1, secs(10)));
    let _route = route.layer(TimeoutLayer::new(secs(5))).then(work).reply().start().await.unwrap();
    let began = tokio::time::Instant::now();
    assert_eq!(code(rig.ask(&input, "1").await), "odd");
    assert!(rig.ask(&input, "6").await.unwrap_err().to_string().contains("timed out"));
    assert_eq!(rig.ask(&input, "2").await.unwrap().text().unwrap(), "2");
    assert_eq!(began.elapsed().as_secs(), 22);
}

#[tokio::test]
async fn wrong_settings_are_named_at_the_start() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let group = |name| Aggregator::new(&rig.store, name, |number: &u32| *number);
    let numbers = || rig.from(&input).decode::<u32>();
    for (flow, complaint) in [
        (numbers().throttle(0, secs(1)).end(), "at least 1"),
        (numbers().balance([(&input, 0)]), "weight above 0"),
        (numbers().aggregate(group("a")).end(), "no condition"),
        (numbers().aggregate(group("a").size(0)).end(), "from 1"),
        (numbers().aggregate(group("a\n").size(1)).end(), "control character"),
        (numbers().aggregate(group("a").size(1)).map(|_| 1).aggregate(group("a").size(1)).end(), "another step"),
        (numbers().idempotent(Idempotent::new(&rig.store, "a")).end(), "aggregator"),
        (numbers().invalid_to(&input).end(), "its own"),
        (numbers().selector("a =").end(), "selector"),
    ] {
        let error = flow.start().await.unwrap_err().to_string();
        assert!(error.contains(complaint), "no {complaint:?} in {error:?}");
    }
}

#[tokio::test]
async fn closing_the_bus_ends_its_routes() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let parts = Aggregator::parts(&rig.store, rig.name("parts"));
    let running = rig.from(&input).aggregate(parts).end().start().await.unwrap();
    rig.bus.close().await.unwrap();
    soon(running.ended()).await.unwrap();
}
