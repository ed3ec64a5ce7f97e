//! The redb database: opening it, and committing to it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use jcoupling_core::Result;
use redb::{Database, ReadableDatabase, ReadableTable, TableError};

use super::directory::{DATABASE, Directory};
use super::log::Log;
use super::record;
use super::tables::{DEFINITIONS, LOG, NEXT_SEQ, READY, STREAMS, TOTALS, Tables, read_totals, unreadable};
use crate::engine::{History, Position, Recovered, Work};

const CACHE_BYTES: usize = 32 << 20;

pub struct Store {
    /// `None` after a failure, which redb recovers from only by being opened again.
    database: Option<Database>,
    scratch: Vec<u8>,
    log: Log,
    /// Last, so that the lock outlives the database.
    directory: Directory,
}

impl Store {
    pub fn open(directory: Directory) -> Result<Self> {
        let mut store = Self { database: None, scratch: Vec::new(), log: Log::default(), directory };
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
            self.fold(&Work::default())?;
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
        let Self { database, scratch, directory, .. } = self;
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

    /// Folds the log that the last run left.
    pub fn fold_old_log(&mut self) -> Result<()> {
        self.log = self.with("read", |database, _| {
            let (table, mut log) = (database.begin_read()?.open_table(LOG), Log::default());
            if !matches!(table, Err(TableError::TableDoesNotExist(_))) {
                for row in table?.iter()? {
                    log.push(row?.1.value().to_vec());
                }
            }
            Ok(log)
        })?;
        self.fold_log()
    }

    pub fn fold_log(&mut self) -> Result<()> {
        if self.log.is_empty() { Ok(()) } else { self.fold(&Work::default()) }
    }

    /// Syncs before it returns, and leaves the tables complete if the work has loads. Repeating a commit that
    /// may have succeeded does no harm.
    pub fn commit(&mut self, work: &Work) -> Result<()> {
        if work.ops.is_empty() && work.streams.is_empty() {
            return if work.loads.is_empty() { Ok(()) } else { self.fold_log() };
        }
        let row = if work.loads.is_empty() { self.log.row_for(work, &mut self.scratch) } else { None };
        let Some(row) = row else { return self.fold(work) };
        let key = self.log.next_key();
        self.with("written", |database, _| {
            let transaction = database.begin_write()?;
            transaction.open_table(LOG)?.insert(key, row.as_slice())?;
            Ok(transaction.commit()?)
        })?;
        self.log.push(row);
        Ok(())
    }

    /// Commits the log and then the work to the tables.
    fn fold(&mut self, work: &Work) -> Result<()> {
        let log = std::mem::take(&mut self.log);
        let folded = self.with("written", |database, scratch| {
            let transaction = database.begin_write()?;
            let mut tables = Tables::open(&transaction)?;
            log.fold_into(&mut tables)?;
            tables.apply(work, scratch)?;
            tables.finish()?;
            transaction.delete_table(LOG)?;
            scratch.shrink_to(1 << 16);
            Ok(transaction.commit()?)
        });
        folded.inspect_err(|_| self.log = log)
    }
}
