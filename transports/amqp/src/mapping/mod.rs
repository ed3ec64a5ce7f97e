//! Between the library's messages and AMQP's properties.

mod decode;
mod encode;

use lapin::BasicProperties;
use lapin::types::AMQPValue;

pub use self::decode::{decode, is_foreign_request, overflowed};
pub use self::encode::{Envelope, check, size};

/// Headers with this prefix are the transport's, and no application sees them.
const OURS: &str = "jc.amqp.";
/// Microseconds since 1970.
const SENT: &str = "jc.amqp.sent";
const EXPIRES: &str = "jc.amqp.expires";
const DELIVER_AT: &str = "jc.amqp.deliver_at";
/// A destination in full, which the `reply_to` property cannot hold.
const REPLY_TO: &str = "jc.amqp.reply_to";
/// The application's correlation id, or void for none, when the property holds the transport's.
const CORRELATION_ID: &str = "jc.amqp.correlation_id";
/// An array of names and values that the broker would act on or choke on as headers.
const ESCAPED: &str = "jc.amqp.escaped";
/// How many times an application is known to have taken the message.
pub const ATTEMPTS: &str = "jc.amqp.attempts";
/// Who follows the message: a [`Reference`](crate::control::Reference).
pub const REFERENCE: &str = "jc.amqp.ref";

fn value<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a AMQPValue> {
    properties.headers().as_ref()?.inner().get(name)
}

pub fn text<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a str> {
    std::str::from_utf8(value(properties, name)?.as_long_string()?.as_bytes()).ok()
}

pub fn number(properties: &BasicProperties, name: &str) -> Option<u64> {
    decode::integer(value(properties, name)?)?.try_into().ok()
}

/// Whether the broker routes by this header, or writes it.
fn is_the_brokers(name: &str) -> bool {
    matches!(name, "CC" | "BCC" | "x-death" | "x-delivery-count" | "x-acquired-count")
        || name.starts_with("x-first-death-")
        || name.starts_with("x-last-death-")
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use jcoupling_core::{Destination, HeaderValue, Message};

    use super::*;

    #[test]
    fn a_message_comes_back_as_it_went() {
        let at = |micros| UNIX_EPOCH + Duration::from_micros(micros);
        let plain = Message::new("body").with_sent_at(at(1_500_001));
        let full = plain
            .clone()
            .with_header("bool", true)
            .with_header("int", i64::MIN)
            .with_header("float", 0.1)
            .with_header("text", "é")
            .with_header("bytes", b"text".to_vec())
            .with_header("CC", "not a routing key")
            .with_header("infinite", f64::NEG_INFINITY)
            .with_header("nul\0", 1)
            .with_header(SENT, 0)
            .with_content_type("text/plain")
            .with_correlation_id("c")
            .with_expires_at(at(7))
            .with_deliver_at(at(9));
        for reply_to in ["address:a", "channel:a", "topic:a"] {
            for message in [plain.clone(), full.clone().with_reply_to(reply_to.parse::<Destination>().unwrap())] {
                let mut request = Envelope::of(&message);
                request.answer_to("jc.inbox.1", "7");
                for properties in [Envelope::of(&message).finish(), request.finish()] {
                    assert_eq!(decode(&properties, message.body().clone()), message);
                    assert!(value(&properties, "CC").is_none() && value(&properties, "infinite").is_none());
                }
            }
        }
        let properties = Envelope::of(&plain.with_header("x", f64::NAN)).finish();
        assert!(decode(&properties, "".into()).header("x").and_then(HeaderValue::as_f64).unwrap().is_nan());
    }
}
