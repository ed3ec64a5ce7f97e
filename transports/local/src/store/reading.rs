//! Reading pages of a backlog.

use jcoupling_core::transport::Timestamp;
use jcoupling_core::{Message, Result, Time};
use redb::{ReadableDatabase, ReadableTable};

use super::database::Store;
use super::record::decode_entry;
use super::tables::{DELAYED, READY};
use crate::engine::{Entry, Filter, Load, Loaded, Position, earliest};

/// A search reads no more than this at a time, so that commits get their turn.
const MAX_SCANNED_BYTES: usize = 4 << 20;

impl Store {
    pub fn load(&mut self, load: &Load) -> Result<Loaded> {
        self.with("read", |database, _| {
            let (transaction, mut page) = (database.begin_read()?, Page::new(load));
            if let Filter::Due(_) = load.filter {
                for row in
                    transaction.open_table(DELAYED)?.range((load.queue, 0, 0)..=(load.queue, u64::MAX, u64::MAX))?
                {
                    let (key, bytes) = row?;
                    let (_, due, seq) = key.value();
                    if !page.read(Position::Delayed(Timestamp::from_micros(due), seq), bytes.value()) {
                        break;
                    }
                }
            } else {
                for row in transaction
                    .open_table(READY)?
                    .range((load.queue, load.range.start)..(load.queue, load.range.end))?
                {
                    let (key, bytes) = row?;
                    if !page.read(Position::Ready(key.value().1), bytes.value()) {
                        break;
                    }
                }
            }
            Ok(page.loaded)
        })
    }
}

/// The result of one load, while its records are read in order.
pub struct Page<'a> {
    load: &'a Load,
    pub loaded: Loaded,
    kept_bytes: u64,
    scanned_bytes: usize,
}

impl<'a> Page<'a> {
    pub fn new(load: &'a Load) -> Self {
        Self { load, loaded: Loaded { read_to: load.range.end, ..Loaded::default() }, kept_bytes: 0, scanned_bytes: 0 }
    }

    /// Returns whether to go on.
    pub fn read(&mut self, at: Position, record: &[u8]) -> bool {
        let Self { load, loaded, .. } = self;
        let is_full = loaded.entries.len() + loaded.damaged.len() >= load.max_entries
            || self.kept_bytes >= load.max_bytes
            || self.scanned_bytes >= MAX_SCANNED_BYTES;
        match (at, &load.filter) {
            (Position::Delayed(due, _), Filter::Due(now)) if is_full || due > *now => {
                loaded.next_time = Some(due);
                return false;
            }
            (Position::Ready(seq), _) if is_full => {
                loaded.read_to = seq;
                return false;
            }
            (Position::Ready(seq), _) if load.skip.binary_search(&seq).is_ok() => return true,
            _ => self.scanned_bytes += record.len(),
        }
        let Some(entry) = decode_entry(load.queue, at, record) else {
            loaded.damaged.push((at, Entry::new(Message::from(record), Time::Decoupled, None)));
            return true;
        };
        let is_wanted = match &load.filter {
            Filter::All | Filter::Due(_) => true,
            Filter::Matching(selector) => selector.matches(&entry.message),
            Filter::Expired(now) => entry.expiry().is_some_and(|expiry| expiry <= *now),
        };
        if is_wanted {
            self.kept_bytes += entry.size();
            loaded.entries.push((at, entry));
        } else {
            loaded.next_time = earliest(loaded.next_time, entry.expiry());
        }
        true
    }
}
