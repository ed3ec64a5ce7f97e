//! The binary form of a message, shared by every store and wire that needs one.
//!
//! A version byte, the head in bincode 2's standard configuration, then the body to the end.

use std::sync::Arc;
use std::time::Duration;

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};
use bincode::{BorrowDecode, Encode};
use bytes::{Buf, Bytes};

use super::id::Form;
use super::{Fields, HeaderValue, Message, MessageId, Moment};
use crate::destination::any_destination;
use crate::error::{Error, ErrorKind, Result};
use crate::pattern::Space;
use crate::transport::Timestamp;

const VERSION: u8 = 1;
/// bincode counts decoded bytes: this admits the most headers that `max_headers` can be set to allow.
const HEAD_LIMIT: usize = 4 << 20;
const CONFIG: Configuration<LittleEndian, Varint, Limit<HEAD_LIMIT>> = config::standard().with_limit();
/// The head of a plain message that has been sent is always this long, and is read and written without bincode.
const USUAL_HEAD: usize = 28;
/// bincode's mark of a number in eight bytes.
const EIGHT_BYTES: u8 = 253;

#[derive(Encode, BorrowDecode)]
struct Head<'a> {
    id: Id<'a>,
    sent_at: u64,
    fields: Option<HeadFields<'a>>,
}

#[derive(Encode, BorrowDecode)]
enum Id<'a> {
    Generated([u8; 16]),
    Text(&'a str),
}

#[derive(Encode, BorrowDecode)]
struct HeadFields<'a> {
    headers: Vec<(&'a str, Value<'a>)>,
    content_type: Option<&'a str>,
    correlation_id: Option<&'a str>,
    reply_to: Option<(u8, &'a str)>,
    expiry: Option<Micros>,
    delivery: Option<Micros>,
}

#[derive(Encode, BorrowDecode)]
enum Value<'a> {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

#[derive(Encode, BorrowDecode)]
enum Micros {
    SinceEpoch(u64),
    AfterSend(u64),
}

impl Message {
    /// The whole message in a binary form that every later version reads, for keeping in a store.
    ///
    /// ```
    /// # use jcoupling_core as jcoupling;
    /// use jcoupling::Message;
    ///
    /// let message = Message::new("kept").with_header("n", 1);
    /// assert_eq!(Message::from_encoded(message.to_encoded())?, message);
    /// # Ok::<(), jcoupling_core::Error>(())
    /// ```
    pub fn to_encoded(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32 + self.size());
        encode_head(self, &mut bytes);
        bytes.extend_from_slice(self.body());
        bytes
    }

    /// The inverse of [`to_encoded`](Self::to_encoded). The body is a slice of `bytes`, not a copy.
    #[inline]
    pub fn from_encoded(bytes: impl Into<Bytes>) -> Result<Self> {
        let mut body: Bytes = bytes.into();
        let Some((id, sent_at)) = body.first_chunk().and_then(read_usual_head) else { return Self::decode_any(body) };
        body.advance(USUAL_HEAD);
        Ok(Self { id, body, fields: None, sent_at })
    }

    fn decode_any(mut bytes: Bytes) -> Result<Self> {
        let head = match bytes.split_first() {
            Some((&VERSION, head)) => head,
            Some((version, _)) => return Err(malformed(format_args!("its format is {version}, not {VERSION}"))),
            None => return Err(malformed("it is empty")),
        };
        let (head, length): (Head<'_>, _) = bincode::borrow_decode_from_slice(head, CONFIG).map_err(malformed)?;
        let id = match head.id {
            Id::Generated(bytes) => MessageId::from_number(u128::from_be_bytes(bytes)),
            Id::Text(text) => text.into(),
        };
        let sent_at = Timestamp::from_micros(head.sent_at);
        let fields = head.fields.map(read_fields).transpose()?.map(Arc::new);
        bytes.advance(1 + length);
        Ok(Self { id, body: bytes, fields, sent_at })
    }
}

