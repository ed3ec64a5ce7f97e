//! What the transport says to the broker, and what it leaves there.

use std::collections::BTreeSet;
use std::time::Duration;

use amq_protocol::protocol::{AMQPClass, basic, exchange, queue};
use jcoupling_core::{Bus, Destination, ErrorKind, Message, Outcome, QueueLimits, Space};
use lapin::types::AMQPValue;

use crate::relay::{Flow, Relay};
use crate::support::{
    Tested, clear_up, connect, consume, eventually, fresh, next, plain, queue_exists, shared_url, store_numbers,
    with_settings,
};

broker_tests!(
    it_declares_only_what_rabbitmq_4_3_accepts_and_leaves_nothing_behind,
    temporary_queues_go_when_their_owner_dies,
    sends_are_persistent_and_pipelined_and_acks_are_batched,
    started_sends_leave_while_their_task_holds_its_thread,
    a_coupled_request_takes_four_hops,
    a_quorum_queue_keeps_the_order_of_what_a_receiver_gives_back,
    a_subscription_does_not_store_what_its_selector_refuses,
    a_transaction_settles_deliveries_of_several_receivers_or_none,
    what_the_broker_cannot_guarantee_is_refused,
);

fn declarations(relay: &Relay) -> Vec<queue::Declare> {
    let declaration = |method| match method {
        AMQPClass::Queue(queue::AMQPMethod::Declare(declare)) if !declare.passive => Some(declare),
        _ => None,
    };
    relay.methods().into_iter().filter_map(declaration).collect()
}

/// Every connection uses these, so they stay.
fn is_shared(name: &str) -> bool {
    matches!(name, "jc.dead" | "jc.crashes" | "jc.nowhere") || name.starts_with("jc.delay.")
}

/// Uses every kind of queue, and returns the destinations.
async fn use_everything(bus: &Bus) -> Tested<[Destination; 4]> {
    let [address, channel, topic] = [Space::Address, Space::Channel, Space::Topic].map(fresh);
    let (sender, owner) = (bus.sender(), bus.receiver(&address).await?);
    let subscribers = [bus.receiver(&topic).await?, bus.receiver(&topic).subscription("s").selector("1 = 1").await?];
    sender.send(&topic, Message::new("delayed").with_delay(Duration::from_millis(40))).await?;
    for subscriber in &subscribers {
        consume(subscriber).await?;
    }
    sender.request(&address, "question").ticket().await?;
    let request = next(&owner).await?;
    let ticket = request.reply_to().unwrap().clone();
    request.respond("answer").confirmed().await?;
    // A message that has been given back is noted before it is taken again.
    sender.send(&channel, "twice").await?;
    let first = bus.receiver(&channel).await?;
    next(&first).await?.release();
    first.close().await?;
    consume(&bus.receiver(&channel).await?).await?;
    Ok([address, channel, topic, ticket])
}

async fn it_declares_only_what_rabbitmq_4_3_accepts_and_leaves_nothing_behind() -> Tested {
    let observer = plain(&shared_url()).await?;
    for queue_type in ["classic", "quorum"] {
        let relay = Relay::to(&shared_url()).await?;
        let bus = connect(&with_settings(&relay.url, &format!("queue_type={queue_type}"))).await?;
        let used = use_everything(&bus).await?;
        clear_up(bus, used.each_ref()).await?;

        let declared = declarations(&relay);
        let kind = |declare: &queue::Declare| declare.queue.as_str().split('.').take(2).collect::<Vec<_>>().join(".");
        let kinds = BTreeSet::from_iter(declared.iter().map(kind).filter(|kind| kind.starts_with("jc.")));
        let expected = "address crashes delay inbox lock roster subscription ticket topic will";
        assert_eq!(kinds, expected.split(' ').map(|kind| format!("jc.{kind}")).collect());
        for declare in &declared {
            assert!(declare.durable != declare.exclusive, "{declare:?}");
            let is_quorum =
                declare.arguments.inner().get("x-queue-type") == Some(&AMQPValue::LongString("quorum".into()));
            assert_eq!(is_quorum, declare.arguments.contains_key("x-delivery-limit"), "{declare:?}");
            let name = declare.queue.as_str();
            if name.starts_with("test.") || name.starts_with("jc.address.") {
                assert_eq!(is_quorum, queue_type == "quorum", "{declare:?}");
            }
            assert!(is_shared(name) || !queue_exists(&observer, name).await, "{name} was left behind");
        }
        let mut exchanges = BTreeSet::new();
        for method in relay.methods() {
            match method {
                AMQPClass::Basic(basic::AMQPMethod::Qos(qos)) => assert!(!qos.global),
                AMQPClass::Basic(basic::AMQPMethod::Publish(publish)) => assert!(!publish.immediate),
                AMQPClass::Basic(basic::AMQPMethod::Consume(consume)) => assert!(!consume.exclusive),
                AMQPClass::Exchange(exchange::AMQPMethod::Declare(declare)) => {
                    assert!(
                        declare.durable && ["headers", "fanout", "direct"].contains(&declare.kind.as_str()),
                        "{declare:?}"
                    );
                    exchanges.insert(declare.exchange);
                }
                AMQPClass::Exchange(exchange::AMQPMethod::Delete(delete)) => {
                    assert!(exchanges.remove(&delete.exchange))
                }
                _ => {}
            }
        }
        assert!(exchanges.iter().all(|name| is_shared(name.as_str())), "{exchanges:?}");
    }
    Ok(())
}

