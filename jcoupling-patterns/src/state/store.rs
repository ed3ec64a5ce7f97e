//! Where stateful steps keep their state: in memory, or in a redb file.
//!
//! Format 1 has the table `meta`, whose key `format` holds that number, and the table `state`. A key of
//! `state` is a step's name, a zero byte, and a key of the step's own. Its value is the CRC-32 of key
//! and data, little-endian, and then the data. The step's empty key holds the kind of step.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jcoupling_core::{Bytes, Destination, Error, ErrorKind, Result};
use parking_lot::Mutex;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::error::misuse;

const FORMAT: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const STATE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("state");
const CACHE_BYTES: usize = 16 << 20;

/// The state of any number of steps, each under a name of its own. Cheap to clone.
///
/// A name is that of a channel too: what a step has stored but cannot pass on goes to `channel:NAME.failed`.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    medium: Medium,
    names_in_use: Mutex<HashSet<String>>,
    /// Stored times are wall-clock times that advance with tokio's clock.
    opened: (SystemTime, Instant),
}

enum Medium {
    Memory(Mutex<BTreeMap<Vec<u8>, Bytes>>),
    File(Database, PathBuf),
}

impl Store {
    /// A store that outlasts its routes, but not the process.
    pub fn memory() -> Self {
        Self::on(Medium::Memory(Mutex::default()))
    }

    /// Opens or creates a store in a file, which one process can use at a time. Every change is synced
    /// before the input that caused it is settled. Holds this thread while it checks the file.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut options = std::fs::File::options();
        // The state holds message bodies.
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let open = move || {
            options.write(true).create(true).truncate(false).open(path)?;
            Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).create(path)
        };
        let database = match std::panic::catch_unwind(open) {
            Ok(Ok(database)) => database,
            Ok(Err(DatabaseError::DatabaseAlreadyOpen)) => {
                return Err(Error::new(ErrorKind::InUse, format!("the pattern store {} is in use", path.display())));
            }
            Ok(Err(cause)) => return Err(file_error(path, format_args!("cannot be opened: {cause}"))),
            Err(_) => return Err(file_error(path, "is damaged")),
        };
        match format_of(&database).map_err(|cause| file_error(path, format_args!("cannot be opened: {cause}")))? {
            Some(FORMAT) => Ok(Self::on(Medium::File(database, path.into()))),
            Some(other) => Err(file_error(path, format_args!("has format {other}, and this version reads {FORMAT}"))),
            None => Err(file_error(path, "holds some other program's data")),
        }
    }

    fn on(medium: Medium) -> Self {
        Self(Arc::new(Shared { medium, names_in_use: Mutex::default(), opened: (SystemTime::now(), Instant::now()) }))
    }

    /// Takes a name for as long as the section lives.
    pub(crate) fn section(&self, name: &str, kind: &str) -> Result<Section> {
        let failed = Destination::channel(name).and_then(|_| Destination::channel(format!("{name}.failed")));
        let failed = failed.map_err(|error| misuse(format!("a step is named like a channel, but {error}")))?;
        if !self.0.names_in_use.lock().insert(name.into()) {
            return Err(Error::new(ErrorKind::InUse, format!("another step uses the name {name:?} in this store")));
        }
        let section = Section { store: self.0.clone(), name: name.into(), failed };
        match section.get(b"")? {
            None => section.commit(vec![Write::Put(Vec::new(), kind.as_bytes().to_vec().into())])?,
            Some(stored) if stored == kind.as_bytes() => {}
            Some(stored) => {
                let stored = String::from_utf8_lossy(&stored);
                return Err(misuse(format!("the store's {name:?} is of the kind {stored:?}, not {kind:?}")));
            }
        }
        Ok(section)
    }
}

/// Marks an empty file as ours.
fn format_of(database: &Database) -> Result<Option<u64>, redb::Error> {
    let read = database.begin_read()?;
    if read.list_tables()?.next().is_some() {
        let Ok(meta) = read.open_table(META) else { return Ok(None) };
        return Ok(meta.get("format")?.map(|format| format.value()));
    }
    let write = database.begin_write()?;
    write.open_table(META)?.insert("format", FORMAT)?;
    write.open_table(STATE)?;
    write.commit()?;
    Ok(Some(FORMAT))
}

fn file_error(path: &Path, flaw: impl Display) -> Error {
    Error::new(ErrorKind::Storage, format!("the pattern store {} {flaw}", path.display()))
}

pub(crate) enum Write {
    Put(Vec<u8>, Bytes),
    Remove(Vec<u8>),
}

/// How much a step holds.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub count: usize,
    pub bytes: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self { count: 100_000, bytes: 64 << 20 };

    pub fn new(count: usize, bytes: usize) -> Self {
        Self { count: count.max(1), bytes: bytes.max(1) }
    }
}

