//! Taking a message in: routing it, or making it wait for room or for a subscriber.

use std::sync::Arc;

use jcoupling_core::transport::{Failure, Outgoing, Report, SendId};
use jcoupling_core::{Error, ErrorKind, Message, Result, Time};
use smallvec::SmallVec;

use super::follow::{CopyState, Phase};
use super::places::no_subscription;
use super::{Engine, Entry, FollowRef, PlaceKey, QueueKey, SenderKey};

pub(super) type Targets = SmallVec<[QueueKey; 4]>;

/// A send that is not yet in any queue.
pub(super) struct Waiting {
    pub follow: FollowRef,
    /// A parked send's place in the order.
    seq: u64,
    outgoing: Outgoing,
}

impl Engine {
    pub fn send(&mut self, sender: SenderKey, id: SendId, outgoing: Outgoing) {
        let follow = self.add_follow(sender, id, outgoing.until);
        if let Some(why) = self.senders[sender].closed.clone() {
            return self.refuse(follow, why);
        }
        if self.is_repeat(&outgoing) {
            return self.confirm_repeat(follow, &outgoing);
        }
        let key = match self.resolve(&outgoing.destination, outgoing.create) {
            Ok(key) => key,
            Err(error) => return self.refuse(follow, error),
        };
        let send = Waiting { follow, seq: 0, outgoing };
        let blocked = if self.places[key].blocked.is_empty() { self.admit(key, send) } else { Some(send) };
        if let Some(send) = blocked {
            self.set_phase(follow, Phase::Waiting(key));
            self.places[key].blocked.push_back(send);
        }
    }

    /// Gives the send back if it has to wait for room.
    #[inline]
    fn admit(&mut self, key: PlaceKey, mut send: Waiting) -> Option<Waiting> {
        if send.outgoing.time == Time::Coupled {
            send.seq = self.new_seq();
            self.offer(key, send);
            return None;
        }
        let targets = match self.storable(key, &send.outgoing) {
            Ok(targets) => targets,
            Err(error) => {
                self.refuse(send.follow, error);
                return None;
            }
        };
        if self.first_full(&targets, &send.outgoing.message).is_some() {
            return Some(send);
        }
        let Waiting { follow, outgoing, .. } = send;
        if let Some(origin) = outgoing.origin {
            self.streams.record(origin, self.next_seq, self.disk.is_some());
        }
        self.route(key, follow, &targets, CopyState::Stored);
        self.store(&targets, outgoing.message, Some(follow));
        if targets.iter().any(|queue| self.queues[*queue].backlog.is_some()) {
            self.set_phase(follow, Phase::Syncing);
            self.when_synced(|work| work.confirms.push(follow));
        } else {
            self.confirm(follow);
        }
        None
    }

    /// The queues that a decoupled message goes to.
    #[inline]
    pub(super) fn storable(&self, key: PlaceKey, outgoing: &Outgoing) -> Result<Targets> {
        self.check_disk()?;
        match &outgoing.subscription {
            None => Ok(self.targets(key, &outgoing.message, Time::Decoupled)),
            Some(name) => match self.subscription(key, name) {
                Some(queue) => Ok(Targets::from_elem(queue, 1)),
                None => Err(no_subscription(&outgoing.destination, name)),
            },
        }
    }

    #[inline]
    pub(super) fn targets(&self, key: PlaceKey, message: &Message, time: Time) -> Targets {
        let place = &self.places[key];
        if !place.is_topic() {
            return Targets::from_elem(place.queues[0], 1);
        }
        let is_target = |key: &QueueKey| {
            (time == Time::Decoupled || self.queues[*key].open_links > 0) && self.queues[*key].wants(message)
        };
        place.queues.iter().copied().filter(is_target).collect()
    }

    #[inline]
    pub(super) fn first_full(&self, targets: &[QueueKey], message: &Message) -> Option<QueueKey> {
        let size = message.size() as u64;
        targets.iter().copied().find(|queue| !self.queues[*queue].has_room(size))
    }

    #[inline]
    pub(super) fn store(&mut self, targets: &[QueueKey], message: Message, follow: Option<FollowRef>) {
        for ((copy, queue), message) in (0..).zip(targets).zip(std::iter::repeat_n(message, targets.len())) {
            self.enqueue(
                *queue,
                Entry::new(message, Time::Decoupled, follow.map(|follow| FollowRef { copy, ..follow })),
            );
        }
    }

    #[inline]
    fn offer(&mut self, key: PlaceKey, send: Waiting) {
        let targets = self.targets(key, &send.outgoing.message, Time::Coupled);
        if targets.is_empty() {
            self.set_phase(send.follow, Phase::Waiting(key));
            return self.places[key].parked.push_back(send);
        }
        let Waiting { follow, seq, outgoing } = send;
        self.route(key, follow, &targets, |queue| CopyState::Queued(queue, seq));
        let Some(state) = self.follow(follow) else { return };
        state.untaken = targets.len();
        if let [queue] = targets[..] {
            return self.offer_one(queue, seq, Entry::new(outgoing.message, Time::Coupled, Some(follow)));
        }
        for ((copy, queue), message) in (0..).zip(&targets).zip(std::iter::repeat_n(outgoing.message, targets.len())) {
            self.make_ready(*queue, seq, Entry::new(message, Time::Coupled, Some(FollowRef { copy, ..follow })));
        }
    }

