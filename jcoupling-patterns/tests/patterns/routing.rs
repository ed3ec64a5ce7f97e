//! The routing patterns.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::*;

#[tokio::test]
async fn a_filter_acknowledges_what_it_drops() {
    let rig = Rig::new().await;
    let [input, output] = rig.channels(["in", "out"]);
    let running = rig.from(&input).decode::<u32>().filter(|n| n % 2 == 0).to(&output).start().await.unwrap();
    for number in 1..=4 {
        rig.send(&input, json(number)).await;
    }
    assert_eq!(rig.values::<u32>(&output, 2).await, [2, 4]);
    running.shutdown().await.unwrap();
    assert_eq!((rig.depth(&input).await, rig.depth(&output).await), (0, 0));
}

#[tokio::test]
async fn content_decides_the_branch_and_the_destination() {
    let rig = Rig::new().await;
    let [input, large, even] = rig.channels(["in", "large", "even"]);
    let evens = even.clone();
    let route = rig.from(&input).decode::<u32>().when(|n| *n > 100, |branch| branch.map(|n| n / 100).to(&large));
    let _route = route.route(move |n| (n % 2 == 0).then(|| evens.clone())).start().await.unwrap();
    for number in [2, 300, 3, 4] {
        rig.send(&input, json(number)).await;
    }
    assert_eq!((rig.values::<u32>(&even, 2).await, rig.values::<u32>(&large, 1).await), (vec![2, 4], vec![3]));
    let unroutable = rig.dead_letter(&input).await;
    assert_eq!((unroutable.message.text().unwrap(), unroutable.reason), ("3", DeadReason::Rejected));
}

