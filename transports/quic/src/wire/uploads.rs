//! Long frames on their way over the bulk stream, taking turns by lane.

use std::collections::VecDeque;

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use foldhash::HashMap;

use super::frame::{Frame, Tail, set_length};
use super::{BLOB_BUDGET, Lane, Malformed};

const CHUNK: usize = 32 << 10;

struct Upload {
    blob: u64,
    lane: Lane,
    size: usize,
    unwritten: Chain<Bytes, Bytes>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Wanted,
    Withdrawn,
    Arrived,
}

#[derive(Default)]
pub(super) struct Uploads {
    last_blob: u64,
    /// Waiting for room in the peer's budget, which they get in order.
    waiting: VecDeque<Upload>,
    turns: VecDeque<VecDeque<Upload>>,
    /// The blobs that count against the budget, with their sizes.
    admitted: HashMap<u64, (usize, Phase)>,
    admitted_bytes: usize,
}

impl Uploads {
    pub fn add(&mut self, lane: Lane, head: Bytes, body: Bytes) -> u64 {
        self.last_blob += 1;
        let size = head.len() + body.len();
        self.waiting.push_back(Upload { blob: self.last_blob, lane, size, unwritten: head.chain(body) });
        self.last_blob
    }

    /// Appends the next chunks, if there are any.
    pub fn write(&mut self, out: &mut Vec<u8>) {
        self.admit();
        while out.len() < 4 * CHUNK
            && let Some(mut lane) = self.turns.pop_front()
        {
            let Some(Upload { blob, size, unwritten, .. }) = lane.front_mut() else { continue };
            if unwritten.remaining() == *size {
                Frame::Begin { blob: *blob, size: *size as u64 }.write(Tail::None, out);
            }
            let start = Frame::Chunk { blob: *blob }.write_head(Tail::None, out);
            bytes::BufMut::put(out, unwritten.take(CHUNK));
            set_length(out, start);
            if !unwritten.has_remaining() {
                lane.pop_front();
            }
            self.turns.push_back(lane);
        }
    }

    fn admit(&mut self) {
        while let Some(upload) =
            self.waiting.pop_front_if(|next| self.admitted.is_empty() || self.admitted_bytes + next.size <= BLOB_BUDGET)
        {
            self.admitted.insert(upload.blob, (upload.size, Phase::Wanted));
            self.admitted_bytes += upload.size;
            match self.turns.iter_mut().find(|lane| lane.front().is_some_and(|first| first.lane == upload.lane)) {
                Some(lane) => lane.push_back(upload),
                None => self.turns.push_back([upload].into()),
            }
        }
    }

    /// The peer has all of a blob. Returns whether it is still wanted.
    pub fn arrived(&mut self, blob: u64) -> Result<bool, Malformed> {
        let is_written = !self.turns.iter().flatten().any(|upload| upload.blob == blob);
        let Some((_, phase)) = self.admitted.get_mut(&blob).filter(|_| is_written) else {
            return Err(Malformed::new("a blob arrived that was never sent"));
        };
        Ok(std::mem::replace(phase, Phase::Arrived) != Phase::Withdrawn)
    }

    pub fn has_arrived(&self, blob: u64) -> bool {
        self.admitted.get(&blob).is_some_and(|(_, phase)| *phase == Phase::Arrived)
    }

    /// Returns whether the blob can be discarded at once. If it is under way, that waits for its arrival.
    pub fn withdraw(&mut self, blob: u64) -> bool {
        self.waiting.retain(|upload| upload.blob != blob);
        let phase = self.admitted.get_mut(&blob).map(|(_, phase)| std::mem::replace(phase, Phase::Withdrawn));
        phase == Some(Phase::Arrived)
    }

    /// The blob has been claimed or discarded.
    pub fn forget(&mut self, blob: u64) {
        self.admitted_bytes -= self.admitted.remove(&blob).map_or(0, |(size, _)| size);
    }
}
