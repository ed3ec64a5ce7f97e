//! Golden bytes, and the outbox and decoder back to back.

use bytes::Bytes;
use jcoupling_core::transport::{Incoming, Outgoing, Tag};
use jcoupling_core::{Message, Stage, Time};

use super::exercise::{decode_anything, feed};
use super::*;

/// One of every frame and of every variant inside one, with its bytes after the length.
fn golden() -> Vec<(Frame<'static>, &'static [u8])> {
    let (to, error) = (Place { space: 1, name: "q" }, ErrorHead { kind: "full", cause: "c" });
    let (fault, failure) =
        (FaultHead { code: "a", text: "b", has_body: true }, FailureHead { not_delivered: true, error });
    let limits = Some(LimitsHead { max_depth: Some(5), max_bytes: None, drop_oldest: true });
    let terms =
        Terms { capabilities: 4095, max_body: 1 << 24, max_headers: 3, max_frame: 4, window: 5, window_bytes: 6 };
    let (timeout_millis, subscription, origin) = (Some(300), Some("s"), Some((*b"0123456789abcdef", 8, 9)));
    let send = SendHead {
        send: 7,
        sequence: 5,
        behind: 2,
        to,
        coupled: true,
        until: 3,
        create: false,
        timeout_millis,
        subscription,
        origin,
    };
    let spec =
        SpecHead { from: to, subscription, selector: Some("x"), limits, max_attempts: 6, prefetch: 7, create: true };
    let head = DeliveryHead { coupled: false, until: 2, attempt: 3, redelivered: true, on_demand: false };
    let (link, tag, first, count) = (1, 2, 3, 4);
    let step = |step| Frame::Step { send: 7, copy: 2, confirm: true, step };
    let (settle, call) = (|how| Frame::Settle { link, tag, how }, |request| Frame::Call { call: 9, request });
    vec![
        (Frame::Hello { token: "t", session: *b"0123456789abcdef", attempt: 2 }, b"\x00\x01t0123456789abcdef\x02"),
        (Frame::Welcome(terms), b"\x01\xfb\xff\x0f\xfc\0\0\0\x01\x03\x04\x05\x06"),
        (Frame::Leaving { settled: Some(1 << 32) }, b"\x02\x01\xfd\0\0\0\0\x01\0\0\0"),
        (Frame::Begin { blob: 1, size: 2 }, b"\x03\x01\x02"),
        (Frame::Chunk { blob: 1 }, b"\x04\x01"),
        (Frame::Arrived { blob: 1 }, b"\x05\x01"),
        (Frame::Claim { blob: 1 }, b"\x06\x01"),
        (Frame::Discard { blob: 1 }, b"\x07\x01"),
        (
            Frame::Send(send),
            b"\x08\x07\x05\x02\x01\x01q\x01\x03\x00\x01\xfb\x2c\x01\x01\x01s\x010123456789abcdef\x08\x09",
        ),
        (Frame::Cancel { send: 7 }, b"\x09\x07"),
        (Frame::Heard { send: 7 }, b"\x0a\x07"),
        (Frame::Stored { first, count }, b"\x0b\x03\x04"),
        (Frame::Routed { send: 7 }, b"\x0c\x07"),
        (step(StepHead::Received), b"\x0d\x07\x02\x01\x00"),
        (step(StepHead::Processed), b"\x0d\x07\x02\x01\x01"),
        (step(StepHead::Partial), b"\x0d\x07\x02\x01\x02"),
        (step(StepHead::Response), b"\x0d\x07\x02\x01\x03"),
        (step(StepHead::Fault(fault)), b"\x0d\x07\x02\x01\x04\x01a\x01b\x01"),
        (step(StepHead::Failed(failure)), b"\x0d\x07\x02\x01\x05\x01\x04full\x01c"),
        (Frame::Failed { send: 7, failure }, b"\x0e\x07\x01\x04full\x01c"),
        (Frame::Forgotten { send: 7 }, b"\x0f\x07"),
        (Frame::Open { link, spec }, b"\x10\x01\x01\x01q\x01\x01s\x01\x01x\x01\x01\x05\x00\x01\x06\x07\x01"),
        (
            Frame::Credit { link, seen: 2, rewind: true, waiting: 3, room: 4, room_bytes: 5 },
            b"\x11\x01\x02\x01\x03\x04\x05",
        ),
        (Frame::Return { link, first, count }, b"\x12\x01\x03\x04"),
        (Frame::Taken { link, first, count }, b"\x13\x01\x03\x04"),
        (Frame::Ack { link, first, count }, b"\x14\x01\x03\x04"),
        (Frame::Partial { link, tag }, b"\x15\x01\x02"),
        (settle(SettlementHead::Ack), b"\x16\x01\x02\x00"),
        (settle(SettlementHead::Respond), b"\x16\x01\x02\x01"),
        (settle(SettlementHead::Fault(fault)), b"\x16\x01\x02\x02\x01a\x01b\x01"),
        (settle(SettlementHead::Retry { delay_micros: 5, cause: fault }), b"\x16\x01\x02\x03\x05\x01a\x01b\x01"),
        (settle(SettlementHead::Reject { reason: "expired", detail: "d" }), b"\x16\x01\x02\x04\x07expired\x01d"),
        (Frame::Close { link, seen: 2 }, b"\x17\x01\x02"),
        (Frame::Abort { link }, b"\x18\x01"),
        (Frame::Detach { link }, b"\x19\x01"),
        (Frame::Opened { link }, b"\x1a\x01"),
        (Frame::Deliver { link, head }, b"\x1b\x01\x00\x02\x03\x01\x00"),
        (Frame::Revoke { link, tag }, b"\x1c\x01\x02"),
        (Frame::Rewound { link }, b"\x1d\x01"),
        (Frame::Reset { link }, b"\x1e\x01"),
        (Frame::Ended { link, error }, b"\x1f\x01\x04full\x01c"),
        (call(Request::Flush { link }), b"\x20\x09\x00\x01"),
        (call(Request::Confirm), b"\x20\x09\x01"),
        (call(Request::Goodbye), b"\x20\x09\x02"),
        (call(Request::Commit), b"\x20\x09\x03"),
        (call(Request::Declare { what: to, limits }), b"\x20\x09\x04\x01\x01q\x01\x01\x05\x00\x01"),
        (call(Request::Lookup { what: to }), b"\x20\x09\x05\x01\x01q"),
        (call(Request::List), b"\x20\x09\x06"),
        (call(Request::Delete { what: to, subscription }), b"\x20\x09\x07\x01\x01q\x01\x01s"),
        (Frame::Done { call: 9 }, b"\x21\x09"),
        (Frame::Refused { call: 9, failure }, b"\x22\x09\x01\x04full\x01c"),
        (
            Frame::Sends(SendHead { subscription: None, origin: None, ..send }),
            b"\x23\x07\x05\x02\x01\x01q\x01\x03\x00\x01\xfb\x2c\x01\x00\x00",
        ),
        (Frame::Deliveries { link, head }, b"\x24\x01\x00\x02\x03\x01\x00"),
    ]
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

#[test]
fn the_bytes_of_every_frame_never_change() {
    assert_eq!(ALPN, b"jcoupling/1");
    for (frame, bytes) in golden() {
        let (mut written, bytes) = (Vec::new(), with_length(bytes));
        frame.write(Tail::None, &mut written);
        assert_eq!(written, bytes, "{frame:?}");
        assert_eq!(split_frame(&mut &bytes[..], MAX_INLINE), Ok(Some((frame, &[][..]))));
    }
}

#[test]
fn the_bytes_of_tails_and_capabilities_never_change() {
    let mut written = Vec::new();
    Frame::Partial { link: 1, tag: 2 }.write(Tail::Message(&Message::new("x").with_id("i")), &mut written);
    assert_eq!(written, b"\x0a\0\0\0\x15\x01\x02\x01\x01\x01i\x00\x00x");
    assert_eq!(write_names(&["a".into(), "bc".into()]), b"\x01a\x02bc"[..]);
    let infos = b"\x00\x02\x01t\x05\x01\x01\x01s\x04\x00\x01\x03a=1";
    let read = read_infos(infos).unwrap();
    assert_eq!(
        (read[0].destination.to_string(), read[0].depth, read[0].subscriptions[0].depth),
        ("topic:t".into(), 5, 4)
    );
    assert_eq!(write_infos(&read), infos[..]);
    let mut some = jcoupling_core::Capabilities::default();
    (some.durable, some.delay, some.tickets, some.deduplication) = (true, true, true, true);
    assert_eq!(Terms::bits(some), 0b1000_1001_0001);
}

#[test]
fn a_cut_frame_is_an_error_and_a_damaged_one_no_panic() {
    let message =
        Message::new("x").with_header("h", 1).with_reply_to("topic:r".parse::<jcoupling_core::Destination>().unwrap());
    for (frame, bytes) in golden() {
        for length in 0..bytes.len() {
            assert!(split_frame(&mut &with_length(&bytes[..length])[..], MAX_INLINE).is_err(), "{frame:?} {length}");
        }
        let whole = with_length(&[bytes, &message.to_encoded()].concat());
        for (position, byte) in (0..whole.len()).flat_map(|at| [0, 1, 251, 252, 253, 254, 255].map(|byte| (at, byte))) {
            let mut damaged = whole.clone();
            damaged[position] = byte;
            decode_anything(
                &damaged.chunks(63).flat_map(|piece| [&[piece.len() as u8], piece].concat()).collect::<Vec<_>>(),
            );
        }
    }
}

#[test]
fn what_is_over_a_limit_or_out_of_place_is_refused_before_it_is_held() {
    let frames = |all: &[(Frame<'_>, usize)]| {
        let mut out = Vec::new();
        all.iter().for_each(|(frame, tail)| frame.write(Tail::Bytes(&vec![0; *tail].into()), &mut out));
        out
    };
    let (begin, chunk) = (|size| (Frame::Begin { blob: 1, size }, 0), Frame::Chunk { blob: 1 });
    for (is_bulk, bytes, flaw) in [
        (false, u32::MAX.to_le_bytes().to_vec(), "over the limit"),
        (false, with_length(b"\x00\xfd\xff\xff\xff\xff\xff\xff\xff\xff"), "cannot be read"),
        (false, frames(&[(Frame::Claim { blob: 1 }, 0)]), "before it arrived"),
        (true, frames(&[begin(u64::MAX)]), "not within"),
        (true, frames(&[begin(10)]), "not within"),
        (true, frames(&[begin(70_000), begin(70_000)]), "begun twice"),
        (true, frames(&[begin(70_000), (chunk, 70_001)]), "fits no blob"),
        (true, frames(&[(chunk, 1)]), "fits no blob"),
        (true, frames(&[(Frame::Abort { link: 1 }, 0)]), "only blobs"),
    ] {
        let Malformed(cause) = feed(&mut Decoder::new(1 << 20), is_bulk, &bytes, |_, _| Ok(())).unwrap_err();
        assert!(cause.contains(flaw), "{cause}");
    }
    let mut decoder = Decoder::new(BLOB_BUDGET);
    let greedy: Vec<_> = (0..3).map(|blob| (Frame::Begin { blob, size: BLOB_BUDGET as u64 / 2 }, 0)).collect();
    feed(&mut decoder, true, &frames(&greedy), |_, _| Ok(())).unwrap();
    assert!(decoder.is_stalled());
}

#[test]
fn acknowledgements_merge_and_replace_what_they_imply() {
    let (mut outbox, link) = (Outbox::default(), 1);
    for tag in 1..=100 {
        outbox.extend(Lane::Key(0), Run::Taken { link }, tag);
        if tag < 100 {
            outbox.extend(Lane::Key(0), Run::Ack { link }, tag);
        }
    }
    let mut main = Vec::new();
    outbox.take(&mut main, &mut Vec::new());
    assert_eq!(main, [with_length(b"\x13\x01\x64\x01"), with_length(b"\x14\x01\x01\x63")].concat());
}

#[test]
fn the_bytes_of_a_series_never_change_and_a_cut_or_endless_one_is_refused() {
    let (mut outbox, mut main) = (Outbox::default(), Vec::new());
    let messages = [Message::new("x").with_id("i"), Message::new("yz").with_id("j")];
    for message in &messages {
        outbox.deliver(Lane::Key(0), 7, &Incoming::new(Tag(0), message.clone(), Time::Decoupled));
    }
    outbox.take(&mut main, &mut Vec::new());
    let tail = b"\x07\0\x01\x01\x01i\0\0x\x08\0\x01\x01\x01j\0\0yz";
    assert_eq!(main, with_length(&[b"\x24\x07\0\0\x01\0\0", &tail[..]].concat()));

    let read = |tail: &[u8]| {
        let mut read = Vec::new();
        read_series(tail, &mut read).map(|()| read)
    };
    assert_eq!(read(tail).unwrap(), messages);
    (1..tail.len()).for_each(|length| assert_eq!(read(&tail[..length]).is_ok(), length == 9, "{length}"));
    assert!(read(&[&tail[..], &[0, 0]].concat()).is_err());
    assert_eq!(read(&tail.repeat(2048)).unwrap().len(), 4096);
    assert_eq!(read(&tail.repeat(2049)), Err(Malformed::new("a series is too long")));
}

#[test]
fn sends_read_the_same_whether_or_not_they_share_a_frame() {
    let (mut random, mut outbox) = (fastrand::Rng::with_seed(1), Outbox::default());
    let mut outgoing = Outgoing::new("channel:a".parse().unwrap(), Message::new(""));
    let (mut expected, mut main, mut number, mut sequence) = (Vec::new(), Vec::new(), 0, 0);
    for _ in 0..5000 {
        outgoing.message = Message::new(vec![number as u8; [0, 64, 64, 64, 900, 1100, 2000][random.usize(..7)]]);
        match random.u8(..200) {
            0 => outgoing.destination = ["channel:a", "address:a"][random.usize(..2)].parse().unwrap(),
            1 => outgoing.time = [Time::Coupled, Time::Decoupled][random.usize(..2)],
            2 => outgoing.until = [Stage::Sent, Stage::Response][random.usize(..2)],
            3 => outgoing.create = random.bool(),
            4 => outgoing.timeout = random.bool().then_some(std::time::Duration::from_secs(1)),
            5 => outgoing.subscription = (random.u8(..4) == 0).then(|| "s".into()),
            6 => outgoing.message = Message::new(vec![1; 3000]),
            7 => outgoing.message = Message::new("").with_id("i".repeat(70_000)),
            8 => number += 1,
            9 => sequence += 1,
            10 => outbox.extend(Lane::Key(1), Run::Ack { link: 1 }, number),
            _ => {}
        }
        let own = (outgoing.time == Time::Decoupled).then_some(sequence);
        outbox.send(Lane::Key(0), number, (own, 0), &outgoing);
        expected.push((number, own.map(|own| (own, own)), format!("{outgoing:?}"), outgoing.message.clone()));
        (number, sequence) = (number + 1, sequence + u64::from(own.is_some()));
    }
    outbox.take(&mut main, &mut Vec::new());
    let (mut seen, mut frames) = (Vec::new(), 0);
    let record = |frame: Frame<'_>, payload: Payload<'_>| {
        let mut messages = Vec::new();
        match frame {
            Frame::Sends(_) => read_series(payload.as_slice(), &mut messages)?,
            Frame::Send(_) => messages.push(payload.message()?),
            _ => {}
        }
        let (Frame::Send(first) | Frame::Sends(first)) = frame else { return Ok(()) };
        frames += 1;
        for (head, message) in (0..).map(|n| first.nth(n)).zip(messages) {
            let outgoing = head.read(head.to.read()?, message)?;
            let identity = (!head.coupled).then_some((head.sequence, head.behind));
            seen.push((head.send, identity, format!("{outgoing:?}"), outgoing.message));
        }
        Ok(())
    };
    feed(&mut Decoder::new(1 << 20), false, &main, record).unwrap();
    assert!(seen == expected);
    assert!(frames < expected.len() / 2, "{frames} frames");
}

#[test]
fn every_lane_keeps_its_order_whatever_the_sizes_and_withdrawals() {
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut outbox, mut decoder) = (Outbox::default(), Decoder::new(1 << 20));
        let (mut expected, mut seen) = (vec![Vec::new(); 4], vec![Vec::new(); 4]);
        for send in 0..200 {
            if send < 60 {
                let (lane, size) = (random.usize(..4), [0, 100, MIN_BLOB, MIN_BLOB + 1, 300_000][random.usize(..5)]);
                let (to, timeout_millis, subscription, origin) = (Place { space: 0, name: "" }, None, None, None);
                let (behind, coupled, until, create) = (lane as u64, false, 0, false);
                let head = SendHead {
                    send,
                    sequence: 0,
                    behind,
                    to,
                    coupled,
                    until,
                    create,
                    timeout_millis,
                    subscription,
                    origin,
                };
                outbox.push(Lane::Key(behind), Frame::Send(head), Tail::Bytes(&Bytes::from(vec![send as u8; size])));
                expected[lane].push((send, size));
                let victim = random.u64(send.saturating_sub(5)..=send);
                if random.u8(..4) == 0 && outbox.withdraw(victim) {
                    expected.iter_mut().for_each(|lane| lane.retain(|(send, _)| *send != victim));
                }
            }
            if send < 60 && random.bool() {
                continue;
            }
            let (mut main, mut bulk) = (Vec::new(), Vec::new());
            outbox.take(&mut main, &mut bulk);
            let record = |frame: Frame<'_>, payload: Payload<'_>| {
                let Frame::Send(SendHead { send, behind, .. }) = frame else { panic!("{frame:?}") };
                assert!(payload.as_slice().iter().step_by(997).all(|byte| *byte == send as u8));
                seen[behind as usize].push((send, payload.as_slice().len()));
                Ok(())
            };
            feed(&mut decoder, false, &main, record).unwrap();
            feed(&mut decoder, true, &bulk, |_, _| Ok(()))
                .unwrap()
                .into_iter()
                .for_each(|blob| outbox.arrived(blob).unwrap());
        }
        assert_eq!((seen, outbox.held_bytes()), (expected, 0), "seed {seed}");
    }
}
