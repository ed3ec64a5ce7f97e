//! The line of sends for each target, and letting them go to the broker in order.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::transport::Report;
use jcoupling_core::{Error, ErrorKind, MessageId, Result, Stage};

use super::parcel::{Prepared, prepare};
use super::{Copy, CopyState, Entry, Phase, Sending, Target, withdraw};
use crate::control::{self, Reference, Signal};
use crate::line::Publication;
use crate::mapping::{self, REFERENCE};
use crate::session::Session;
use crate::topology::{LONGEST_MILLIS, Registration};

/// How often a coupled send to a topic looks for its first subscriber.
const LOOK_AGAIN: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_millis(250);
/// Beyond this many lanes, the empty ones are forgotten.
const REMEMBERED_LANES: usize = 4096;

#[derive(Default)]
pub struct Lane {
    queued: BTreeSet<u64>,
    /// Coupled sends to a topic that has no subscriber connected.
    unrouted: BTreeSet<u64>,
    prepared: Option<Arc<Prepared>>,
    /// The last send that was made before `prepared` was fetched.
    prepared_through: u64,
    is_preparing: bool,
    pub(super) in_flight: usize,
    /// A message came back. Those behind it must too, before it goes again.
    pub(super) is_recovering: bool,
    /// How many more messages go one at a time, which keeps the order when the queue refuses some.
    pub(super) careful_steps: u32,
    pub(super) is_stalled: bool,
    /// What the lane is resting from, and for how long it last did.
    pub(super) trouble: Option<(Error, Duration)>,
    is_resting: bool,
    due: Option<Instant>,
}

impl Lane {
    pub fn remove(&mut self, key: u64) {
        self.queued.remove(&key);
        self.unrouted.remove(&key);
    }

    pub fn forget_broker(&mut self) {
        *self = Self { queued: std::mem::take(&mut self.queued), ..Self::default() };
    }

    pub fn forget_queue(&mut self) {
        self.prepared = None;
    }

    pub fn is_limited(&self) -> bool {
        self.prepared.as_ref().is_some_and(|prepared| prepared.traits.limited)
    }

    fn is_unused(&self) -> bool {
        self.queued.is_empty() && self.unrouted.is_empty() && self.in_flight == 0 && !self.is_preparing
    }
}