    #[inline]
    fn route(&mut self, key: PlaceKey, send: FollowRef, targets: &[QueueKey], state: impl Fn(QueueKey) -> CopyState) {
        if let Some(follow) = self.follow(send) {
            follow.phase = Phase::Routed;
            follow.unfinished = targets.len();
            targets.iter().for_each(|queue| follow.copies.push(state(*queue)));
        }
        if self.places[key].is_topic() {
            let names = self.names(key, targets);
            self.report(send, Report::Routed(names));
        }
    }

    fn names(&mut self, key: PlaceKey, targets: &[QueueKey]) -> Arc<[Arc<str>]> {
        let names = || targets.iter().filter_map(|queue| self.queues[*queue].subscription.clone()).collect();
        let place = &mut self.places[key];
        if targets.len() == place.queues.len() { place.roster.get_or_insert_with(names).clone() } else { names() }
    }

    fn set_phase(&mut self, send: FollowRef, phase: Phase) {
        if let Some(follow) = self.follow(send) {
            follow.phase = phase;
        }
    }

    pub(super) fn admit_waiting(&mut self, key: PlaceKey) {
        let Some(place) = self.places.get_mut(key) else { return };
        if std::mem::take(&mut place.has_newcomer) {
            std::mem::take(&mut place.parked).into_iter().for_each(|send| self.offer(key, send));
        }
        while let Some(send) = self.places[key].blocked.pop_front() {
            if self.is_repeat(&send.outgoing) {
                self.confirm_repeat(send.follow, &send.outgoing);
            } else if let Some(send) = self.admit(key, send) {
                return self.places[key].blocked.push_front(send);
            }
        }
    }

    pub(super) fn withdraw_waiting(&mut self, key: PlaceKey, follow: FollowRef) {
        let place = &mut self.places[key];
        let [blocked, parked] = [&mut place.blocked, &mut place.parked].map(|sends| {
            let index = sends.binary_search_by_key(&follow.serial, |send| send.follow.serial).ok()?;
            sends.remove(index)
        });
        self.touch_place(key);
        let cause = match (blocked, parked) {
            (Some(send), _) if self.is_repeat(&send.outgoing) => return self.confirm_repeat(follow, &send.outgoing),
            (Some(send), _) => self.why_full(key, &send.outgoing.message),
            _ => "no subscriber came".into(),
        };
        self.refuse(follow, Error::new(ErrorKind::Cancelled, cause));
    }

    pub(super) fn why_full(&self, key: PlaceKey, message: &Message) -> String {
        let place = &self.places[key];
        let first = place.blocked.front().map_or(message, |send| &send.outgoing.message);
        let full = [message, first]
            .into_iter()
            .find_map(|message| self.first_full(&self.targets(key, message, Time::Decoupled), message));
        let Some(queue) = full.map(|queue| &self.queues[queue]) else { return "the destination is full".into() };
        let what =
            queue.subscription.as_ref().map_or("the destination".into(), |name| format!("the subscription {name:?}"));
        if queue.depth >= queue.max_depth {
            format!("{what} is full, at {} messages (max_depth)", queue.max_depth)
        } else {
            format!("{what} is full, at {} bytes (max_bytes)", queue.max_bytes)
        }
    }

    /// The disk learns of it with the next commit.
    pub fn end_stream(&mut self, stream: u128) {
        self.streams.forget(stream, self.disk.is_some());
    }

    #[inline]
    fn is_repeat(&self, outgoing: &Outgoing) -> bool {
        outgoing.origin.is_some_and(|origin| outgoing.time == Time::Decoupled && self.streams.has_seen(origin))
    }

    /// The first send may itself not be on disk yet, so a repeat waits for the next commit too.
    fn confirm_repeat(&mut self, follow: FollowRef, outgoing: &Outgoing) {
        if outgoing.destination.space() == jcoupling_core::Space::Topic {
            // Who got the first send is not kept; these are the subscriptions that would get it now.
            let key = self.by_destination.get(&outgoing.destination).copied();
            let names = key.map(|key| self.names(key, &self.targets(key, &outgoing.message, Time::Decoupled)));
            self.report(follow, Report::Routed(names.unwrap_or_default()));
        }
        self.set_phase(follow, Phase::Syncing);
        if self.disk.is_some() {
            self.when_synced(|work| work.repeats.push(follow));
        } else {
            self.finish_repeat(follow);
        }
    }

    pub(super) fn finish_repeat(&mut self, follow: FollowRef) {
        self.report(follow, Report::Stored);
        let why = Error::new(ErrorKind::Disconnected, "the link broke, and the message cannot be followed further");
        self.report(follow, Report::Failed(Failure::Lost(why)));
        self.unfollow(follow);
    }
}
