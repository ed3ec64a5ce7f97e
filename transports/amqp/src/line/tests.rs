//! The wire between lapin, the transport and a pipe that stands for the broker.

use std::sync::Arc;

use amq_protocol::frame::{AMQPContentHeader, AMQPFrame, gen_frame};
use amq_protocol::protocol::{AMQPClass, basic, channel, connection};
use bytes::BytesMut;
use futures_util::{AsyncReadExt as _, AsyncWriteExt as _, FutureExt};
use jcoupling_core::ErrorKind;
use lapin::BasicProperties;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::frames::{BASIC_CLASS, HEARTBEAT};
use super::socket::Socket;
use super::wire::Wire;
use super::{Diversion, Publication, Publisher, Verdict};

const FRAME_MAX: usize = 4096;

/// The wire, lapin's end of it and the broker's. The pipe holds this many bytes.
fn connect(capacity: usize) -> (Arc<Wire>, Socket, DuplexStream) {
    let (near, far) = tokio::io::duplex(capacity);
    let wire = Wire::open(near);
    (wire.clone(), Socket::new(wire), far)
}

fn encode(frames: &[AMQPFrame]) -> Vec<u8> {
    frames.iter().flat_map(|frame| gen_frame(frame)(Vec::new().into()).unwrap().write).collect()
}

fn basic(channel: u16, method: basic::AMQPMethod) -> AMQPFrame {
    AMQPFrame::Method(channel, AMQPClass::Basic(method))
}

fn named(id: &str) -> BasicProperties {
    BasicProperties::default().with_message_id(id.into())
}

/// A method with its header and body.
fn message(channel: u16, method: basic::AMQPMethod, body: &[u8]) -> Vec<AMQPFrame> {
    let header = AMQPContentHeader { class_id: BASIC_CLASS, body_size: body.len() as u64, properties: named("id") };
    let parts = body.chunks(FRAME_MAX - 8).map(|part| AMQPFrame::Body(channel, part.into()));
    [basic(channel, method), AMQPFrame::Header(channel, header)].into_iter().chain(parts).collect()
}

fn delivery(channel: u16, consumer: &str, delivery_tag: u64, body: &[u8]) -> Vec<AMQPFrame> {
    let (consumer_tag, redelivered) = (consumer.into(), delivery_tag > 1);
    let deliver = basic::Deliver { consumer_tag, delivery_tag, redelivered, ..Default::default() };
    message(channel, basic::AMQPMethod::Deliver(deliver), body)
}

fn publication(body: &[u8]) -> Publication {
    let (exchange, routing_key, body) = ("".into(), "q".into(), body.to_vec().into());
    Publication { exchange, routing_key, properties: named("id"), body, mandatory: true }
}

fn published(body: &[u8]) -> Vec<u8> {
    let publish = basic::Publish { routing_key: "q".into(), mandatory: true, ..Default::default() };
    encode(&message(1, basic::AMQPMethod::Publish(publish), body))
}

async fn expect(broker: &mut DuplexStream, bytes: &[u8]) {
    let mut read = vec![0; bytes.len()];
    broker.read_exact(&mut read).await.unwrap();
    assert!(read == bytes);
}

/// Returns once lapin has been given the frame.
async fn say(broker: &mut DuplexStream, lapin: &mut Socket, frame: AMQPFrame) {
    let mut bytes = encode(&[frame]);
    broker.write_all(&bytes).await.unwrap();
    lapin.read_exact(&mut bytes).await.unwrap();
}

#[tokio::test]
async fn deliveries_are_whole_however_they_are_cut_and_lapin_gets_all_else() {
    let long = Vec::from_iter((0..10_000).map(|n| n as u8));
    let (ours, others) = (delivery(1, "jc.1", 1, &long), delivery(2, "other", 1, b"not ours"));
    let frames = [&ours[..3], &others, &ours[3..], &delivery(1, "jc.1", 2, b"")].concat();
    for step in [1, 7, 4096, usize::MAX] {
        let (wire, mut lapin, _broker) = connect(1);
        let (mut diversion, mut partial) = (Diversion::new(wire.clone(), "jc.1".into()), BytesMut::new());
        for piece in encode(&frames).chunks(step) {
            partial.extend_from_slice(piece);
            wire.sorter.lock().sort(&mut partial).unwrap();
        }
        for expected in [(1, false, long.clone()), (2, true, Vec::new())] {
            let arrival = diversion.arrivals.try_recv().unwrap();
            assert_eq!(*arrival.properties, named("id"));
            assert!((arrival.tag, arrival.is_redelivered, arrival.body) == expected);
        }
        let mut passed = vec![0; encode(&others).len()];
        lapin.read_exact(&mut passed).await.unwrap();
        assert_eq!(passed, encode(&others));
    }
}

#[tokio::test]
async fn lapin_gets_heartbeats_while_the_transport_takes_every_frame() {
    let (wire, mut lapin, mut broker) = connect(1024);
    let mut diversion = Diversion::new(wire, "jc.1".into());
    say(&mut broker, &mut lapin, AMQPFrame::Heartbeat).await;
    let mut heard = [0; 8];
    while lapin.read(&mut heard).now_or_never().is_none() {
        broker.write_all(&encode(&delivery(1, "jc.1", 1, b""))).await.unwrap();
        diversion.arrivals.recv().await.unwrap();
    }
    assert_eq!(heard, HEARTBEAT);
}

