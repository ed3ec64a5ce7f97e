//! Senders, and the sends that they follow: reporting on them and withdrawing them.

use std::num::NonZeroU64;
use std::sync::Arc;

use jcoupling_core::transport::{Failure, Follower, Interest, Report, SendId, Step, Tag};
use jcoupling_core::{Error, ErrorKind, Stage};
use smallvec::SmallVec;

use super::{ConnectionId, Engine, Entry, LinkKey, PlaceKey, QueueKey, SenderKey};

pub(super) struct SenderState {
    pub connection: ConnectionId,
    follower: Arc<dyn Follower>,
    pub closed: Option<Error>,
}

/// Points from a copy to its send. It may outlive the send, even on disk: the serial tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FollowRef {
    pub serial: NonZeroU64,
    pub key: u32,
    pub copy: u32,
}

pub(super) struct Follow {
    serial: NonZeroU64,
    sender: SenderKey,
    id: SendId,
    pub until: Stage,
    pub phase: Phase,
    pub copies: SmallVec<[CopyState; 1]>,
    /// The copies that the sender still wants news of, and those of them that are coupled and not taken.
    pub unfinished: usize,
    pub untaken: usize,
    pub cancelled: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// In a place's `blocked` or `parked`.
    Waiting(PlaceKey),
    /// Admitted, and not yet on disk.
    Syncing,
    Routed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CopyState {
    /// Coupled, and in this queue at this number.
    Queued(QueueKey, u64),
    /// Coupled, and in a sink that has not taken it.
    Offered(LinkKey, Tag),
    /// Stored in this queue.
    Stored(QueueKey),
    Taken,
    Finished,
}

impl CopyState {
    fn is_untaken(self) -> bool {
        matches!(self, Self::Queued(..) | Self::Offered(..))
    }
}

impl Engine {
    pub fn add_sender(
        &mut self,
        connection: ConnectionId,
        follower: Arc<dyn Follower>,
        closed: Option<Error>,
    ) -> SenderKey {
        self.senders.insert(SenderState { connection, follower, closed })
    }

    pub fn remove_sender(&mut self, key: SenderKey) -> Arc<dyn Follower> {
        self.close_sender(key, &Error::new(ErrorKind::Closed, "the sender is closed"));
        self.senders.remove(key).follower
    }

    pub(super) fn close_sender(&mut self, key: SenderKey, why: &Error) {
        self.senders[key].closed = Some(why.clone());
        let sends: Vec<_> = self.by_send_id.keys().filter(|(sender, _)| *sender == key).map(|(_, id)| *id).collect();
        for id in sends {
            self.cancel(key, id);
            if let Some(follow) = self.follow_of(key, id) {
                self.report(follow, Report::Failed(Failure::Lost(why.clone())));
                self.unfollow(follow);
            }
        }
    }

    #[inline]
    pub(super) fn add_follow(&mut self, sender: SenderKey, id: SendId, until: Stage) -> FollowRef {
        let serial = NonZeroU64::MIN.saturating_add(self.new_seq() - 1);
        let (phase, copies) = (Phase::Routed, SmallVec::new());
        let key = self.follows.insert(Follow {
            serial,
            sender,
            id,
            until,
            phase,
            copies,
            unfinished: 0,
            untaken: 0,
            cancelled: false,
        });
        self.by_send_id.insert((sender, id), key);
        FollowRef { serial, key: key as u32, copy: 0 }
    }

    fn follow_of(&self, sender: SenderKey, id: SendId) -> Option<FollowRef> {
        let key = *self.by_send_id.get(&(sender, id))?;
        Some(FollowRef { serial: self.follows[key].serial, key: key as u32, copy: 0 })
    }

    #[inline]
    pub(super) fn follow(&mut self, follow: FollowRef) -> Option<&mut Follow> {
        self.follows.get_mut(follow.key as usize).filter(|found| found.serial == follow.serial)
    }

    /// How far a sender still follows this copy.
    #[inline]
    pub(super) fn followed_until(&mut self, entry: &Entry) -> Stage {
        let until = entry.follow.and_then(|copy| {
            let follow = self.follow(copy)?;
            (*follow.copies.get(copy.copy as usize)? != CopyState::Finished).then_some(follow.until)
        });
        until.unwrap_or(Stage::Sent)
    }

    /// Notes where an untaken coupled copy is. False if its sender no longer wants it delivered.
    #[inline]
    pub(super) fn relocate(&mut self, entry: &Entry, state: CopyState) -> bool {
        let Some(copy) = entry.follow else { return false };
        let Some(follow) = self.follow(copy) else { return false };
        let Some(old) = follow.copies.get_mut(copy.copy as usize).filter(|old| old.is_untaken()) else { return false };
        *old = state;
        !follow.cancelled
    }

