//! Series: short messages in a row that share one frame, and so one head.

use std::time::Duration;

use bytes::Bytes;
use jcoupling_core::transport::internal::id_size;
use jcoupling_core::transport::{Outgoing, encode_head};
use jcoupling_core::{Destination, Message, Stage, Time};

use super::frame::DeliveryHead;
use super::{MAX_RUN, Malformed};

/// A message of more bytes than this has a frame of its own.
const MAX_MEMBER: usize = 2 << 10;
/// A series takes no more once it has this many bytes, which are fewer than `MAX_RUN` messages.
pub(super) const FULL: usize = 16 << 10;
/// Messages share an allocation of at most this size, which is also all that one that is kept can hold on to.
const SHARED_BYTES: usize = 1 << 10;

/// What the next message must have to join a series.
pub(super) enum Likeness {
    Sends { send: u64, sequence: Option<u64>, to: Destination, terms: SendTerms },
    Deliveries { link: u64, head: DeliveryHead },
}

pub(super) type SendTerms = (Time, Stage, bool, Option<Duration>);

#[inline]
pub(super) fn terms_of(outgoing: &Outgoing) -> SendTerms {
    (outgoing.time, outgoing.until, outgoing.create, outgoing.timeout)
}

#[inline]
pub(super) fn is_short(message: &Message) -> bool {
    message.size() + id_size(message) <= MAX_MEMBER
}

/// Appends a short message, after its length.
#[inline]
pub(super) fn append(message: &Message, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(&[0; 2]);
    encode_head(message, out);
    out.extend_from_slice(message.body());
    let length = (out.len() - start - 2) as u16;
    out[start..start + 2].copy_from_slice(&length.to_le_bytes());
}

/// Appends the messages of a series to an empty list.
pub(crate) fn read_series(mut tail: &[u8], messages: &mut Vec<Message>) -> Result<(), Malformed> {
    while !tail.is_empty() {
        let mut size = member_size(tail)?;
        while size < tail.len()
            && let with_next @ ..=SHARED_BYTES = size + member_size(&tail[size..])?
        {
            size = with_next;
        }
        let mut shared = Bytes::copy_from_slice(&tail[2..size]);
        loop {
            let member = member_size(tail)?;
            tail = &tail[member..];
            if member - 2 == shared.len() {
                break add(shared, messages)?;
            }
            add(shared.split_to(member - 2), messages)?;
            bytes::Buf::advance(&mut shared, 2);
        }
    }
    Ok(())
}

/// With its length.
#[inline]
fn member_size(bytes: &[u8]) -> Result<usize, Malformed> {
    let size = bytes.first_chunk().map(|length| 2 + usize::from(u16::from_le_bytes(*length)));
    size.filter(|size| *size <= bytes.len()).ok_or_else(|| Malformed::new("a series is cut short"))
}

#[inline]
fn add(encoded: Bytes, messages: &mut Vec<Message>) -> Result<(), Malformed> {
    if messages.len() >= MAX_RUN as usize {
        return Err(Malformed::new("a series is too long"));
    }
    messages.push(Message::from_encoded(encoded).map_err(Malformed::new)?);
    Ok(())
}
