//! Closing a client, and shutting a hub down.

use jcoupling_core::{ErrorKind, Outcome, QueueLimits};
use jcoupling_quic::Hub;

use crate::support::*;

/// The runtime that did the I/O is gone straight after `close`, as when a program exits.
#[test]
fn close_flushes_sends_and_acknowledgements() {
    let (backend, work, done) = (memory(), to("channel:work"), to("channel:done"));
    let hub = Hub::start(&backend, config()).wait().unwrap();
    (0..300).for_each(|_| drop(backend.sender().send(&work, "job").wait().unwrap()));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let bus = connect(hub.url()).await;
        let (sender, receiver) = (bus.sender(), bus.receiver(&work).await.unwrap());
        for _ in 0..200 {
            next(&receiver).await.ack().await.unwrap();
            drop(sender.send(&done, "result").start().unwrap());
        }
        bus.close().await.unwrap();
    });
    let (left, done) = (backend.lookup(&work).wait().unwrap(), backend.lookup(&done).wait().unwrap());
    assert_eq!((left.depth, left.receivers, done.depth), (100, 0, 200));
    assert!(!backend.receiver(&work).wait().unwrap().receive().wait().unwrap().is_redelivered());
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_a_bus_frees_its_place_at_the_hub() {
    let (backend, address) = (memory(), to("address:mine"));
    let hub = start(&backend).await;
    drop(connect(hub.url()).await.receiver(&address).await.unwrap());
    eventually("the client is gone", async || hub.metrics().connections == 0).await;
    backend.receiver(&address).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hub_that_shuts_down_lets_work_finish_and_says_what_was_not_delivered() {
    let (folder, backend, work, full) =
        (tempfile::tempdir().unwrap(), memory(), to("channel:work"), to("channel:full"));
    let (hub, mut config) = start_in(folder.path(), &backend).await;
    drop(hub);
    config.drain_timeout = PATIENCE;
    let hub = Hub::start(&backend, config.clone()).await.unwrap();
    let (asking, working, url) = (connect(hub.url()).await, connect(hub.url()).await, hub.url().to_owned());
    let mut limits = QueueLimits::default();
    limits.max_depth = Some(1);
    asking.declare(&full, limits).await.unwrap();
    let (sender, receiver) = (asking.sender(), working.receiver(&work).await.unwrap());
    let unwanted = sender.send(&to("channel:nobody"), "!").coupled().start().unwrap();
    sender.send(&full, "fits").await.unwrap();
    let waiting = sender.send(&full, "waits").start().unwrap();
    let request = sender.request(&work, "?").coupled().start().unwrap();
    let delivery = next(&receiver).await;

    let shutdown = tokio::spawn(hub.shutdown());
    eventually("newcomers are turned away", async || {
        try_connect(&format!("{url}&connect_timeout=200ms")).await.is_err()
    })
    .await;
    working.sender().send(&to("channel:log"), "a handler can still send").await.unwrap();
    delivery.respond("done").await.unwrap();
    assert_eq!(request.await.unwrap().body(), "done");
    let error = unwanted.await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Disconnected, Some(Outcome::NotDelivered)));
    shutdown.await.unwrap().unwrap();
    working.close().await.unwrap();

    let _hub = Hub::start(&backend, config).await.unwrap();
    next(&backend.receiver(&full).await.unwrap()).await.ack().await.unwrap();
    waiting.await.unwrap();
}
