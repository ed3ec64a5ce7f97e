//! The broker's state. It looks at every queue after every change, and bounds none: plain, not fast.

mod receiving;
mod sending;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use jcoupling::transport::{
    Failure, Follower, Handover, Incoming, LinkId, Outgoing, Report, SendId, Sink, Tag, Wakeups,
};
use jcoupling::{
    Destination, DestinationInfo, Error, ErrorKind, Message, Result, Space, Stage, SubscriptionInfo, Time,
};

/// A sending link, and a send on it.
type SendKey = (u64, SendId);
/// An address or channel, or a topic with one of its subscriptions.
type QueueKey = (Destination, Option<Arc<str>>);

/// One queue's copy of a message.
#[derive(Clone)]
struct Entry {
    queue: QueueKey,
    /// Its key in the queue, so that it can return there.
    place: u64,
    message: Message,
    time: Time,
    until: Stage,
    /// The send, and which of its copies this is.
    send: Option<(SendKey, u32)>,
    attempts: u32,
    redelivered: bool,
    taken: bool,
    /// Its sender cancelled it while a sink had it, so it must not come back to its queue.
    withdrawn: bool,
}

#[derive(Default)]
struct Queue {
    entries: BTreeMap<u64, Entry>,
    /// The open links, in the order of their turns.
    receivers: Vec<LinkId>,
}

struct Link {
    queue: QueueKey,
    sink: Arc<dyn Sink>,
    max_attempts: u32,
    delivered: BTreeMap<Tag, Entry>,
}

#[derive(Default)]
pub struct Broker {
    destinations: BTreeSet<Destination>,
    queues: BTreeMap<QueueKey, Queue>,
    links: HashMap<LinkId, Link>,
    followers: HashMap<u64, Arc<dyn Follower>>,
    /// The sends that somebody still follows.
    followed: BTreeSet<SendKey>,
    /// Coupled sends to topics that have no subscriber yet, and the sends that must stay behind them.
    unrouted: Vec<(SendKey, Outgoing)>,
    retries: Vec<(Instant, Entry)>,
    counter: u64,
    pub wakeups: Wakeups,
}

impl Broker {
    pub fn new() -> Self {
        let mut broker = Self::default();
        broker.find(&Destination::dead_letters(), true).expect("creating cannot fail");
        broker
    }

    fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    pub fn find(&mut self, destination: &Destination, create: bool) -> Result<()> {
        if !create && !self.destinations.contains(destination) {
            return Err(Error::new(ErrorKind::NotFound, format!("there is no {destination}")));
        }
        if self.destinations.insert(destination.clone()) && destination.space() != Space::Topic {
            self.queues.insert((destination.clone(), None), Queue::default());
        }
        Ok(())
    }

    fn queues_of(&self, destination: &Destination) -> impl Iterator<Item = (&QueueKey, &Queue)> {
        self.queues.range((destination.clone(), None)..).take_while(move |(key, _)| key.0 == *destination)
    }

    pub fn lookup(&mut self, destination: &Destination) -> Result<DestinationInfo> {
        self.find(destination, false)?;
        let mut info = DestinationInfo::new(destination.clone(), 0, 0);
        for ((_, subscription), queue) in self.queues_of(destination) {
            let depth = queue.entries.values().filter(|entry| entry.time == Time::Decoupled).count() as u64;
            let receivers = queue.receivers.len() as u64;
            info.depth += depth;
            info.receivers += receivers;
            info.subscriptions
                .extend(subscription.as_deref().map(|name| SubscriptionInfo::new(name, depth, receivers)));
        }
        Ok(info)
    }

