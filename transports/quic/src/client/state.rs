//! All that a client knows, behind one lock.

use std::hash::BuildHasher;
use std::task::Waker;

use bytes::Bytes;
use foldhash::HashMap;
use foldhash::fast::FixedState;
use jcoupling_core::transport::{Failure, Outgoing, Settlement, Tag, Wakeups};
use jcoupling_core::{ConnectionState, Destination, Error, ErrorKind, Fault, Message, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};

use super::links::{Links, stale};
use super::sends::Sends;
use crate::limits::Limits;
use crate::wire::{Frame, Lane, Outbox, Request, Run, SettlementHead, Tail, Terms};

/// Partial responses are refused while this many bytes wait to be written.
const MAX_UNWRITTEN: usize = 128 << 20;

#[inline]
pub(super) fn send_lane(destination: &Destination) -> Lane {
    Lane::Key(FixedState::default().hash_one(destination) & !1)
}

/// All of a destination's receivers share a lane, so that one's opening follows another's closing.
pub(super) fn link_lane(destination: &Destination) -> Lane {
    Lane::Key(FixedState::default().hash_one(destination) | 1)
}

pub(super) type Answer = Result<Bytes, Failure>;

/// Who wants the answer to a call.
pub(super) enum Caller {
    Task(oneshot::Sender<Answer>),
    /// It confirms the settlements up to this count.
    Confirm(u64),
    Goodbye,
}

/// What lasts as long as one connection.
pub(super) struct Wire {
    pub outbox: Outbox,
    pub terms: Terms,
    pub limits: Limits,
    pub calls: HashMap<u64, Caller>,
    last_call: u64,
    /// The count of the client's settlements when the connection was made.
    pub settled_before: u64,
}

impl Wire {
    pub fn new(terms: Terms, settled_before: u64) -> Self {
        let limits = Limits::new(terms.max_body as usize, terms.max_headers as usize);
        Self { outbox: Outbox::default(), terms, limits, calls: HashMap::default(), last_call: 0, settled_before }
    }

    #[inline]
    pub fn check(&self, outgoing: &Outgoing) -> Result<()> {
        self.limits.check_send(outgoing)
    }

    pub fn call(&mut self, lane: Lane, request: Request<'_>, tail: Tail<'_>, caller: Caller) {
        self.last_call += 1;
        self.calls.insert(self.last_call, caller);
        self.outbox.push(lane, Frame::Call { call: self.last_call, request }, tail);
    }
}

#[derive(Default)]
pub(super) struct State {
    pub wire: Option<Wire>,
    pub sends: Sends,
    pub links: Links,
    last_link: u64,
    /// How many settlements have been made, and how many of those are confirmed or known to be in doubt.
    pub settled: u64,
    pub confirmed: u64,
    /// That count at the latest unconfirmed settlement of a link that is gone.
    pub dropped_settled: u64,
    /// The last break may have lost a settlement, and no connection has been made since.
    pub is_in_doubt: bool,
    pub is_closing: bool,
    /// Why the client has stopped for good, and how closing went.
    pub ended: Option<(Error, Result<()>)>,
    /// Calls that wait for a connection, for queued sends to leave, or for the end.
    pub waiters: Vec<Waker>,
}

pub(super) struct Shared {
    state: Mutex<State>,
    pub status: watch::Sender<ConnectionState>,
    /// Ends the wait for a connection.
    pub closing: Notify,
}

impl Shared {
    pub fn new() -> Self {
        Self { state: Mutex::default(), status: watch::Sender::new(ConnectionState::Connected), closing: Notify::new() }
    }

    /// Changes the state, and wakes whoever that concerns once the lock is released.
    #[inline]
    pub fn with<T>(&self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        self.with_wakeups(&mut Wakeups::new(), change)
    }

    #[inline]
    pub fn with_wakeups<T>(&self, wakeups: &mut Wakeups, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state, wakeups);
        state.wire.iter_mut().for_each(|wire| wire.outbox.wake_writer(wakeups));
        result
    }
}

impl State {
    pub fn new_link_number(&mut self) -> u64 {
        self.last_link += 1;
        self.last_link
    }

    pub fn wake_waiters(&mut self, wakeups: &mut Wakeups) {
        self.waiters.drain(..).for_each(|waiter| wakeups.push(waiter));
    }

    pub fn add_waiter(&mut self, waker: &Waker) {
        // Waiters that were cancelled leave their wakers behind; the others enlist again.
        if self.waiters.len() >= 1 << 16 {
            self.waiters.drain(..).for_each(Waker::wake);
        }
        if !self.waiters.last().is_some_and(|last| last.will_wake(waker)) {
            self.waiters.push(waker.clone());
        }
    }

