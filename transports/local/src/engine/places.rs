//! Destinations and subscriptions: making, describing and removing them.

use std::collections::VecDeque;
use std::sync::Arc;

use jcoupling_core::transport::{Failure, ticket_expiry};
use jcoupling_core::{
    Destination, DestinationInfo, Error, ErrorKind, Overflow, QueueLimits, Result, Space, SubscriptionInfo,
};
use smallvec::SmallVec;

use super::admit::Waiting;
use super::disk::{Definition, Op};
use super::queue::Queue;
use super::{Engine, PlaceKey, QueueKey};

/// A destination.
pub(super) struct Place {
    /// Its name on disk; an address's or channel's queue has the same.
    pub id: u64,
    pub destination: Destination,
    pub limits: QueueLimits,
    /// The one queue, or a topic's subscriptions.
    pub queues: SmallVec<[QueueKey; 1]>,
    /// The names of all the subscriptions, kept for the next send.
    pub roster: Option<Arc<[Arc<str>]>>,
    /// Sends that wait for room, and all that came after them.
    pub blocked: VecDeque<Waiting>,
    /// Coupled sends to a topic that wait for a first subscriber.
    pub parked: VecDeque<Waiting>,
    /// Whether a subscriber has come since the parked sends were last tried.
    pub has_newcomer: bool,
}

impl Place {
    #[inline]
    pub fn has_waiting_sends(&self) -> bool {
        !self.blocked.is_empty() || self.has_newcomer
    }

    #[inline]
    pub fn is_topic(&self) -> bool {
        self.destination.space() == Space::Topic
    }
}

impl Engine {
    /// Finds a destination, or creates it if that is allowed.
    #[inline]
    pub(super) fn resolve(&mut self, destination: &Destination, create: bool) -> Result<PlaceKey> {
        match self.by_destination.get(destination) {
            Some(key) => Ok(*key),
            None => self.create(destination, create),
        }
    }

    fn create(&mut self, destination: &Destination, allowed: bool) -> Result<PlaceKey> {
        match ticket_expiry(destination) {
            Some(expiry) if expiry <= self.now() => return Err(ticket_expired()),
            None if !allowed && !destination.is_dead_letters() => return Err(not_found(destination)),
            _ => {}
        }
        if !destination.is_dead_letters() {
            self.check_count()?;
        }
        let id = self.new_seq();
        let key = self.add_place(id, destination.clone(), QueueLimits::default());
        self.define_place(key);
        Ok(key)
    }

    pub(super) fn check_count(&self) -> Result<()> {
        let limit = self.settings.max_destinations;
        if self.places.len().max(self.queues.len()) >= limit {
            return Err(Error::new(
                ErrorKind::TooLarge,
                format!("there are {limit} destinations already (max_destinations)"),
            ));
        }
        Ok(())
    }

    pub(super) fn add_place(&mut self, id: u64, destination: Destination, limits: QueueLimits) -> PlaceKey {
        let (queues, blocked, parked) = Default::default();
        let place = Place {
            id,
            destination: destination.clone(),
            limits,
            queues,
            roster: None,
            blocked,
            parked,
            has_newcomer: false,
        };
        let is_topic = place.is_topic();
        let key = self.places.insert(place);
        self.by_destination.insert(destination, key);
        if !is_topic {
            let queue = self.add_queue(key, id, None, self.disk.is_some());
            self.schedule(queue);
        }
        key
    }

    pub(super) fn add_queue(
        &mut self,
        key: PlaceKey,
        id: u64,
        subscription: Option<Arc<str>>,
        on_disk: bool,
    ) -> QueueKey {
        let place = &mut self.places[key];
        let queue =
            self.queues.insert(Queue { subscription, ..Queue::new(id, place.destination.clone(), key, on_disk) });
        place.queues.push(queue);
        place.roster = None;
        self.apply_limits(queue);
        queue
    }

    pub(super) fn apply_limits(&mut self, key: QueueKey) {
        let queue = &mut self.queues[key];
        let Some(place) = queue.place else { return };
        let (shared, on_disk) = (self.places[place].limits, queue.backlog.is_some());
        let own = queue.own_limits.unwrap_or(shared);
        queue.max_depth = own.max_depth.or(shared.max_depth).unwrap_or(self.settings.depth_for(on_disk)).max(1);
        queue.max_bytes = own.max_bytes.or(shared.max_bytes).unwrap_or(self.settings.bytes_for(on_disk));
        queue.overflow = own.overflow;
        if queue.destination.is_reserved() {
            // Nobody can wait for room here, and a small general limit is not meant for these.
            let defaults = crate::Settings::default();
            queue.max_depth = shared.max_depth.unwrap_or(queue.max_depth.max(defaults.depth_for(on_disk)));
            queue.max_bytes = shared.max_bytes.unwrap_or(queue.max_bytes.max(defaults.bytes_for(on_disk)));
            queue.overflow = Overflow::DropOldest;
        }
        self.touch(key);
        self.touch_place(place);
    }

