//! The journal of hand-overs, which lets the next process count an attempt that killed this one.
//!
//! It is written before each hand-over and never synced: it survives a crash of the process, at the
//! cost of one system call, but not a loss of power. Two files take turns, so that it stays short.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, Write};

use super::directory::Directory;
use super::record::{history_flags, history_from};
use crate::engine::{History, Journal, Mark};

const FILES: [&str; 2] = ["journal.0", "journal.1"];
/// Turn, queue, number (u64 each), attempts (u32), flags (u8), CRC-32; all little-endian.
const RECORD: usize = 33;
const LONG: usize = 4 << 20;

pub struct FileJournal {
    files: [File; 2],
    turn: u64,
    written: usize,
    /// Grows with the marks that each turn begins with, so that a turn is never all repetition.
    limit: usize,
    buffer: Vec<u8>,
    has_failed: bool,
}

impl FileJournal {
    pub fn create(directory: &Directory) -> io::Result<Self> {
        let files = [File::create(directory.file(FILES[0]))?, File::create(directory.file(FILES[1]))?];
        Ok(Self { files, turn: 0, written: 0, limit: LONG, buffer: Vec::new(), has_failed: false })
    }

    fn note(&mut self, result: io::Result<()>) {
        if let Err(error) = &result
            && !self.has_failed
        {
            tracing::warn!(%error, "the journal cannot be written: after a crash, a redelivery may be unmarked");
        }
        self.has_failed = result.is_err();
    }
}

impl Journal for FileJournal {
    fn append(&mut self, marks: &[Mark]) {
        self.buffer.clear();
        for Mark { queue, seq, history } in marks {
            let start = self.buffer.len();
            [self.turn, *queue, *seq].iter().for_each(|number| self.buffer.extend(number.to_le_bytes()));
            self.buffer.extend(history.attempts.to_le_bytes());
            self.buffer.push(history_flags(*history));
            self.buffer.extend(crc32fast::hash(&self.buffer[start..]).to_le_bytes());
        }
        let mut file = &self.files[self.turn as usize % 2];
        let result = file.write_all(&self.buffer);
        if result.is_ok() {
            self.limit = if self.written == 0 { LONG.max(4 * self.buffer.len()) } else { self.limit };
            self.written += self.buffer.len();
        } else {
            // Half a record would shift all that follow it.
            let _ = file.seek(io::SeekFrom::Start(self.written as u64));
        }
        self.note(result);
    }

    fn is_long(&self) -> bool {
        self.written > self.limit
    }

    fn turn_over(&mut self) {
        (self.turn, self.written) = (self.turn + 1, 0);
        let mut file = &self.files[self.turn as usize % 2];
        let result = file.set_len(0).and_then(|()| file.rewind());
        self.note(result);
    }
}

/// The last mark of each message, by queue and number.
pub fn read(directory: &Directory) -> io::Result<BTreeMap<(u64, u64), History>> {
    let mut marks = Vec::new();
    for name in FILES {
        let bytes = match fs::read(directory.file(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            bytes => bytes?,
        };
        marks.extend(bytes.as_chunks::<RECORD>().0.iter().filter_map(parse));
    }
    marks.sort_by_key(|(turn, _)| *turn);
    let mut last = BTreeMap::new();
    for (_, mark) in marks {
        last.insert((mark.queue, mark.seq), mark.history);
    }
    Ok(last)
}

fn parse(record: &[u8; RECORD]) -> Option<(u64, Mark)> {
    let (fields, checksum) = record.split_last_chunk()?;
    let ([turn, queue, seq], &[a, b, c, d, flags]) = fields.as_chunks() else { return None };
    let history = history_from(u32::from_le_bytes([a, b, c, d]), flags);
    let mark = Mark { queue: u64::from_le_bytes(*queue), seq: u64::from_le_bytes(*seq), history };
    (crc32fast::hash(fields) == u32::from_le_bytes(*checksum)).then_some((u64::from_le_bytes(*turn), mark))
}

/// After a clean end, the database has every history itself.
pub fn remove(directory: &Directory) {
    // One that stays is applied again, which changes nothing.
    FILES.iter().for_each(|name| drop(fs::remove_file(directory.file(name))));
}