impl Sending {
    pub(super) fn enqueue(&mut self, key: u64) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.phase = Phase::Queued;
        if let Some(lane) = self.lanes.get_mut(&entry.parcel.target) {
            lane.unrouted.remove(&key);
            lane.queued.insert(key);
            return;
        }
        if self.lanes.len() >= REMEMBERED_LANES && self.lanes.len() == self.lanes.capacity() {
            self.lanes.retain(|_, lane| !lane.is_unused());
            self.lanes.reserve(self.lanes.len());
        }
        self.lanes.entry(entry.parcel.target.clone()).or_default().queued.insert(key);
    }

    /// What a send that is still in line is waiting for.
    pub(super) fn holdup(&self, target: &Target) -> String {
        let trouble = self.lanes.get(target).and_then(|lane| lane.trouble.as_ref());
        match (&self.session, trouble) {
            (Some(session), _) if session.outward.is_blocked() => {
                format!("{} is short of memory or disk, and accepts no messages", session.broker)
            }
            (Some(_), Some((trouble, _))) => trouble.cause().into(),
            (Some(session), None) => format!("it was waiting for {}", session.broker),
            (None, _) => match self.broker.upgrade().map(|broker| broker.state.borrow().clone()) {
                Some(jcoupling_core::ConnectionState::Reconnecting(why)) => {
                    format!("the link is down: {}", why.cause())
                }
                _ => "the link to RabbitMQ is down".into(),
            },
        }
    }

    pub fn release_all(&mut self) {
        let waiting = self.lanes.iter().filter(|(_, lane)| !lane.queued.is_empty());
        let targets: Vec<_> = waiting.map(|(target, _)| target.clone()).collect();
        targets.iter().for_each(|target| self.release(target));
    }

    /// Publishes as much of a lane as may go now.
    pub(super) fn release(&mut self, target: &Target) {
        while let (Some(lane), Some(outlet)) = (self.lanes.get_mut(target), &mut self.outlet)
            && let Some(&key) = lane.queued.first()
            && let Some(entry) = self.entries.get(&key)
        {
            lane.is_recovering &= lane.in_flight > 0;
            let must_wait = lane.in_flight > 0 && (lane.is_recovering || lane.careful_steps > 0 || lane.is_limited());
            if must_wait || lane.is_resting || lane.is_preparing || outlet.is_blocked() {
                return;
            }
            if outlet.is_full() {
                if !std::mem::replace(&mut lane.is_stalled, true) {
                    outlet.stalled.push_back(target.clone());
                }
                return;
            }
            let needs_news = target.topic().is_some() || entry.outgoing().message.deliver_at().is_some();
            let Some(prepared) = lane.prepared.clone().filter(|_| !needs_news || key <= lane.prepared_through) else {
                return self.prepare_lane(target);
            };
            lane.queued.pop_first();
            let published =
                if entry.is_coupled() { self.offer_all(key, &prepared) } else { self.store(key, &prepared) };
            if let Err(error) = published {
                self.refuse(key, error);
            }
        }
    }

    pub(super) fn prepare_lane(&mut self, target: &Target) {
        let Some(lane) = self.lanes.get_mut(target).filter(|lane| !lane.is_preparing) else { return };
        let (mut create, mut delay, through) = (false, None, self.last_key);
        for entry in lane.queued.iter().chain(&lane.unrouted).filter_map(|key| self.entries.get(key)) {
            create |= entry.outgoing().create;
            delay = delay.max(entry.parcel.delay().ok().flatten());
        }
        lane.is_preparing = self.session.is_some();
        let (known, for_work, target) = (lane.prepared.is_some(), target.clone(), target.clone());
        self.job(
            async move |session: Arc<Session>| prepare(&session, &for_work, create, known, delay).await,
            move |this, prepared| this.lane_prepared(&target, through, prepared),
        );
    }

    fn lane_prepared(&mut self, target: &Target, through: u64, prepared: Result<Prepared>) {
        let Some(lane) = self.lanes.get_mut(target) else { return };
        lane.is_preparing = false;
        let unrouted = std::mem::take(&mut lane.unrouted);
        lane.queued.extend(unrouted);
        match prepared {
            Ok(prepared) => (lane.prepared, lane.prepared_through) = (Some(Arc::new(prepared)), through),
            Err(error) if error.kind() == ErrorKind::Disconnected => {
                lane.prepared = None;
                self.rest(target, error);
            }
            Err(error) => {
                lane.prepared = None;
                let refused: Vec<_> = lane.queued.range(..=through).copied().collect();
                refused.into_iter().for_each(|key| self.refuse(key, error.clone()));
            }
        }
        self.release(target);
    }

    /// Holds a lane back for a while, and for longer each time.
    pub(super) fn rest(&mut self, target: &Target, trouble: Error) {
        let Some(lane) = self.lanes.get_mut(target).filter(|lane| !lane.is_resting) else { return };
        let time = lane.trouble.take().map_or(Duration::from_millis(2), |(_, last)| LONGEST_REST.min(last * 2));
        (lane.trouble, lane.is_resting) = (Some((trouble, time)), true);
        self.wake_lane(target, time);
    }

    fn wake_lane(&mut self, target: &Target, after: Duration) {
        if let Some(lane) = self.lanes.get_mut(target).filter(|lane| lane.due.is_none()) {
            self.alarm.ring_by(*lane.due.insert(Instant::now() + after));
            self.timed_lanes.push(target.clone());
        }
    }

    pub(super) fn tick_lanes(&mut self, now: Instant) {
        for target in std::mem::take(&mut self.timed_lanes) {
            let Some(lane) = self.lanes.get_mut(&target) else { continue };
            if let Some(due) = lane.due.filter(|due| *due > now) {
                self.alarm.ring_by(due);
                self.timed_lanes.push(target);
                continue;
            }
            (lane.due, lane.is_resting) = (None, false);
            if !lane.unrouted.is_empty() {
                self.prepare_lane(&target);
            }
            self.release(&target);
        }
    }

    fn store(&mut self, key: u64, prepared: &Prepared) -> Result<()> {
        let (Some(entry), Some(session)) = (self.entries.get_mut(&key), &self.session) else { return Ok(()) };
        let outgoing = &entry.parcel.outgoing;
        let is_followed = outgoing.until > Stage::Sent;
        if outgoing.until == Stage::Response && entry.is_routed && entry.correlation.is_none() {
            let own = outgoing.message.correlation_id().filter(|own| !self.correlations.contains_key(*own));
            let correlation = own.map_or_else(|| MessageId::generate().to_string(), Into::into);
            self.correlations.insert(entry.correlation.insert(correlation).clone(), key);
        }
        let publication = entry.parcel.publication(session, prepared, |envelope| {
            if is_followed {
                envelope.set(REFERENCE, entry.reference(key, session).to_value());
            }
            if let Some(correlation) = entry.correlation.as_ref().filter(|_| outgoing.message.reply_to().is_none()) {
                envelope.answer_to(&session.inbox, correlation);
            }
        })?;
        let id = outgoing.message.id().clone();
        entry.phase = Phase::Publishing;
        if !entry.is_routed {
            let only = outgoing.subscription.clone().map(|name| Registration::new(&outgoing.destination, name, None));
            let all = prepared.subscribers.iter().map(|subscriber| &subscriber.registration);
            let wanting = all.filter(|registration| registration.wants(&outgoing.message)).cloned();
            entry.copies = wanting.chain(only).map(Some).map(Copy::new).collect();
            self.route(key);
        } else if is_followed && entry.copies.is_empty() {
            entry.copies.push(Copy::new(None));
        }
        self.publish(key, id, publication);
        Ok(())
    }

    fn route(&mut self, key: u64) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.is_routed = true;
        let names = entry.copies.iter().filter_map(Copy::name).cloned().collect();
        self.report(key, Report::Routed(names));
    }

    /// Offers every copy that is not on offer through this session.
    fn offer_all(&mut self, key: u64, prepared: &Prepared) -> Result<()> {
        let (Some(entry), Some(session)) = (self.entries.get_mut(&key), &self.session) else { return Ok(()) };
        mapping::check(&entry.outgoing().message, session.frame_max)?;
        if std::mem::replace(&mut entry.phase, Phase::Out) == Phase::Queued && !entry.is_routed {
            entry.copies.clear();
        }
        let (mut first_new, was_routed) = (0, entry.is_routed);
        if entry.parcel.target.topic().is_none() && entry.copies.is_empty() {
            entry.copies.push(Copy::new(None));
        } else if !was_routed {
            // With nobody connected, the offer keeps the message's place in each queue for whoever comes first.
            let message = &entry.parcel.outgoing.message;
            let mut wanting: Vec<_> = prepared.subscribers.iter().filter(|it| it.registration.wants(message)).collect();
            let is_routed = wanting.iter().any(|subscriber| subscriber.receivers > 0);
            wanting.retain(|subscriber| subscriber.receivers > 0 || !is_routed);
            entry.copies.retain_mut(|copy| {
                let position = wanting.iter().position(|it| Some(&it.registration.name) == copy.name());
                position.map(|position| wanting.remove(position)).ok_or_else(|| withdraw(&self.session, copy)).is_ok()
            });
            first_new = entry.copies.len();
            entry.copies.extend(wanting.iter().map(|subscriber| Copy::new(Some(subscriber.registration.clone()))));
            let target = entry.parcel.target.clone();
            if is_routed {
                self.route(key);
            } else {
                self.lanes.get_mut(&target).map(|lane| lane.unrouted.insert(key));
                self.wake_lane(&target, LOOK_AGAIN);
            }
        }
        for index in 0..self.entries.get(&key).map_or(0, |entry| entry.copies.len()) {
            if index >= first_new { self.offer(key, index) } else { self.grant_next(key, index) }
        }
        self.watch(key);
        Ok(())
    }

    /// Puts an offer in a copy's queue, if nobody has been granted it.
    pub(super) fn offer(&mut self, key: u64, index: usize) {
        let (Some(entry), Some(session)) = (self.entries.get_mut(&key), &self.session) else { return };
        let copy = &entry.copies[index];
        if !matches!(copy.state, CopyState::Open) {
            return;
        }
        let queue = copy.subscription.as_ref().map_or_else(|| entry.parcel.target.queue(), |it| it.queue.clone());
        let (properties, body) = control::write(Signal::Offer, &entry.reference(key, session), None);
        let (id, life) = (MessageId::generate(), entry.offer_life().as_millis());
        let properties = properties.with_message_id(id.to_string().into()).with_expiration(life.to_string().into());
        let mandatory = copy.subscription.is_none();
        (entry.published, entry.owes_offer) = (Some(Instant::now()), self.outlet.is_none());
        let publication =
            Publication { exchange: "".into(), routing_key: (*queue).into(), properties, body, mandatory };
        self.publish(key, id, publication);
    }
}

impl Entry {
    fn reference(&self, key: u64, session: &Session) -> Reference {
        let (until, inbox) = (self.outgoing().until, session.inbox.clone());
        Reference { send: key, until, link: 0, turn: 0, inbox, subscriber: None }
    }

    /// How long the broker keeps an offer: as long as the send lasts, or else a day.
    pub(super) fn offer_life(&self) -> Duration {
        let timeout = self.outgoing().timeout.unwrap_or(Duration::from_secs(24 * 60 * 60));
        timeout.saturating_add(Duration::from_millis(50)).min(Duration::from_millis(LONGEST_MILLIS))
    }
}