/// Appends all of [`Message::to_encoded`] but the body, which the caller writes straight after it.
#[inline]
#[doc(hidden)]
pub fn encode_head(message: &Message, out: &mut Vec<u8>) {
    match (&message.id.0, message.sent_at.as_micros()) {
        (Form::Generated(high, low), sent_at) if message.is_plain() && sent_at > u32::MAX.into() => {
            let mut head = [0; USUAL_HEAD];
            (head[0], head[18]) = (VERSION, EIGHT_BYTES);
            head[2..10].copy_from_slice(&high.get().to_be_bytes());
            head[10..18].copy_from_slice(&low.to_be_bytes());
            head[19..27].copy_from_slice(&sent_at.to_le_bytes());
            out.extend_from_slice(&head);
        }
        _ => encode_any_head(message, out),
    }
}

#[inline]
fn read_usual_head(head: &[u8; USUAL_HEAD]) -> Option<(MessageId, Timestamp)> {
    let [VERSION, 0, rest @ .., 0] = head else { return None };
    let (id, [EIGHT_BYTES, sent_at @ ..]) = rest.split_first_chunk()? else { return None };
    let sent_at = Timestamp::from_micros(u64::from_le_bytes(sent_at.try_into().ok()?));
    Some((MessageId::from_number(u128::from_be_bytes(*id)), sent_at))
}

fn encode_any_head(message: &Message, out: &mut Vec<u8>) {
    let head = Head {
        id: match &message.id().0 {
            Form::Generated(high, low) => {
                Id::Generated((u128::from(high.get()) << 64 | u128::from(*low)).to_be_bytes())
            }
            Form::Text(text) => Id::Text(text),
        },
        sent_at: message.sent_at.as_micros(),
        fields: message.fields.as_deref().map(write_fields),
    };
    out.push(VERSION);
    bincode::encode_into_std_write(head, out, CONFIG).expect("writing plain values to memory cannot fail");
}

fn write_fields(fields: &Fields) -> HeadFields<'_> {
    let micros = |moment| match moment {
        Moment::At(time) => Micros::SinceEpoch(time.as_micros()),
        Moment::AfterSend(wait) => Micros::AfterSend((Timestamp::EPOCH + wait).as_micros()),
    };
    let headers = fields.headers.iter().map(|(name, value)| {
        let value = match value {
            HeaderValue::Bool(value) => Value::Bool(*value),
            HeaderValue::Int(value) => Value::Int(*value),
            HeaderValue::Float(value) => Value::Float(*value),
            HeaderValue::Text(value) => Value::Text(value),
            HeaderValue::Bytes(value) => Value::Bytes(value),
        };
        (name.as_str(), value)
    });
    HeadFields {
        headers: headers.collect(),
        content_type: fields.content_type.as_deref(),
        correlation_id: fields.correlation_id.as_deref(),
        reply_to: fields.reply_to.as_ref().map(|to| (to.space() as u8, to.name())),
        expiry: fields.expiry.map(micros),
        delivery: fields.delivery.map(micros),
    }
}

