//! The redb database: its tables, opening it, and committing to it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;
use std::panic::{AssertUnwindSafe, catch_unwind};

use jcoupling_core::Result;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::directory::{DATABASE, Directory};
use super::record;
use crate::engine::{History, Op, Position, Recovered, Totals, Work};

/// By queue and number.
pub(super) const READY: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("ready");
/// By queue, due time in microseconds, and number.
pub(super) const DELAYED: TableDefinition<(u64, u64, u64), &[u8]> = TableDefinition::new("delayed");
const DEFINITIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("definitions");
const TOTALS: TableDefinition<u64, &[u8]> = TableDefinition::new("totals");
const STREAMS: TableDefinition<u128, &[u8]> = TableDefinition::new("streams");
/// The engine's next number is kept among the totals, under an id that no queue has.
const NEXT_SEQ: u64 = 0;
const CACHE_BYTES: usize = 32 << 20;

pub struct Store {
    /// `None` after a failure, which redb recovers from only by being opened again.
    database: Option<Database>,
    scratch: Vec<u8>,
    /// Last, so that the lock outlives the database.
    directory: Directory,
}

impl Store {
    pub fn open(directory: Directory) -> Result<Self> {
        let mut store = Self { database: None, scratch: Vec::new(), directory };
        let path = store.directory.file(DATABASE);
        if store.directory.is_new {
            store.create()?;
        } else if !path.metadata().is_ok_and(|file| file.len() > 0) {
            return Err(store.directory.damaged(&format_args!("{DATABASE} is missing or empty")));
        }
        Ok(store)
    }

