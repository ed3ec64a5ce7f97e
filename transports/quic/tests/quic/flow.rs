//! One destination's trouble is not another's.

use jcoupling_core::{ErrorKind, Message, Outcome, QueueLimits};
use jcoupling_quic::Hub;

use crate::relay::{Relay, TO_CLIENT, TO_HUB};
use crate::support::*;

const LARGE: usize = 16 << 20;

fn large() -> Message {
    Message::new((0..=250).collect::<Vec<u8>>().repeat(LARGE / 251 + 1)[..LARGE].to_vec())
}

/// The relay passes too few bytes for the large message, so the others must have overtaken it.
#[tokio::test(flavor = "multi_thread")]
async fn a_large_send_holds_up_only_its_own_destination() {
    let (backend, slow, quick, large) = (memory(), to("channel:slow"), to("channel:quick"), large());
    let hub = start(&backend).await;
    let relay = Relay::to(hub.url());
    let sender = connect(relay.url()).await.sender();
    relay.allow(TO_HUB, LARGE / 2);
    let _first = sender.send(&slow, &large).start().unwrap();
    let behind = sender.send(&slow, "behind").start().unwrap();
    let withdrawn = sender.send(&slow, "withdrawn").start().unwrap();
    let overtaking = [sender.send(&quick, "small").start(), sender.send(&quick, vec![0; 200 << 10]).start()];
    withdrawn.cancel();
    assert_eq!(withdrawn.await.unwrap_err().outcome(), Some(Outcome::NotDelivered));
    for send in overtaking {
        send.unwrap().await.unwrap();
    }
    assert!(!behind.is_finished());
    relay.mend();
    behind.await.unwrap();
    assert_eq!(backend.lookup(&slow).await.unwrap().depth, 2);
    assert!(next(&backend.receiver(&slow).await.unwrap()).await.body() == large.body());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_delivery_holds_up_only_its_own_receiver() {
    let (backend, slow, quick, large) = (memory(), to("channel:slow"), to("channel:quick"), large());
    let hub = start(&backend).await;
    let relay = Relay::to(hub.url());
    let bus = connect(relay.url()).await;
    let (slow_end, quick_end) = (bus.receiver(&slow).await.unwrap(), bus.receiver(&quick).await.unwrap());
    let (big, small) = (slow_end.receive().start(), quick_end.receive().start());
    quick_end.flush().await.unwrap();
    relay.allow(TO_CLIENT, LARGE / 2);
    backend.sender().send(&slow, &large).await.unwrap();
    backend.sender().send(&quick, "small").await.unwrap();
    assert_eq!(small.await.unwrap().body(), "small");
    relay.mend();
    assert!(big.await.unwrap().body() == large.body());
}

#[tokio::test(flavor = "multi_thread")]
async fn more_sends_than_the_window_wait_for_a_full_destination_and_others_go_on() {
    let (backend, full, free) = (memory(), to("channel:full"), to("channel:free"));
    let mut config = config();
    config.max_client_bytes = 4000;
    let hub = Hub::start(&backend, config).await.unwrap();
    let bus = connect(hub.url()).await;
    let mut limits = QueueLimits::default();
    limits.max_depth = Some(1);
    bus.declare(&full, limits).await.unwrap();
    let (sender, stalled) = (bus.sender(), bus.receiver(&full).await.unwrap());
    let waiting: Vec<_> = (0..200).map(|n| sender.send(&full, format!("{n:100}")).start().unwrap()).collect();
    depth_becomes(&backend, &full, 1).await;
    sender.send(&free, "through").await.unwrap();
    assert!(hub.metrics().sends <= 12, "the hub holds a quarter of its window for one destination");

    for n in 0..200 {
        let delivery = next(&stalled).await;
        assert_eq!(delivery.text().unwrap(), format!("{n:100}"));
        delivery.ack().await.unwrap();
    }
    for send in waiting {
        send.await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn acks_and_cancels_get_through_behind_a_thousand_waiting_coupled_sends() {
    let (hub, nobody, work) = (start(&memory()).await, to("channel:nobody"), to("channel:work"));
    let bus = connect(hub.url()).await;
    let (sender, receiver) = (bus.sender(), bus.receiver(&work).await.unwrap());
    let mut waiting: Vec<_> =
        (0..1000).map(|_| sender.send(&nobody, vec![0; 1000]).coupled().start().unwrap()).collect();
    eventually("all wait at the hub", async || hub.metrics().sends == 1000).await;

    sender.send(&work, "job").await.unwrap();
    next(&receiver).await.ack().confirmed().await.unwrap();
    let last = waiting.pop().unwrap();
    last.cancel();
    let error = last.await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Cancelled, Some(Outcome::NotDelivered)));
    assert!(waiting.iter().all(|send| !send.is_finished()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hubs_limits_refuse_by_name_and_the_connection_lives() {
    let (mut config, work) = (config(), to("channel:work"));
    config.max_body = 100;
    let hub = Hub::start(&memory(), config).await.unwrap();
    let bus = connect(hub.url()).await;
    let error = bus.sender().send(&work, vec![0; 101]).await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::TooLarge, Some(Outcome::NotDelivered)));
    assert!(error.to_string().contains("at the hub") && error.to_string().contains("max_body"), "{error}");

    let (receiver, request) = (bus.receiver(&work).await.unwrap(), bus.sender().request(&work, "?").start().unwrap());
    assert_eq!(next(&receiver).await.respond(vec![0; 101]).await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert!(request.await.unwrap_err().fault().unwrap().text().contains("max_body"));
    assert_eq!(hub.metrics().connections_accepted, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_connection_has_receivers_on_a_thousand_destinations() {
    let hub = start(&memory()).await;
    let bus = connect(hub.url()).await;
    let all: Vec<_> = (0..1000).map(|n| to(&format!("address:{n:0100}"))).collect();
    let receivers = futures_util::future::try_join_all(all.iter().map(|one| bus.receiver(one).into_future())).await;
    let sender = bus.sender();
    all.iter().for_each(|one| drop(sender.send(one, one.name()).start().unwrap()));
    for receiver in receivers.as_ref().unwrap() {
        let delivery = next(receiver).await;
        assert_eq!(delivery.text().unwrap(), receiver.destination().name());
        delivery.ack().await.unwrap();
    }
    assert_eq!(bus.destinations().await.unwrap().iter().filter(|info| info.receivers == 1).count(), 1000);
}