async fn temporary_queues_go_when_their_owner_dies() -> Tested {
    let (relay, observer) = (Relay::to(&shared_url()).await?, plain(&shared_url()).await?);
    let (doomed, bus) = (connect(&relay.url).await?, connect(&shared_url()).await?);
    let (address, topic) = (fresh(Space::Address), fresh(Space::Topic));
    let _receivers = [doomed.receiver(&address).await?, doomed.receiver(&topic).await?];
    assert_eq!(bus.sender().send(&topic, "before").await?.recipients(), 1);
    relay.set(Flow::Cut);
    let mut temporary = declarations(&relay);
    temporary.retain(|it| !["jc.address.", "jc.topic."].iter().any(|kept| it.queue.as_str().starts_with(kept)));
    assert_eq!(temporary.len(), 5, "an inbox, a lock, a subscription and two rosters");
    for declare in temporary {
        if !declare.exclusive {
            // A roster must not expire during a stall between its declaration and its first consumer.
            assert_eq!(declare.arguments.inner().get("x-expires"), Some(&AMQPValue::LongLongInt(60_000)));
        }
        if declare.exclusive || declare.auto_delete {
            eventually("a temporary queue has gone", async || !queue_exists(&observer, declare.queue.as_str()).await)
                .await;
        }
    }
    assert_eq!(bus.sender().send(&topic, "after").await?.recipients(), 0);
    clear_up(bus, [&address, &topic]).await
}

async fn sends_are_persistent_and_pipelined_and_acks_are_batched() -> Tested {
    const COUNT: usize = 2000;
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let bus = connect(&relay.url).await?;
    bus.sender().send(&channel, "first").await?;
    relay.set(Flow::ToBrokerOnly);
    let mut storing = Box::pin(store_numbers(&bus, &channel, COUNT));
    tokio::select! {
        _ = &mut storing => panic!("sends ended with no confirmation"),
        () = eventually("all are published", async || relay.published().len() == COUNT + 1) => {}
    }
    relay.set(Flow::Both);
    storing.await?;
    assert!(relay.published().iter().all(|properties| *properties.delivery_mode() == Some(2)));

    let receiver = bus.receiver(&channel).await?;
    for _ in 0..COUNT / 100 {
        for delivery in receiver.receive_many(100).await? {
            delivery.ack().await?;
        }
    }
    receiver.close().await?;
    assert_eq!(bus.lookup(&channel).await?.depth, 1);
    let is_ack = |method: &&AMQPClass| matches!(method, AMQPClass::Basic(basic::AMQPMethod::Ack(_)));
    let acks = relay.methods().iter().filter(is_ack).count();
    assert!(acks < COUNT / 4, "{COUNT} messages took {acks} acknowledgements");
    clear_up(bus, [&channel]).await
}

async fn started_sends_leave_while_their_task_holds_its_thread() -> Tested {
    const COUNT: usize = 1000;
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let (url, to, (_release, held)) = (relay.url.clone(), channel.clone(), std::sync::mpsc::channel::<()>());
    let busy = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    std::thread::spawn(move || {
        let task = busy.spawn(async move {
            let sender = connect(&url).await.unwrap().sender();
            sender.send(&to, "first").await.unwrap();
            let _pending = Vec::from_iter((0..COUNT).map(|_| sender.send(&to, "next").start().unwrap()));
            let _ = held.recv();
        });
        busy.block_on(task)
    });
    eventually("all are published", async || relay.published().len() == COUNT + 1).await;
    clear_up(connect(&shared_url()).await?, [&channel]).await
}

async fn a_coupled_request_takes_four_hops() -> Tested {
    const COUNT: usize = 50;
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let bus = connect(&relay.url).await?;
    let _service = bus.receiver(&channel).await?.serve(|message| async move { Ok(message.into_body()) }).start();
    for _ in 0..COUNT {
        assert_eq!(bus.sender().request(&channel, "echo").coupled().await?.text()?, "echo");
    }
    assert_eq!(["offer", "claim", "grant", "response"].map(|signal| relay.count(signal)), [COUNT; 4]);
    // These two are sent only when an answer is slow, and nothing waits for them.
    assert_eq!(relay.published().len() - relay.count("received") - relay.count("ping"), 4 * COUNT);
    assert!(relay.published().iter().all(|properties| *properties.delivery_mode() != Some(2)));
    clear_up(bus, [&channel]).await
}

