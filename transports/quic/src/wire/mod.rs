//! The wire protocol, with no I/O. `docs/quic-protocol.md` describes it.

mod convert;
mod decoder;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod exercise;
mod frame;
mod outbox;
mod series;
#[cfg(test)]
mod tests;
mod uploads;

use std::fmt;

pub(crate) use self::convert::{read_infos, read_names, write_infos, write_names};
pub(crate) use self::decoder::{Decoder, Payload, split_frame};
pub(crate) use self::frame::*;
pub(crate) use self::outbox::{Lane, Outbox, Run};
pub(crate) use self::series::read_series;

/// Names this version of the protocol in the TLS handshake.
pub(crate) const ALPN: &[u8] = b"jcoupling/1";
/// The longest frame on either stream. A longer one travels in chunks, as a blob.
pub(crate) const MAX_INLINE: usize = 128 << 10;
/// A frame whose body is longer than this is a blob, and no blob is shorter.
pub(crate) const MIN_BLOB: usize = 64 << 10;
/// The most bytes of blobs that are begun and not yet claimed, unless there is only one.
pub(crate) const BLOB_BUDGET: usize = 64 << 20;
pub(crate) const MAX_HELLO: usize = 4 << 10;
/// The most numbers in one range.
pub(crate) const MAX_RUN: u32 = 4096;
pub(crate) const MAX_WAITING: usize = 4096;
pub(crate) const MAX_ROOM: usize = 1 << 16;

/// The application error codes with which a connection is closed.
pub(crate) mod code {
    use quinn::VarInt;

    pub const DONE: VarInt = VarInt::from_u32(0);
    pub const MALFORMED: VarInt = VarInt::from_u32(1);
    pub const DENIED: VarInt = VarInt::from_u32(2);
    pub const UNAVAILABLE: VarInt = VarInt::from_u32(3);
    pub const REPLACED: VarInt = VarInt::from_u32(4);
}

/// The numbers that a frame names.
#[inline]
pub(crate) fn range(first: u64, count: u32) -> Result<std::ops::Range<u64>, Malformed> {
    let end = first.checked_add(count.into()).filter(|_| count <= MAX_RUN);
    end.map(|end| first..end).ok_or_else(|| Malformed::new("a range is too long"))
}

/// The peer broke the protocol, which ends its connection.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Malformed(pub String);

impl Malformed {
    #[cold]
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}
