//! The log: recent commits as one row each, which are folded into the tables later.
//!
//! A row costs far less than an insertion for each message, and a message that is acknowledged before the
//! next fold never reaches the tables at all.

use jcoupling_core::transport::Timestamp;
use rustc_hash::FxHashSet;

use super::record::{self, Change};
use super::tables::{Tables, unreadable};
use crate::engine::{Op, Position, Work};

/// Keeps a fold to a few milliseconds.
const MAX_BYTES: usize = if cfg!(test) { 2 << 10 } else { 1 << 20 };
/// About what a row, and a change in it, take besides the message.
const ROW_OVERHEAD: usize = 256;
const CHANGE_OVERHEAD: usize = 64;

/// The rows of the log table, by key.
#[derive(Default)]
pub(super) struct Log {
    rows: Vec<Vec<u8>>,
    bytes: usize,
}

impl Log {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn next_key(&self) -> u64 {
        self.rows.len() as u64
    }

    pub fn push(&mut self, row: Vec<u8>) {
        self.bytes += row.len() + ROW_OVERHEAD;
        self.rows.push(row);
    }

    /// The work as a row, unless it is too large or changes more than messages.
    pub fn row_for(&self, work: &Work, scratch: &mut Vec<u8>) -> Option<Vec<u8>> {
        let size = |op: &Op| CHANGE_OVERHEAD + if let Op::Put { entry, .. } = op { entry.message.size() } else { 0 };
        let size: usize = work.ops.iter().map(size).sum();
        if self.bytes + size > MAX_BYTES {
            return None;
        }
        let mut row = Vec::with_capacity(size);
        record::append(Change::NextSeq(work.next_seq), &mut row);
        for op in &work.ops {
            let change = match *op {
                Op::Put { queue, at, ref entry } => {
                    record::encode_entry(queue, at, entry, scratch);
                    let (size, expiry) = (entry.size(), entry.expiry().map(Timestamp::as_micros));
                    Change::Put { queue, at: split(at), size, expiry, record: scratch }
                }
                Op::Delete { queue, at, size } => Change::Delete { queue, at: split(at), size },
                Op::Define(_) | Op::Remove(_) => return None,
            };
            record::append(change, &mut row);
        }
        for (id, state) in &work.streams {
            let state = state.as_ref().map(record::encode_stream);
            record::append(Change::Stream { id: *id, state: state.as_deref() }, &mut row);
        }
        Some(row)
    }

    /// Makes the last change to each message and stream. Doing it twice does no harm.
    pub fn fold_into(&self, tables: &mut Tables<'_>) -> Result<(), redb::Error> {
        let mut changes = Vec::new();
        for row in &self.rows {
            record::decode_changes(row, &mut changes).ok_or_else(|| unreadable("a commit"))?;
        }
        // The tables hold no message from this number on.
        let unfolded = tables.next_seq;
        let (mut messages, mut streams) = (FxHashSet::default(), std::collections::HashSet::new());
        changes.reverse();
        changes.retain(|change| match *change {
            Change::Put { at: (_, seq), .. } => messages.insert(seq),
            Change::Delete { at: (_, seq), .. } => messages.insert(seq) && seq < unfolded,
            Change::Stream { id, .. } => streams.insert(id),
            Change::NextSeq(_) => true,
        });
        for change in changes.into_iter().rev() {
            match change {
                Change::Put { queue, at, size, expiry, record } => {
                    tables.put(queue, join(at), record, size, expiry.map(Timestamp::from_micros))?;
                }
                Change::Delete { queue, at, size } => tables.delete(queue, join(at), size)?,
                Change::Stream { id, state } => tables.set_stream(id, state)?,
                Change::NextSeq(seq) => tables.next_seq = tables.next_seq.max(seq),
            }
        }
        Ok(())
    }
}

fn split(at: Position) -> (Option<u64>, u64) {
    match at {
        Position::Ready(seq) => (None, seq),
        Position::Delayed(due, seq) => (Some(due.as_micros()), seq),
    }
}

fn join((due, seq): (Option<u64>, u64)) -> Position {
    due.map_or(Position::Ready(seq), |due| Position::Delayed(Timestamp::from_micros(due), seq))
}
