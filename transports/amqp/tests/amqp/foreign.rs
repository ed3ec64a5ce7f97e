//! Sharing a broker with another client: Python's pika.

use std::process::Stdio;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::try_join_all;
use jcoupling_core::{DeadReason, Destination, ErrorKind, Fault, HeaderValue, Message, Result, Space};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::{
    PATIENCE, Tested, clear_up, connect, consume, dead_letter, fresh, next, plain, queue_exists, shared_url,
};

broker_tests!(
    its_messages_arrive_whatever_their_queue_and_their_fields,
    it_reads_our_messages_and_has_no_use_for_our_offers,
    its_topic_messages_reach_our_subscriptions_through_their_selectors,
    its_requests_get_our_responses_and_faults,
    our_requests_get_its_responses,
    a_message_with_a_frame_full_of_headers_still_becomes_a_dead_letter,
    a_fault_for_a_requester_that_has_gone_is_a_dead_letter,
);

struct Peer {
    lines: Lines<BufReader<ChildStdout>>,
    _process: Child,
}

impl Peer {
    async fn start(scenario: &str, destination: &Destination) -> Tested<Self> {
        // Debian's package is for the system's Python, which need not be the first on the path.
        let has_pika = Command::new("/usr/bin/python3").args(["-c", "import pika"]).output().await;
        let python = if has_pika.is_ok_and(|output| output.status.success()) { "/usr/bin/python3" } else { "python3" };
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/amqp/peer.py");
        let mut command = Command::new(python);
        command.args([script, &shared_url(), scenario, destination.name()]).stdout(Stdio::piped()).kill_on_drop(true);
        let mut process = command.spawn()?;
        Ok(Self { lines: BufReader::new(process.stdout.take().unwrap()).lines(), _process: process })
    }

    async fn says(&mut self) -> Tested<Value> {
        let line = tokio::time::timeout(PATIENCE, self.lines.next_line()).await??;
        Ok(serde_json::from_str(&line.ok_or("the peer ended early")?)?)
    }
}

