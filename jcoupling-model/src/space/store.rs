//! A compact set of states.
//!
//! A state is kept as its difference from the initial one, so places that rarely change cost
//! nothing. The slots that differ are written as gaps, or as a bitmap where that is shorter. A count
//! is written only if it is not the usual one: 0 for a slot that starts marked, 1 for any other.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::{Count, overlay};

pub(super) struct Store {
    initial: Vec<u64>,
    packed: Vec<u8>,
    /// State `i` is `packed[starts[i]..starts[i + 1]]`.
    starts: Vec<usize>,
    ids: HashTable<u32>,
}

/// Room in which to pack one state, kept so that an edge allocates nothing.
#[derive(Default)]
pub(super) struct Key {
    difference: Vec<Count>,
    bytes: Vec<u8>,
}

impl Store {
    pub fn new(initial: &[Count]) -> Self {
        let mut counts = vec![0; initial.last().map_or(0, |last| last.0 as usize + 1)];
        for &(slot, count) in initial {
            counts[slot as usize] = count;
        }
        Self { initial: counts, packed: Vec::new(), starts: vec![0], ids: HashTable::new() }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn bytes(&self) -> usize {
        self.packed.len() + size_of_val(&*self.starts) + self.ids.capacity() * 6
    }

    /// Packs the state that `changes` make of the one with this `difference`.
    pub fn pack(&self, difference: &[Count], changes: &[Count], key: &mut Key) {
        let changed = overlay(difference, changes).filter(|&(slot, n)| n != self.initial(slot));
        key.difference.clear();
        key.difference.extend(changed);
        let bytes = &mut key.bytes;
        bytes.clear();
        let width = key.difference.last().map_or(0, |last| last.0 as usize / 8 + 1);
        let as_bitmap = width < key.difference.len();
        write(bytes, if as_bitmap { width as u64 } else { 0 });
        let bitmap = bytes.len();
        if as_bitmap {
            bytes.resize(bitmap + width, 0);
        }
        let mut previous = 0;
        for &(slot, count) in &key.difference {
            let unusual = count != self.usual(slot);
            if as_bitmap && !unusual {
                bytes[bitmap + slot as usize / 8] |= 1 << (slot % 8);
                continue;
            }
            write(bytes, u64::from(slot - previous) << 1 | u64::from(unusual));
            if unusual {
                write(bytes, count);
            }
            previous = slot;
        }
    }

    /// How state `id` differs from the initial state, sorted by slot.
    pub fn difference(&self, id: u32) -> Vec<Count> {
        let mut bytes = slice(&self.packed, &self.starts, id);
        let width = read(&mut bytes) as usize;
        let (bitmap, mut rest) = bytes.split_at(width);
        let mut difference = Vec::with_capacity(2 * bytes.len());
        for (first, &byte) in (0..).step_by(8).zip(bitmap) {
            let slots = (0..8).filter(|bit| byte >> bit & 1 == 1).map(|b| first + b);
            difference.extend(slots.map(|slot| (slot, self.usual(slot))));
        }
        let mut slot = 0;
        while !rest.is_empty() {
            let head = read(&mut rest);
            slot += (head >> 1) as u32;
            let count = (head & 1 == 1).then(|| read(&mut rest));
            difference.push((slot, count.unwrap_or(self.usual(slot))));
        }
        difference.sort_unstable();
        difference
    }

    pub fn find(&self, key: &Key) -> Option<u32> {
        let same = |id: &u32| slice(&self.packed, &self.starts, *id) == key.bytes;
        self.ids.find(hash(&key.bytes), same).copied()
    }

    /// Adds a state that [`find`](Self::find) did not find.
    pub fn insert(&mut self, key: &Key) {
        let id = self.len() as u32;
        self.packed.extend_from_slice(&key.bytes);
        self.starts.push(self.packed.len());
        let rehash = |id: &u32| hash(slice(&self.packed, &self.starts, *id));
        self.ids.insert_unique(hash(&key.bytes), id, rehash);
    }

    fn initial(&self, slot: u32) -> u64 {
        self.initial.get(slot as usize).copied().unwrap_or(0)
    }

    fn usual(&self, slot: u32) -> u64 {
        u64::from(self.initial(slot) == 0)
    }
}

fn slice<'a>(packed: &'a [u8], starts: &[usize], id: u32) -> &'a [u8] {
    &packed[starts[id as usize]..starts[id as usize + 1]]
}

fn hash(bytes: &[u8]) -> u64 {
    FxBuildHasher.hash_one(bytes)
}

fn write(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn read(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(byte) = bytes.split_off_first() {
        number |= u64::from(byte & 0x7F) << shift;
        shift += 7;
        if byte & 0x80 == 0 {
            break;
        }
    }
    number
}
