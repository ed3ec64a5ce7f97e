//! A hub and clients that write frames by hand.

use std::net::UdpSocket;

use jcoupling_core::{DeadLetter, DeadReason, Destination, Message, Options};
use jcoupling_local::{Settings as EngineSettings, open_memory};
use quinn::{Connection, ConnectionError, RecvStream, SendStream, VarInt};

use super::*;
use crate::client::dial::{reach, reach_any};
use crate::client::settings::Settings;
use crate::wire::{Frame, Lane, Outbox, Place, Request, SendHead, SettlementHead, SpecHead, Tail, split_frame};

const PATIENCE: Duration = Duration::from_secs(60);
const TOKENS: [&str; 2] = ["first-0123456789", "second-0123456789"];

async fn start() -> (Hub, Bus, Settings) {
    let bus = Bus::new(open_memory(EngineSettings::default()), Options::default()).unwrap();
    let users = TOKENS.map(|token| {
        let all = vec!["channel:*".parse().unwrap(), "address:*".parse().unwrap()];
        User { token: token.parse().ok(), send: all.clone(), receive: all, ..User::new(token) }
    });
    let (listen, idle_timeout) = ("127.0.0.1:0".into(), Duration::from_secs(600));
    let config =
        HubConfig { listen, idle_timeout, users: users.into(), max_client_bytes: 1000, ..HubConfig::default() };
    let hub = Hub::start(&bus, config).await.unwrap();
    let settings = Settings::from_url(hub.url().parse().unwrap()).unwrap();
    (hub, bus, settings)
}

struct Raw {
    connection: Connection,
    main: (SendStream, RecvStream),
    _bulk: (SendStream, RecvStream),
}

impl Raw {
    async fn stranger(settings: &Settings) -> Self {
        let connection = reach(settings).await.unwrap();
        let (_bulk, main) = (connection.open_bi().await.unwrap(), connection.open_bi().await.unwrap());
        Self { connection, main, _bulk }
    }

    async fn user(settings: &Settings, user: usize, session: u8, attempt: u64) -> Self {
        let mut raw = Self::stranger(settings).await;
        raw.say(Frame::Hello { token: TOKENS[user], session: [session; 16], attempt }).await;
        raw.expect("Welcome").await;
        raw
    }

    async fn write(&mut self, frame: Frame<'_>, tail: Tail<'_>) {
        let mut bytes = Vec::new();
        frame.write(tail, &mut bytes);
        self.main.0.write_all(&bytes).await.unwrap();
    }

    async fn say(&mut self, frame: Frame<'_>) {
        self.write(frame, Tail::None).await;
    }

    async fn send(&mut self, send: u64, outgoing: &Outgoing) {
        self.write(Frame::Send(SendHead::of(send, (send, send), outgoing)), Tail::Message(&outgoing.message)).await;
    }

    /// Sends them in one frame, numbered from `first`.
    async fn send_series(&mut self, first: u64, to: &Destination, messages: &[Message]) {
        let (mut outbox, mut bytes) = (Outbox::default(), Vec::new());
        for (send, message) in (first..).zip(messages) {
            outbox.send(Lane::None, send, (Some(send), 0), &Outgoing::new(to.clone(), message.clone()));
        }
        outbox.take(&mut bytes, &mut Vec::new());
        self.main.0.write_all(&bytes).await.unwrap();
    }

    async fn open(&mut self, from: &Destination) {
        let spec = jcoupling_core::transport::ReceiverSpec::new(from.clone());
        self.say(Frame::Open { link: 1, spec: SpecHead::of(&spec) }).await;
        self.expect("Opened").await;
    }

    /// Reads the next frame, which must show as this text.
    async fn expect(&mut self, text: &str) {
        let mut bytes = vec![0; 4];
        timeout(PATIENCE, self.main.1.read_exact(&mut bytes)).await.unwrap().unwrap();
        bytes.resize(4 + u32::from_le_bytes(bytes[..].try_into().unwrap()) as usize, 0);
        self.main.1.read_exact(&mut bytes[4..]).await.unwrap();
        let frame = format!("{:?}", split_frame(&mut &bytes[..], usize::MAX).unwrap().unwrap().0);
        assert!(frame.contains(text), "no {text:?} in {frame}");
    }

    async fn is_closed(&self, code: VarInt, words: &str) {
        let closed = timeout(PATIENCE, self.connection.closed()).await.unwrap();
        let ConnectionError::ApplicationClosed(close) = closed else { panic!("{closed}") };
        assert!(close.error_code == code && close.to_string().contains(words), "{close}");
    }
}

