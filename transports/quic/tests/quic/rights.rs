//! Users, and what they may not do.

use std::fmt::Debug;
use std::time::Duration;

use jcoupling_core::transport::any_destination;
use jcoupling_core::{Bus, Destination, ErrorKind, Message, Outcome, Result, Space, Stage};
use jcoupling_quic::{Hub, HubConfig};

use crate::support::*;

const USERS: &str = r#"
listen = "127.0.0.1:0"
idle_timeout = "10m"

[[users]]
name = "shop"
token = "shop-0123456789abcdef"
send = ["channel:orders.*", "channel:shop.*"]
receive = ["channel:shop.*", "topic:news"]
subscriptions = ["shop*"]

[[users]]
name = "store"
token = "store-0123456789abcdef"
send = ["channel:orders.big"]
receive = ["channel:orders.*"]
manage = ["channel:orders.*"]

[[users]]
name = "guest"
token = "guest-0123456789abcdef"
send = ["*"]
receive = ["*"]
create = false
"#;

async fn hub_on(backend: &Bus) -> Hub {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, USERS).unwrap();
    Hub::start(backend, HubConfig::from_file(&file).unwrap()).await.unwrap()
}

async fn log_in(hub: &Hub, user: &str) -> Bus {
    connect(&format!("{}&token={user}-0123456789abcdef", hub.url().split_once("&token").unwrap().0)).await
}