    /// Why nothing new can begin, if so.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        match &self.ended {
            Some((why, _)) => Err(why.clone()),
            None if self.is_closing => Err(closed()),
            None => Ok(()),
        }
    }

    #[inline]
    pub fn taken(&mut self, number: u64, tag: Tag) {
        if let (Some(link), Some(wire)) = (self.links.all.get(&number), &mut self.wire)
            && let Ok(tag) = link.wire_tag(tag)
        {
            wire.outbox.extend(link.lane, Run::Taken { link: number }, tag);
        }
    }

    pub fn respond_partly(&mut self, number: u64, tag: Tag, response: &Message) -> Result<()> {
        let (Some(link), Some(wire)) = (self.links.all.get(&number), &mut self.wire) else { return Err(stale()) };
        let tag = link.wire_tag(tag)?;
        wire.limits.check(response)?;
        if wire.outbox.backlog() + wire.outbox.held_bytes() > MAX_UNWRITTEN {
            return Err(Error::new(ErrorKind::Full, "partial responses are made faster than the link carries them"));
        }
        wire.outbox.push(link.lane, Frame::Partial { link: number, tag }, Tail::Message(response));
        Ok(())
    }

    #[inline]
    pub fn settle(&mut self, number: u64, tag: Tag, settlement: &Settlement) -> Result<()> {
        let (Some(link), Some(wire)) = (self.links.all.get_mut(&number), &mut self.wire) else { return Err(stale()) };
        let wire_tag = link.wire_tag(tag)?;
        if let Settlement::Ack = settlement {
            wire.outbox.extend(link.lane, Run::Ack { link: number }, wire_tag);
        } else if let Err(error) = wire.limits.check_settlement(settlement) {
            let fault = Fault::new(Fault::ERROR, format!("the receiver's answer was refused: {error}"));
            return self.settle(number, tag, &Settlement::Fault(fault)).and(Err(error));
        } else {
            let (how, tail) = SettlementHead::of(settlement)?;
            if let Settlement::Respond(_) = settlement {
                wire.outbox.imply_taken(number, wire_tag);
            }
            wire.outbox.push(link.lane, Frame::Settle { link: number, tag: wire_tag, how }, tail);
        }
        self.settled += 1;
        link.settled = self.settled;
        Ok(())
    }

    /// The settlements up to this count have taken effect.
    pub fn confirm(&mut self, count: u64) {
        self.confirmed = self.confirmed.max(count);
        // A receiver that has carried on since a break has met again whatever that break lost.
        if std::mem::take(&mut self.links.have_lost) {
            for link in self.links.all.values_mut().filter(|link| link.has_lost) {
                link.has_lost = !(link.confirmed < link.settled && link.settled <= count);
                self.links.have_lost |= link.has_lost;
            }
        }
    }

    pub fn attach(&mut self, terms: Terms, wakeups: &mut Wakeups) {
        let wire = self.wire.insert(Wire::new(terms, self.settled));
        self.links.resume(&mut wire.outbox);
        self.is_in_doubt = false;
        self.wake_waiters(wakeups);
    }

    pub fn interrupt(&mut self, why: &Error, wakeups: &mut Wakeups) {
        let Some(mut wire) = self.wire.take() else { return };
        for (_, caller) in wire.calls.drain() {
            if let Caller::Task(task) = caller {
                let _ = task.send(Err(Failure::Lost(why.clone())));
            }
        }
        self.links.interrupt(self.confirmed);
        self.is_in_doubt = self.settled > self.confirmed && self.links.all.values().any(|link| link.has_lost)
            || self.dropped_settled > self.confirmed;
        self.confirmed = self.settled;
        self.sends.interrupt(why, wire, wakeups);
    }

    /// Stops for good. `farewell` is the hub's answer to `Goodbye`, if it gave one.
    pub fn end(&mut self, why: Error, farewell: Option<Result<()>>, wakeups: &mut Wakeups) {
        self.interrupt(&why, wakeups);
        self.sends.fail_all(&why, wakeups);
        self.links.all.values_mut().for_each(|link| link.end(why.clone(), wakeups));
        let result = farewell.unwrap_or_else(|| if self.is_in_doubt { Err(in_doubt()) } else { Ok(()) });
        self.ended = Some((why, result));
        self.wake_waiters(wakeups);
    }
}

pub(super) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the connection to the hub is closed")
}

pub(super) fn in_doubt() -> Error {
    let cause = "the link broke before the hub confirmed the last settlements, so their messages may come again";
    Error::new(ErrorKind::Disconnected, cause)
}
