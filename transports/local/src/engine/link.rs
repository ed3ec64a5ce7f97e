//! Receivers: attaching, credit, closing and dying.

use std::collections::BTreeSet;
use std::sync::Arc;

use jcoupling_core::transport::internal::SeqMap;
use jcoupling_core::transport::{Credit, Failure, LinkId, ReceiverSpec, Sink, Step, Tag};
use jcoupling_core::{DeadReason, Error, ErrorKind, Message, Result, Selector, Space};

use super::disk::{Definition, Op};
use super::follow::{CopyState, untaken};
use super::{ConnectionId, Engine, Entry, History, LinkKey, PlaceKey, QueueKey};

pub(super) struct Link {
    id: LinkId,
    pub connection: ConnectionId,
    pub sink: Arc<dyn Sink>,
    pub is_remote: bool,
    pub queue: QueueKey,
    pub max_attempts: u32,
    pub is_open: bool,
    /// Why its deliveries can no longer be settled.
    pub dead: Option<Error>,
    pub credit: Credit,
    /// Whether it is in each of its queue's `turns`.
    pub in_turns: [bool; 2],
    pub next_tag: u64,
    /// By tag.
    pub in_flight: SeqMap<InFlight>,
    pub untaken: usize,
    /// A suspect that is being handed over. Nothing else is until that ends, so a crash has one culprit.
    pub probe: Option<Tag>,
    pub selection: Option<Box<Selection>>,
}

pub(super) struct InFlight {
    pub seq: u64,
    pub entry: Entry,
    pub taken: bool,
}

/// How far a selective receiver has looked, so that it tests no message twice.
pub(super) struct Selection {
    pub selector: Selector,
    /// No message in memory below this matches, but for those in `behind`.
    pub cursor: u64,
    pub behind: BTreeSet<u64>,
    /// Every match on disk below this has been loaded.
    pub scanned_to: u64,
}

impl Link {
    /// A message has entered the queue, perhaps behind the cursor.
    pub fn note_arrival(&mut self, seq: u64, message: &Message) {
        if let Some(selection) = &mut self.selection
            && seq < selection.cursor
            && selection.selector.matches(message)
        {
            selection.behind.insert(seq);
        }
    }

    /// What to believe of a delivery if this process dies. An application in it dies too, which is a failed attempt.
    pub fn history_after_crash(&self, history: History) -> History {
        History {
            attempts: history.attempts.saturating_add((!self.is_remote).into()),
            redelivered: true,
            suspect: true,
        }
    }

    /// Takes a delivery out of flight.
    #[inline]
    pub fn land(&mut self, tag: Tag) -> Option<InFlight> {
        let flight = self.in_flight.remove(tag.0)?;
        self.untaken -= usize::from(!flight.taken);
        Some(flight)
    }
}

impl Engine {
    /// Also returns whether a durable subscription was made or changed.
    pub fn attach(
        &mut self,
        connection: ConnectionId,
        spec: ReceiverSpec,
        sink: &Arc<dyn Sink>,
    ) -> Result<(LinkKey, bool)> {
        let place = self.resolve(&spec.destination, spec.create)?;
        let (key, defined) = match spec.destination.space() {
            Space::Topic => self.subscribe(place, &spec)?,
            _ => (self.places[place].queues[0], false),
        };
        let queue = &mut self.queues[key];
        if spec.destination.space() == Space::Address && queue.open_links > 0 {
            return Err(Error::new(ErrorKind::InUse, format!("{} has a receiver already", spec.destination)));
        }
        // What an unnamed subscription holds has matched already.
        let selector = spec.selector.filter(|_| queue.subscription.is_none() || spec.subscription.is_some());
        let selection = selector
            .map(|selector| Box::new(Selection { selector, cursor: 0, behind: BTreeSet::new(), scanned_to: 0 }));
        queue.open_links += 1;
        queue.selective_links += usize::from(selection.is_some());
        let link = self.links.insert(Link {
            id: spec.id,
            connection,
            is_remote: sink.is_remote(),
            sink: sink.clone(),
            queue: key,
            max_attempts: spec.max_attempts.max(1),
            is_open: true,
            dead: None,
            credit: Credit::default(),
            in_turns: [false; 2],
            next_tag: 0,
            in_flight: SeqMap::default(),
            untaken: 0,
            probe: None,
            selection,
        });
        queue.links.push(link);
        self.by_link_id.insert(spec.id, link);
        self.places[place].has_newcomer = !self.places[place].parked.is_empty();
        self.touch_place(place);
        self.touch(key);
        Ok((link, defined))
    }

