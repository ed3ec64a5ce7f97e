//! Format 1 of what a lane holds: a message whose body is the user's message, encoded, and whose headers
//! say where it goes. The outbox's own engine therefore sees no expiry, delay or reply-to.

use jcoupling_core::transport::{Origin, Outgoing, any_destination};
use jcoupling_core::{Destination, HeaderValue, Message, Space};

const LANE_PREFIX: &str = "outbox/";
const FORMAT: &str = "outbox.format";
const TO: &str = "outbox.to";
const SUBSCRIPTION: &str = "outbox.subscription";
const CREATE: &str = "outbox.create";
const STREAM: &str = "outbox.stream";
const SEQUENCE: &str = "outbox.sequence";

/// Destinations whose long names begin alike share a lane, which does no harm.
pub fn lane_for(destination: &Destination) -> Destination {
    let name = format!("{LANE_PREFIX}{}:{}", destination.space(), destination.name());
    any_destination(Space::Channel, &name[..name.floor_char_boundary(200)]).expect("the name is made of a valid one")
}

pub fn is_lane(destination: &Destination) -> bool {
    destination.space() == Space::Channel && destination.name().starts_with(LANE_PREFIX)
}

/// The stream and sequence let a transport recognise a message that is forwarded again after a crash.
pub fn seal(outgoing: &Outgoing, stream: u128, sequence: u64) -> Message {
    let envelope = Message::new(outgoing.message.to_encoded())
        .with_header(FORMAT, 1)
        .with_header(TO, format!("{}:{}", outgoing.destination.space(), outgoing.destination.name()))
        .with_header(CREATE, outgoing.create)
        .with_header(STREAM, stream.to_be_bytes().to_vec())
        .with_header(SEQUENCE, sequence.cast_signed());
    match &outgoing.subscription {
        Some(name) => envelope.with_header(SUBSCRIPTION, &**name),
        None => envelope,
    }
}

pub fn open(envelope: &Message) -> Option<Outgoing> {
    envelope.header(FORMAT).filter(|format| **format == HeaderValue::Int(1))?;
    let (space, name) = envelope.header(TO)?.as_str()?.split_once(':')?;
    let destination = any_destination(space.parse().ok()?, name).ok()?;
    let mut outgoing = Outgoing::new(destination, Message::from_encoded(envelope.body().clone()).ok()?);
    outgoing.create = envelope.header(CREATE)?.as_bool()?;
    outgoing.subscription = envelope.header(SUBSCRIPTION).and_then(HeaderValue::as_str).map(Into::into);
    outgoing.origin = Some(Origin {
        stream: u128::from_be_bytes(envelope.header(STREAM)?.as_bytes()?[..].try_into().ok()?),
        sequence: envelope.header(SEQUENCE)?.as_i64()?.cast_unsigned(),
        floor: 0,
    });
    Some(outgoing)
}
