//! A bounded, stored map whose entries expire. Only its index is in memory.
//!
//! The key `i` + KEY holds an [`Entry`] as JSON, and `v` + KEY the data.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{Bytes, Error, ErrorKind, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::store::{Limits, Section, Write, damaged, from_json, millis, to_json};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenFull {
    ForgetOldest,
    Refuse,
}

pub(crate) struct Shelf {
    section: Section,
    index: Mutex<Index>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    expires: u64,
    serial: u64,
    size: usize,
}

#[derive(Default)]
struct Index {
    entries: HashMap<String, Entry>,
    by_expiry: BTreeMap<(u64, u64), String>,
    bytes: usize,
    next_serial: u64,
}

impl Index {
    fn insert(&mut self, key: String, entry: Entry) {
        self.bytes += entry.size;
        self.next_serial = self.next_serial.max(entry.serial + 1);
        self.by_expiry.insert((entry.expires, entry.serial), key.clone());
        self.entries.insert(key, entry);
    }

    fn remove(&mut self, key: &str) {
        if let Some(entry) = self.entries.remove(key) {
            self.bytes -= entry.size;
            self.by_expiry.remove(&(entry.expires, entry.serial));
        }
    }
}

impl Shelf {
    pub fn open(section: Section) -> Result<Arc<Self>> {
        let mut index = Index::default();
        for (key, json) in section.scan(b"i")? {
            index.insert(String::from_utf8(key).map_err(damaged)?, from_json(&json)?);
        }
        Ok(Arc::new(Self { section, index: Mutex::new(index) }))
    }

    pub async fn get(self: &Arc<Self>, key: String) -> Result<Option<Bytes>> {
        self.with_index(move |section, index| match index.entries.get(&key) {
            Some(entry) if entry.expires > section.now() => section.get(&keyed(b'v', &key)),
            _ => Ok(None),
        })
        .await
    }

    pub async fn put(self: &Arc<Self>, key: String, data: Bytes, terms: (Duration, Limits, WhenFull)) -> Result<()> {
        let (lifetime, limits, when_full) = terms;
        self.with_index(move |section, index| {
            let (now, size) = (section.now(), key.len() + data.len());
            let replaced = index.entries.get(&key);
            let mut count = index.entries.len() + usize::from(replaced.is_none());
            let mut bytes = index.bytes + size - replaced.map_or(0, |entry| entry.size);
            let mut gone = Vec::new();
            for (&(expires, _), old) in index.by_expiry.iter().filter(|(_, old)| **old != key) {
                let is_over = count > limits.count || bytes > limits.bytes;
                if expires > now && !(is_over && when_full == WhenFull::ForgetOldest) {
                    break;
                }
                (count, bytes) = (count - 1, bytes - index.entries[old].size);
                gone.push(old.clone());
            }
            if when_full == WhenFull::Refuse && (count > limits.count || bytes > limits.bytes) {
                let Limits { count, bytes } = limits;
                let cause = format!("{:?} is at its limit of {count} messages or {bytes} bytes", section.name);
                return Err(Error::new(ErrorKind::Full, cause));
            }
            let entry = Entry { expires: now.saturating_add(millis(lifetime)), serial: index.next_serial, size };
            let puts = [Write::Put(keyed(b'i', &key), to_json(&entry)?), Write::Put(keyed(b'v', &key), data)];
            section.commit(gone.iter().flat_map(|old| removal(old)).chain(puts).collect())?;
            gone.iter().chain([&key]).for_each(|old| index.remove(old));
            index.insert(key, entry);
            Ok(())
        })
        .await
    }

    pub async fn remove(self: &Arc<Self>, key: String) -> Result<()> {
        self.with_index(move |section, index| section.commit(removal(&key).into()).map(|()| index.remove(&key))).await
    }

    async fn with_index<R: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Section, &mut Index) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let shelf = self.clone();
        self.section.run(move || work(&shelf.section, &mut shelf.index.lock())).await
    }
}

fn keyed(tag: u8, key: &str) -> Vec<u8> {
    [&[tag], key.as_bytes()].concat()
}

fn removal(key: &str) -> [Write; 2] {
    [Write::Remove(keyed(b'i', key)), Write::Remove(keyed(b'v', key))]
}