    fn subscribe(&mut self, place: PlaceKey, spec: &ReceiverSpec) -> Result<(QueueKey, bool)> {
        let existing = spec.subscription.as_deref().and_then(|name| self.subscription(place, name));
        let key = match existing {
            Some(key) => key,
            None => {
                self.check_count()?;
                let id = self.new_seq();
                let name = spec.subscription.clone().unwrap_or_else(|| format!("jc.{id}").into());
                self.add_queue(place, id, Some(name), spec.subscription.is_some() && self.disk.is_some())
            }
        };
        let queue = &mut self.queues[key];
        if queue.open_links > 0 && queue.selector != spec.selector {
            return Err(Error::new(ErrorKind::InUse, "a receiver with another selector is using this subscription"));
        }
        let limits = spec.limits.or(queue.own_limits);
        let is_new = existing.is_none() || queue.selector != spec.selector || queue.own_limits != limits;
        (queue.selector, queue.own_limits) = (spec.selector.clone(), limits);
        let defined = is_new && queue.backlog.is_some();
        if defined {
            let (id, destination) = (queue.id, spec.destination.clone());
            let (subscription, selector) = (spec.subscription.clone(), spec.selector.clone());
            self.write(Op::Define(Box::new(Definition { id, destination, limits, subscription, selector })));
        }
        self.apply_limits(key);
        Ok((key, defined))
    }

    /// Reads the sink's credit, and takes back what it returns.
    #[inline]
    pub fn refresh(&mut self, key: LinkKey) {
        let Some(link) = self.links.get_mut(key) else { return };
        let credit = link.sink.credit(&mut self.returned);
        let queue = &mut self.queues[link.queue];
        if link.is_open {
            link.credit = credit;
            for (turn, wants) in [credit.waiting > 0, credit.room > 0].into_iter().enumerate() {
                if wants && !std::mem::replace(&mut link.in_turns[turn], true) {
                    queue.turns[turn].push_back(key);
                }
            }
        }
        let queue_key = link.queue;
        if !queue.ready.is_empty() || queue.backlog.is_some() {
            self.touch(queue_key);
        }
        // Latest first, so that each goes to the front of the queue.
        self.returned.sort_unstable();
        while let Some(tag) = self.returned.pop() {
            if let Some(flight) = self.links[key].land(tag) {
                self.end_probe(key, tag);
                self.take_back(queue_key, flight);
            }
        }
    }

    /// Returns a delivery to its place, as if it had never been handed out.
    fn take_back(&mut self, queue: QueueKey, InFlight { seq, entry, taken }: InFlight) {
        if entry.is_stored() {
            self.mark(queue, seq, entry.history);
            self.put_back(queue, seq, entry);
        } else if taken {
            self.bury(queue, seq, entry, DeadReason::Abandoned, "its receiver took it and gave it back", 1);
        } else if !self.relocate(&entry, CopyState::Queued(queue, seq)) {
            self.discard(&entry, &untaken());
        } else if self.is_deserted(queue) {
            self.discard(&entry, &subscriber_left());
        } else {
            self.make_ready(queue, seq, entry);
        }
    }

    /// Asks a sink for a coupled message back, and returns whether it came.
    pub(super) fn revoke(&mut self, key: LinkKey, tag: Tag) -> bool {
        let Some(link) = self.links.get_mut(key) else { return false };
        let revoked = link.in_flight.get_mut(tag.0).is_some_and(|flight| !flight.taken) && link.sink.revoke(tag);
        if revoked {
            link.land(tag);
            self.dirty_links.push(key);
            self.aftermath = true;
        }
        revoked
    }

    #[inline]
    pub(super) fn end_probe(&mut self, key: LinkKey, tag: Tag) {
        let link = &mut self.links[key];
        if link.probe.take_if(|probe| *probe == tag).is_some() {
            let queue = link.queue;
            self.touch(queue);
        }
    }

    pub fn close_link(&mut self, key: LinkKey) {
        let was_open = self.stop_link(key);
        self.refresh(key);
        if was_open {
            self.after_leaving(self.links[key].queue);
        }
    }