#[track_caller]
fn denied(result: Result<impl Debug>, words: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
    assert!(error.outcome().is_none_or(|outcome| outcome == Outcome::NotDelivered));
    assert!(error.to_string().contains(words), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_right_covers_its_patterns_and_no_more() {
    let (backend, orders, payroll, news) = (memory(), to("channel:orders.eu"), to("channel:payroll"), to("topic:news"));
    let hub = hub_on(&backend).await;
    let (shop, store) = (log_in(&hub, "shop").await, log_in(&hub, "store").await);
    backend.sender().send(&payroll, "private").await.unwrap();
    shop.sender().send(&orders, "hammer").await.unwrap();

    denied(shop.sender().send(&payroll, "x").await, "the user \"shop\" may not send to channel:payroll");
    denied(shop.sender().send(&to("topic:orders.eu"), "x").coupled().await, "send to");
    denied(shop.receiver(&orders).await, "receive from");
    denied(shop.receiver(&news).subscription("audit").await, "use the subscription \"audit\"");
    shop.receiver(&news).subscription("shop-1").await.unwrap();
    denied(shop.unsubscribe(&news, "shop-1").await, "manage");
    denied(shop.declare(&orders, None).await, "manage");
    denied(shop.delete(&orders).await, "manage");
    denied(shop.lookup(&payroll).await, "look up");
    denied(shop.lookup(&to("channel:absent")).await, "look up");
    let listed: Vec<_> = shop.destinations().await.unwrap().into_iter().map(|info| info.destination).collect();
    assert_eq!(listed, [orders.clone(), news]);

    let mut transaction = shop.transaction().unwrap();
    transaction.send(&orders, "allowed").unwrap();
    transaction.send(&payroll, "not allowed").unwrap();
    denied(transaction.commit().await, "send to");
    assert_eq!(store.lookup(&orders).await.unwrap().depth, 1);
    store.delete(&orders).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_who_may_not_create_gets_not_found() {
    let (backend, new) = (memory(), to("channel:new"));
    let hub = hub_on(&backend).await;
    let guest = log_in(&hub, "guest").await;
    assert_eq!(guest.sender().send(&new, "x").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(guest.receiver(&new).await.unwrap_err().kind(), ErrorKind::NotFound);
    backend.declare(&new, None).await.unwrap();
    guest.sender().send(&new, "x").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_to_takes_the_right_to_send_there() {
    let (backend, orders, replies, payroll) =
        (memory(), to("channel:orders.eu"), to("channel:shop.in"), to("channel:payroll"));
    let hub = hub_on(&backend).await;
    let (shop, store) = (log_in(&hub, "shop").await, log_in(&hub, "store").await);
    let asking = |reply_to: &Destination| Message::new("?").with_reply_to(reply_to.clone());
    denied(shop.sender().send(&orders, asking(&payroll)).await, "ask for replies at channel:payroll");

    // The responder needs no right of its own to answer, but cannot plant a reply-to either.
    let (receiver, answers) = (store.receiver(&orders).await.unwrap(), shop.receiver(&replies).await.unwrap());
    for _ in 0..2 {
        shop.sender().send(&orders, asking(&replies)).await.unwrap();
    }
    next(&receiver).await.respond("fine").confirmed().await.unwrap();
    denied(next(&receiver).await.respond(asking(&payroll)).confirmed().await, "ask for replies");
    let (first, second) = (next(&answers).await, next(&answers).await);
    assert_eq!((first.text().unwrap(), second.reply_to()), ("fine", None));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_its_user_collects_a_ticket_on_whichever_hub() {
    let (backend, orders, big) = (memory(), to("channel:orders.eu"), to("channel:orders.big"));
    let hub = hub_on(&backend).await;
    let (shop, store) = (log_in(&hub, "shop").await, log_in(&hub, "store").await);
    let ticket = shop.sender().request(&orders, "price?").ticket().await.unwrap();

    // The request is passed on, with its reply-to, before it is answered.
    let first = next(&store.receiver(&orders).await.unwrap()).await;
    let channel = first.reply_to().unwrap().clone();
    store.sender().send(&big, first.message()).await.unwrap();
    next(&store.receiver(&big).await.unwrap()).await.respond("7").confirmed().await.unwrap();
    depth_becomes(&backend, &channel, 1).await;

    let guest = log_in(&hub, "guest").await;
    for other in [&store, &guest] {
        denied(other.receiver(&channel).await, "receive from");
        denied(other.delete(&channel).await, "manage");
        let stolen = other.collect(&ticket).timeout(Duration::from_millis(200)).await;
        assert_eq!(stolen.unwrap_err().kind(), ErrorKind::TimedOut);
    }
    let second_hub = hub_on(&backend).await;
    assert_eq!(log_in(&second_hub, "shop").await.collect(&ticket).timeout(PATIENCE).await.unwrap().body(), "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ticket_made_behind_the_hub_survives_a_users_forwarding_and_stays_closed_to_them() {
    let (backend, orders, big) = (memory(), to("channel:orders.eu"), to("channel:orders.big"));
    let hub = hub_on(&backend).await;
    let store = log_in(&hub, "store").await;
    let ticket = backend.sender().request(&orders, "price?").ticket().await.unwrap();
    let first = next(&store.receiver(&orders).await.unwrap()).await;
    denied(store.receiver(first.reply_to().unwrap()).await, "receive from");
    store.sender().send(&big, first.message()).await.unwrap();
    next(&store.receiver(&big).await.unwrap()).await.respond("7").await.unwrap();
    assert_eq!(backend.collect(&ticket).timeout(PATIENCE).await.unwrap().body(), "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn reading_dead_letters_is_a_right_and_making_ones_own_is_not() {
    let (backend, orders) = (memory(), to("channel:orders.eu"));
    let hub = hub_on(&backend).await;
    let (shop, guest) = (log_in(&hub, "shop").await, log_in(&hub, "guest").await);
    let receiver = backend.receiver(&orders).await.unwrap();
    let unread = shop.sender().send(&orders, "?").until(Stage::Processed).start().unwrap();
    next(&receiver).await.fault("no stock").await.unwrap();
    eventually("the fault has come", async || unread.is_finished()).await;
    drop(unread);
    depth_becomes(&backend, &Destination::dead_letters(), 1).await;

    denied(guest.receiver(&Destination::dead_letters()).await, "receive from channel:jc.dead");
    denied(shop.dead_letters().list().await, "look up");
    let owner = connect(hub.url()).await;
    assert_eq!(owner.dead_letters().list().await.unwrap()[0].origin, orders);
    let internal = any_destination(Space::Channel, "jc.roster").unwrap();
    assert_eq!(owner.receiver(&internal).await.unwrap_err().kind(), ErrorKind::Invalid);
}
