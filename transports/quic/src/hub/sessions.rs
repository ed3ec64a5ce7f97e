//! Clients across their connections: a new connection takes over from the old one.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::Connection;

use crate::wire::code;

/// How long, and for how many clients, the hub remembers what it stored for one that vanished.
const MEMORY: Duration = Duration::from_secs(600);
const MAX_ABSENT: usize = 10_000;
const MAX_RANGES: usize = 1 << 16;

/// The user's seal, and the client's own name for itself.
pub(super) type Key = (String, [u8; 16]);

/// The sequences of a client's sends that are stored, for a backend that does not recognise a repeat.
#[derive(Debug, Default)]
pub(super) struct StoredSends {
    /// From each range's start to the number after its end.
    ranges: BTreeMap<u64, u64>,
}

impl StoredSends {
    pub fn contains(&self, send: u64) -> bool {
        self.ranges.range(..=send).next_back().is_some_and(|(_, end)| send < *end)
    }

    pub fn insert(&mut self, send: u64) {
        let Some(after) = send.checked_add(1) else { return };
        let end = self.ranges.remove(&after).unwrap_or(after);
        match self.ranges.range_mut(..=send).next_back() {
            Some((_, earlier)) if *earlier >= send => *earlier = end.max(*earlier),
            _ => drop(self.ranges.insert(send, end)),
        }
        if self.ranges.len() > MAX_RANGES {
            self.ranges.pop_first();
        }
    }

    pub fn forget_below(&mut self, floor: u64) {
        while let Some(first) = self.ranges.first_entry().filter(|first| *first.get() <= floor) {
            first.remove();
        }
    }
}

/// Held by a connection until all its links are gone.
pub(super) type Seat = Arc<tokio::sync::Mutex<StoredSends>>;

struct Session {
    attempt: u64,
    connection: Option<Connection>,
    seat: Seat,
}

#[derive(Default)]
struct Table {
    sessions: HashMap<Key, Session>,
    absent: VecDeque<(Instant, Key, u64)>,
    connected: usize,
}

#[derive(Default)]
pub(super) struct Sessions(Mutex<Table>);

impl Sessions {
    pub fn connected(&self) -> usize {
        self.0.lock().connected
    }

    /// Closes the session's old connection, if any. The error is the reason for turning this one away.
    pub fn join(&self, key: &Key, attempt: u64, connection: &Connection, most: usize) -> Result<Seat, &'static str> {
        let table = &mut *self.0.lock();
        let old = table.sessions.get(key);
        if old.is_some_and(|old| old.attempt >= attempt) {
            return Err("this client has made a later connection");
        }
        match old.and_then(|old| old.connection.as_ref()) {
            Some(old) => old.close(code::REPLACED, b"this client has made a later connection"),
            None if table.connected >= most => return Err("the hub has all the clients it takes (max_connections)"),
            None => table.connected += 1,
        }
        let seat = old.map(|old| old.seat.clone()).unwrap_or_default();
        table
            .sessions
            .insert(key.clone(), Session { attempt, connection: Some(connection.clone()), seat: seat.clone() });
        Ok(seat)
    }

    pub fn leave(&self, key: Key, attempt: u64, remember: bool) {
        let table = &mut *self.0.lock();
        if let Some(session) = table.sessions.get_mut(&key).filter(|session| session.attempt == attempt) {
            session.connection = None;
            table.connected -= 1;
            if remember {
                table.absent.push_back((Instant::now(), key, attempt));
            } else {
                table.sessions.remove(&key);
            }
        }
        while let Some((since, ..)) = table.absent.front()
            && (since.elapsed() > MEMORY || table.absent.len() > MAX_ABSENT)
            && let Some((_, key, attempt)) = table.absent.pop_front()
        {
            if table.sessions.get(&key).is_some_and(|session| session.attempt == attempt) {
                table.sessions.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ranges_hold_what_a_set_would() {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut stored, mut set) = (StoredSends::default(), BTreeSet::new());
        for _ in 0..400 {
            let send = random.u64(..200);
            stored.insert(send);
            set.insert(send);
            assert!((0..202).all(|send| stored.contains(send) == set.contains(&send)));
        }
        stored.forget_below(100);
        assert!((100..202).all(|send| stored.contains(send) == set.contains(&send)));
        (0..200).for_each(|send| stored.insert(send));
        assert_eq!(stored.ranges.len(), 1);
    }
}
