//! The sends that the hub follows for one client, and the reports that it passes on.

use std::collections::VecDeque;

use foldhash::HashMap;
use jcoupling_core::transport::{Failure, Interest, Outgoing, Report, SendId, Step};
use jcoupling_core::{Destination, Error, ErrorKind, Message, Stage, Time};
use slab::Slab;

use super::sessions::StoredSends;
use crate::course::{Course, may_need_salvage};
use crate::wire::{FailureHead, Frame, Lane, Malformed, Outbox, Run, StepHead, Tail, Terms, write_names};

const KEY_BITS: u32 = 20;
/// The most bytes of requests and answers that are kept in case the client dies before it hears the answer.
const MAX_KEPT_BYTES: usize = 16 << 20;
const MAX_UNHEARD: usize = 1 << 14;

struct Followed {
    id: SendId,
    send: u64,
    sequence: u64,
    size: usize,
    time: Time,
    course: Course,
    is_cancelled: bool,
    request: Option<(Destination, Message)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Present,
    /// The hub has withdrawn the client's sends, and still tells it how they ended.
    Leaving,
    Gone,
}

pub(super) struct Following {
    slots: Slab<Followed>,
    ids: HashMap<u64, SendId>,
    serial: u64,
    terms: Terms,
    /// The sends that have not reached `sent`, and their bytes.
    pub unsent: u64,
    unsent_bytes: u64,
    kept_bytes: usize,
    /// What to send instead if the client never says that it heard an answer.
    unheard: VecDeque<(u64, Outgoing)>,
    /// `None` if the backend recognises repeats itself.
    pub stored: Option<StoredSends>,
    pub presence: Presence,
}

fn key(id: SendId) -> usize {
    (id.0 & ((1 << KEY_BITS) - 1)) as usize
}

pub(super) fn refuse(send: u64, failure: &Failure, outbox: &mut Outbox) {
    outbox.say(Lane::Key(send), Frame::Failed { send, failure: FailureHead::of(failure) });
}

impl Following {
    pub fn new(terms: Terms) -> Self {
        Self {
            slots: Slab::new(),
            ids: HashMap::default(),
            serial: 0,
            terms,
            unsent: 0,
            unsent_bytes: 0,
            kept_bytes: 0,
            unheard: VecDeque::new(),
            stored: None,
            presence: Presence::Present,
        }
    }

    /// Returns the send's id at the backend, or `None` if the client has had its answer.
    #[inline]
    pub fn begin(
        &mut self,
        send: u64,
        (sequence, floor): (u64, u64),
        outgoing: &Outgoing,
        outbox: &mut Outbox,
    ) -> Result<Option<SendId>, Malformed> {
        if let Some(stored) = self.stored.as_mut().filter(|_| outgoing.time == Time::Decoupled) {
            stored.forget_below(floor);
            if stored.contains(sequence) {
                outbox.extend(Lane::Key(send), Run::Stored, send);
                if outgoing.until > Stage::Sent {
                    let cause = "the link broke after the message was stored, so it cannot be followed further";
                    refuse(send, &Failure::Lost(Error::new(ErrorKind::Disconnected, cause)), outbox);
                }
                return Ok(None);
            }
        }
        if self.unsent >= self.terms.window || self.unsent_bytes >= self.terms.window_bytes {
            return Err(Malformed::new("the client sent more than its window"));
        } else if self.slots.vacant_key() >> KEY_BITS != 0 {
            let error = Error::new(ErrorKind::Full, "the hub follows a million of this client's sends already");
            refuse(send, &Failure::NotDelivered(error), outbox);
            return Ok(None);
        }
        self.serial += 1;
        let (id, size) = (SendId(self.serial << KEY_BITS | self.slots.vacant_key() as u64), outgoing.message.size());
        if self.ids.insert(send, id).is_some() {
            return Err(Malformed::new("two unfinished sends have one number"));
        }
        (self.unsent, self.unsent_bytes) = (self.unsent + 1, self.unsent_bytes + size as u64);
        let keep = outgoing.until >= Stage::Processed && self.kept_bytes + size <= MAX_KEPT_BYTES;
        let request = keep.then(|| (outgoing.destination.clone(), outgoing.message.clone()));
        self.kept_bytes += if keep { size } else { 0 };
        let course = Course::new(outgoing.until);
        self.slots.insert(Followed {
            id,
            send,
            sequence,
            size,
            time: outgoing.time,
            course,
            is_cancelled: false,
            request,
        });
        Ok(Some(id))
    }

    /// Returns what to cancel at the backend.
    pub fn cancel(&mut self, send: u64, outbox: &mut Outbox) -> Option<SendId> {
        let id = *self.ids.get(&send)?;
        let followed = self.slots.get_mut(key(id))?;
        followed.is_cancelled = true;
        if followed.course.is_out() {
            self.remove(id);
            outbox.say(Lane::Key(send), Frame::Forgotten { send });
        }
        Some(id)
    }

