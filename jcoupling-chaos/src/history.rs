//! The history: one file, to which every process appends.
//!
//! A record is one `write`, so it outlives a kill, and its place in the file orders it among those of all
//! processes without a clock. Its size divides that of a page, so it is never torn.

use std::fmt;
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use jcoupling::{Stage, Thread, Time};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::route::{Key, Route};

const RECORD: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub millis: u64,
    /// Each start of a sender or receiver has a new number. The director is 0.
    pub process: u16,
    pub event: Event,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// Written before the call.
    Called {
        key: Key,
        is_blocking: bool,
        is_coupled: bool,
    },
    /// What a send's result says of one subscriber's copy. Written before `Ended`.
    CopyEnded {
        key: Key,
        copy: u8,
        claim: Claim,
    },
    Ended {
        key: Key,
        claim: Claim,
        error: Option<String>,
    },
    /// A call is still running long after its deadline.
    Overdue {
        route: Route,
    },
    /// A new receiver.
    Opened {
        route: Route,
    },
    ReceiverFailed {
        route: Route,
        error: String,
    },
    ReceiveCancelled,
    Took {
        key: Key,
        copy: u8,
        is_marked: bool,
    },
    /// Written before the call.
    Settling {
        key: Key,
        copy: u8,
        how: Settlement,
    },
    /// The library refused the settlement, as stale.
    Refused {
        key: Key,
        copy: u8,
        how: Settlement,
    },
    /// A dead letter, which is written here before it is acknowledged.
    Dead {
        key: Key,
        copy: u8,
        reason: String,
    },
    /// A body, a response, a destination or a time coupling is not what was sent.
    Garbled {
        route: Route,
    },
    LinkChanged {
        is_up: bool,
    },
    Started {
        target: Target,
    },
    /// Written once the process is gone.
    Killed {
        process: u16,
    },
    FaultBegan {
        kind: FaultKind,
        target: Target,
    },
    FaultEnded {
        kind: FaultKind,
        target: Target,
    },
}

/// What the sender was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Claim {
    NotDelivered,
    Unknown,
    Sent,
    Received,
    Processed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Settlement {
    /// With a response, if the sender waits for one.
    Ack,
    Fault,
    Reject,
    Retry,
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FaultKind {
    Kill,
    Freeze,
    Partition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
pub enum Role {
    Server,
    Sender,
    Receiver,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub role: Role,
    pub slot: u8,
}

impl FaultKind {
    pub const ALL: [Self; 3] = [Self::Kill, Self::Freeze, Self::Partition];
}

impl From<Stage> for Claim {
    fn from(stage: Stage) -> Self {
        match stage {
            Stage::Sent => Self::Sent,
            Stage::Received => Self::Received,
            Stage::Processed | Stage::Response => Self::Processed,
        }
    }
}

impl Event {
    pub fn called(key: Key, thread: Thread, time: Time) -> Self {
        Self::Called { key, is_blocking: thread == Thread::Blocking, is_coupled: time == Time::Coupled }
    }

    pub fn key(&self) -> Option<Key> {
        match *self {
            Self::Called { key, .. }
            | Self::CopyEnded { key, .. }
            | Self::Ended { key, .. }
            | Self::Took { key, .. }
            | Self::Settling { key, .. }
            | Self::Refused { key, .. }
            | Self::Dead { key, .. } => Some(key),
            _ => None,
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03} process {:<3} {:?}", self.millis / 1000, self.millis % 1000, self.process, self.event)
    }
}

pub struct Recorder {
    file: File,
    pub process: u16,
}

impl Recorder {
    pub fn open(path: &Path, process: u16) -> Result<Self> {
        Ok(Self { file: File::options().create(true).append(true).open(path)?, process })
    }

    /// Ends the process on failure: a history with a gap would prove nothing.
    pub fn record(&self, event: Event) {
        let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let (record, mut bytes) = (Record { millis, process: self.process, event }, [0; RECORD]);
        let encoded = bincode::serde::encode_into_slice(record, &mut bytes, bincode::config::standard());
        if encoded.is_err() || (&self.file).write(&bytes).ok() != Some(RECORD) {
            eprintln!("the history cannot be written");
            std::process::exit(1);
        }
    }
}

/// Reads a history, which may still be growing.
pub struct Reader {
    file: BufReader<File>,
    read: u64,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { file: BufReader::new(File::open(path)?), read: 0 })
    }

    /// Visits the records that are new since the last call.
    pub fn catch_up(&mut self, mut visit: impl FnMut(Record)) -> Result<()> {
        let (written, mut bytes) = (self.file.get_ref().metadata()?.len() / RECORD as u64, [0; RECORD]);
        for _ in std::mem::replace(&mut self.read, written)..written {
            self.file.read_exact(&mut bytes)?;
            visit(bincode::serde::decode_from_slice(&bytes, bincode::config::standard().with_limit::<1024>())?.0);
        }
        Ok(())
    }
}