    pub fn delete(&mut self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.find(destination, false)?;
        let gone = Error::new(ErrorKind::NotFound, format!("{destination} or its subscription is gone"));
        let keys = self.queues_of(destination).map(|(key, _)| key.clone());
        let keys: Vec<_> = keys.filter(|key| subscription.is_none() || key.1.as_deref() == subscription).collect();
        if subscription.is_none() {
            self.destinations.remove(destination);
            let waiting = self.unrouted.extract_if(.., |(_, outgoing)| outgoing.destination == *destination);
            for (send, _) in waiting.collect::<Vec<_>>() {
                self.report(Some(send), Report::Failed(Failure::NotDelivered(gone.clone())));
            }
        } else if keys.is_empty() {
            return Err(gone);
        }
        for key in keys {
            for (_, link) in self.links.extract_if(|_, link| link.queue == key).collect::<Vec<_>>() {
                link.sink.end(gone.clone(), &mut self.wakeups);
                link.delivered.values().for_each(|entry| self.fail(entry, gone.clone()));
            }
            self.remove_queue(&key, &gone);
        }
        Ok(())
    }

    fn remove_queue(&mut self, key: &QueueKey, why: &Error) {
        let retries: Vec<_> =
            self.retries.extract_if(.., |(_, entry)| entry.queue == *key).map(|(_, entry)| entry).collect();
        for entry in self.queues.remove(key).unwrap_or_default().entries.values().chain(&retries) {
            self.fail(entry, why.clone());
        }
    }

    /// Moves every message that can move, and returns when time alone will let another.
    pub fn advance(&mut self) -> Option<Instant> {
        for (send, outgoing) in std::mem::take(&mut self.unrouted) {
            let ahead =
                |(other, first): &(SendKey, Outgoing)| other.0 == send.0 && first.destination == outgoing.destination;
            let waiting =
                if self.unrouted.iter().any(ahead) { Some(outgoing) } else { self.route(Some(send), outgoing) };
            self.unrouted.extend(waiting.map(|outgoing| (send, outgoing)));
        }
        let (now, clock) = (Instant::now(), SystemTime::now());
        for (_, mut entry) in self.retries.extract_if(.., |(due, _)| *due <= now).collect::<Vec<_>>() {
            entry.place = self.next();
            self.put(entry);
        }
        let expired = |_: &u64, entry: &mut Entry| entry.message.expires_at().is_some_and(|time| time <= clock);
        let expired: Vec<_> =
            self.queues.values_mut().flat_map(|queue| queue.entries.extract_if(.., expired)).collect();
        expired.into_iter().for_each(|(_, entry)| self.expire(entry));
        for key in self.queues.keys().cloned().collect::<Vec<_>>() {
            while self.hand_over(&key).is_some() {}
        }
        let expiries = self
            .queues
            .values()
            .flat_map(|queue| queue.entries.values())
            .filter_map(|entry| entry.message.expires_at());
        let expiries = expiries.map(|time| now + time.duration_since(clock).unwrap_or_default());
        self.retries.iter().map(|(due, _)| *due).chain(expiries).min()
    }

    /// Gives the queue's first message to the next receiver that wants it.
    fn hand_over(&mut self, key: &QueueKey) -> Option<()> {
        let receivers = self.queues.get(key).filter(|queue| !queue.entries.is_empty())?.receivers.clone();
        // Nothing is fetched ahead, so only a waiting receive counts.
        let turn = receivers.iter().position(|id| self.credit(*id).waiting > 0)?;
        let (id, tag) = (receivers[turn], Tag(self.next()));
        let queue = self.queues.get_mut(key)?;
        queue.receivers.rotate_left(turn + 1);
        let (_, entry) = queue.entries.pop_first()?;

        let mut incoming = Incoming::new(tag, entry.message.clone(), entry.time);
        (incoming.attempt, incoming.redelivered) = (entry.attempts + 1, entry.redelivered);
        if entry.send.is_some_and(|(send, _)| self.followed.contains(&send)) {
            incoming.until = entry.until;
        }
        let link = self.links.get_mut(&id)?;
        link.delivered.insert(tag, entry);
        if link.sink.deliver(incoming, &mut self.wakeups) == Handover::Taken {
            self.taken(id, tag);
        }
        Some(())
    }
}

fn unsubscribed() -> Error {
    Error::new(ErrorKind::ReceiverGone, "the subscription has ended")
}
