//! The bytes of format 1: each value is bincode 2's standard encoding, and a message follows its record.

use std::num::NonZeroU64;

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};
use bincode::{BorrowDecode, Decode, Encode};
use bytes::Bytes;
use jcoupling_core::transport::{Timestamp, any_destination, encode_head};
use jcoupling_core::{Message, Overflow, QueueLimits, Selector, Time};

use crate::engine::{Definition, Entry, FollowRef, History, Position, StreamState, Totals};

const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 4 << 20 }>> = config::standard().with_limit();
const REDELIVERED: u8 = 1;
const SUSPECT: u8 = 2;

#[derive(Encode, Decode)]
struct EntryRecord {
    attempts: u32,
    flags: u8,
    follow: Option<(NonZeroU64, u32, u32)>,
}

#[derive(Encode, Decode)]
struct DefinitionRecord {
    space: String,
    name: String,
    /// Depth, bytes, and whether the oldest is dropped.
    limits: Option<(Option<u64>, Option<u64>, bool)>,
    subscription: Option<String>,
    selector: Option<String>,
}

/// A row of the log is a sequence of these. `at` is the due time of a delayed message, and the number.
#[derive(Debug, PartialEq, Encode, BorrowDecode)]
pub enum Change<'a> {
    NextSeq(u64),
    Put { queue: u64, at: (Option<u64>, u64), size: u64, expiry: Option<u64>, record: &'a [u8] },
    Delete { queue: u64, at: (Option<u64>, u64), size: u64 },
    Stream { id: u128, state: Option<&'a [u8]> },
}

pub fn decode_changes<'a>(mut row: &'a [u8], changes: &mut Vec<Change<'a>>) -> Option<()> {
    while !row.is_empty() {
        let (change, length) = bincode::borrow_decode_from_slice(row, CONFIG).ok()?;
        changes.push(change);
        row = &row[length..];
    }
    Some(())
}

pub fn history_flags(history: History) -> u8 {
    u8::from(history.redelivered) * REDELIVERED + u8::from(history.suspect) * SUSPECT
}

pub fn history_from(attempts: u32, flags: u8) -> History {
    History { attempts, redelivered: flags & REDELIVERED != 0, suspect: flags & SUSPECT != 0 }
}

/// The record, the message, and a CRC-32 of the key and both: redb checks its own sums only when it opens.
pub fn encode_entry(queue: u64, at: Position, entry: &Entry, out: &mut Vec<u8>) {
    let follow = entry.follow.map(|follow| (follow.serial, follow.key, follow.copy));
    out.clear();
    append(EntryRecord { attempts: entry.history.attempts, flags: history_flags(entry.history), follow }, out);
    encode_head(&entry.message, out);
    out.extend_from_slice(entry.message.body());
    out.extend(checksum(queue, at, out));
}

pub fn decode_entry(queue: u64, at: Position, bytes: &[u8]) -> Option<Entry> {
    let (bytes, _) = bytes.split_last_chunk().filter(|(bytes, sum)| checksum(queue, at, bytes) == **sum)?;
    let (record, length): (EntryRecord, _) = bincode::decode_from_slice(bytes, CONFIG).ok()?;
    Some(Entry {
        message: Message::from_encoded(Bytes::copy_from_slice(&bytes[length..])).ok()?,
        time: Time::Decoupled,
        history: history_from(record.attempts, record.flags),
        follow: record.follow.map(|(serial, key, copy)| FollowRef { serial, key, copy }),
    })
}

fn checksum(queue: u64, at: Position, bytes: &[u8]) -> [u8; 4] {
    let (Position::Ready(seq) | Position::Delayed(_, seq)) = at;
    let mut sum = crc32fast::Hasher::new();
    sum.update(&(u128::from(queue) << 64 | u128::from(seq)).to_le_bytes());
    sum.update(bytes);
    sum.finalize().to_le_bytes()
}

pub fn encode_definition(definition: &Definition) -> Vec<u8> {
    encode(DefinitionRecord {
        space: definition.destination.space().to_string(),
        name: definition.destination.name().into(),
        limits: definition
            .limits
            .map(|limits| (limits.max_depth, limits.max_bytes, limits.overflow == Overflow::DropOldest)),
        subscription: definition.subscription.as_deref().map(Into::into),
        selector: definition.selector.as_ref().map(|selector| selector.as_str().into()),
    })
}

