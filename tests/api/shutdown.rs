//! Stopping services and closing buses.

use std::sync::Arc;

use futures_util::FutureExt;
use jcoupling::{Bus, Destination, ErrorKind, Message, Outcome, Pending, Response, Service};
use tokio::sync::Notify;

use crate::support::{PATIENCE, channel, memory};

/// A front service whose handler has begun, and asks the back service once `go` is notified.
async fn handler_about_to_request(bus: &Bus, caller: &Bus) -> (Service, Arc<Notify>, Pending<Response>) {
    let (front, back) = (channel("front"), channel("back"));
    bus.receiver(&back).await.unwrap().serve(|_| async { Ok("from the back") }).start().detach();
    let (go, sender) = (Arc::new(Notify::new()), bus.sender());
    let gate = go.clone();
    let handler = move |_| {
        let (gate, sender, back) = (gate.clone(), sender.clone(), back.clone());
        async move {
            gate.notified().await;
            Ok(sender.request(&back, "").coupled().await?)
        }
    };
    let service = bus.receiver(&front).await.unwrap().serve(handler).start();
    let mut pending = caller.sender().request(&front, "").coupled().start().unwrap();
    pending.reached(jcoupling::Stage::Received).await.unwrap();
    (service, go, pending)
}

#[tokio::test]
async fn a_handler_gets_its_own_response_while_its_service_shuts_down() {
    let bus = memory();
    let (service, go, pending) = handler_about_to_request(&bus, &bus).await;
    let mut shutdown = service.shutdown();
    assert!((&mut shutdown).now_or_never().is_none());
    bus.sender().send(&channel("front"), "not taken").await.unwrap();
    go.notify_one();
    shutdown.await.unwrap();
    assert_eq!(pending.await.unwrap().text().unwrap(), "from the back");
    let left = bus.lookup(&channel("front")).await.unwrap();
    assert_eq!((left.depth, left.receivers), (1, 0));
}

#[tokio::test]
async fn a_handler_gets_its_own_response_while_its_bus_closes() {
    let caller = memory();
    let bus = caller.new_connection().await.unwrap();
    let (_service, go, pending) = handler_about_to_request(&bus, &caller).await;
    let mut close = bus.close();
    assert!((&mut close).now_or_never().is_none());
    // The back service has paused by the time that the front needs it.
    tokio::task::yield_now().await;
    go.notify_one();
    close.await.unwrap();
    assert_eq!(pending.await.unwrap().text().unwrap(), "from the back");
    assert_eq!(bus.sender().send(&channel("front"), "").await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test]
async fn closing_ends_what_is_still_waiting_with_the_truth() {
    let bus = memory();
    let receiver = bus.receiver(&Destination::address("quiet").unwrap()).await.unwrap();
    let receive = receiver.receive().start();
    let coupled = bus.sender().send(&channel("a"), "").coupled().timeout(None).start().unwrap();
    let request = bus.sender().request(&channel("b"), "").timeout(None).start().unwrap();
    bus.close().timeout(PATIENCE).await.unwrap();
    assert_eq!(receive.await.unwrap_err().kind(), ErrorKind::Closed);
    let ends =
        [coupled.await.unwrap_err(), request.await.unwrap_err()].map(|error| (error.kind(), error.outcome().unwrap()));
    assert_eq!(
        ends,
        [(ErrorKind::Closed, Outcome::NotDelivered), (ErrorKind::Closed, Outcome::Reached(jcoupling::Stage::Sent))]
    );
    bus.close().await.unwrap();
}

#[tokio::test]
async fn a_trace_context_is_carried_across_hops() {
    const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let (bus, first, second) = (memory(), channel("first"), channel("second"));
    let (sender, onward) = (bus.sender(), second.clone());
    let handler = move |_| {
        let (sender, onward) = (sender.clone(), onward.clone());
        async move { Ok(sender.send(&onward, "next hop").await.map(|_| "done")?) }
    };
    let _service = bus.receiver(&first).await.unwrap().serve(handler).start();
    let traced = Message::new("").with_header("traceparent", PARENT).with_header("tracestate", "a=1");
    let response = bus.sender().request(&first, traced).await.unwrap();
    bus.sender().request(&first, "untraced").await.unwrap();
    let hops = bus.receiver(&second).await.unwrap().receive_many(2).await.unwrap();
    for message in [&*response, &*hops[0]] {
        assert_eq!(
            message.headers().collect::<Vec<_>>(),
            [("traceparent", &PARENT.into()), ("tracestate", &"a=1".into())]
        );
    }
    assert_eq!(hops[1].headers().count(), 0);
}