async fn its_messages_arrive_whatever_their_queue_and_their_fields() -> Tested {
    let (bus, channel) = (connect(&shared_url()).await?, fresh(Space::Channel));
    assert_eq!(Peer::start("publish_every_type", &channel).await?.says().await?, "published");
    let receiver = bus.receiver(&channel).await?;
    let bare = next(&receiver).await?;
    assert_eq!((bare.text()?, bare.id().to_string().len(), bare.headers().count()), ("bare", 32, 0));
    bare.ack().await?;

    let typed = next(&receiver).await?;
    assert_eq!((&typed.body()[..], typed.id().to_string()), (&b"\xff\xfe"[..], "ID:1".into()));
    assert_eq!(typed.sent_at(), Some(UNIX_EPOCH + Duration::from_secs(1_000_000_000)));
    let expected: [(_, HeaderValue); 8] = [
        ("bool", true.into()),
        ("bytes", vec![255, 0].into()),
        ("decimal", (-12.5).into()),
        ("int", (-7).into()),
        ("long", (1_i64 << 40).into()),
        ("table", r#"{"list":[1,"two",null,{"deep":false}]}"#.into()),
        ("text", "é".into()),
        ("timestamp", 1_000_000_000.into()),
    ];
    assert_eq!(Vec::from_iter(typed.headers().map(|(name, value)| (name, value.clone()))), expected);

    let unreadable = next(&receiver).await?;
    assert_eq!((unreadable.correlation_id(), unreadable.header("name%FE")), (Some("a%FF%00"), Some(&1.into())));
    unreadable.reject("to see that it can be stored again").await?;
    assert_eq!(dead_letter(&bus, &channel).await.message.correlation_id(), Some("a%FF%00"));
    assert_eq!(consume(&receiver).await?, "after");

    receiver.close().await?;
    typed.retry(Duration::from_millis(1)).confirmed().await?;
    let kept = json!(["gzip", {"list": [1, "two", null, {"deep": false}]}, "-12.5"]);
    assert_eq!(Peer::start("read_retried", &channel).await?.says().await?, kept);
    clear_up(bus, [&channel]).await
}

async fn it_reads_our_messages_and_has_no_use_for_our_offers() -> Tested {
    let (bus, channel) = (connect(&shared_url()).await?, fresh(Space::Channel));
    let (topic, sender) = (Destination::topic(channel.name())?, bus.sender());
    let message = Message::new("é").with_content_type("text/plain").with_correlation_id("chat");
    let message = message.with_header("n", 3).with_header("yes", true).with_header("text", "t");
    let message = message.with_header("bytes", vec![255]).with_reply_to(Destination::channel("answers")?);
    sender.send(&channel, &message).await?;
    let mut peer = Peer::start("read_ours", &channel).await?;
    assert_eq!(peer.says().await?, "bound");
    let offer = sender.send(&topic, "not for foreign bindings").coupled().start()?;
    assert_eq!(sender.send(&topic, &message).await?.recipients(), 0);
    let expected = json!({
        "body": "é", "message_id": message.id().to_string(), "content_type": "text/plain", "correlation_id": "chat",
        "reply_to": "answers", "delivery_mode": 2, "headers": {"n": 3, "yes": true, "text": "t", "bytes": "b'\\xff'"},
    });
    assert_eq!([peer.says().await?, peer.says().await?], [expected.clone(), expected]);
    offer.cancel();

    let send = sender.send(&channel, message).coupled().start()?;
    let offer = Peer::start("read_offer", &channel).await?.says().await?;
    assert_eq!(offer, json!(["jc.1.offer", "", ["jc.amqp.ref"], null]));
    send.cancel();
    assert_eq!(send.await.unwrap_err().outcome(), Some(jcoupling_core::Outcome::NotDelivered));
    clear_up(bus, [&channel, &topic]).await
}

async fn its_topic_messages_reach_our_subscriptions_through_their_selectors() -> Tested {
    let (bus, topic) = (connect(&shared_url()).await?, fresh(Space::Topic));
    let (all, dear) =
        (bus.receiver(&topic).await?, bus.receiver(&topic).subscription("s").selector("price > 10").await?);
    assert_eq!(Peer::start("publish_prices", &topic).await?.says().await?, "published");
    assert_eq!([consume(&all).await?, consume(&all).await?, consume(&dear).await?], ["1", "20", "20"]);
    clear_up(bus, [&topic]).await
}

async fn its_requests_get_our_responses_and_faults() -> Tested {
    let (bus, channel) = (connect(&shared_url()).await?, fresh(Space::Channel));
    let price = |request: Message| async move {
        if request.body().is_empty() {
            Err(Fault::new("empty", "of what?"))
        } else {
            Ok(format!("a {}: 7", request.text()?))
        }
    };
    let _service = bus.receiver(&channel).await?.serve(price).start();
    let mut peer = Peer::start("request", &channel).await?;
    for _ in ["through a queue of its own", "through direct reply-to"] {
        assert_eq!(peer.says().await?, json!(["q0", "a hammer: 7", null]));
        assert_eq!(peer.says().await?, json!(["q1", "", "empty"]));
    }
    clear_up(bus, [&channel]).await
}

async fn our_requests_get_its_responses() -> Tested {
    let (bus, channel) = (connect(&shared_url()).await?, fresh(Space::Channel));
    let mut peer = Peer::start("respond", &channel).await?;
    assert_eq!(peer.says().await?, "serving");
    let in_chat = |body| Message::new(body).with_correlation_id("chat");
    let requests = [Message::new("a"), in_chat("b"), in_chat("c")].map(|it| bus.sender().request(&channel, it).start());
    let responses = try_join_all(requests.into_iter().collect::<Result<Vec<_>>>()?).await?;
    assert_eq!(responses.iter().map(|response| response.text()).collect::<Result<Vec<_>>>()?, ["A", "B", "C"]);
    assert_eq!(peer.says().await?, "chat");
    clear_up(bus, [&channel]).await
}

async fn publish_plainly(channel: &Destination, properties: BasicProperties) -> Tested<lapin::Connection> {
    let other = plain(&shared_url()).await?;
    let publisher = other.create_channel().await?;
    publisher.basic_publish("".into(), channel.name().into(), <_>::default(), b"theirs", properties).await?;
    Ok(other)
}

async fn a_message_with_a_frame_full_of_headers_still_becomes_a_dead_letter() -> Tested {
    let (bus, channel) = (connect(&shared_url()).await?, fresh(Space::Channel));
    let (receiver, mut headers) = (bus.receiver(&channel).await?, FieldTable::default());
    headers.insert("padding".into(), AMQPValue::LongString("x".repeat(131_000).into()));
    let _other = publish_plainly(&channel, BasicProperties::default().with_headers(headers)).await?;
    next(&receiver).await?.reject("too much").await?;
    let letter = dead_letter(&bus, &channel).await;
    assert_eq!((letter.message.text()?, letter.reason), ("theirs", DeadReason::Rejected));
    assert!(letter.detail.contains("headers did not fit") && letter.detail.contains("too much"));
    clear_up(bus, [&channel]).await
}

async fn a_fault_for_a_requester_that_has_gone_is_a_dead_letter() -> Tested {
    let (bus, channel, gone) = (connect(&shared_url()).await?, fresh(Space::Channel), fresh(Space::Channel));
    let receiver = bus.receiver(&channel).await?;
    let other = publish_plainly(&channel, BasicProperties::default().with_reply_to(gone.name().into())).await?;
    next(&receiver).await?.fault(Fault::new("late", "nobody hears this")).await?;
    assert_eq!(dead_letter(&bus, &channel).await.reason, DeadReason::Fault);
    assert!(!queue_exists(&other, gone.name()).await);
    assert_eq!(bus.lookup(&gone).await.unwrap_err().kind(), ErrorKind::NotFound);
    clear_up(bus, [&channel]).await
}
