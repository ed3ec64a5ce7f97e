//! Riding out a broken link and a restarted hub.

use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::transport::{Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait};
use jcoupling_core::{
    Bus, Capabilities, ConnectionState, Destination, DestinationInfo, ErrorKind, Message, Options, Outcome,
    QueueLimits, Result, Stage,
};
use jcoupling_quic::Hub;

use crate::relay::{Relay, TO_CLIENT, TO_HUB};
use crate::support::*;

/// A client behind a relay, which notices a cut soon.
async fn behind_relay(hub: &Hub) -> (Relay, Bus) {
    let relay = Relay::to(hub.url());
    let bus = connect(&format!("{}&idle_timeout=2s&connect_timeout=4s", relay.url())).await;
    (relay, bus)
}

async fn mend_after_the_break(relay: &Relay, bus: &Bus) {
    becomes_connected(bus, false).await;
    relay.mend();
    becomes_connected(bus, true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn receivers_subscriptions_and_handlers_resume_on_a_new_hub() {
    let folder = tempfile::tempdir().unwrap();
    let (hub, config) = start_in(folder.path(), &memory()).await;
    let bus = connect(hub.url()).await;
    let (address, topic, service) = (to("address:mine"), to("topic:news"), to("channel:service"));
    let (owner, subscriber) = (bus.receiver(&address).await.unwrap(), bus.receiver(&topic).await.unwrap());
    let started = owner.receive().start();
    let _serving =
        bus.receiver(&service).await.unwrap().serve(async |request: Message| Ok(request.into_body())).start();

    drop(hub);
    becomes_connected(&bus, false).await;
    let queued = bus.sender().send(&address, "while down").start().unwrap();
    let backend = memory();
    let _hub = Hub::start(&backend, config).await.unwrap();
    becomes_connected(&bus, true).await;

    assert_eq!(backend.receiver(&address).await.unwrap_err().kind(), ErrorKind::InUse);
    assert_eq!(backend.sender().send(&topic, "flash").await.unwrap().recipients(), 1);
    assert_eq!(next(&subscriber).await.body(), "flash");
    assert_eq!(backend.sender().request(&service, "echo").coupled().await.unwrap().body(), "echo");
    queued.await.unwrap();
    assert_eq!(started.await.unwrap().body(), "while down");
}

/// The idle time-out is ten minutes, so only the new hub's reset can end the old connection.
#[tokio::test(flavor = "multi_thread")]
async fn a_restart_that_nobody_announced_is_noticed_before_the_idle_time_out() {
    let (folder, backend) = (tempfile::tempdir().unwrap(), memory());
    let (hub, config) = start_in(folder.path(), &backend).await;
    let relay = Relay::to(hub.url());
    let bus = connect(relay.url()).await;
    let mut connection = bus.connection();
    relay.cut();
    drop(hub);
    let _hub = Hub::start(&backend, config).await.unwrap();
    relay.mend();
    connection.changed().timeout(PATIENCE).await.unwrap();
    bus.sender().send(&to("channel:a"), "again").await.unwrap();
}

async fn repeats_are_stored_once_and_in_order(backend: Bus) {
    let (hub, orders) = (start(&backend).await, to("channel:orders"));
    let (relay, bus) = behind_relay(&hub).await;
    let send = |n: u32| bus.sender().send(&orders, n.to_string()).start().unwrap();
    relay.allow(TO_CLIENT, 0);
    let mut sends: Vec<_> = (0..20).map(send).collect();
    depth_becomes(&backend, &orders, 20).await;
    relay.cut();
    sends.extend((20..40).map(send));
    mend_after_the_break(&relay, &bus).await;
    sends.push(send(40));
    for send in sends {
        send.await.unwrap();
    }
    assert_eq!(backend.lookup(&orders).await.unwrap().depth, 41);
    assert!(hub.metrics().sends >= 61, "the first twenty were sent twice");
    let receiver = bus.receiver(&orders).await.unwrap();
    for n in 0..=40 {
        let delivery = next(&receiver).await;
        assert_eq!(delivery.text().unwrap(), n.to_string());
        delivery.ack().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_engine_recognises_repeats() {
    repeats_are_stored_once_and_in_order(memory()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hub_recognises_repeats_for_a_backend_that_cannot() {
    let backend = Bus::new(Arc::new(Plain(memory().integrator().clone())), Options::default()).unwrap();
    let hub = start(&backend).await;
    assert_eq!(connect(hub.url()).await.capabilities(), Capabilities::default());
    repeats_are_stored_once_and_in_order(backend).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_send_that_a_break_catches_says_what_is_known() {
    let (backend, there) = (memory(), to("channel:there"));
    let hub = start(&backend).await;
    let (relay, bus) = behind_relay(&hub).await;
    let (sender, stored) = (bus.sender(), to("channel:stored"));
    let mut followed = sender.send(&stored, "followed").until(Stage::Processed).start().unwrap();
    followed.reached(Stage::Sent).await.unwrap();

    relay.allow(TO_CLIENT, 0);
    let receiver = backend.receiver(&there).await.unwrap();
    let handed_over = sender.send(&there, "coupled").coupled().start().unwrap();
    let unconfirmed = sender.send(&stored, "unconfirmed").start().unwrap();
    next(&receiver).await.ack().await.unwrap();
    becomes_connected(&bus, false).await;
    relay.cut();

    let error = handed_over.await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Disconnected, Some(Outcome::Unknown)));
    assert_eq!(followed.await.unwrap_err().outcome(), Some(Outcome::Reached(Stage::Sent)));
    unconfirmed.cancel();
    assert_eq!(unconfirmed.await.unwrap_err().outcome(), Some(Outcome::Unknown));
    let error = sender.send(&there, "never left").coupled().timeout(Duration::from_millis(20)).await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::TimedOut, Some(Outcome::NotDelivered)));
    assert!(error.to_string().contains("the hub cannot be reached"), "{error}");

    let later = sender.send(&there, "later").coupled().start().unwrap();
    relay.mend();
    assert_eq!(next(&receiver).await.body(), "later");
    later.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_from_before_the_break_cannot_be_settled_and_touches_no_other() {
    let (backend, work) = (memory(), to("address:work"));
    let hub = start(&backend).await;
    let (relay, bus) = behind_relay(&hub).await;
    let receiver = bus.receiver(&work).await.unwrap();
    for body in ["first", "second"] {
        backend.sender().send(&work, body).await.unwrap();
    }
    let (first, second) = (next(&receiver).await, next(&receiver).await);
    receiver.flush().await.unwrap();
    relay.allow(TO_CLIENT, 0);
    mend_after_the_break(&relay, &bus).await;

    let again = next(&receiver).await;
    assert_eq!((again.text().unwrap(), again.attempt(), again.is_redelivered()), ("first", 2, true));
    let error = first.ack().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Stale);
    assert!(error.to_string().contains("the link broke"), "{error}");
    let mut transaction = bus.transaction().unwrap();
    transaction.ack(second).unwrap();
    let error = transaction.commit().await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Stale, Some(Outcome::NotDelivered)));

    again.release();
    receiver.close().await.unwrap();
    assert_eq!(backend.lookup(&work).await.unwrap().depth, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_acknowledgement_that_a_break_loses_is_not_confirmed() {
    let (backend, work) = (memory(), to("channel:work"));
    let hub = start(&backend).await;
    let (relay, bus) = behind_relay(&hub).await;
    backend.sender().send(&work, "once more").await.unwrap();
    let receiver = bus.receiver(&work).await.unwrap();
    let delivery = next(&receiver).await;
    relay.allow(TO_HUB, 0);
    assert_eq!(delivery.ack().confirmed().await.unwrap_err().kind(), ErrorKind::Disconnected);
    assert_eq!(bus.close().await.unwrap_err().kind(), ErrorKind::Disconnected);
    depth_becomes(&backend, &work, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_for_a_sender_that_has_just_died_becomes_a_dead_letter() {
    let (backend, work) = (memory(), to("channel:work"));
    let hub = start(&backend).await;
    let (relay, bus) = behind_relay(&hub).await;
    let receiver = backend.receiver(&work).await.unwrap();
    let _request = bus.sender().request(&work, "?").coupled().start().unwrap();
    let delivery = next(&receiver).await;
    relay.cut();
    delivery.fault("no stock").await.unwrap();
    depth_becomes(&backend, &Destination::dead_letters(), 1).await;
    assert!(backend.dead_letters().list().await.unwrap()[0].detail.contains("no stock"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_that_crosses_its_senders_leaving_becomes_one_dead_letter() {
    let (backend, work) = (memory(), to("channel:work"));
    let hub = start(&backend).await;
    let relay = Relay::to(hub.url());
    let (bus, receiver) = (connect(relay.url()).await, backend.receiver(&work).await.unwrap());
    let mut request = bus.sender().request(&work, "?").coupled().start().unwrap();
    let delivery = next(&receiver).await;
    request.reached(Stage::Received).await.unwrap();
    relay.cut();
    drop(request);
    delivery.fault("no stock").await.unwrap();
    relay.mend();
    bus.close().await.unwrap();
    eventually("the client is gone", async || hub.metrics().connections == 0).await;
    assert_eq!(backend.dead_letters().list().await.unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_is_no_longer_good_ends_the_retries() {
    let (folder, backend) = (tempfile::tempdir().unwrap(), memory());
    let (hub, config) = start_in(folder.path(), &backend).await;
    let bus = connect(hub.url()).await;
    let receiver = bus.receiver(&to("channel:a")).await.unwrap();
    drop(hub);
    std::fs::remove_file(folder.path().join("token")).unwrap();
    let _hub = Hub::start(&backend, config).await.unwrap();
    assert_eq!(receiver.receive().timeout(PATIENCE).await.unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert!(matches!(bus.connection().state(), ConnectionState::Closed(_)));
    assert_eq!(bus.sender().send(&to("channel:a"), "x").await.unwrap_err().outcome(), Some(Outcome::NotDelivered));
}

/// A backend that admits to none of the extras.
struct Plain(Arc<dyn Integrator>);

#[async_trait]
impl Integrator for Plain {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        self.0.open_sender(follower)
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        self.0.open_receiver(spec, sink).await
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        self.0.declare(destination, limits).await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.0.lookup(destination).await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.0.delete(destination, subscription).await
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}
