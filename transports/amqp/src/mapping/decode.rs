//! Reading any client's AMQP message. Nothing here fails.

use std::time::{Duration, SystemTime};

use jcoupling_core::transport::{Timestamp, any_destination};
use jcoupling_core::{Bytes, DeadLetter, DeadReason, Destination, HeaderValue, Message};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, DecimalValue, ShortString};
use serde_json::Value;

use super::{CORRELATION_ID, DELIVER_AT, ESCAPED, EXPIRES, OURS, REPLY_TO, SENT, is_the_brokers, number, text, value};
use crate::names;

pub fn decode(properties: &BasicProperties, body: Bytes) -> Message {
    let mut message = Message::new(body);
    if let Some(id) = properties.message_id().as_ref().filter(|id| !id.is_empty()) {
        message = message.with_id(id.as_str());
    }
    for (name, value) in properties.headers().iter().flatten() {
        if !name.as_str().starts_with(OURS)
            && !is_the_brokers(name.as_str())
            && let Some(value) = header(value)
        {
            message = message.with_header(name.as_str(), value);
        }
    }
    let escaped = value(properties, ESCAPED).and_then(AMQPValue::as_array).map(|array| array.as_slice());
    for [name, value] in escaped.unwrap_or_default().as_chunks().0 {
        let float = value.as_timestamp().map(|bits| f64::from_bits(bits).into());
        if let (Some(name), Some(value)) = (name.as_long_string(), float.or_else(|| header(value))) {
            message = message.with_header(name.to_string(), value);
        }
    }
    let time = |name| number(properties, name).map(|micros| SystemTime::from(Timestamp::from_micros(micros)));
    let whole_seconds = || properties.timestamp().map(|at| (Timestamp::EPOCH + Duration::from_secs(at)).into());
    if let Some(sent) = time(SENT).or_else(whole_seconds) {
        message = message.with_sent_at(sent);
    }
    if let Some(expiry) = time(EXPIRES) {
        message = message.with_expires_at(expiry);
    }
    if let Some(delivery) = time(DELIVER_AT) {
        message = message.with_deliver_at(delivery);
    }
    if let Some(content_type) = properties.content_type() {
        message = message.with_content_type(content_type.as_str());
    }
    let correlation_id = match value(properties, CORRELATION_ID) {
        Some(_) => text(properties, CORRELATION_ID),
        None => properties.correlation_id().as_ref().map(ShortString::as_str),
    };
    if let Some(id) = correlation_id {
        message = message.with_correlation_id(id);
    }
    match reply_to(properties) {
        Some(destination) => message.with_reply_to(destination),
        None => message,
    }
}

/// Whether another client chose the reply queue, which is then never created for it.
pub fn is_foreign_request(properties: &BasicProperties) -> bool {
    properties.reply_to().is_some() && value(properties, REPLY_TO).is_none()
}

/// Gives a message that the broker pushed out of a full queue the form of a dead letter.
pub fn overflowed(properties: &BasicProperties, message: Message) -> Message {
    let origin = || {
        let death = value(properties, "x-death")?.as_array()?.as_slice().first()?.as_field_table()?.inner();
        let field = |name| Some(death.get(name)?.as_long_string()?.to_string());
        field("reason").filter(|reason| reason == "maxlen")?;
        names::destination_of(&field("queue")?)
    };
    match origin() {
        Some(origin) => DeadLetter::new(message, origin, DeadReason::Overflow, "its queue was full").into_message(),
        None => message,
    }
}

fn reply_to(properties: &BasicProperties) -> Option<Destination> {
    if let Some((space, name)) = text(properties, REPLY_TO).and_then(|text| text.split_once(':')) {
        return any_destination(space.parse().ok()?, name).ok();
    }
    let queue = properties.reply_to().as_ref()?.as_str();
    names::destination_of(queue).filter(|_| !queue.starts_with(names::INBOX_PREFIX))
}

fn header(value: &AMQPValue) -> Option<HeaderValue> {
    Some(match value {
        AMQPValue::Void => return None,
        AMQPValue::Boolean(value) => (*value).into(),
        AMQPValue::Float(value) => f64::from(*value).into(),
        AMQPValue::Double(value) => (*value).into(),
        AMQPValue::DecimalValue(DecimalValue { scale, value }) => {
            (f64::from(*value as i32) / 10f64.powi((*scale).into())).into()
        }
        AMQPValue::ShortString(text) => text.as_str().into(),
        AMQPValue::LongString(text) => match std::str::from_utf8(text.as_bytes()) {
            Ok(text) => text.into(),
            Err(_) => text.as_bytes().to_vec().into(),
        },
        AMQPValue::ByteArray(bytes) => bytes.as_slice().to_vec().into(),
        AMQPValue::FieldArray(_) | AMQPValue::FieldTable(_) => json(value).to_string().into(),
        _ => integer(value)?.into(),
    })
}

pub(super) fn integer(value: &AMQPValue) -> Option<i64> {
    Some(match *value {
        AMQPValue::ShortShortInt(value) => value.into(),
        AMQPValue::ShortShortUInt(value) => value.into(),
        AMQPValue::ShortInt(value) => value.into(),
        AMQPValue::ShortUInt(value) => value.into(),
        AMQPValue::LongInt(value) => value.into(),
        AMQPValue::LongUInt(value) => value.into(),
        AMQPValue::LongLongInt(value) => value,
        AMQPValue::Timestamp(seconds) => seconds.try_into().unwrap_or(i64::MAX),
        _ => return None,
    })
}

fn json(value: &AMQPValue) -> Value {
    match value {
        AMQPValue::FieldArray(values) => values.into_iter().map(json).collect(),
        AMQPValue::FieldTable(table) => table.into_iter().map(|(name, value)| (name.as_str(), json(value))).collect(),
        _ => match header(value) {
            Some(HeaderValue::Bool(value)) => value.into(),
            Some(HeaderValue::Int(value)) => value.into(),
            Some(HeaderValue::Float(value)) => value.into(),
            Some(HeaderValue::Text(text)) => text.into(),
            Some(HeaderValue::Bytes(bytes)) => bytes[..].into(),
            _ => Value::Null,
        },
    }
}
