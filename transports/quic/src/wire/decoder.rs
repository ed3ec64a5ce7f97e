//! From the bytes of the two streams to frames, in bounded memory.

use bytes::Bytes;
use foldhash::HashMap;
use jcoupling_core::Message;

use super::frame::{Frame, decode};
use super::{BLOB_BUDGET, MAX_INLINE, MIN_BLOB, Malformed};

const SMALLEST_BUFFER: usize = 2 << 10;
const LARGEST_BUFFER: usize = MAX_INLINE + 4;

/// The bytes after a frame's head.
#[derive(Debug)]
pub(crate) enum Payload<'a> {
    /// In the read buffer. It is copied out, so that a message that is kept does not keep its neighbours.
    Borrowed(&'a [u8]),
    Owned(Bytes),
}

impl Payload<'_> {
    pub fn as_slice(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Owned(bytes) => bytes,
        }
    }

    #[inline]
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Borrowed(bytes) => Bytes::copy_from_slice(bytes),
            Self::Owned(bytes) => bytes,
        }
    }

    #[inline]
    pub fn message(self) -> Result<Message, Malformed> {
        Message::from_encoded(self.into_bytes()).map_err(Malformed::new)
    }
}

/// Takes the first frame off `bytes`, if all of it is there.
#[inline]
pub(crate) fn split_frame<'a>(bytes: &mut &'a [u8], limit: usize) -> Result<Option<(Frame<'a>, &'a [u8])>, Malformed> {
    let Some((length, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let length = u32::from_le_bytes(*length) as usize;
    if length > limit {
        return Err(Malformed::new(format_args!("a frame of {length} bytes is over the limit of {limit}")));
    }
    let Some((frame, rest)) = rest.split_at_checked(length) else { return Ok(None) };
    *bytes = rest;
    decode(frame).map(Some)
}

/// What has been read from one stream and not yet handled. It grows only while the stream is busy.
#[derive(Default)]
pub(crate) struct ReadBuffer {
    bytes: Vec<u8>,
    filled: usize,
    was_full: bool,
}

impl ReadBuffer {
    /// Where to read to. It is empty only if the frames in the buffer cannot be handled yet.
    pub fn space(&mut self) -> &mut [u8] {
        if self.bytes.is_empty() || std::mem::take(&mut self.was_full) {
            self.bytes.resize((self.bytes.len() * 4).clamp(SMALLEST_BUFFER, LARGEST_BUFFER), 0);
        }
        &mut self.bytes[self.filled..]
    }

    pub fn advance(&mut self, count: usize) {
        self.filled += count;
        self.was_full = self.filled == self.bytes.len();
    }

    fn keep_last(&mut self, count: usize) {
        self.bytes.copy_within(self.filled - count..self.filled, 0);
        self.filled = count;
    }
}

struct Blob {
    size: usize,
    bytes: Vec<u8>,
}

pub(crate) struct Decoder {
    pub main: ReadBuffer,
    pub bulk: ReadBuffer,
    blobs: HashMap<u64, Blob>,
    blob_bytes: usize,
    max_frame: usize,
    /// The bulk stream waits for a blob to be claimed.
    is_stalled: bool,
}

impl Decoder {
    pub fn new(max_frame: usize) -> Self {
        let (main, bulk) = Default::default();
        Self { main, bulk, blobs: HashMap::default(), blob_bytes: 0, max_frame, is_stalled: false }
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Hands over every whole frame of the main stream, with each blob in the place of its claim.
    pub fn drain_main(
        &mut self,
        mut handle: impl FnMut(Frame<'_>, Payload<'_>) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut unread = &self.main.bytes[..self.main.filled];
        while let Some((frame, rest)) = split_frame(&mut unread, MAX_INLINE)? {
            let (Frame::Claim { blob } | Frame::Discard { blob }) = frame else {
                handle(frame, Payload::Borrowed(rest))?;
                continue;
            };
            let whole = self.blobs.remove(&blob).filter(|blob| blob.bytes.len() == blob.size);
            let bytes = Bytes::from(whole.ok_or_else(|| Malformed::new("a blob was claimed before it arrived"))?.bytes);
            self.blob_bytes -= bytes.len();
            if matches!(frame, Frame::Claim { .. }) {
                let (frame, rest) = decode(&bytes)?;
                // A small message must not keep a long head alive.
                let is_most = rest.len() * 2 >= bytes.len();
                handle(frame, if is_most { Payload::Owned(bytes.slice_ref(rest)) } else { Payload::Borrowed(rest) })?;
            }
        }
        self.main.keep_last(unread.len());
        Ok(())
    }

    /// Adds the whole frames of the bulk stream to their blobs, and names each blob that is complete.
    pub fn drain_bulk(&mut self, mut arrived: impl FnMut(u64)) -> Result<(), Malformed> {
        let mut unread = &self.bulk.bytes[..self.bulk.filled];
        self.is_stalled = false;
        loop {
            let before = unread;
            match split_frame(&mut unread, MAX_INLINE)? {
                None => break,
                Some((Frame::Begin { blob, size }, _)) => {
                    let allowed = MIN_BLOB..=self.max_frame;
                    let Some(size) = usize::try_from(size).ok().filter(|size| allowed.contains(size)) else {
                        return Err(Malformed::new(format_args!("a blob of {size} bytes is not within {allowed:?}")));
                    };
                    if self.blob_bytes > 0 && self.blob_bytes.saturating_add(size) > BLOB_BUDGET {
                        // The claim that makes room is on the other stream, and may be late.
                        (unread, self.is_stalled) = (before, true);
                        break;
                    }
                    self.blob_bytes += size;
                    if self.blobs.insert(blob, Blob { size, bytes: Vec::new() }).is_some() {
                        return Err(Malformed::new("a blob was begun twice"));
                    }
                }
                Some((Frame::Chunk { blob: id }, chunk)) => {
                    let fits = |blob: &&mut Blob| (1..=blob.size - blob.bytes.len()).contains(&chunk.len());
                    let blob = self.blobs.get_mut(&id).filter(fits);
                    let blob = blob.ok_or_else(|| Malformed::new("a chunk fits no blob"))?;
                    if blob.bytes.capacity() - blob.bytes.len() < chunk.len() {
                        // Memory follows the bytes that came, not the size that was claimed.
                        let wanted = (blob.bytes.len() + chunk.len()).saturating_mul(32).min(blob.size);
                        blob.bytes.reserve_exact(wanted - blob.bytes.len());
                    }
                    blob.bytes.extend_from_slice(chunk);
                    if blob.bytes.len() == blob.size {
                        arrived(id);
                    }
                }
                Some(_) => return Err(Malformed::new("the bulk stream carries only blobs")),
            }
        }
        self.bulk.keep_last(unread.len());
        Ok(())
    }
}