    /// Returns whether the sender heard it.
    #[inline]
    pub(super) fn report(&mut self, follow: FollowRef, report: Report) -> bool {
        let Some(&mut Follow { sender, id, .. }) = self.follow(follow) else { return false };
        self.aftermath = true;
        let interest = self.senders[sender].follower.report(id, report, &mut self.wakeups);
        if interest != Interest::More {
            self.unfollow(follow);
        }
        interest != Interest::Unheard
    }

    /// Reports on one copy, unless its sender has had the last word on it. Returns whether that was heard.
    pub(super) fn report_copy(&mut self, copy: Option<FollowRef>, step: Step) -> bool {
        let Some(copy) = copy else { return false };
        if self.follow(copy).is_some()
            && let Some(disk) = self.disk.as_mut().filter(|disk| disk.holds_reports)
        {
            disk.open.reports.push((copy, step));
            return true;
        }
        let Some(follow) = self.follow(copy) else { return false };
        let Some(state) = follow.copies.get_mut(copy.copy as usize).filter(|state| **state != CopyState::Finished)
        else {
            return false;
        };
        if state.is_untaken() {
            follow.untaken -= 1;
            *state = CopyState::Taken;
        }
        if step.ends(follow.until) {
            follow.unfinished -= 1;
            *state = CopyState::Finished;
        }
        let is_over =
            follow.unfinished == 0 || follow.cancelled && follow.untaken == 0 && follow.phase == Phase::Routed;
        let heard = self.report(copy, Report::Copy(copy.copy, step));
        if is_over {
            self.unfollow(copy);
        }
        heard
    }

    /// Every copy is durable.
    pub(super) fn confirm(&mut self, send: FollowRef) {
        let Some(follow) = self.follow(send) else { return };
        follow.phase = Phase::Routed;
        let is_over = follow.cancelled || follow.until == Stage::Sent || follow.unfinished == 0;
        self.report(send, Report::Stored);
        if is_over {
            self.unfollow(send);
        }
    }

    pub(super) fn refuse(&mut self, send: FollowRef, why: Error) {
        self.report(send, Report::Failed(Failure::NotDelivered(why)));
        self.unfollow(send);
    }

    /// Tells the sender of an entry that has been thrown away.
    pub(super) fn discard(&mut self, entry: &Entry, why: &Error) {
        let failure = if entry.is_stored() { Failure::Lost } else { Failure::NotDelivered };
        self.report_copy(entry.follow, Step::Failed(failure(why.clone())));
    }

    pub(super) fn fail_copies_in(&mut self, queue: QueueKey, failure: &Failure) {
        let mut copies = Vec::new();
        for (key, follow) in &self.follows {
            let stored = (0..).zip(&follow.copies).filter(|(_, state)| **state == CopyState::Stored(queue));
            copies.extend(stored.map(|(copy, _)| FollowRef { serial: follow.serial, key: key as u32, copy }));
        }
        for copy in copies {
            self.report_copy(Some(copy), Step::Failed(failure.clone()));
        }
    }

    pub fn cancel(&mut self, sender: SenderKey, id: SendId) {
        let Some(send) = self.follow_of(sender, id) else { return };
        let follow = &mut self.follows[send.key as usize];
        follow.cancelled = true;
        match follow.phase {
            Phase::Waiting(place) => self.withdraw_waiting(place, send),
            Phase::Syncing => {}
            Phase::Routed if follow.untaken == 0 => self.unfollow(send),
            Phase::Routed => {
                for (copy, state) in (0..).zip(follow.copies.clone()) {
                    if self.follow(send).is_some() && self.withdraw_copy(state) {
                        self.report_copy(
                            Some(FollowRef { copy, ..send }),
                            Step::Failed(Failure::NotDelivered(untaken())),
                        );
                    }
                }
            }
        }
    }

    /// Forgets a send. No coupled copy is left to be taken later.
    #[inline]
    pub(super) fn unfollow(&mut self, send: FollowRef) {
        if self.follow(send).is_none() {
            return;
        }
        let follow = self.follows.remove(send.key as usize);
        self.by_send_id.remove(&(follow.sender, follow.id));
        if follow.untaken > 0 {
            for state in follow.copies {
                self.withdraw_copy(state);
            }
        }
    }

    fn withdraw_copy(&mut self, state: CopyState) -> bool {
        match state {
            CopyState::Queued(queue, seq) => {
                // It may have held back the messages behind it.
                self.touch(queue);
                self.queues.get_mut(queue).is_some_and(|queue| queue.ready.remove(seq).is_some())
            }
            CopyState::Offered(link, tag) => self.revoke(link, tag),
            CopyState::Stored(_) | CopyState::Taken | CopyState::Finished => false,
        }
    }
}

pub(super) fn untaken() -> Error {
    Error::new(ErrorKind::Cancelled, "no receiver took it")
}
