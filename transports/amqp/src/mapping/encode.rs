//! Writing a message's fields as AMQP properties.

use std::collections::BTreeMap;
use std::time::SystemTime;

use jcoupling_core::transport::Timestamp;
use jcoupling_core::{Error, ErrorKind, HeaderValue, Message, Result, Space};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, ShortString};

use super::{CORRELATION_ID, DELIVER_AT, ESCAPED, EXPIRES, OURS, REPLY_TO, SENT, is_the_brokers};
use crate::names;

/// Kept free in a frame for the transport's headers, a dead letter's, and the broker's record of delays.
const HEADROOM: usize = 24 << 10;

/// Properties that are still being put together.
#[derive(Default)]
pub struct Envelope {
    properties: BasicProperties,
    headers: BTreeMap<ShortString, AMQPValue>,
}

impl Envelope {
    pub fn of(message: &Message) -> Self {
        let id = ShortString::truncated(message.id().to_string());
        let mut this = Self { properties: BasicProperties::default().with_message_id(id), headers: BTreeMap::new() };
        let mut escaped = Vec::new();
        for (name, value) in message.headers() {
            let is_finite = value.as_f64().is_none_or(f64::is_finite);
            if is_finite && !is_the_brokers(name) && !name.starts_with(OURS) && !name.contains('\0') {
                this.set(name, field(value));
            } else {
                // A timestamp holds the bits of a float that Erlang has no number for.
                let bits = value.as_f64().map(|float| AMQPValue::Timestamp(float.to_bits()));
                escaped.extend([AMQPValue::LongString(name.into()), bits.unwrap_or_else(|| field(value))]);
            }
        }
        if !escaped.is_empty() {
            this.set(ESCAPED, AMQPValue::FieldArray(escaped.into()));
        }
        if let Some(sent) = message.sent_at() {
            this.set_time(SENT, sent);
            this.edit(|properties| properties.with_timestamp(Timestamp::from(sent).as_micros() / 1_000_000));
        }
        message.expires_at().into_iter().for_each(|time| this.set_time(EXPIRES, time));
        message.deliver_at().into_iter().for_each(|time| this.set_time(DELIVER_AT, time));
        if let Some(content_type) = message.content_type() {
            this.edit(|properties| properties.with_content_type(ShortString::truncated(content_type)));
        }
        if let Some(id) = message.correlation_id() {
            this.edit(|properties| properties.with_correlation_id(ShortString::truncated(id)));
        }
        if let Some(to) = message.reply_to() {
            this.set(REPLY_TO, AMQPValue::LongString(format!("{}:{}", to.space(), to.name()).into()));
            if to.space() != Space::Topic {
                this.edit(|properties| properties.with_reply_to(ShortString::truncated(&*names::queue(to))));
            }
        }
        this
    }

    pub fn set(&mut self, name: &str, value: AMQPValue) {
        self.headers.insert(ShortString::truncated(name), value);
    }

    /// Has a responder that knows only `reply_to` and `correlation_id` answer to this inbox.
    pub fn answer_to(&mut self, inbox: &str, correlation_id: &str) {
        let own = self.properties.correlation_id().as_ref().map(ShortString::as_str);
        if own != Some(correlation_id) {
            self.set(CORRELATION_ID, own.map_or(AMQPValue::Void, |own| AMQPValue::LongString(own.into())));
        }
        let (inbox, id) = (ShortString::truncated(inbox), ShortString::truncated(correlation_id));
        self.edit(|properties| properties.with_reply_to(inbox).with_correlation_id(id));
    }

    /// Keeps what the message had when it arrived and the library has no form for, such as nested
    /// headers. The broker would check `user_id` against ours and restart `expiration`, so those go.
    pub fn restore(&mut self, original: &BasicProperties) {
        for (name, value) in original.headers().iter().flatten() {
            let is_library = name.as_str().starts_with("jc.");
            if !is_library && !is_the_brokers(name.as_str()) {
                self.headers.insert(name.clone(), value.clone());
            }
        }
        if super::is_foreign_request(original) {
            self.headers.remove(REPLY_TO);
        }
        macro_rules! keep {
            ($($get:ident $set:ident),+) => {
                $(if let Some(value) = original.$get().clone() {
                    self.edit(|properties| properties.$set(value));
                })+
            };
        }
        keep!(content_encoding with_content_encoding, priority with_priority, kind with_type, app_id with_app_id);
    }

    pub fn finish(self) -> BasicProperties {
        if self.headers.is_empty() { self.properties } else { self.properties.with_headers(self.headers.into()) }
    }

    fn set_time(&mut self, name: &str, time: SystemTime) {
        self.set(name, AMQPValue::LongLongInt(Timestamp::from(time).as_micros() as i64));
    }

    fn edit(&mut self, change: impl FnOnce(BasicProperties) -> BasicProperties) {
        self.properties = change(std::mem::take(&mut self.properties));
    }
}

fn field(value: &HeaderValue) -> AMQPValue {
    match value {
        HeaderValue::Bool(value) => AMQPValue::Boolean(*value),
        HeaderValue::Int(value) => AMQPValue::LongLongInt(*value),
        HeaderValue::Float(value) => AMQPValue::Double(*value),
        HeaderValue::Text(value) => AMQPValue::LongString(value.as_str().into()),
        HeaderValue::Bytes(value) => AMQPValue::ByteArray(value[..].into()),
        _ => AMQPValue::Void,
    }
}

/// Refuses an application's message that AMQP cannot carry. A frame over the limit would end the connection.
pub fn check(message: &Message, frame_max: usize) -> Result<()> {
    let has_nul = |text: Option<&str>| text.is_some_and(|text| text.contains('\0'));
    if has_nul(message.correlation_id()) || has_nul(message.content_type()) || has_nul(Some(&message.id().to_string()))
    {
        return Err(Error::new(ErrorKind::Invalid, "AMQP allows no NUL in an id, correlation id or content type"));
    }
    let (size, limit) = (message.size() - message.body().len(), frame_max - HEADROOM.min(frame_max / 2));
    if size > limit {
        let cause = format!("{size} bytes of headers is over the limit of {limit} (the broker's frame_max)");
        return Err(Error::new(ErrorKind::TooLarge, cause));
    }
    Ok(())
}

/// At least the size of the frame that these properties take.
pub fn size(properties: &BasicProperties) -> usize {
    fn of(value: &AMQPValue) -> usize {
        1 + match value {
            AMQPValue::LongString(text) => 4 + text.len(),
            AMQPValue::ByteArray(bytes) => 4 + bytes.len(),
            AMQPValue::FieldArray(values) => 4 + values.into_iter().map(of).sum::<usize>(),
            AMQPValue::FieldTable(table) => 4 + table.into_iter().map(named).sum::<usize>(),
            _ => 8,
        }
    }
    fn named((name, value): (&ShortString, &AMQPValue)) -> usize {
        1 + name.len() + of(value)
    }
    const SHORT_PROPERTIES: usize = 2048;
    SHORT_PROPERTIES + properties.headers().iter().flatten().map(named).sum::<usize>()
}