    fn define_place(&mut self, key: PlaceKey) {
        let Place { id, destination, limits, .. } = &self.places[key];
        let (id, destination, limits) = (*id, destination.clone(), Some(*limits));
        self.write(Op::Define(Box::new(Definition { id, destination, limits, subscription: None, selector: None })));
    }

    pub fn declare(&mut self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        let key = self.resolve(destination, true)?;
        if let Some(limits) = limits {
            self.places[key].limits = limits;
            self.places[key].queues.clone().into_iter().for_each(|queue| self.apply_limits(queue));
            self.define_place(key);
        }
        Ok(())
    }

    pub fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        let key = self.by_destination.get(destination).ok_or_else(|| not_found(destination))?;
        Ok(self.describe(&self.places[*key]))
    }

    pub fn list(&self) -> Vec<DestinationInfo> {
        let listed = self.places.iter().filter(|(_, place)| ticket_expiry(&place.destination).is_none());
        listed.map(|(_, place)| self.describe(place)).collect()
    }

    fn describe(&self, place: &Place) -> DestinationInfo {
        let mut info = DestinationInfo::new(place.destination.clone(), 0, 0);
        for queue in place.queues.iter().map(|key| &self.queues[*key]) {
            info.depth += queue.depth;
            info.receivers += queue.open_links as u64;
            if let Some(name) = &queue.subscription {
                let mut subscription = SubscriptionInfo::new(&**name, queue.depth, queue.open_links as u64);
                subscription.selector = queue.selector.clone();
                info.subscriptions.push(subscription);
            }
        }
        info.subscriptions.sort_by(|a, b| a.name.cmp(&b.name));
        info
    }

    pub fn delete(&mut self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        let key = *self.by_destination.get(destination).ok_or_else(|| not_found(destination))?;
        match subscription {
            None => self.remove_place(key, &Error::new(ErrorKind::NotFound, format!("{destination} was deleted"))),
            Some(name) => {
                let queue = self.subscription(key, name).ok_or_else(|| no_subscription(destination, name))?;
                let why = format!("the subscription {name:?} to {destination} was removed");
                self.end_queue(queue, &Error::new(ErrorKind::NotFound, why));
            }
        }
        Ok(())
    }

    pub(super) fn subscription(&self, place: PlaceKey, name: &str) -> Option<QueueKey> {
        self.places[place]
            .queues
            .iter()
            .copied()
            .find(|queue| self.queues[*queue].subscription.as_deref() == Some(name))
    }

    pub(super) fn remove_place(&mut self, key: PlaceKey, why: &Error) {
        let place = &mut self.places[key];
        let waiting: Vec<_> = place.blocked.drain(..).chain(place.parked.drain(..)).collect();
        for send in waiting {
            self.refuse(send.follow, why.clone());
        }
        self.places[key].queues.clone().into_iter().for_each(|queue| self.end_queue(queue, why));
        let place = self.places.remove(key);
        self.by_destination.remove(&place.destination);
        if place.is_topic() {
            self.write(Op::Remove(place.id));
        }
    }

    /// Discards a queue's messages and ends its receivers. What they have taken can still be settled.
    pub(super) fn end_queue(&mut self, key: QueueKey, why: &Error) {
        let Some(place) = self.queues[key].place.take() else { return };
        self.places[place].queues.retain(|queue| *queue != key);
        self.places[place].roster = None;
        self.touch_place(place);
        for link in self.queues[key].links.clone() {
            self.end_link(link, why);
        }
        self.evict(key);
        let queue = &mut self.queues[key];
        let (id, was_on_disk) = (queue.id, queue.backlog.take().is_some());
        (queue.depth, queue.bytes) = (0, 0);
        let ready = queue.ready.extract(|_, _| true).into_iter().map(|(_, entry)| entry);
        let entries: Vec<_> = ready.chain(std::mem::take(&mut queue.delayed).into_values()).collect();
        entries.iter().for_each(|entry| self.discard(entry, why));
        if was_on_disk {
            self.write(Op::Remove(id));
            // The copies that were only on disk.
            self.fail_copies_in(key, &Failure::Lost(why.clone()));
        }
        self.free_if_unused(key);
    }

    pub(super) fn free_if_unused(&mut self, key: QueueKey) {
        if self.queues.get(key).is_some_and(|queue| queue.place.is_none() && queue.links.is_empty())
            && let Some(due) = self.queues.remove(key).wake_at
        {
            self.timers.remove(&(due, key));
        }
    }
}

pub(super) fn ticket_expired() -> Error {
    Error::new(ErrorKind::Expired, "the ticket has expired")
}

fn not_found(destination: &Destination) -> Error {
    Error::new(ErrorKind::NotFound, format!("{destination} does not exist"))
}

pub(super) fn no_subscription(topic: &Destination, name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("{topic} has no subscription {name:?}"))
}