fn read_fields(fields: HeadFields<'_>) -> Result<Fields> {
    let moment = |micros| match micros {
        Micros::SinceEpoch(micros) => Moment::At(Timestamp::from_micros(micros)),
        Micros::AfterSend(micros) => Moment::AfterSend(Duration::from_micros(micros)),
    };
    let headers = fields.headers.into_iter().map(|(name, value)| {
        let value = match value {
            Value::Bool(value) => value.into(),
            Value::Int(value) => value.into(),
            Value::Float(value) => value.into(),
            Value::Text(value) => value.into(),
            Value::Bytes(value) => value.to_vec().into(),
        };
        (name.to_owned(), value)
    });
    let reply_to = fields.reply_to.map(|(space, name)| {
        let space = [Space::Address, Space::Channel, Space::Topic].get(usize::from(space)).copied();
        any_destination(space.ok_or_else(|| malformed("its reply-to is of no known kind"))?, name)
    });
    let mut read = Fields {
        headers: headers.collect(),
        content_type: fields.content_type.map(Into::into),
        correlation_id: fields.correlation_id.map(Into::into),
        reply_to: reply_to.transpose()?,
        expiry: fields.expiry.map(moment),
        delivery: fields.delivery.map(moment),
        size: 0,
    };
    read.measure();
    Ok(read)
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Codec, format!("an encoded message cannot be read: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Destination;

    fn full() -> Message {
        Message::new("body")
            .with_id("000102030405060708090a0b0c0d0e0f")
            .with_sent_at(Timestamp::from_micros(7).into())
            .with_header("a", true)
            .with_header("b", -2)
            .with_header("c", 0.5)
            .with_header("d", "é")
            .with_header("e", vec![255])
            .with_content_type("t")
            .with_correlation_id("c")
            .with_reply_to(Destination::topic("r").unwrap())
            .with_expires_at(std::time::SystemTime::from(Timestamp::from_micros(9)))
            .with_delay(Duration::from_micros(3))
    }

    #[test]
    fn the_bytes_never_change() {
        let golden: &[u8] = b"\x01\x00\x00\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f\x07\x01\
            \x05\x01a\x00\x01\x01b\x01\x03\x01c\x02\0\0\0\0\0\0\xe0\x3f\x01d\x03\x02\xc3\xa9\x01e\x04\x01\xff\
            \x01\x01t\x01\x01c\x01\x02\x01r\x01\x00\x09\x01\x01\x03body";
        assert_eq!(full().to_encoded(), golden);
        assert_eq!(Message::from_encoded(golden).unwrap(), full());
        assert_eq!(Message::new("x").with_id("i").to_encoded(), b"\x01\x01\x01i\x00\x00x");
    }

    #[test]
    fn the_usual_head_is_what_bincode_makes_of_it() {
        for micros in [0, u32::MAX.into(), 1 << 32, Timestamp::now().as_micros()] {
            let message = Message::new("body").with_sent_at(Timestamp::from_micros(micros).into());
            let (mut quick, mut general) = (Vec::new(), Vec::new());
            encode_head(&message, &mut quick);
            encode_any_head(&message, &mut general);
            assert_eq!(quick, general);
            assert_eq!(Message::from_encoded(message.to_encoded()).unwrap(), message);
            assert_eq!(Message::decode_any(message.to_encoded().into()).unwrap(), message);
        }
    }

    #[test]
    fn the_size_follows_every_edit_and_survives_decoding() {
        let edited =
            full().with_header("a", "longer").without_header("e").without_header("none").with_content_type("tt");
        let (headers, texts) = (4 * (8 + 1) + 6 + 8 + 8 + 2, 2 + 1);
        assert_eq!(edited.size(), "body".len() + headers + texts);
        assert_eq!(Message::from_encoded(edited.to_encoded()).unwrap().size(), edited.size());
        assert!(Message::new("").with_header("a", 1).without_header("a").is_plain());
    }

    #[test]
    fn a_cut_or_damaged_head_is_an_error_and_no_panic() {
        let bytes = full().to_encoded();
        for length in 0..bytes.len() - "body".len() {
            assert!(Message::from_encoded(bytes[..length].to_vec()).is_err(), "{length}");
        }
        for position in 0..bytes.len() {
            for byte in [0, 3, 251, 252, 253, 254, 255] {
                let mut damaged = bytes.clone();
                damaged[position] = byte;
                let same = damaged == bytes;
                assert_eq!(Message::from_encoded(damaged).is_ok_and(|read| read == full()), same);
            }
        }
    }

    #[test]
    fn the_most_headers_that_a_limit_admits_decode() {
        let mut message = Message::new("");
        for n in 0..crate::options::MAX_HEADERS_CEILING / 11 {
            message = message.with_header(format!("{n:x}"), "");
        }
        assert_eq!(Message::from_encoded(message.to_encoded()).unwrap(), message);
    }
}