    pub fn abort_link(&mut self, key: LinkKey) {
        let was_open = self.stop_link(key);
        self.refresh(key);
        let link = &mut self.links[key];
        let (queue, max_attempts, is_remote) = (link.queue, link.max_attempts, link.is_remote);
        let flights = link.in_flight.extract(|_, _| true);
        // News that a message was taken can die with its receiver. The probe is blamed only if no other is.
        let probe = link.probe.take().filter(|_| is_remote && flights.iter().all(|(_, flight)| !flight.taken));
        link.untaken = 0;
        for (tag, mut flight) in flights.into_iter().rev() {
            if !flight.taken && !is_remote && (flight.entry.is_stored() || self.links[key].sink.revoke(Tag(tag))) {
                self.take_back(queue, flight);
            } else if flight.entry.is_stored() {
                flight.entry.history.suspect = true;
                if flight.taken || probe == Some(Tag(tag)) {
                    self.fail_attempt(queue, flight, max_attempts, "its receiver died", None);
                } else {
                    flight.entry.history.redelivered = true;
                    self.requeue(queue, flight.seq, flight.entry);
                }
            } else {
                let why = Error::new(ErrorKind::ReceiverGone, "the receiver died");
                if !self.report_copy(flight.entry.follow, Step::Failed(Failure::Lost(why))) {
                    self.bury(
                        queue,
                        flight.seq,
                        flight.entry,
                        DeadReason::Abandoned,
                        "its receiver died",
                        flight.taken.into(),
                    );
                }
            }
        }
        if was_open {
            self.after_leaving(queue);
        }
    }

    pub fn remove_link(&mut self, key: LinkKey) -> Arc<dyn Sink> {
        self.abort_link(key);
        let link = self.links.remove(key);
        if self.by_link_id.get(&link.id) == Some(&key) {
            self.by_link_id.remove(&link.id);
        }
        self.dirty_links.retain(|dirty| *dirty != key);
        let queue = &mut self.queues[link.queue];
        queue.links.retain(|other| *other != key);
        if queue.links.is_empty() {
            self.evict(link.queue);
            self.free_if_unused(link.queue);
        }
        link.sink
    }

    /// Ends a link from this side. What its sink held is taken back; what was taken can be settled.
    pub(super) fn end_link(&mut self, key: LinkKey, why: &Error) {
        if !self.stop_link(key) {
            return;
        }
        let link = &self.links[key];
        let held: Vec<_> =
            link.in_flight.iter_from(0).filter(|(_, _, flight)| !flight.taken).map(|(_, tag, _)| Tag(tag)).collect();
        let queue = link.queue;
        self.refresh(key);
        for tag in held.into_iter().rev() {
            let link = &mut self.links[key];
            if link.in_flight.index_of(tag.0).is_some()
                && !link.is_remote
                && link.sink.revoke(tag)
                && let Some(flight) = link.land(tag)
            {
                self.take_back(queue, flight);
            }
        }
        self.aftermath = true;
        self.links[key].sink.end(why.clone(), &mut self.wakeups);
    }

    pub fn disconnect(&mut self, connection: ConnectionId, why: &Error) {
        let senders: Vec<_> =
            self.senders.iter().filter(|(_, sender)| sender.connection == connection).map(|(key, _)| key).collect();
        senders.into_iter().for_each(|sender| self.close_sender(sender, why));
        let links: Vec<_> =
            self.links.iter().filter(|(_, link)| link.connection == connection).map(|(key, _)| key).collect();
        for key in links {
            let was_open = self.links[key].is_open;
            self.abort_link(key);
            self.links[key].dead = Some(why.clone());
            if was_open {
                self.aftermath = true;
                self.links[key].sink.end(why.clone(), &mut self.wakeups);
            }
        }
    }

    /// Hands the link nothing more. Returns whether it was open.
    fn stop_link(&mut self, key: LinkKey) -> bool {
        let link = &mut self.links[key];
        if !std::mem::take(&mut link.is_open) {
            return false;
        }
        let queue = &mut self.queues[link.queue];
        queue.open_links -= 1;
        queue.selective_links -= usize::from(link.selection.take().is_some());
        queue.turns.iter_mut().for_each(|turn| turn.retain(|other| *other != key));
        link.credit = Credit::default();
        true
    }

    /// Whether a coupled copy in this queue has nobody left to wait for.
    fn is_deserted(&self, key: QueueKey) -> bool {
        let queue = &self.queues[key];
        queue.place.is_none() || queue.subscription.is_some() && queue.open_links == 0
    }

    fn after_leaving(&mut self, key: QueueKey) {
        if !self.is_deserted(key) {
            return;
        }
        let queue = &mut self.queues[key];
        if queue.subscription.as_ref().is_some_and(|name| name.starts_with("jc.")) {
            return self.end_queue(key, &subscriber_left());
        }
        for (_, entry) in queue.ready.extract(|_, entry| !entry.is_stored()) {
            self.discard(&entry, &subscriber_left());
        }
    }
}

pub(super) fn subscriber_left() -> Error {
    Error::new(ErrorKind::ReceiverGone, "the subscriber left")
}
