//! Gateway, mapper, service activator and channel adapters.

use futures_util::{sink, stream};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

#[derive(Debug, PartialEq)]
struct Name(String);

impl ToMessage for Name {
    fn to_message(&self) -> jcoupling::Result<Message> {
        Ok(format!("{:8}", self.0).into())
    }
}

impl FromMessage for Name {
    fn from_message(message: &Message) -> jcoupling::Result<Self> {
        Ok(Self(message.text()?.trim_end().into()))
    }
}

#[tokio::test]
async fn a_mapper_of_your_own_serves_routes_and_gateways() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let _route = rig.from(&input).read::<Name>().map(|name| Name(name.0.to_uppercase())).reply().start().await.unwrap();
    assert_eq!(rig.ask(&input, "saw  ").await.unwrap().into_body(), "SAW     ");
    let shout = Gateway::<Name, Name>::new(&rig.sender, &input);
    assert_eq!(soon(shout.request(&Name("axe".into()))).await.unwrap(), Name("AXE".into()));
    assert_eq!(code(rig.ask(&input, b"\xFF").await), Fault::UNDECODABLE);
}

#[tokio::test]
async fn a_gateway_is_a_function_for_tasks_threads_and_tower() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let halve = tower::service_fn(|number: u32| async move {
        if number.is_multiple_of(2) {
            Ok(number / 2)
        } else {
            Err(RouteError::from(Fault::new("odd", number.to_string())))
        }
    });
    let activated = ServiceBuilder::new().timeout(PATIENCE).concurrency_limit(1).service(halve);
    let _route = rig.from(&input).decode().call(activated).reply().start().await.unwrap();

    let gateway = Gateway::<u32, u32>::new(&rig.sender, Hop::new(&input).coupled());
    assert_eq!(code(soon(gateway.request(&3)).await), "odd");
    assert_eq!(ServiceBuilder::new().timeout(PATIENCE).service(gateway.clone()).oneshot(8).await.unwrap(), 4);
    soon(gateway.send(&2)).await.unwrap();
    let (result, from_thread) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || result.send(gateway.request(&6).wait()));
    assert_eq!(soon(from_thread).await.unwrap().unwrap(), 3);
    let topic = Gateway::<u32, u32>::new(&rig.sender, rig.topic("all")).request(&1).await;
    assert_eq!(topic.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn adapters_take_a_stream_in_and_give_a_sink_each_value_until_it_has_it() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let (write, mut written) = tokio::sync::mpsc::channel(1);
    let sink = sink::unfold(write, |write, number: u32| async move { write.send(number).await.map(|()| write) });
    let _route = rig.from(&input).decode().into_sink(sink).start().await.unwrap();
    assert_eq!(soon(feed(&rig.sender, &input, stream::iter(1..=3_u32))).await.unwrap(), 3);
    for number in 1..=3 {
        assert_eq!(soon(written.recv()).await, Some(number));
    }
    drop(written);
    let refused = feed(&rig.sender, Hop::new(&input).until(Stage::Processed), stream::iter([4, 5]));
    assert_eq!(code(soon(refused).await), Fault::ERROR);
}