#[tokio::test]
async fn a_message_never_lands_inside_a_frame_of_lapins() {
    let (wire, mut lapin, mut broker) = connect(100);
    let (publisher, long) = (Publisher::new(wire, 1, FRAME_MAX).0, [7; 10_000]);
    lapin.write_all(&HEARTBEAT[..3]).await.unwrap();
    let position = publisher.publish(publication(&long)).unwrap().unwrap();
    assert!(publisher.written(position).now_or_never().is_none());
    assert!(lapin.write(&HEARTBEAT[3..]).now_or_never().is_none(), "the pipe is full");
    publisher.publish(publication(b"")).unwrap();
    let all = [published(&long), HEARTBEAT.into(), published(b"")].concat();
    let (written, ()) = tokio::join!(lapin.write_all(&HEARTBEAT[3..]), expect(&mut broker, &all));
    written.and(publisher.written(position).await).unwrap();
}

#[tokio::test]
async fn verdicts_come_in_order_and_nothing_is_published_after_a_close() {
    let (wire, mut lapin, mut broker) = connect(1024);
    let (publisher, mut verdicts) = Publisher::new(wire, 1, FRAME_MAX);
    let returned = basic::Return { routing_key: "q".into(), ..Default::default() };
    let mut frames = message(1, basic::AMQPMethod::Return(returned), b"body");
    frames.push(basic(1, basic::AMQPMethod::Ack(basic::Ack { delivery_tag: 2, multiple: true })));
    frames.push(basic(1, basic::AMQPMethod::Nack(basic::Nack { delivery_tag: 3, ..Default::default() })));
    broker.write_all(&encode(&frames)).await.unwrap();
    let close = channel::AMQPMethod::Close(channel::Close { reply_code: 406, ..Default::default() });
    say(&mut broker, &mut lapin, AMQPFrame::Method(1, AMQPClass::Channel(close))).await;
    assert_eq!(publisher.publish(publication(b"late")).unwrap(), None);

    let mut all = Vec::new();
    while verdicts.recv_many(&mut all, 9).await > 0 {}
    assert!(matches!(
        &all[..],
        [
            Verdict::Returned { routing_key, id: Some(id) },
            Verdict::Settled { number: 2, is_multiple: true, is_accepted: true },
            Verdict::Settled { number: 3, is_multiple: false, is_accepted: false },
            Verdict::Closed(refusal),
        ] if (routing_key.as_str(), id.as_str()) == ("q", "id") && refusal.is_amqp_soft_error()
    ));
}

#[tokio::test]
async fn a_message_waits_while_the_broker_is_blocked_and_fails_with_the_connection() {
    let (wire, mut lapin, mut broker) = connect(1024);
    let (publisher, mut verdicts) = Publisher::new(wire.clone(), 1, FRAME_MAX);
    let notice = |method| AMQPFrame::Method(0, AMQPClass::Connection(method));
    for is_unblocked in [true, false] {
        say(&mut broker, &mut lapin, notice(connection::AMQPMethod::Blocked(Default::default()))).await;
        let position = publisher.publish(publication(b"held")).unwrap().unwrap();
        wire.spool.lock().write();
        assert!(publisher.written(position).now_or_never().is_none());
        if is_unblocked {
            say(&mut broker, &mut lapin, notice(connection::AMQPMethod::Unblocked(Default::default()))).await;
            expect(&mut broker, &published(b"held")).await;
        } else {
            broker.shutdown().await.unwrap();
            assert!(matches!(verdicts.recv().await, Some(Verdict::Cut(_))));
            lapin.close().await.unwrap();
        }
        assert_eq!(publisher.written(position).await.is_ok(), is_unblocked);
    }
}

#[tokio::test]
async fn headers_that_fit_no_frame_are_refused_and_nothing_is_written() {
    let (wire, _lapin, mut broker) = connect(1024);
    let publisher = Publisher::new(wire.clone(), 1, FRAME_MAX).0;
    let headers = crate::topology::table([("padding", crate::topology::word(&"x".repeat(FRAME_MAX)))]);
    let large = Publication { properties: named("id").with_headers(headers), ..publication(b"") };
    assert_eq!(publisher.publish(large).unwrap_err().kind(), ErrorKind::TooLarge);
    publisher.publish(publication(b"next")).unwrap();
    wire.spool.lock().write();
    expect(&mut broker, &published(b"next")).await;
}

#[tokio::test]
async fn what_a_layer_keeps_back_does_not_count_as_written() {
    let (near, mut broker) = tokio::io::duplex(4);
    let wire = Wire::open(tokio::io::BufWriter::new(near));
    let position = wire.spool.lock().add_urgently(b"12345678");
    let written = || std::future::poll_fn(|cx| wire.spool.lock().poll_written(cx, position));
    assert!(written().now_or_never().is_none());
    broker.read_exact(&mut [0; 8]).await.unwrap();
    written().await.unwrap();
}