pub fn decode_definition(id: u64, bytes: &[u8]) -> Option<Definition> {
    let record: DefinitionRecord = decode(bytes)?;
    let limits = record.limits.map(|(max_depth, max_bytes, drops_oldest)| {
        let mut limits = QueueLimits::default();
        (limits.max_depth, limits.max_bytes) = (max_depth, max_bytes);
        limits.overflow = if drops_oldest { Overflow::DropOldest } else { Overflow::Wait };
        limits
    });
    Some(Definition {
        id,
        destination: any_destination(record.space.parse().ok()?, &record.name).ok()?,
        limits,
        subscription: record.subscription.map(Into::into),
        selector: record.selector.as_deref().map(Selector::parse).transpose().ok()?,
    })
}

pub fn encode_totals(totals: Totals) -> Vec<u8> {
    encode((totals.ready, totals.delayed, totals.bytes, totals.first_expiry.map(Timestamp::as_micros)))
}

pub fn decode_totals(bytes: &[u8]) -> Option<Totals> {
    let (ready, delayed, bytes, first_expiry): (_, _, _, Option<u64>) = decode(bytes)?;
    Some(Totals { ready, delayed, bytes, first_expiry: first_expiry.map(Timestamp::from_micros) })
}

pub fn encode_stream(state: &StreamState) -> Vec<u8> {
    encode((state.last_used, state.floor, &state.runs))
}

pub fn decode_stream(bytes: &[u8]) -> Option<StreamState> {
    decode(bytes).map(|(last_used, floor, runs)| StreamState { last_used, floor, runs })
}

fn encode(value: impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

pub fn append(value: impl Encode, out: &mut Vec<u8>) {
    bincode::encode_into_std_write(value, out, CONFIG).expect("writing plain values to memory cannot fail");
}

fn decode<T: Decode<()>>(bytes: &[u8]) -> Option<T> {
    bincode::decode_from_slice(bytes, CONFIG).ok().map(|(value, _)| value)
}

#[cfg(test)]
mod tests {
    use jcoupling_core::Destination;

    use super::*;

    #[test]
    fn the_bytes_never_change() {
        let follow = Some(FollowRef { serial: NonZeroU64::MIN, key: 2, copy: 3 });
        let mut entry = Entry::new(Message::new("x").with_id("i"), Time::Decoupled, follow);
        entry.history = History { attempts: 4, redelivered: true, suspect: true };
        let mut bytes = Vec::new();
        encode_entry(5, Position::Ready(6), &entry, &mut bytes);
        assert_eq!(bytes[..bytes.len() - 4], *b"\x04\x03\x01\x01\x02\x03\x01\x01\x01i\x00\x00x");
        let read = decode_entry(5, Position::Ready(6), &bytes).unwrap();
        assert_eq!((read.message, read.history, read.follow), (entry.message, entry.history, follow));
        assert!(decode_entry(5, Position::Ready(7), &bytes).is_none());

        let mut limits = QueueLimits::default();
        (limits.max_depth, limits.overflow) = (Some(9), Overflow::DropOldest);
        let destination = Destination::topic("t").unwrap();
        let definition =
            Definition { id: 1, destination, limits: Some(limits), subscription: Some("s".into()), selector: None };
        assert_eq!(encode_definition(&definition), b"\x05topic\x01t\x01\x01\x09\x00\x01\x01\x01s\x00");
        assert_eq!(decode_definition(1, &encode_definition(&definition)), Some(definition));
        assert_eq!(encode_totals(Totals { ready: 1, delayed: 2, bytes: 3, first_expiry: None }), [1, 2, 3, 0]);
        assert_eq!(encode_stream(&StreamState { last_used: 1, floor: 2, runs: [(3, 4)].into() }), [1, 2, 1, 3, 4]);
    }

    #[test]
    fn the_bytes_of_the_log_never_change() {
        let changes = [
            Change::NextSeq(9),
            Change::Put { queue: 1, at: (Some(2), 3), size: 4, expiry: Some(5), record: b"r" },
            Change::Delete { queue: 1, at: (None, 3), size: 4 },
            Change::Stream { id: 6, state: Some(b"s") },
        ];
        let (mut row, mut read) = (Vec::new(), Vec::new());
        changes.iter().for_each(|change| append(change, &mut row));
        assert_eq!(row, b"\x00\x09\x01\x01\x01\x02\x03\x04\x01\x05\x01r\x02\x01\x00\x03\x04\x03\x06\x01\x01s");
        decode_changes(&row, &mut read).unwrap();
        assert_eq!(read, changes);
        assert_eq!(decode_changes(&row[..row.len() - 1], &mut read), None);
    }
}
