//! The frames. This is the only module that knows bincode.
//!
//! The order of variants and of fields is the format. Nothing here holds a collection, so decoding
//! allocates nothing, whatever lengths a peer claims.

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};
use bincode::enc::write::Writer;
use bincode::error::EncodeError;
use bincode::{BorrowDecode, Encode};
use bytes::Bytes;
use jcoupling_core::Message;
use jcoupling_core::transport::encode_head;

use super::Malformed;

const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 1 << 20 }>> = config::standard().with_limit();

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) enum Frame<'a> {
    Hello { token: &'a str, session: [u8; 16], attempt: u64 },
    Welcome(Terms),
    Leaving { settled: Option<u64> },

    Begin { blob: u64, size: u64 },
    Chunk { blob: u64 },
    Arrived { blob: u64 },
    Claim { blob: u64 },
    Discard { blob: u64 },

    Send(SendHead<'a>),
    Cancel { send: u64 },
    Heard { send: u64 },
    Stored { first: u64, count: u32 },
    Routed { send: u64 },
    Step { send: u64, copy: u32, confirm: bool, step: StepHead<'a> },
    Failed { send: u64, failure: FailureHead<'a> },
    Forgotten { send: u64 },

    Open { link: u64, spec: SpecHead<'a> },
    Credit { link: u64, seen: u64, rewind: bool, waiting: u64, room: u64, room_bytes: u64 },
    Return { link: u64, first: u64, count: u32 },
    Taken { link: u64, first: u64, count: u32 },
    Ack { link: u64, first: u64, count: u32 },
    Partial { link: u64, tag: u64 },
    Settle { link: u64, tag: u64, how: SettlementHead<'a> },
    Close { link: u64, seen: u64 },
    Abort { link: u64 },
    Detach { link: u64 },
    Opened { link: u64 },
    Deliver { link: u64, head: DeliveryHead },
    Revoke { link: u64, tag: u64 },
    Rewound { link: u64 },
    Reset { link: u64 },
    Ended { link: u64, error: ErrorHead<'a> },

    Call { call: u64, request: Request<'a> },
    Done { call: u64 },
    Refused { call: u64, failure: FailureHead<'a> },

    Sends(SendHead<'a>),
    Deliveries { link: u64, head: DeliveryHead },
}

/// What a hub can do, and how much it takes.
#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct Terms {
    pub capabilities: u64,
    pub max_body: u64,
    pub max_headers: u64,
    pub max_frame: u64,
    /// How many sends, and bytes of them, may be at the hub without having reached `sent`.
    pub window: u64,
    pub window_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct Place<'a> {
    pub space: u8,
    pub name: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct SendHead<'a> {
    pub send: u64,
    /// Counts the decoupled sends as they first leave; a repeat has its old one.
    pub sequence: u64,
    /// No send more than this far below `sequence` will be repeated.
    pub behind: u64,
    pub to: Place<'a>,
    pub coupled: bool,
    pub until: u8,
    pub create: bool,
    pub timeout_millis: Option<u64>,
    pub subscription: Option<&'a str>,
    /// The stream, sequence and floor, if the client itself relays for another.
    pub origin: Option<([u8; 16], u64, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) enum StepHead<'a> {
    Received,
    Processed,
    Partial,
    Response,
    Fault(FaultHead<'a>),
    Failed(FailureHead<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct FaultHead<'a> {
    pub code: &'a str,
    pub text: &'a str,
    pub has_body: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct ErrorHead<'a> {
    pub kind: &'a str,
    pub cause: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct FailureHead<'a> {
    pub not_delivered: bool,
    pub error: ErrorHead<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct SpecHead<'a> {
    pub from: Place<'a>,
    pub subscription: Option<&'a str>,
    pub selector: Option<&'a str>,
    pub limits: Option<LimitsHead>,
    pub max_attempts: u32,
    pub prefetch: u64,
    pub create: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct LimitsHead {
    pub max_depth: Option<u64>,
    pub max_bytes: Option<u64>,
    pub drop_oldest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) struct DeliveryHead {
    pub coupled: bool,
    pub until: u8,
    pub attempt: u32,
    pub redelivered: bool,
    pub on_demand: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) enum SettlementHead<'a> {
    Ack,
    Respond,
    Fault(FaultHead<'a>),
    Retry { delay_micros: u64, cause: FaultHead<'a> },
    Reject { reason: &'a str, detail: &'a str },
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) enum Request<'a> {
    Flush { link: u64 },
    Confirm,
    Goodbye,
    Commit,
    Declare { what: Place<'a>, limits: Option<LimitsHead> },
    Lookup { what: Place<'a> },
    List,
    Delete { what: Place<'a>, subscription: Option<&'a str> },
}

/// One item of the answer to `Lookup` or `List`. A subscription belongs to the destination before it.
#[derive(Clone, Copy, Debug, PartialEq, Encode, BorrowDecode)]
pub(crate) enum InfoItem<'a> {
    Destination { place: Place<'a>, depth: u64, receivers: u64 },
    Subscription { name: &'a str, depth: u64, receivers: u64, selector: Option<&'a str> },
}

/// What follows a frame's head, to the end of the frame.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tail<'a> {
    None,
    Message(&'a Message),
    Bytes(&'a Bytes),
}

impl<'a> Tail<'a> {
    /// The part that may be long, and is written last.
    #[inline]
    pub fn body(self) -> Option<&'a Bytes> {
        match self {
            Self::None => None,
            Self::Message(message) => Some(message.body()),
            Self::Bytes(bytes) => Some(bytes),
        }
    }
}

impl Frame<'_> {
    /// Appends the whole frame, with its length.
    pub fn write(&self, tail: Tail<'_>, out: &mut Vec<u8>) {
        let start = self.write_head(tail, out);
        out.extend_from_slice(tail.body().map_or(&[], |body| body));
        set_length(out, start);
    }

    /// Appends room for the length, and all but the body. Returns where the frame starts.
    #[inline]
    pub(super) fn write_head(&self, tail: Tail<'_>, out: &mut Vec<u8>) -> usize {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        encode(self, out);
        if let Tail::Message(message) = tail {
            encode_head(message, out);
        }
        start
    }
}

/// Fills in the length of the frame that runs from `start` to the end. One too long for that is
/// over every limit, and is refused before it is sent.
#[inline]
pub(super) fn set_length(out: &mut [u8], start: usize) {
    let length = u32::try_from(out.len() - start - 4).unwrap_or(u32::MAX);
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

struct Append<'a>(&'a mut Vec<u8>);

impl Writer for Append<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }
}

#[inline]
pub(super) fn encode(value: &impl Encode, out: &mut Vec<u8>) {
    bincode::encode_into_writer(value, Append(out), CONFIG).expect("writing plain values to memory cannot fail");
}

/// Reads a value, and returns it with the bytes after it.
#[inline]
pub(super) fn decode<'a, T: BorrowDecode<'a, ()>>(bytes: &'a [u8]) -> Result<(T, &'a [u8]), Malformed> {
    match bincode::borrow_decode_from_slice(bytes, CONFIG) {
        Ok((value, length)) => Ok((value, &bytes[length..])),
        Err(cause) => Err(Malformed::new(format_args!("a frame cannot be read: {cause}"))),
    }
}