/// One step's part of a store.
pub(crate) struct Section {
    store: Arc<Shared>,
    pub name: String,
    pub failed: Destination,
}

impl Section {
    /// Milliseconds since 1970.
    pub fn now(&self) -> u64 {
        let (wall, monotonic) = self.store.opened;
        millis(wall.duration_since(UNIX_EPOCH).unwrap_or_default()).saturating_add(millis(monotonic.elapsed()))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = self.full_key(key);
        match &self.store.medium {
            Medium::Memory(map) => Ok(map.lock().get(&key).cloned()),
            Medium::File(database, path) => reading(path, || {
                let value =
                    database.begin_read()?.open_table(STATE)?.get(&key[..])?.map(|value| value.value().to_vec());
                value.map(|value| unsealed(&key, value)).transpose()
            }),
        }
    }

    /// The entries whose keys start with `prefix`, in order and without it.
    pub fn scan(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Bytes)>> {
        let prefix = self.full_key(prefix);
        match &self.store.medium {
            Medium::Memory(map) => {
                let map = map.lock();
                let entries = map.range(prefix.clone()..);
                Ok(entries.map_while(|(key, data)| Some((key.strip_prefix(&*prefix)?.into(), data.clone()))).collect())
            }
            Medium::File(database, path) => reading(path, || {
                let (table, mut entries) = (database.begin_read()?.open_table(STATE)?, Vec::new());
                for entry in table.range(&prefix[..]..)? {
                    let (key, value) = entry?;
                    let Some(rest) = key.value().strip_prefix(&*prefix) else { break };
                    entries.push((rest.into(), unsealed(key.value(), value.value().to_vec())?));
                }
                Ok(entries)
            }),
        }
    }

    /// Applies all or nothing, and syncs.
    pub fn commit(&self, writes: Vec<Write>) -> Result<()> {
        match &self.store.medium {
            Medium::Memory(map) => {
                let mut map = map.lock();
                for write in writes {
                    match write {
                        Write::Put(key, data) => map.insert(self.full_key(&key), data),
                        Write::Remove(key) => map.remove(&self.full_key(&key)),
                    };
                }
                Ok(())
            }
            Medium::File(database, path) => (self.commit_to(database, writes))
                .map_err(|cause| file_error(path, format_args!("cannot be written: {cause}"))),
        }
    }

    /// Runs work that uses the store where it may block. Cancelling does not interrupt it.
    pub async fn run<R: Send + 'static>(&self, work: impl FnOnce() -> Result<R> + Send + 'static) -> Result<R> {
        match &self.store.medium {
            Medium::Memory(_) => work(),
            Medium::File(_, path) => {
                let done = tokio::task::spawn_blocking(work).await;
                done.unwrap_or_else(|cause| Err(file_error(path, format_args!("failed: {cause}"))))
            }
        }
    }

    fn commit_to(&self, database: &Database, writes: Vec<Write>) -> Result<(), redb::Error> {
        let transaction = database.begin_write()?;
        let mut table = transaction.open_table(STATE)?;
        for write in writes {
            match write {
                Write::Put(key, data) => {
                    let key = self.full_key(&key);
                    table.insert(&key[..], &[&checksum(&key, &data)[..], &data].concat()[..])?
                }
                Write::Remove(key) => table.remove(&self.full_key(&key)[..])?,
            };
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn full_key(&self, key: &[u8]) -> Vec<u8> {
        [self.name.as_bytes(), b"\0", key].concat()
    }
}

impl Drop for Section {
    fn drop(&mut self) {
        self.store.names_in_use.lock().remove(&self.name);
    }
}

fn reading<T>(path: &Path, read: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    read().map_err(|cause| file_error(path, format_args!("cannot be read: {cause}")))
}

fn checksum(key: &[u8], data: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(data);
    hasher.finalize().to_le_bytes()
}

fn unsealed(key: &[u8], value: Vec<u8>) -> Result<Bytes, redb::Error> {
    match value.split_first_chunk() {
        Some((sum, data)) if *sum == checksum(key, data) => Ok(Bytes::from(value).slice(4..)),
        _ => Err(redb::StorageError::Corrupted("a record does not match its checksum".into()).into()),
    }
}

pub(crate) fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<Bytes> {
    let json = serde_json::to_vec(value).map_err(|cause| misuse(format!("the state cannot be written: {cause}")))?;
    Ok(json.into())
}

pub(crate) fn from_json<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(damaged)
}

pub(crate) fn damaged(cause: impl Display) -> Error {
    Error::new(ErrorKind::Storage, format!("the stored state cannot be read: {cause}"))
}

opaque_debug!(Store);
