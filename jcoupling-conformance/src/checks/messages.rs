//! A message arrives as it was sent, and so does a response.

use std::time::{Duration, SystemTime};

use futures_util::future::try_join_all;
use jcoupling_core::{Destination, Message, Space};

use super::{Check, SPACES, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, fail, same};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "message.fields": fields,
            "id, typed headers, content type, correlation id, reply-to and times arrive unaltered";
        "message.bodies": bodies, "bodies arrive byte for byte: empty, binary, text in any encoding, JSON and bincode";
    }
}

/// A message with a header of each type, at the values that encodings get wrong.
pub(super) fn ornate(body: &str) -> Message {
    Message::from(body)
        .with_id("order/7 é")
        .with_content_type("text/plain; charset=utf-8")
        .with_correlation_id("chat é")
        .with_header("yes", true)
        .with_header("no", false)
        .with_header("least", i64::MIN)
        .with_header("most", i64::MAX)
        .with_header("one", 1)
        .with_header("One", 1.0)
        .with_header("tenth", 0.1)
        .with_header("infinite", f64::NEG_INFINITY)
        .with_header("text", "a\0b\r\n€")
        .with_header("empty text", "")
        .with_header("bytes", vec![0, 255, 128])
        .with_header("readable bytes", b"abc".to_vec())
        .with_header("größe", "1")
}

pub(super) fn unaltered(what: &str, seen: &Message, sent: &Message) -> Checked {
    let fields = |message: &Message| {
        let texts = [message.content_type(), message.correlation_id()].map(|text| text.map(String::from));
        (message.id().clone(), message.body().clone(), texts, message.reply_to().cloned())
    };
    same(&format!("{what}, but for its headers,"), fields(seen), fields(sent))?;
    same(&format!("the headers of {what}"), Vec::from_iter(seen.headers()), Vec::from_iter(sent.headers()))
}

/// Sends the message as a request and back as the response, both coupled and decoupled. Returns what arrived.
async fn there_and_back(probe: &Probe, space: Space, messages: &[Message]) -> Checked<Vec<Message>> {
    let ((destination, receiver), mut arrived) = (probe.open(space).await?, Vec::new());
    for (message, time) in Vec::from_iter(messages.iter().flat_map(|message| TIMES.map(|time| (message, time)))) {
        let mut replies = probe.sender.gather(&destination, message).time(time).start()?;
        let delivery = receiver.receive().timeout(probe.patience()).await?;
        unaltered(&format!("a {time} message to a {space}"), &delivery, message)?;
        arrived.push(delivery.message().clone());
        delivery.respond(message).await?;
        let response = replies.next().await.transpose()?.and_then(|reply| reply.into_response());
        let Some(response) = response else { fail!("no response came") };
        unaltered(&format!("the response to a {time} message"), &response, message)?;
    }
    Ok(arrived)
}

async fn fields(probe: &Probe) -> Checked {
    const SLACK: Duration = Duration::from_secs(1);
    let (began, reply_to): (_, Destination) = (SystemTime::now(), probe.destination(Space::Address)?);
    let expiry = began + Duration::from_secs(24 * 60 * 60);
    let messages = [ornate("ornate").with_reply_to(reply_to).with_expires_at(expiry)];
    let is_within =
        |time: Option<SystemTime>, from, to| time.is_some_and(|time| (from - SLACK..to + SLACK).contains(&time));
    for arrived in try_join_all(SPACES.map(|space| there_and_back(probe, space, &messages))).await?.concat() {
        ensure!(is_within(arrived.sent_at(), began, SystemTime::now()), "the send time was {:?}", arrived.sent_at());
        ensure!(is_within(arrived.expires_at(), expiry, expiry), "the expiry was {:?}", arrived.expires_at());
    }
    Ok(())
}

async fn bodies(probe: &Probe) -> Checked {
    let value = (7_u32, "hammers".to_owned());
    let messages = [
        Message::json(&value)?,
        Message::bincode(&value)?,
        Message::new(""),
        Vec::from_iter(0..=255).into(),
        "\u{feff}line\r\nline\n".into(),
        b"\xff\xfeh\0i\0".into(),
    ];
    for typed in &there_and_back(probe, Space::Channel, &messages).await?[..2 * TIMES.len()] {
        same("a typed body", &typed.decode::<(u32, String)>()?, &value)?;
    }
    Ok(())
}
