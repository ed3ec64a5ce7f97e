//! The store on real files, against a map.

use std::collections::BTreeMap;

use jcoupling_core::transport::Timestamp;
use jcoupling_core::{Destination, Message, Time};
use redb::{ReadableDatabase, ReadableTable};

use super::tables::{DELAYED, READY};
use super::{Store, decode_entry, open};
use crate::engine::{Definition, Entry, Op, Position, StreamState, Work};

const QUEUE: u64 = 1;

/// Each message's attempts, by position.
type Contents = BTreeMap<Position, u32>;

fn entry(attempts: u32) -> Entry {
    let mut entry = Entry::new(Message::new("body"), Time::Decoupled, None);
    entry.history.attempts = attempts;
    entry
}

fn contents(store: &mut Store) -> Contents {
    let read = store.with("read", |database, _| {
        let (transaction, mut found) = (database.begin_read()?, Contents::new());
        let mut add = |at, bytes: &[u8]| found.insert(at, decode_entry(QUEUE, at, bytes).unwrap().history.attempts);
        for (key, bytes) in transaction.open_table(READY)?.iter()?.map(Result::unwrap) {
            add(Position::Ready(key.value().1), bytes.value());
        }
        for (key, bytes) in transaction.open_table(DELAYED)?.iter()?.map(Result::unwrap) {
            add(Position::Delayed(Timestamp::from_micros(key.value().1), key.value().2), bytes.value());
        }
        Ok(found)
    });
    read.unwrap()
}

#[test]
fn a_reopened_store_has_every_commit_whether_it_was_logged_folded_or_repeated() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let mut store = open(folder.path()).unwrap().0;
    let destination = Destination::channel("q").unwrap();
    let mut work = Work::default();
    let definition = Definition { id: QUEUE, destination, limits: None, subscription: None, selector: None };
    work.ops.push(Op::Define(Box::new(definition)));
    let (mut expected, mut next_seq) = (Contents::new(), 2);
    for commit in 0..120 {
        for _ in 0..random.usize(1..6) {
            let old = expected.keys().rev().nth(random.usize(..8)).copied();
            let (at, attempts) = match (old, random.u8(..5)) {
                (Some(at), 0 | 1) => {
                    expected.remove(&at);
                    work.ops.push(Op::Delete { queue: QUEUE, at, size: 4 });
                    continue;
                }
                (Some(at), 2) => (at, expected[&at] + 1),
                (_, 3) => (Position::Delayed(Timestamp::from_micros(random.u64(..9)), next_seq), 0),
                _ => (Position::Ready(next_seq), 0),
            };
            next_seq += 1;
            expected.insert(at, attempts);
            work.ops.push(Op::Put { queue: QUEUE, at, entry: entry(attempts) });
        }
        let stream = StreamState { last_used: commit, ..StreamState::default() };
        (work.next_seq, work.streams) = (next_seq, vec![(7, Some(stream.clone()))]);
        (0..random.usize(1..3)).for_each(|_| store.commit(&work).unwrap());
        work = Work::default();
        if commit % 10 == 9 {
            drop(store);
            let recovered;
            (store, recovered, _) = open(folder.path()).unwrap();
            assert_eq!(contents(&mut store), expected, "commit {commit}");
            let (totals, count) = (recovered.definitions[0].1, expected.len() as u64);
            assert_eq!((totals.ready + totals.delayed, totals.bytes), (count, 4 * count));
            assert_eq!((recovered.next_seq, recovered.streams), (next_seq, vec![(7, stream)]));
        }
    }
}