    /// Returns all that is to be cancelled at the backend, latest first.
    pub fn withdraw_all(&mut self, presence: Presence) -> Vec<SendId> {
        self.presence = presence;
        let mut ids: Vec<_> = self.slots.iter().map(|(_, followed)| followed.id).collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        ids
    }

    pub fn heard(&mut self, send: u64) {
        let position = self.unheard.iter().position(|(own, _)| *own == send);
        if let Some((_, outgoing)) = position.and_then(|position| self.unheard.remove(position)) {
            self.kept_bytes -= outgoing.message.size();
        }
    }

    pub fn take_unheard(&mut self) -> Vec<Outgoing> {
        self.unheard.drain(..).map(|(_, outgoing)| outgoing).collect()
    }

    #[inline]
    pub fn report(&mut self, id: SendId, mut report: Report, outbox: &mut Outbox) -> Interest {
        let Some(followed) = self.slots.get_mut(key(id)).filter(|followed| followed.id == id) else {
            return Interest::Unheard;
        };
        let mut is_heard = self.presence != Presence::Gone;
        match &mut report {
            Report::Copy(_, Step::Partial(_) | Step::Response(_) | Step::Fault(_))
                if (outbox.backlog() + outbox.held_bytes()) as u64 > 2 * self.terms.window_bytes =>
            {
                let cause = "answers came faster than the link to the sender carries them (max_client_bytes)";
                (report, is_heard) = (Report::Failed(Failure::Lost(Error::new(ErrorKind::Full, cause))), false);
            }
            Report::Failed(Failure::NotDelivered(why)) | Report::Copy(_, Step::Failed(Failure::NotDelivered(why)))
                if self.presence == Presence::Leaving
                    && !followed.is_cancelled
                    && why.kind() == ErrorKind::Cancelled =>
            {
                if followed.time == Time::Decoupled {
                    // Told nothing, the client sends it again to the next hub.
                    outbox.nudge();
                    self.remove(id);
                    return Interest::Last;
                }
                *why = Error::new(ErrorKind::Disconnected, format!("the hub is shutting down: {}", why.cause()));
            }
            _ => {}
        }
        let (send, was_out) = (followed.send, followed.course.is_out());
        followed.course.apply(&report);
        if !was_out && followed.course.is_out() {
            (self.unsent, self.unsent_bytes) = (self.unsent - 1, self.unsent_bytes - followed.size as u64);
            if let Some(stored) = self.stored.as_mut().filter(|_| followed.time == Time::Decoupled)
                && !matches!(report, Report::Failed(_) | Report::Copy(_, Step::Failed(_)))
            {
                stored.insert(followed.sequence);
            }
        }
        let is_over = followed.course.is_over();
        let is_forgotten = followed.course.is_out() && (followed.is_cancelled || self.presence == Presence::Gone);
        if self.presence == Presence::Gone {
            outbox.nudge();
        } else {
            let salvage = followed.salvage(&report).filter(|salvage| {
                self.kept_bytes + salvage.message.size() <= 2 * MAX_KEPT_BYTES && self.unheard.len() < MAX_UNHEARD
            });
            tell(send, &report, salvage.is_some(), outbox);
            self.kept_bytes += salvage.as_ref().map_or(0, |salvage| salvage.message.size());
            self.unheard.extend(salvage.map(|salvage| (send, salvage)));
            if is_forgotten && !is_over {
                outbox.say(Lane::Key(send), Frame::Forgotten { send });
            }
        }
        if !(is_over || is_forgotten) && (is_heard || matches!(report, Report::Routed(_))) {
            return Interest::More;
        }
        self.remove(id);
        if is_heard { Interest::Last } else { Interest::Unheard }
    }

    #[inline]
    fn remove(&mut self, id: SendId) {
        let Some(followed) = self.slots.try_remove(key(id)) else { return };
        self.ids.remove(&followed.send);
        self.kept_bytes -= if followed.request.is_some() { followed.size } else { 0 };
        if !followed.course.is_out() {
            (self.unsent, self.unsent_bytes) = (self.unsent - 1, self.unsent_bytes - followed.size as u64);
        }
    }
}

impl Followed {
    #[inline]
    fn salvage(&self, report: &Report) -> Option<Outgoing> {
        let (Report::Copy(copy, step), Some((to, request))) = (report, &self.request) else { return None };
        may_need_salvage(request, step).then(|| self.course.salvage(to, request, self.time, *copy, step))?
    }
}

#[inline]
fn tell(send: u64, report: &Report, confirm: bool, outbox: &mut Outbox) {
    let lane = Lane::Key(send);
    match report {
        Report::Stored => outbox.extend(lane, Run::Stored, send),
        Report::Routed(names) => outbox.push(lane, Frame::Routed { send }, Tail::Bytes(&write_names(names))),
        Report::Copy(copy, step) => {
            if let Some((step, tail)) = StepHead::of(step) {
                outbox.push(lane, Frame::Step { send, copy: *copy, confirm, step }, tail);
            }
        }
        Report::Failed(failure) => refuse(send, failure, outbox),
        _ => {}
    }
}
