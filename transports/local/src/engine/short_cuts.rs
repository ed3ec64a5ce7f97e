//! The commonest steps on a queue in memory, with nothing in them that a stored, unfollowed message does not need.

use jcoupling_core::transport::{Incoming, Origin, Tag};
use jcoupling_core::{Destination, Message, Time};

use super::link::InFlight;
use super::queue::Queue;
use super::{Engine, Entry, History, LinkKey, QueueKey, SenderKey};

/// After this many sends in a row from one sender to one queue, more are likely to follow.
const STREAK: u64 = if cfg!(test) { 2 } else { 16 };

/// Room in a queue that a sender may fill without the engine. It holds until a step that is not one of
/// `take_plain`, `ack_plain`, `renew` and `take_in`.
pub struct Permit {
    sender: SenderKey,
    destination: Destination,
    queue: QueueKey,
    /// What the queue has room for, and how much of that is admitted and not yet taken in.
    room: Amount,
    used: Amount,
}

#[derive(Clone, Copy, Default)]
pub struct Amount {
    count: u64,
    bytes: u64,
}

impl Permit {
    pub fn queue(&self) -> QueueKey {
        self.queue
    }

    #[inline]
    pub fn try_use(&mut self, sender: SenderKey, destination: &Destination, message: &Message) -> bool {
        let used = Amount { count: self.used.count + 1, bytes: self.used.bytes + message.size() as u64 };
        let fits = used.count <= self.room.count
            && used.bytes <= self.room.bytes
            && (sender, destination) == (self.sender, &self.destination)
            && is_timeless(message);
        if fits {
            self.used = used;
        }
        fits
    }
}

#[inline]
fn is_timeless(message: &Message) -> bool {
    message.expires_at().is_none() && message.deliver_at().is_none()
}

impl Queue {
    fn room(&self) -> Amount {
        Amount { count: self.max_depth.saturating_sub(self.depth), bytes: self.max_bytes.saturating_sub(self.bytes) }
    }
}

impl Engine {
    /// Stores a message in an existing queue in memory, if nothing stands in the way.
    #[inline]
    pub fn try_store(
        &mut self,
        sender: SenderKey,
        to: &Destination,
        message: Message,
    ) -> Result<Option<Permit>, Message> {
        let Some(key) = self.clear_queue(sender, to).filter(|key| self.queues[*key].has_room(message.size() as u64))
        else {
            return Err(message);
        };
        self.enqueue(key, Entry::new(message, Time::Decoupled, None));
        let (run, length) = self.streak;
        self.streak = ((sender, key), if run == (sender, key) { length + 1 } else { 1 });
        let queue = &self.queues[key];
        let is_worthwhile = self.streak.1 >= STREAK && queue.depth >= STREAK;
        Ok((is_worthwhile && !queue.has_takers() && !self.aftermath).then(|| Permit {
            sender,
            destination: to.clone(),
            queue: key,
            room: queue.room(),
            used: Amount::default(),
        }))
    }

    /// Stores all of the messages as `try_store` would, or none if any of them may be a repeat.
    pub fn try_store_all(&mut self, sender: SenderKey, to: &Destination, messages: &mut Vec<Message>, first: Origin) {
        let (count, size) = (messages.len() as u64, messages.iter().map(|message| message.size() as u64).sum());
        if let Some(queue) = self.clear_queue(sender, to)
            && self.queues[queue].has_room_for_all(count, size)
            && self.streams.record_if_new(first, count, self.next_seq)
        {
            self.take_in(queue, messages.drain(..));
        }
    }

    /// The destination's one queue, if it is in memory and no send waits for it.
    #[inline]
    fn clear_queue(&self, sender: SenderKey, destination: &Destination) -> Option<QueueKey> {
        let place = &self.places[*self.by_destination.get(destination)?];
        let is_clear = self.disk.is_none()
            && !place.is_topic()
            && place.blocked.is_empty()
            && self.senders[sender].closed.is_none();
        place.queues.first().copied().filter(|_| is_clear)
    }

    /// Brings a permit up to date, when this much of what it admitted has been taken in.
    pub fn renew(&self, permit: &mut Permit, taken_in: Amount) {
        permit.room = self.queues[permit.queue].room();
        permit.used = Amount { count: permit.used.count - taken_in.count, bytes: permit.used.bytes - taken_in.bytes };
    }

    /// Stores messages for which a queue in memory has room.
    pub fn take_in(&mut self, key: QueueKey, messages: impl IntoIterator<Item = Message>) -> Amount {
        let mut total = Amount::default();
        for message in messages {
            let (queue, size) = (&mut self.queues[key], message.size() as u64);
            (total.count, total.bytes) = (total.count + 1, total.bytes + size);
            if queue.selective_links == 0 && is_timeless(&message) {
                (queue.depth, queue.bytes) = (queue.depth + 1, queue.bytes + size);
                queue.ready.push_with(self.next_seq, || Entry::new(message, Time::Decoupled, None));
                self.next_seq += 1;
            } else {
                self.enqueue(key, Entry::new(message, Time::Decoupled, None));
            }
        }
        if self.queues[key].has_takers() {
            self.touch(key);
        }
        total
    }

    /// Whether `take_plain` would do what `try_take` does.
    #[inline]
    pub fn can_take_plain(&self, key: LinkKey) -> bool {
        let link = &self.links[key];
        let queue = &self.queues[link.queue];
        let is_plain = |entry: &Entry| {
            entry.is_stored()
                && entry.follow.is_none()
                && entry.history == History::default()
                && entry.expiry().is_none()
        };
        link.is_open
            && link.untaken == 0
            && link.selection.is_none()
            && self.disk.is_none()
            && queue.ready.first().is_some_and(is_plain)
            && queue.place.is_some_and(|place| !self.places[place].has_waiting_sends())
    }

    #[inline]
    pub fn take_plain(&mut self, key: LinkKey) -> Option<Incoming> {
        let link = &mut self.links[key];
        let queue = &mut self.queues[link.queue];
        let (tag, size) = (Tag(link.next_tag), queue.ready.first()?.size());
        let flight =
            queue.ready.move_first(&mut link.in_flight, tag.0, |seq, entry| InFlight { seq, entry, taken: true })?;
        (queue.depth, queue.bytes) = (queue.depth - 1, queue.bytes - size);
        link.next_tag += 1;
        Some(Incoming::new(tag, flight.entry.message.clone(), Time::Decoupled))
    }

    /// Acknowledges the link's oldest delivery if it has this tag and nobody has to be told, and says so.
    #[inline]
    pub fn ack_plain(&mut self, key: LinkKey, tag: Tag) -> bool {
        let link = &mut self.links[key];
        let Some((oldest, InFlight { entry, taken, .. })) = link.in_flight.at(0) else { return false };
        let is_plain = oldest == tag.0
            && entry.is_stored()
            && entry.follow.is_none()
            && entry.message.reply_to().is_none()
            && link.probe.is_none()
            && self.disk.is_none();
        if is_plain {
            link.untaken -= usize::from(!taken);
            link.in_flight.drop_at(0);
        }
        is_plain
    }
}
