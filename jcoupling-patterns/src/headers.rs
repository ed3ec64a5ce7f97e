//! What patterns write on messages: derived ids, places in sequences, reasons and faults.

use std::fmt::Display;

use jcoupling_core::transport::Answer;
use jcoupling_core::{Destination, Fault, HeaderValue, Message, MessageId, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{misuse, unreadable};

const SEQUENCE: &str = "jc.sequence.id";
const POSITION: &str = "jc.sequence.position";
const SIZE: &str = "jc.sequence.size";
const OUTER: &str = "jc.sequence.outer";
const REASON: &str = "jc.failed.reason";
const MAX_REASON_BYTES: usize = 512;

/// The id of a message that is made from another. The same inputs give the same id in every version,
/// so that work which is repeated after a crash can be recognised.
pub(crate) fn derived_id(from: &MessageId, purpose: impl Display) -> MessageId {
    // FNV-1a with 128 bits.
    let hash = format!("{from}\0{purpose}\0").bytes().fold(0x6c62272e07bb014262b821756295c58d_u128, |hash, byte| {
        (hash ^ u128::from(byte)).wrapping_mul(0x0000000001000000000000000000013b)
    });
    format!("{hash:032x}").into()
}

/// What answers to a request are correlated by.
pub(crate) fn conversation_of(request: &Message) -> String {
    request.correlation_id().map_or_else(|| request.id().to_string(), Into::into)
}

pub(crate) fn text<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    message.header(name)?.as_str()
}

pub(crate) fn count(message: &Message, name: &str) -> Option<u64> {
    message.header(name)?.as_i64()?.try_into().ok()
}

pub(crate) fn number(count: u64) -> HeaderValue {
    i64::try_from(count).unwrap_or(i64::MAX).into()
}

pub(crate) fn read_json<T: DeserializeOwned>(message: &Message, name: &str) -> Result<T> {
    let json = text(message, name).ok_or_else(|| unreadable(format!("the message has no text header {name}")))?;
    serde_json::from_str(json).map_err(|cause| unreadable(format!("the header {name} cannot be read: {cause}")))
}

pub(crate) fn write_json(message: Message, name: &str, value: &impl Serialize) -> Result<Message> {
    let json = serde_json::to_string(value).map_err(|cause| misuse(format!("{name} cannot be written: {cause}")))?;
    Ok(message.with_header(name, json))
}

/// A message's place in a sequence.
#[derive(Clone, Debug, Serialize, serde::Deserialize)]
pub(crate) struct Place {
    pub sequence: String,
    pub position: u64,
    pub size: Option<u64>,
}

impl Place {
    pub fn of(message: &Message) -> Result<Self> {
        match (text(message, SEQUENCE), count(message, POSITION)) {
            (Some(id), Some(position)) => Ok(Self { sequence: id.into(), position, size: count(message, SIZE) }),
            _ => Err(unreadable(format!("the message is no part of a sequence: it needs {SEQUENCE} and {POSITION}"))),
        }
    }

    /// Marks a part. If the whole is a part itself, that is remembered for [`leave`](Self::leave).
    pub fn enter(self, whole: Message) -> Result<Message> {
        let Ok(outer) = Self::of(&whole) else { return Ok(self.write(whole)) };
        let mut outers: Vec<Self> = read_json(&whole, OUTER).unwrap_or_default();
        outers.push(outer);
        write_json(self.write(whole), OUTER, &outers)
    }

    /// Turns a part's headers back into those of its whole.
    pub fn leave(part: Message) -> Result<Message> {
        let mut outers: Vec<Self> = read_json(&part, OUTER).unwrap_or_default();
        let bare = [SEQUENCE, POSITION, SIZE, OUTER].into_iter().fold(part, Message::without_header);
        match outers.pop() {
            None => Ok(bare),
            Some(outer) if outers.is_empty() => Ok(outer.write(bare)),
            Some(outer) => write_json(outer.write(bare), OUTER, &outers),
        }
    }

    pub fn write(self, message: Message) -> Message {
        let message = message.with_header(SEQUENCE, self.sequence).with_header(POSITION, number(self.position));
        match self.size {
            Some(size) => message.with_header(SIZE, number(size)),
            None => message.without_header(SIZE),
        }
    }
}

/// Why a route set this message aside, on its invalid-message channel or a step's `NAME.failed` channel.
pub fn failure_reason(message: &Message) -> Option<&str> {
    text(message, REASON)
}

pub(crate) fn set_aside(message: Message, fault: &Fault) -> Message {
    let reason = fault.to_string();
    message.with_header(REASON, &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)]).with_expires_at(None)
}

/// The fault that a message stands for, if it does: at a reply-to, or at a party to a referral.
pub fn fault_in(message: &Message) -> Option<Fault> {
    match Answer::from_reply(message.clone()).0 {
        Answer::Fault(fault) => Some(fault),
        _ => None,
    }
}

/// The message that a transport would send to `to`, if that were the request's reply-to.
pub(crate) fn answer_to(request: &Message, to: &Destination, answer: Result<Message, Fault>) -> Option<Message> {
    let answer = answer.map_or_else(Answer::Fault, Answer::Response);
    let (_, reply) = answer.to_reply(&request.clone().with_reply_to(to.clone()), None)?;
    Some(reply)
}
