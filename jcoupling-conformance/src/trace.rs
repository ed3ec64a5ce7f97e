//! What the applications did and saw during the check of a pattern.
//!
//! A run has one sender and one destination. Messages are numbered from 1 in the order of their
//! sends, and receivers from 1. A call, a settling and a closing are recorded before the act, and all
//! else after it, so a trace never shows an effect before its cause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::Stage;
use parking_lot::Mutex;

/// An event with its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// How long after the start of the check it was recorded.
    pub at: Duration,
    /// What happened.
    pub event: Event,
}

/// Something that an application did or saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// This receiver was opened.
    Attached(u16),
    /// This receiver was refused, because the address has an owner.
    Refused(u16),
    /// This receiver is closing.
    Closing(u16),
    /// The sender calls for this message to be sent, and followed this far.
    SendCalled(u16, Stage),
    /// The call for this message gave the sender its thread back.
    SendReturned(u16),
    /// The sender learnt how the send of this message ended.
    SendEnded(u16, Ending),
    /// The sender has gone.
    SenderClosed,
    /// This receiver calls for a message.
    ReceiveCalled(u16),
    /// The call gave this receiver its thread back.
    ReceiveReturned(u16),
    /// This receiver's application has taken this message.
    Received(u16, u16),
    /// This receiver's receive was dropped, or timed out.
    ReceiveCancelled(u16),
    /// This receiver settles this message.
    Settling(u16, u16, Settling),
    /// After a quiet period, the call for this message had not returned.
    SendStillBlocked(u16),
    /// After a quiet period, the started send of this message had not ended.
    SendStillPending(u16),
    /// After a quiet period, this receiver's call had not returned.
    ReceiveStillBlocked(u16),
    /// After a quiet period, this receiver's started receive had no message.
    NothingArrived(u16),
}

/// How a send ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It got as far as the sender followed it.
    Done,
    /// The receiver reported a fault.
    Fault,
    /// It was not delivered, and never will be.
    NotDelivered,
    /// It fell short of the stage asked for, or nobody knows.
    Short,
}

/// What a receiver does with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Settling {
    /// Acknowledges it.
    Ack,
    /// Lets it go unsettled.
    Drop,
}

/// A trace that is being written. Clones write to the same one.
#[derive(Clone)]
pub(crate) struct Recorder {
    began: Instant,
    entries: Arc<Mutex<Vec<Entry>>>,
}

impl Recorder {
    pub fn new() -> Self {
        Self { began: Instant::now(), entries: Arc::default() }
    }

    pub fn record(&self, event: Event) {
        let mut entries = self.entries.lock();
        entries.push(Entry { at: self.began.elapsed(), event });
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.entries.lock().clone()
    }
}
