//! The tables of the database, and how a change reaches them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;

use jcoupling_core::transport::Timestamp;
use redb::{ReadableTable, Table, TableDefinition, WriteTransaction};

use super::record;
use crate::engine::{Op, Position, Totals, Work, earliest};

type Row = &'static [u8];

/// By queue and number.
pub(super) const READY: TableDefinition<(u64, u64), Row> = TableDefinition::new("ready");
/// By queue, due time in microseconds, and number.
pub(super) const DELAYED: TableDefinition<(u64, u64, u64), Row> = TableDefinition::new("delayed");
pub(super) const DEFINITIONS: TableDefinition<u64, Row> = TableDefinition::new("definitions");
pub(super) const TOTALS: TableDefinition<u64, Row> = TableDefinition::new("totals");
pub(super) const STREAMS: TableDefinition<u128, Row> = TableDefinition::new("streams");
/// The commits that the other tables do not show yet, from 0. It is absent when there are none.
pub(super) const LOG: TableDefinition<u64, Row> = TableDefinition::new("log");
/// The engine's next number is kept among the totals, under an id that no queue has.
pub(super) const NEXT_SEQ: u64 = 0;

/// All but the log, open for writing.
pub(super) struct Tables<'a> {
    ready: Table<'a, (u64, u64), Row>,
    delayed: Table<'a, (u64, u64, u64), Row>,
    definitions: Table<'a, u64, Row>,
    totals: Table<'a, u64, Row>,
    streams: Table<'a, u128, Row>,
    /// Written by `finish`, as is `next_seq`.
    changed_totals: BTreeMap<u64, Totals>,
    pub next_seq: u64,
}

impl<'a> Tables<'a> {
    pub fn open(transaction: &'a WriteTransaction) -> Result<Self, redb::Error> {
        let totals = transaction.open_table(TOTALS)?;
        Ok(Self {
            ready: transaction.open_table(READY)?,
            delayed: transaction.open_table(DELAYED)?,
            definitions: transaction.open_table(DEFINITIONS)?,
            streams: transaction.open_table(STREAMS)?,
            changed_totals: BTreeMap::new(),
            next_seq: read_totals(&totals, NEXT_SEQ)?.ready,
            totals,
        })
    }

    pub fn apply(&mut self, work: &Work, scratch: &mut Vec<u8>) -> Result<(), redb::Error> {
        self.next_seq = self.next_seq.max(work.next_seq);
        for op in &work.ops {
            match *op {
                Op::Define(ref definition) => {
                    self.definitions.insert(definition.id, record::encode_definition(definition).as_slice())?;
                }
                Op::Remove(id) => {
                    self.definitions.remove(id)?;
                    self.ready.retain_in((id, 0)..=(id, u64::MAX), |_, _| false)?;
                    self.delayed.retain_in((id, 0, 0)..=(id, u64::MAX, u64::MAX), |_, _| false)?;
                    self.changed_totals.insert(id, Totals::default());
                }
                Op::Put { queue, at, ref entry } => {
                    record::encode_entry(queue, at, entry, scratch);
                    self.put(queue, at, scratch, entry.size(), entry.expiry())?;
                }
                Op::Delete { queue, at, size } => self.delete(queue, at, size)?,
            }
        }
        for (id, state) in &work.streams {
            self.set_stream(*id, state.as_ref().map(record::encode_stream).as_deref())?;
        }
        Ok(())
    }

    pub fn put(
        &mut self,
        queue: u64,
        at: Position,
        record: &[u8],
        size: u64,
        expiry: Option<Timestamp>,
    ) -> Result<(), redb::Error> {
        let is_new = match at {
            Position::Ready(seq) => self.ready.insert((queue, seq), record)?.is_none(),
            Position::Delayed(due, seq) => self.delayed.insert((queue, due.as_micros(), seq), record)?.is_none(),
        };
        let totals = self.totals_of(queue)?;
        totals.first_expiry = earliest(totals.first_expiry, expiry);
        if is_new {
            *count_at(totals, at) += 1;
            totals.bytes += size;
        }
        Ok(())
    }

    pub fn delete(&mut self, queue: u64, at: Position, size: u64) -> Result<(), redb::Error> {
        let was_there = match at {
            Position::Ready(seq) => self.ready.remove((queue, seq))?.is_some(),
            Position::Delayed(due, seq) => self.delayed.remove((queue, due.as_micros(), seq))?.is_some(),
        };
        if was_there {
            let totals = self.totals_of(queue)?;
            totals.bytes = totals.bytes.saturating_sub(size);
            let count = count_at(totals, at);
            *count = count.saturating_sub(1);
        }
        Ok(())
    }

    pub fn set_stream(&mut self, id: u128, state: Option<&[u8]>) -> Result<(), redb::Error> {
        match state {
            Some(state) => self.streams.insert(id, state)?,
            None => self.streams.remove(id)?,
        };
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), redb::Error> {
        self.changed_totals.insert(NEXT_SEQ, Totals { ready: self.next_seq, ..Totals::default() });
        for (queue, totals) in self.changed_totals {
            if totals.ready + totals.delayed == 0 {
                self.totals.remove(queue)?;
            } else {
                self.totals.insert(queue, record::encode_totals(totals).as_slice())?;
            }
        }
        Ok(())
    }

    fn totals_of(&mut self, queue: u64) -> Result<&mut Totals, redb::Error> {
        Ok(match self.changed_totals.entry(queue) {
            MapEntry::Occupied(known) => known.into_mut(),
            MapEntry::Vacant(unknown) => unknown.insert(read_totals(&self.totals, queue)?),
        })
    }
}

fn count_at(totals: &mut Totals, at: Position) -> &mut u64 {
    if matches!(at, Position::Ready(_)) { &mut totals.ready } else { &mut totals.delayed }
}

pub(super) fn read_totals(table: &impl ReadableTable<u64, Row>, queue: u64) -> Result<Totals, redb::Error> {
    match table.get(queue)? {
        Some(bytes) => record::decode_totals(bytes.value()).ok_or_else(|| unreadable("a queue's totals")),
        None => Ok(Totals::default()),
    }
}

pub(super) fn unreadable(what: &str) -> redb::Error {
    redb::Error::Corrupted(format!("the record of {what} cannot be read"))
}