    /// A crash may have left half a database; one that opens is kept, in case only the marker was lost.
    fn create(&mut self) -> Result<()> {
        let path = self.directory.file(DATABASE);
        let is_stub =
            path.metadata().is_ok_and(|file| file.len() < 2 << 20) && self.with("opened", |_, _| Ok(())).is_err();
        if is_stub {
            std::fs::remove_file(&path).map_err(|cause| self.directory.error("created", &cause))?;
        }
        if self.recover().is_err() {
            self.commit(&Work::default())?;
        }
        self.directory.finish_creation().map_err(|cause| self.directory.error("created", &cause))
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// Runs `work` on the open database. redb may panic on a damaged page, which is an error here.
    pub(super) fn with<T>(
        &mut self,
        verb: &str,
        work: impl FnOnce(&Database, &mut Vec<u8>) -> Result<T, redb::Error>,
    ) -> Result<T> {
        let Self { database, scratch, directory } = self;
        let result = catch_unwind(AssertUnwindSafe(|| {
            let open = match database.take() {
                Some(open) => open,
                None => Database::builder()
                    .set_cache_size(CACHE_BYTES)
                    .set_check_integrity_on_open(true)
                    .create(directory.file(DATABASE))?,
            };
            let result = work(&open, scratch)?;
            *database = Some(open);
            Ok(result)
        }));
        match result {
            Ok(Ok(result)) => Ok(result),
            Ok(Err(redb::Error::Corrupted(cause))) => Err(directory.damaged(&cause)),
            Ok(Err(redb::Error::Io(cause)))
                if matches!(cause.kind(), std::io::ErrorKind::InvalidData | std::io::ErrorKind::UnexpectedEof) =>
            {
                Err(directory.damaged(&cause))
            }
            Ok(Err(cause)) => Err(directory.error(verb, &cause)),
            Err(_) => Err(directory.damaged(&"its pages make no sense")),
        }
    }

    pub fn recover(&mut self) -> Result<Recovered> {
        self.with("read", |database, _| {
            let transaction = database.begin_read()?;
            let totals = transaction.open_table(TOTALS)?;
            let mut recovered = Recovered { next_seq: read_totals(&totals, NEXT_SEQ)?.ready, ..Recovered::default() };
            for row in transaction.open_table(DEFINITIONS)?.iter()? {
                let (id, bytes) = row?;
                let definition =
                    record::decode_definition(id.value(), bytes.value()).ok_or_else(|| unreadable("a destination"))?;
                recovered.definitions.push((definition, read_totals(&totals, id.value())?));
            }
            for row in transaction.open_table(STREAMS)?.iter()? {
                let (id, bytes) = row?;
                recovered
                    .streams
                    .push((id.value(), record::decode_stream(bytes.value()).ok_or_else(|| unreadable("a stream"))?));
            }
            Ok(recovered)
        })
    }

    pub fn apply_marks(&mut self, marks: BTreeMap<(u64, u64), History>) -> Result<()> {
        if marks.is_empty() {
            return Ok(());
        }
        self.with("written", |database, scratch| {
            let transaction = database.begin_write()?;
            let mut ready = transaction.open_table(READY)?;
            for ((queue, seq), history) in marks {
                let at = Position::Ready(seq);
                let entry = ready.get((queue, seq))?.and_then(|bytes| record::decode_entry(queue, at, bytes.value()));
                if let Some(mut entry) = entry.filter(|entry| entry.history != history) {
                    entry.history = history;
                    record::encode_entry(queue, at, &entry, scratch);
                    ready.insert((queue, seq), scratch.as_slice())?;
                }
            }
            drop(ready);
            Ok(transaction.commit()?)
        })
    }

    /// Syncs before it returns. Repeating a commit that may have succeeded does no harm.
    pub fn commit(&mut self, work: &Work) -> Result<()> {
        self.with("written", |database, scratch| {
            let transaction = database.begin_write()?;
            apply(&transaction, work, scratch)?;
            scratch.shrink_to(1 << 16);
            Ok(transaction.commit()?)
        })
    }
}

fn apply(transaction: &redb::WriteTransaction, work: &Work, scratch: &mut Vec<u8>) -> Result<(), redb::Error> {
    let (mut ready, mut delayed) = (transaction.open_table(READY)?, transaction.open_table(DELAYED)?);
    let (mut definitions, mut totals_table) = (transaction.open_table(DEFINITIONS)?, transaction.open_table(TOTALS)?);
    let mut changed = BTreeMap::from([(NEXT_SEQ, Totals { ready: work.next_seq, ..Totals::default() })]);
    for op in &work.ops {
        let (queue, at) = match op {
            Op::Define(definition) => {
                definitions.insert(definition.id, record::encode_definition(definition).as_slice())?;
                continue;
            }
            &Op::Remove(id) => {
                definitions.remove(id)?;
                ready.retain_in((id, 0)..=(id, u64::MAX), |_, _| false)?;
                delayed.retain_in((id, 0, 0)..=(id, u64::MAX, u64::MAX), |_, _| false)?;
                changed.insert(id, Totals::default());
                continue;
            }
            Op::Put { queue, at, .. } | Op::Delete { queue, at, .. } => (*queue, *at),
        };
        let totals = match changed.entry(queue) {
            MapEntry::Occupied(known) => known.into_mut(),
            MapEntry::Vacant(unknown) => unknown.insert(read_totals(&totals_table, queue)?),
        };
        let count = if matches!(at, Position::Ready(_)) { &mut totals.ready } else { &mut totals.delayed };
        if let Op::Put { entry, .. } = op {
            record::encode_entry(queue, at, entry, scratch);
            let is_new = match at {
                Position::Ready(seq) => ready.insert((queue, seq), scratch.as_slice())?.is_none(),
                Position::Delayed(due, seq) => {
                    delayed.insert((queue, due.as_micros(), seq), scratch.as_slice())?.is_none()
                }
            };
            *count += u64::from(is_new);
            totals.bytes += u64::from(is_new) * entry.size();
            totals.first_expiry = totals.first_expiry.into_iter().chain(entry.expiry()).min();
        } else if let Op::Delete { size, .. } = op {
            let was_there = match at {
                Position::Ready(seq) => ready.remove((queue, seq))?.is_some(),
                Position::Delayed(due, seq) => delayed.remove((queue, due.as_micros(), seq))?.is_some(),
            };
            *count = count.saturating_sub(was_there.into());
            totals.bytes = totals.bytes.saturating_sub(u64::from(was_there) * size);
        }
    }
    for (queue, totals) in changed {
        if totals.ready + totals.delayed == 0 {
            totals_table.remove(queue)?;
        } else {
            totals_table.insert(queue, record::encode_totals(totals).as_slice())?;
        }
    }
    let mut streams = transaction.open_table(STREAMS)?;
    for (stream, state) in &work.streams {
        match state {
            Some(state) => streams.insert(stream, record::encode_stream(state).as_slice())?,
            None => streams.remove(stream)?,
        };
    }
    Ok(())
}

fn read_totals(table: &impl ReadableTable<u64, &'static [u8]>, queue: u64) -> Result<Totals, redb::Error> {
    match table.get(queue)? {
        Some(bytes) => record::decode_totals(bytes.value()).ok_or_else(|| unreadable("a queue's totals")),
        None => Ok(Totals::default()),
    }
}

fn unreadable(what: &str) -> redb::Error {
    redb::Error::Corrupted(format!("the record of {what} cannot be read"))
}