#[tokio::test]
async fn recipients_change_a_dynamic_routers_stored_rules() {
    let rig = Rig::new().await;
    let [input, control, all, eu] = rig.channels(["in", "control", "all", "eu"]);
    let router = DynamicRouter::open(&rig.store, "regions").unwrap();
    let controlling = router.control(&rig.bus, &control).start().await.unwrap();
    let routing = rig.from(&input).route_by(&router).start().await.unwrap();
    let order = |region: &str| Message::new(region.to_owned()).with_header("region", region);
    let _services = (rig.serve(&all, |_| Ok("all")).await, rig.serve(&eu, |_| Ok("eu")).await);
    let served_by = async |region| rig.ask(&input, order(region)).await.unwrap().into_body();

    assert_eq!(code(rig.ask(&input, order("eu")).await), Fault::REJECTED);
    rig.process(&control, json(Rule::new(&all, "").unwrap())).await.unwrap();
    rig.process(&control, format!(r#"{{"to":"{eu}","selector":"region = 'eu'"}}"#)).await.unwrap();
    assert_eq!(code(rig.process(&control, format!(r#"{{"to":"{eu}","selector":"= ="}}"#)).await), Fault::UNDECODABLE);
    assert_eq!((served_by("eu").await, served_by("us").await), ("eu".into(), "all".into()));

    controlling.shutdown().await.and(routing.shutdown().await).unwrap();
    drop(router);
    let router = DynamicRouter::open(&rig.store, "regions").unwrap();
    let _routing = rig.from(&input).route_by(&router).start().await.unwrap();
    assert_eq!(served_by("eu").await, "eu");
    router.apply(Rule::withdraw(&eu)).await.unwrap();
    assert_eq!(served_by("eu").await, "all");
}

#[tokio::test]
async fn a_recipient_list_reaches_those_named_and_returns_every_response() {
    let rig = Rig::new().await;
    let [input, a, b, c] = rig.channels(["in", "a", "b", "c"]);
    let _route = rig.from(&input).decode::<Vec<Destination>>().to_each(Vec::clone).start().await.unwrap();
    let _services = (rig.serve(&a, |_| Ok("a")).await, rig.serve(&b, |_| Ok("b")).await);
    let replies = soon(rig.sender.gather(&input, json([&a, &b]))).await.unwrap();
    let responses: Vec<_> = replies.into_iter().map(|reply| reply.unwrap().into_response().unwrap()).collect();
    assert_eq!(responses.iter().map(|response| response.text().unwrap()).collect::<Vec<_>>(), ["a", "b"]);
    assert_eq!(rig.depth(&c).await, 0);
    assert_eq!(code(rig.process(&input, "[]").await), Fault::REJECTED);
}

#[tokio::test]
async fn nested_splits_are_put_together_again_by_other_routes() {
    let rig = Rig::new().await;
    let [input, parts, output] = rig.channels(["in", "parts", "out"]);
    let split = rig.from(&input).decode::<Vec<Vec<u32>>>().split(|rows| rows).split(|row| row).to(&parts);
    let _split = split.start().await.unwrap();
    let table = vec![vec![1, 2, 3], vec![4], vec![5, 5]];
    rig.send(&input, json(&table).with_header("table", "t")).await;
    let cells = rig.take(&parts, 6).await;

    let rows = rig.from(&parts).decode::<u32>().aggregate(Aggregator::parts(&rig.store, rig.name("rows")));
    let whole = rows.map(|row| row.items).aggregate(Aggregator::parts(&rig.store, rig.name("whole")));
    let _joined = whole.map(|rows| rows.items).to(&output).start().await.unwrap();
    for cell in cells.into_iter().rev() {
        rig.send(&parts, cell).await;
    }
    let joined = rig.take_one(&output).await;
    assert_eq!(joined.decode::<Vec<Vec<u32>>>().unwrap(), table);
    assert_eq!(joined.headers().map(|(name, _)| name).collect::<Vec<_>>(), ["table"]);
}

#[tokio::test]
async fn a_composed_processor_routes_each_part_and_merges_in_order() {
    let rig = Rig::new().await;
    let [input, doubler, negator] = rig.channels(["in", "doubler", "negator"]);
    let double = |message: Message| match message.decode::<i32>()? {
        0 => Err(Fault::new("zero", "nothing to double")),
        number => Ok(json(number * 2)),
    };
    let _services = (rig.serve(&doubler, double).await, rig.serve(&negator, |m| Ok(json(-m.decode::<i32>()?))).await);
    let parts = move |numbers: &Vec<i32>| -> Vec<_> {
        numbers.iter().map(|&n| (if n % 2 == 0 { doubler.clone() } else { negator.clone() }, n)).collect()
    };
    let route = rig.from(&input).decode().compose(parts, |_, results: Vec<i32>| results);
    let _route = route.reply().start().await.unwrap();
    assert_eq!(rig.ask(&input, json([1, 2, 3, 4])).await.unwrap().text().unwrap(), "[-1,4,-3,8]");
    assert_eq!(code(rig.ask(&input, json([1, 0])).await), "zero");
}

#[tokio::test(start_paused = true)]
async fn scatter_gather_goes_on_with_what_came_in_time() {
    let rig = Rig::local().await;
    let ([input, quick, slow], auction) = (rig.channels(["in", "quick", "slow"]), rig.topic("auction"));
    let _bidders = [
        rig.serve_slowly(&quick, |_| (1, "10".into())).await,
        rig.serve_slowly(&slow, |_| (9, "99".into())).await,
        rig.serve_slowly(&auction, |_| (2, "20".into())).await,
        rig.serve_slowly(&auction, |_| (3, "no number".into())).await,
        rig.serve(&auction, |_| Err::<(), _>(Fault::new("closed", "today"))).await,
    ];
    let bidders = [quick, slow, auction];
    let route = rig.from(&input).scatter_gather(secs(5), move |_| bidders.clone(), |_, bids: Vec<u32>| bids);
    let (_route, began) = (route.reply().start().await.unwrap(), tokio::time::Instant::now());
    assert_eq!(rig.ask(&input, "lot 1").await.unwrap().text().unwrap(), "[10,20]");
    assert_eq!(began.elapsed().as_secs(), 5);
}

fn signing(rig: &Rig, stop: &Destination, letter: char) -> Route<String> {
    let once = Idempotent::new(&rig.store, letter);
    rig.from(stop).idempotent(once).decode::<String>().map(move |signed| format!("{signed}{letter}"))
}

#[tokio::test]
async fn a_routing_slip_visits_its_stops_and_the_last_responds() {
    let rig = Rig::new().await;
    let [a, b, c, replies] = rig.channels(["a", "b", "c", "replies"]);
    for (stop, letter) in [(&a, 'a'), (&b, 'b'), (&c, 'c')] {
        signing(&rig, stop, letter).follow_slip().start().await.unwrap().detach();
    }
    let slip = Slip::new().then(&c).then(&b);
    assert_eq!(rig.ask(&a, slip.attach(json("")).unwrap()).await.unwrap().decode::<String>().unwrap(), "acb");
    // With a reply-to no stop waits for the next, so the slip can come back to one.
    rig.send(&a, slip.then(&a).attach(json("").with_reply_to(replies.clone())).unwrap()).await;
    assert_eq!(rig.values::<String>(&replies, 1).await, ["acba"]);
    assert!(rig.ask(&a, json("")).await.unwrap_err().to_string().contains("jc.slip"));
}

#[tokio::test]
async fn a_slip_forks_skips_and_is_amended_on_the_way() {
    let rig = Rig::new().await;
    let [a, b, c, d, replies] = rig.channels(["a", "b", "c", "d", "replies"]);
    let extra = d.clone();
    let amend = move |signed: &String, slip: Slip| if signed.starts_with('!') { slip.first(&extra) } else { slip };
    let _a = signing(&rig, &a, 'a').follow_amended_slip(amend).start().await.unwrap();
    for (stop, letter) in [(&b, 'b'), (&c, 'c'), (&d, 'd')] {
        signing(&rig, stop, letter).follow_slip().start().await.unwrap().detach();
    }
    let slip = Slip::new().then_all([&b, &c]).then_if("urgent".parse().unwrap(), &d);
    for (start, urgent, expected) in [("", false, ["ab", "ac"]), ("!", true, ["!adbd", "!adcd"])] {
        let message = json(start).with_header("urgent", urgent).with_reply_to(replies.clone());
        rig.send(&a, slip.attach(message).unwrap()).await;
        let mut ends = rig.values::<String>(&replies, 2).await;
        ends.sort();
        assert_eq!(ends, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dispatcher_keeps_each_performer_busy_with_one_message() {
    let rig = Rig::local().await;
    let ([output], topic) = (rig.channels(["out"]), rig.topic("jobs"));
    let performer = |name: char, seconds| {
        tower::service_fn(move |job: u32| async move {
            tokio::time::sleep(secs(seconds)).await;
            Ok::<_, RouteError>((name, job))
        })
    };
    let route = rig.from(&topic).decode().dispatch([performer('q', 2), performer('s', 5)]);
    let (_route, trace) = (route.to(&output).start().await.unwrap(), rig.trace::<(char, u32)>(&output).await);
    for job in 0..5 {
        rig.send(&topic, json(job)).await;
    }
    let done = [(2, ('q', 0)), (4, ('q', 2)), (5, ('s', 1)), (6, ('q', 3)), (10, ('s', 4))];
    assert_eq!(trace.until(20).await, done);
}

#[tokio::test(start_paused = true)]
async fn a_balancers_output_has_the_distribution_of_its_weights() {
    let rig = Rig::local().await;
    let ([input], outputs, weights) = (rig.channels(["in"]), rig.channels(["a", "b", "c", "d"]), [5, 3, 0, 2]);
    let _route = rig.from(&input).balance(outputs.iter().zip(weights)).start().await.unwrap();
    for sent in 1..=1003_u32 {
        rig.send(&input, "job").await;
        idle().await;
        let (mut seen, mut expected, mut distance) = (0.0, 0.0, 0.0_f64);
        for (output, weight) in outputs.iter().zip(weights) {
            seen += rig.depth(output).await as f64 / f64::from(sent);
            expected += f64::from(weight) / 10.0;
            distance = distance.max((seen - expected).abs());
        }
        // The Kolmogorov-Smirnov distance. A random choice would be allowed 1.36 / √n at the 5% level.
        assert!(distance <= 1.0 / f64::from(sent), "{distance} after {sent}");
    }
    assert_eq!(rig.depth(&outputs[2]).await, 0);
}

#[tokio::test]
async fn a_balancer_leaves_out_a_hop_whose_circuit_is_open() {
    let rig = Rig::new().await;
    let [input, sound, broken] = rig.channels(["in", "sound", "broken"]);
    let (breaker, calls) = (CircuitBreaker::new(2), Arc::new(AtomicUsize::new(0)));
    let counted = calls.clone();
    let fail = move |_| Err::<(), _>(Fault::new(Fault::ERROR, counted.fetch_add(1, Ordering::SeqCst).to_string()));
    let _services = (rig.serve(&sound, |_| Ok(())).await, rig.serve(&broken, fail).await);
    let hops = [&sound, &broken].map(|to| (Hop::new(to).breaker(&breaker), 1));
    let _route = rig.from(&input).balance(hops).start().await.unwrap();
    let mut failures = 0;
    for _ in 0..20 {
        failures += usize::from(rig.process(&input, "job").await.is_err());
    }
    assert_eq!((failures, calls.load(Ordering::SeqCst)), (2, 2));
}

#[tokio::test]
async fn a_wire_tap_copies_without_taking_part() {
    let rig = Rig::new().await;
    let [input, audit, replies] = rig.channels(["in", "audit", "replies"]);
    let _route = rig.from(&input).tap(&audit).reply().start().await.unwrap();
    let message = Message::new("x").with_reply_to(replies.clone());
    soon(rig.sender.send(&input, &message).coupled()).await.unwrap();
    assert_eq!(rig.take_one(&replies).await.text().unwrap(), "x");
    let copy = next(&rig.open(&audit).await).await;
    assert_eq!((copy.id(), copy.time(), copy.reply_to()), (message.id(), Time::Decoupled, None));
}
