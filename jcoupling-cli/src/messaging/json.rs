//! Headers, bodies and messages as JSON.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use jcoupling::{Destination, HeaderValue, Message, MessageId};
use serde::Serialize;
use serde_json::{Value, json};

/// What every command prints of a message.
#[derive(Serialize)]
pub struct MessageJson<'a> {
    id: &'a MessageId,
    headers: BTreeMap<&'a str, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    correlation_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<&'a Destination>,
    #[serde(flatten)]
    body: BodyJson<'a>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BodyJson<'a> {
    Body(&'a str),
    BodyBase64(String),
}

impl<'a> From<&'a Message> for MessageJson<'a> {
    fn from(message: &'a Message) -> Self {
        Self {
            id: message.id(),
            headers: message.headers().map(|(name, value)| (name, header_to_json(value))).collect(),
            content_type: message.content_type(),
            correlation_id: message.correlation_id(),
            reply_to: message.reply_to(),
            body: BodyJson::new(message.body()),
        }
    }
}

impl<'a> BodyJson<'a> {
    pub fn new(body: &'a [u8]) -> Self {
        str::from_utf8(body).map_or_else(|_| Self::BodyBase64(BASE64_STANDARD.encode(body)), Self::Body)
    }
}

fn header_to_json(value: &HeaderValue) -> Value {
    match value {
        HeaderValue::Bool(value) => json!(value),
        HeaderValue::Int(value) => json!(value),
        HeaderValue::Float(value) if value.is_finite() => json!(value),
        HeaderValue::Float(value) => json!({ "float": value.to_string() }),
        HeaderValue::Text(text) => json!(text),
        HeaderValue::Bytes(bytes) => json!({ "base64": BASE64_STANDARD.encode(bytes) }),
        _ => Value::Null,
    }
}

pub fn header_from_json(value: &Value) -> Result<HeaderValue, &'static str> {
    let wrapped = |key| value.as_object().filter(|object| object.len() == 1)?.get(key)?.as_str();
    if let Some(text) = wrapped("base64") {
        return BASE64_STANDARD.decode(text).map(Into::into).map_err(|_| "this is not base64");
    }
    if let Some(text) = wrapped("float") {
        return text.parse().map(HeaderValue::Float).map_err(|_| "this is not a floating-point number");
    }
    match value {
        Value::Bool(value) => Ok((*value).into()),
        Value::String(text) => Ok(text.into()),
        Value::Number(number) => {
            let value = if number.is_f64() { number.as_f64().map(Into::into) } else { number.as_i64().map(Into::into) };
            value.ok_or("a whole number must fit in 64 bits with a sign")
        }
        _ => Err(r#"a header is true, false, a number, a string or {"base64":"…"}"#),
    }
}

/// Appends a value as one line.
pub fn push_line(buffer: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(&mut *buffer, value).expect("all keys are text, and writing to memory cannot fail");
    buffer.push(b'\n');
}