async fn a_subscription_does_not_store_what_its_selector_refuses() -> Tested {
    let (bus, topic) = (connect(&shared_url()).await?, fresh(Space::Topic));
    let subscribe = |selector| bus.receiver(&topic).subscription("s").selector(selector);
    let mut depth = 0;
    for (selector, wanted) in [("n > 7", 2), ("", 10), ("n > 8", 1), ("n < 3", 3)] {
        let receiver = subscribe(selector).await?;
        assert_eq!(subscribe("n = 0").await.unwrap_err().kind(), ErrorKind::InUse);
        receiver.close().await?;
        for n in 0..10 {
            bus.sender().send(&topic, Message::new("").with_header("n", n)).await?;
        }
        depth += wanted;
        let info = bus.lookup(&topic).await?;
        let selectors =
            Vec::from_iter(info.subscriptions.iter().map(|it| it.selector.as_ref().map_or("", |s| s.as_str())));
        assert_eq!((info.depth, selectors), (depth, vec![selector]));
    }
    clear_up(bus, [&topic]).await
}

async fn a_transaction_settles_deliveries_of_several_receivers_or_none() -> Tested {
    let (relay, observer) = (Relay::to(&shared_url()).await?, connect(&shared_url()).await?);
    let (bus, [left, right, joined]) = (connect(&relay.url).await?, [Space::Channel; 3].map(fresh));
    let receivers = [bus.receiver(&left).await?, bus.receiver(&right).await?];
    store_numbers(&observer, &left, 1).await.and(store_numbers(&observer, &right, 1).await)?;
    for is_cut in [true, false] {
        let mut transaction = bus.transaction()?;
        for receiver in &receivers {
            transaction.ack(next(receiver).await?)?;
        }
        transaction.send(&joined, "both")?;
        if is_cut {
            relay.set(Flow::Cut);
            eventually("the link is down", async || !bus.connection().state().is_connected()).await;
            relay.set(Flow::Both);
        }
        let failure = transaction.commit().await.err().map(|error| (error.kind(), error.outcome()));
        assert_eq!(failure, is_cut.then_some((ErrorKind::Stale, Some(Outcome::NotDelivered))));
    }
    // From now on even a plain acknowledgement needs a commit.
    store_numbers(&observer, &left, 1).await?;
    consume(&receivers[0]).await?;
    bus.close().await?;
    for (destination, depth) in [(&left, 0), (&right, 0), (&joined, 1)] {
        assert_eq!(observer.lookup(destination).await?.depth, depth);
    }
    clear_up(observer, [&left, &right, &joined]).await
}

async fn what_the_broker_cannot_guarantee_is_refused() -> Tested {
    let (bus, channel) = (connect(&with_settings(&shared_url(), "max_headers=500000")).await?, fresh(Space::Channel));
    let limit = |depth| {
        let mut limits = QueueLimits::default();
        limits.max_depth = Some(depth);
        limits
    };
    bus.declare(&channel, limit(5)).await?;
    bus.declare(&channel, limit(5)).await?;
    assert_eq!(bus.declare(&channel, limit(6)).await.unwrap_err().kind(), ErrorKind::Unsupported);
    let mut transaction = bus.transaction()?;
    transaction.send(&channel, "in part")?;
    assert_eq!(transaction.commit().await.unwrap_err().kind(), ErrorKind::Unsupported);
    for (message, kind) in [
        (Message::new("").with_delay(Duration::from_secs(60 * 60)), ErrorKind::Unsupported),
        (Message::new("").with_delay(Duration::from_secs(9 * 366 * 24 * 60 * 60)), ErrorKind::Unsupported),
        (Message::new("").with_header("padding", "x".repeat(200_000)), ErrorKind::TooLarge),
        (Message::new("").with_id("a\0"), ErrorKind::Invalid),
    ] {
        let error = bus.sender().send(&channel, message).await.unwrap_err();
        assert_eq!((error.kind(), error.outcome()), (kind, Some(Outcome::NotDelivered)), "{error}");
    }
    // The broker would route by the first, and has no number for the second.
    let awkward = Message::new("fine").with_header("CC", "nobody").with_header("ratio", f64::INFINITY);
    bus.sender().send(&channel, &awkward).await?;
    let delivery = next(&bus.receiver(&channel).await?).await?;
    assert!(delivery.headers().eq(awkward.headers()));
    delivery.ack().await?;
    clear_up(bus, [&channel]).await
}

async fn a_quorum_queue_keeps_the_order_of_what_a_receiver_gives_back() -> Tested {
    let (bus, channel) = (connect(&with_settings(&shared_url(), "queue_type=quorum")).await?, fresh(Space::Channel));
    store_numbers(&bus, &channel, 600).await?;
    for numbers in [0..150, 150..600] {
        let receiver = bus.receiver(&channel).await?;
        for number in numbers {
            assert_eq!(consume(&receiver).await?, number.to_string());
        }
        assert_eq!(bus.lookup(&channel).await?.receivers, 1);
        receiver.close().await?;
    }
    clear_up(bus, [&channel]).await
}