fn order(to: &str) -> Outgoing {
    Outgoing::new(to.parse().unwrap(), Message::new(vec![0; 600]))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_frame_ends_its_own_connection_only() {
    let (hub, _, settings) = start().await;
    let mut bystander = Raw::user(&settings, 0, 0, 0).await;
    let written = |frame: Frame<'_>| {
        let mut bytes = Vec::new();
        frame.write(Tail::None, &mut bytes);
        bytes
    };
    let lookup =
        |space, name| written(Frame::Call { call: 1, request: Request::Lookup { what: Place { space, name } } });
    let cases = [
        (b"\xff\xff\xff\xff".to_vec(), "over the limit"),
        (b"\x01\0\0\0\xf0".to_vec(), "cannot be read"),
        (b"\x09\0\0\0\x09".to_vec(), "a stream ended"),
        (written(Frame::Send(SendHead::of(0, (0, 0), &order("channel:a")))), "an encoded message cannot be read"),
        (written(Frame::Opened { link: 1 }), "no place here"),
        (written(Frame::Arrived { blob: 1 }), "never sent"),
        (written(Frame::Ack { link: 1, first: 0, count: u32::MAX }), "too long"),
        (lookup(9, "a"), "no kind of destination 9"),
        (lookup(1, "a\nb"), "control character"),
    ];
    for (session, (bytes, flaw)) in (1..).zip(&cases) {
        let mut raw = Raw::user(&settings, 0, session, 0).await;
        raw.main.0.write_all(bytes).await.unwrap();
        let _ = raw.main.0.finish();
        raw.is_closed(code::MALFORMED, flaw).await;
    }
    bystander.send(0, &order("channel:a")).await;
    bystander.expect("Stored").await;
    assert_eq!((hub.metrics().protocol_errors, hub.metrics().connections_accepted), (9, 10));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_cannot_make_the_hub_hold_more_than_its_window() {
    let (_hub, _, settings) = start().await;
    let (mut raw, mut waiting) = (Raw::user(&settings, 0, 0, 0).await, order("channel:a"));
    waiting.time = jcoupling_core::Time::Coupled;
    for send in 0..3 {
        raw.send(send, &waiting).await;
    }
    raw.is_closed(code::MALFORMED, "more than its window").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_cannot_pile_answers_up_behind_a_blob_that_it_ignores() {
    let (_hub, bus, settings) = start().await;
    let (mut raw, work) = (Raw::user(&settings, 0, 0, 0).await, order("channel:work").destination);
    bus.sender().send(&work, vec![0; 100_000]).await.unwrap();
    raw.open(&work).await;
    raw.say(Frame::Credit { link: 1, seen: 0, rewind: false, waiting: 1, room: 0, room_bytes: 0 }).await;
    let mut rewind = Vec::new();
    Frame::Credit { link: 1, seen: 0, rewind: true, waiting: 0, room: 0, room_bytes: 0 }.write(Tail::None, &mut rewind);
    let _ = raw.main.0.write_all(&rewind.repeat(400_000)).await;
    raw.is_closed(code::MALFORMED, "more than it reads").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_gets_little_room_and_little_time() {
    let (hub, _, settings) = start().await;
    let mut long_winded = Raw::stranger(&settings).await;
    long_winded.main.0.write_all(&5000u32.to_le_bytes()).await.unwrap();
    long_winded.is_closed(code::MALFORMED, "over the limit of 4096").await;

    // The hub reads nothing from the bulk stream yet, so this is all that it buffers.
    let mut silent = Raw::stranger(&settings).await;
    let mut accepted = 0;
    while let Ok(count) = silent._bulk.0.write(&[0; 1024]).await {
        accepted += count;
    }
    assert_eq!(accepted, 8 << 10);
    silent.is_closed(code::UNAVAILABLE, "took too long").await;
    assert_eq!(hub.metrics().connections_accepted, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_cannot_settle_or_answer_what_another_was_given() {
    let (_hub, bus, settings) = start().await;
    let work = order("channel:work").destination;
    let request = bus.sender().request(&work, "?").start().unwrap();
    let (mut holder, mut other) = (Raw::user(&settings, 0, 0, 0).await, Raw::user(&settings, 1, 0, 0).await);
    holder.open(&work).await;
    holder.say(Frame::Credit { link: 1, seen: 0, rewind: false, waiting: 1, room: 0, room_bytes: 0 }).await;
    holder.expect("Deliver").await;

    let respond = Frame::Settle { link: 1, tag: 1, how: SettlementHead::Respond };
    other.open(&work).await;
    other.say(Frame::Ack { link: 1, first: 0, count: 100 }).await;
    other.write(respond, Tail::Message(&"forged".into())).await;
    other.say(Frame::Call { call: 1, request: Request::Flush { link: 1 } }).await;
    other.expect("stale").await;
    holder.write(respond, Tail::Message(&"real".into())).await;
    assert_eq!(request.await.unwrap().body(), "real");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_is_taken_over_by_its_own_users_later_connection_and_by_no_other() {
    let (_hub, bus, settings) = start().await;
    let (address, order) = (order("address:mine").destination, order("channel:orders"));
    let mut old = Raw::user(&settings, 0, 7, 1).await;
    old.open(&address).await;
    let mut other_user = Raw::user(&settings, 1, 7, 5).await;
    for raw in [&mut other_user, &mut old] {
        raw.send(0, &order).await;
        raw.expect("Stored").await;
    }
    let mut late = Raw::stranger(&settings).await;
    late.say(Frame::Hello { token: TOKENS[0], session: [7; 16], attempt: 0 }).await;
    late.is_closed(code::UNAVAILABLE, "later connection").await;

    let mut new = Raw::user(&settings, 0, 7, 2).await;
    old.is_closed(code::REPLACED, "later connection").await;
    new.open(&address).await;
    new.send(0, &order).await;
    new.expect("Stored").await;
    assert_eq!(bus.lookup(&order.destination).await.unwrap().depth, 2, "one from each user");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_send_of_a_series_meets_rights_limits_and_deduplication() {
    let ((hub, bus, settings), orders) = (start().await, order("channel:orders").destination);
    let (mut raw, three) = (Raw::user(&settings, 0, 0, 0).await, ["a", "b", "c"].map(Message::from));
    let mut limits = jcoupling_core::QueueLimits::default();
    limits.max_depth = Some(6);
    bus.declare(&orders, limits).await.unwrap();
    for first in [0, 0, 1] {
        raw.send_series(first, &orders, &three).await;
        raw.expect(&format!("Stored {{ first: {first}, count: 3 }}")).await;
    }
    assert_eq!((bus.lookup(&orders).await.unwrap().depth, hub.metrics().protocol_errors), (4, 0));

    let forbidden = order("topic:a").destination;
    raw.send_series(4, &orders, &[Message::new("").with_reply_to(forbidden)]).await;
    raw.expect("permission-denied").await;
    raw.send_series(5, &orders, &[Message::new("").with_correlation_id("c".repeat(256))]).await;
    raw.expect("too-large").await;
    raw.send_series(6, &orders, &three).await;
    raw.expect("Stored { first: 6, count: 2 }").await;
    bus.receiver(&orders).await.unwrap().receive().await.unwrap().ack().await.unwrap();
    raw.expect("Stored { first: 8, count: 1 }").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sessions_sends_are_remembered_until_it_says_goodbye() {
    let ((_hub, bus, settings), order) = (start().await, order("channel:orders"));
    for (attempt, depth) in [(0, 1), (1, 1), (2, 2)] {
        let mut raw = Raw::user(&settings, 0, 7, attempt).await;
        raw.send(0, &order).await;
        raw.expect("Stored").await;
        assert_eq!(bus.lookup(&order.destination).await.unwrap().depth, depth);
        if attempt == 1 {
            raw.say(Frame::Call { call: 1, request: Request::Goodbye }).await;
            raw.expect("Done").await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_letter_takes_the_right_to_send_to_its_origin() {
    let (_hub, _, settings) = start().await;
    let mut raw = Raw::user(&settings, 0, 0, 0).await;
    let letter =
        |origin: &str| DeadLetter::new("x".into(), origin.parse().unwrap(), DeadReason::Fault, "").into_message();
    let cases = [(letter("channel:a"), "Stored"), (letter("topic:a"), "permission-denied"), ("x".into(), "invalid")];
    for (send, (message, answer)) in (0..).zip(cases) {
        raw.send(send, &Outgoing::new(Destination::dead_letters(), message)).await;
        raw.expect(answer).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_whose_first_address_is_dead_is_reached_at_its_second() {
    let ((hub, _, settings), dead) = (start().await, UdpSocket::bind("[::1]:0").unwrap());
    let addresses = vec![dead.local_addr().unwrap(), hub.local_addr()];
    let reached = timeout(PATIENCE, reach_any(&settings, &settings.hosts[0], addresses)).await.unwrap();
    assert_eq!(reached.unwrap().remote_address(), hub.local_addr());
}
