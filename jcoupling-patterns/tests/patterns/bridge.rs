//! The bridge, from the transport under test to a bus in memory and back.

use crate::support::*;

async fn both_ways() -> [(Rig, Rig); 2] {
    [(Rig::new().await, Rig::local().await), (Rig::local().await, Rig::new().await)]
}

async fn bridge(near: &Rig, far: &Rig, destination: &Destination) -> Running {
    near.from(destination).bridge(Hop::new(destination).on(&far.bus)).start().await.unwrap()
}

#[tokio::test]
async fn messages_keep_their_order_ids_headers_and_coupling() {
    for (near, far) in both_ways().await {
        let [orders] = near.channels(["orders"]);
        let (_bridge, receiver) = (bridge(&near, &far, &orders).await, far.open(&orders).await);
        let time = |number| if number % 3 == 0 { Time::Coupled } else { Time::Decoupled };
        let messages: Vec<_> = (0..90).map(|number| json(number).with_header("n", number)).collect();
        let send = |(number, message)| near.sender.send(&orders, message).time(time(number)).start().unwrap();
        let _pending: Vec<_> = messages.iter().enumerate().map(send).collect();
        for (number, message) in messages.iter().enumerate() {
            let delivery = next(&receiver).await;
            assert_eq!((delivery.id(), delivery.header("n")), (message.id(), message.header("n")));
            assert_eq!((delivery.body(), delivery.time()), (message.body(), time(number)));
            delivery.ack().await.unwrap();
        }
    }
}

#[tokio::test]
async fn stages_responses_and_faults_are_the_far_receivers() {
    for (near, far) in both_ways().await {
        let [orders, replies] = near.channels(["orders", "replies"]);
        let (_bridge, receiver) = (bridge(&near, &far, &orders).await, far.open(&orders).await);
        for time in [Time::Coupled, Time::Decoupled] {
            let processed = near.sender.send(&orders, "1").time(time).until(Stage::Processed).start().unwrap();
            let faulted = near.sender.request(&orders, "2").time(time).start().unwrap();
            let (first, second) = (next(&receiver).await, next(&receiver).await);
            let fault = Fault::new("out-of-stock", "none").with_body("7");
            second.fault(fault.clone()).await.unwrap();
            assert_eq!(soon(faulted).await.unwrap_err().fault(), Some(&fault));
            assert!(!processed.is_finished());
            first.ack().await.unwrap();
            soon(processed).await.unwrap();
        }
        let ticket = near.sender.request(&orders, "3").ticket().await.unwrap();
        next(&receiver).await.respond("for the ticket").await.unwrap();
        assert_eq!(soon(near.bus.collect(&ticket)).await.unwrap().text().unwrap(), "for the ticket");
        near.send(&orders, Message::new("4").with_reply_to(replies.clone())).await;
        next(&receiver).await.respond("for the reply-to").await.unwrap();
        assert_eq!(near.take_one(&replies).await.text().unwrap(), "for the reply-to");
    }
}

#[tokio::test]
async fn every_far_subscribers_response_comes_back() {
    for (near, far) in both_ways().await {
        let topic = near.topic("quotes");
        let _all = (
            bridge(&near, &far, &topic).await,
            far.serve(&topic, |_| Ok("1")).await,
            far.serve(&topic, |_| Ok("2")).await,
        );
        let replies = soon(near.sender.gather(&topic, "?").coupled()).await.unwrap();
        assert_eq!(replies.into_iter().map(|reply| reply.unwrap().json::<u32>().unwrap()).sum::<u32>(), 3);
    }
}

#[tokio::test]
async fn a_loop_of_bridges_ends_in_a_dead_letter() {
    let (near, far) = (Rig::local().await, Rig::local().await);
    let [orders] = near.channels(["orders"]);
    let _bridges = (bridge(&near, &far, &orders).await, bridge(&far, &near, &orders).await);
    near.send(&orders, "round and round").await;
    assert!(near.dead_letter(&orders).await.detail.contains("16 bridges"));
}

#[tokio::test]
async fn a_far_side_that_refuses_everything_stops_the_bridge_and_the_messages_stay() {
    let (near, far) = (Rig::local().await, Rig::at("local://?create=false").await);
    let [orders] = near.channels(["orders"]);
    for _ in 0..3 {
        near.send(&orders, "kept").await;
    }
    let ended = soon(bridge(&near, &far, &orders).await.ended()).await;
    assert_eq!((ended.unwrap_err().kind(), near.depth(&orders).await), (ErrorKind::NotFound, 3));
}

#[tokio::test]
async fn a_selector_lets_a_topic_be_bridged_both_ways() {
    let sides = [Rig::new().await, Rig::local().await];
    let (topic, mut subscribers) = (sides[0].topic("news"), Vec::new());
    for (near, far) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
        let own_news = near.from(&topic).selector("jc_bridged IS NULL");
        own_news.bridge(Hop::new(&topic).on(&far.bus)).start().await.unwrap().detach();
        subscribers.push(near.open(&topic).await);
    }
    for number in 0..4 {
        sides[number % 2].send(&topic, json(number)).await;
        for subscriber in &subscribers {
            let delivery = next(subscriber).await;
            assert_eq!(delivery.json::<usize>().unwrap(), number);
            delivery.ack().await.unwrap();
        }
    }
}
