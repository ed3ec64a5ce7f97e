//! The deliveries that one client's receivers have, and the credit that they have given.

use foldhash::HashMap;
use jcoupling_core::transport::internal::SeqMap;
use jcoupling_core::transport::{Credit, Incoming, Tag};
use jcoupling_core::{Error, Time};

use crate::wire::{ErrorHead, Frame, Lane, Malformed, Outbox};

/// Deliveries pause while this much waits for the main stream.
const MAX_BACKLOG: usize = 2 << 20;
const MAX_UNSETTLED: usize = 1 << 20;

/// A link's number, and its serial number at the hub.
type Name = (u64, u64);

/// Sends have the keys from 0 upwards, and a clash would only make one wait for the other.
pub(super) fn lane(link: u64) -> Lane {
    Lane::Key(!link)
}

struct Unsettled {
    tag: Tag,
    size: usize,
    /// The bytes of all the link's earlier deliveries.
    bytes_before: usize,
    is_coupled: bool,
    on_demand: bool,
    is_taken: bool,
}

#[derive(Default)]
struct Feed {
    serial: u64,
    /// By number on the wire, which counts the link's deliveries from 1.
    unsettled: SeqMap<Unsettled>,
    /// The numbers of those that a sender may withdraw.
    revocable: HashMap<Tag, u64>,
    delivered: u64,
    delivered_bytes: usize,
    /// Deliveries up to this were seen by the client or taken back.
    rewound: u64,
    credit: Credit,
    /// Named by `Return`, and waiting for the `Credit` that completes it.
    returning: Vec<Tag>,
    /// Until the backend has collected these, all that it delivers joins them.
    returned: Vec<Tag>,
    is_stopped: bool,
    is_paused: bool,
}

/// How much one client has been given and not settled.
struct Load {
    count: usize,
    bytes: usize,
    /// The hub's `max_client_bytes`.
    limit: usize,
    is_draining: bool,
}

pub(super) struct Feeds {
    feeds: HashMap<u64, Feed>,
    serial: u64,
    load: Load,
    /// The links that were refused credit for want of room.
    paused: Vec<u64>,
    /// The links that the backend has to ask again.
    due: Vec<u64>,
    /// Deliveries and their bytes, since the task last looked.
    pub uncounted: (u64, u64),
}

impl Load {
    #[inline]
    fn has_room(&self, outbox: &Outbox) -> bool {
        !self.is_draining
            && self.count < MAX_UNSETTLED
            && self.bytes / 4 < self.limit
            && outbox.backlog() < MAX_BACKLOG
            && outbox.held_bytes() < self.limit
    }

    /// A link with long messages under way leaves most of the room to the others.
    #[inline]
    fn has_room_for(&self, link: u64, outbox: &Outbox) -> bool {
        self.has_room(outbox) && (outbox.held_bytes() <= self.limit / 4 || !outbox.is_blocked(lane(link)))
    }
}

impl Feed {
    #[inline]
    fn remove(&mut self, number: u64, load: &mut Load) -> Option<Unsettled> {
        let unsettled = self.unsettled.remove(number)?;
        (load.count, load.bytes) = (load.count - 1, load.bytes - unsettled.size);
        if unsettled.on_demand {
            self.revocable.remove(&unsettled.tag);
        }
        Some(unsettled)
    }

    fn clear(&mut self, load: &mut Load) {
        load.count -= self.unsettled.len();
        load.bytes -= self.unsettled.iter_from(0).map(|(_, _, unsettled)| unsettled.size).sum::<usize>();
        self.unsettled = SeqMap::default();
        self.revocable.clear();
        self.returning.clear();
        self.returned.clear();
    }

    /// Takes back what the client has returned, and all that it has not seen.
    fn rewind(&mut self, seen: u64, load: &mut Load) {
        self.returned.append(&mut self.returning);
        for number in seen.clamp(self.rewound, self.delivered) + 1..=self.delivered {
            let unseen = self.remove(number, load);
            self.returned.extend(unseen.map(|unseen| unseen.tag));
        }
        self.rewound = self.delivered;
    }

    fn pause(&mut self, link: u64, paused: &mut Vec<u64>) {
        if !std::mem::replace(&mut self.is_paused, true) {
            paused.push(link);
        }
    }
}

fn named(feeds: &mut HashMap<u64, Feed>, (link, serial): Name) -> Option<&mut Feed> {
    feeds.get_mut(&link).filter(|feed| feed.serial == serial)
}

/// What the backend calls.
impl Feeds {
    pub fn credit(&mut self, name: Name, returned: &mut Vec<Tag>, outbox: &Outbox) -> Credit {
        let Some(feed) = named(&mut self.feeds, name) else { return Credit::default() };
        returned.append(&mut feed.returned);
        if feed.is_stopped {
            return Credit::default();
        } else if !self.load.has_room_for(name.0, outbox) {
            feed.pause(name.0, &mut self.paused);
            return Credit::default();
        }
        feed.credit
    }

    #[inline]
    pub fn deliver(&mut self, name @ (link, _): Name, incoming: &Incoming, outbox: &mut Outbox) {
        let Some(feed) = named(&mut self.feeds, name) else { return };
        let Credit { waiting, room, room_bytes } = &mut feed.credit;
        let is_wanted = *waiting > 0 || *room > 0 && !incoming.on_demand;
        if !is_wanted || feed.is_stopped || !feed.returned.is_empty() || !self.load.has_room_for(link, outbox) {
            if feed.returned.is_empty() {
                self.due.push(link);
                outbox.nudge();
            }
            return feed.returned.push(incoming.tag);
        }
        let (tag, on_demand, size) = (incoming.tag, incoming.on_demand, incoming.message.size());
        *(if *waiting > 0 { waiting } else { room }) -= 1;
        *room_bytes = room_bytes.saturating_sub(size);
        feed.delivered += 1;
        let (bytes_before, is_coupled) = (feed.delivered_bytes, incoming.time == Time::Coupled);
        let unsettled = Unsettled { tag, size, bytes_before, is_coupled, on_demand, is_taken: false };
        feed.unsettled.insert(feed.delivered, unsettled);
        feed.revocable.extend(on_demand.then_some((tag, feed.delivered)));
        feed.delivered_bytes = bytes_before.wrapping_add(size);
        (self.load.count, self.load.bytes) = (self.load.count + 1, self.load.bytes + size);
        self.uncounted = (self.uncounted.0 + 1, self.uncounted.1 + size as u64);
        outbox.deliver(lane(link), link, incoming);
    }

    pub fn revoke(&mut self, name @ (link, _): Name, tag: Tag, outbox: &mut Outbox) {
        if let Some(&tag) = named(&mut self.feeds, name).and_then(|feed| feed.revocable.get(&tag)) {
            outbox.say(lane(link), Frame::Revoke { link, tag });
        }
    }

    pub fn reset(&mut self, name @ (link, _): Name, outbox: &mut Outbox) {
        if let Some(feed) = named(&mut self.feeds, name) {
            feed.clear(&mut self.load);
            outbox.say(lane(link), Frame::Reset { link });
        }
    }

    pub fn end(&mut self, name @ (link, _): Name, error: &Error, outbox: &mut Outbox) {
        if let Some(feed) = named(&mut self.feeds, name) {
            feed.is_stopped = true;
            outbox.say(lane(link), Frame::Ended { link, error: ErrorHead::of(error) });
        }
    }
}

/// What the connection's task calls.
impl Feeds {
    pub fn new(limit: usize) -> Self {
        let load = Load { count: 0, bytes: 0, limit, is_draining: false };
        Self { feeds: HashMap::default(), serial: 0, load, paused: Vec::new(), due: Vec::new(), uncounted: (0, 0) }
    }

    /// Returns the new link's serial number.
    pub fn add(&mut self, link: u64) -> u64 {
        self.serial += 1;
        self.feeds.insert(link, Feed { serial: self.serial, ..Feed::default() });
        self.serial
    }

    /// Returns whether the link still had deliveries.
    pub fn remove(&mut self, link: u64) -> bool {
        let Some(mut feed) = self.feeds.remove(&link) else { return false };
        let had_any = !(feed.unsettled.is_empty() && feed.returning.is_empty() && feed.returned.is_empty());
        feed.clear(&mut self.load);
        had_any
    }

    /// Whether the backend has yet to collect what this link gave back.
    pub fn has_returned(&self, link: u64) -> bool {
        self.feeds.get(&link).is_some_and(|feed| !feed.returned.is_empty())
    }

    pub fn unsettled(&self) -> usize {
        self.load.count
    }

    pub fn drain(&mut self) {
        self.load.is_draining = true;
    }

    /// `credit` was the client's when it had seen `seen` deliveries.
    pub fn grant(&mut self, link: u64, seen: u64, rewind: bool, mut credit: Credit, outbox: &mut Outbox) {
        let Some(feed) = self.feeds.get_mut(&link) else { return };
        if rewind || !feed.returning.is_empty() {
            feed.rewind(seen, &mut self.load);
            outbox.say(lane(link), Frame::Rewound { link });
        }
        let seen = seen.clamp(feed.rewound, feed.delivered);
        let under_way = usize::try_from(feed.delivered - seen).unwrap_or(usize::MAX);
        let first = feed.unsettled.get(seen + 1);
        let bytes = first.map_or(0, |first| feed.delivered_bytes.wrapping_sub(first.bytes_before));
        credit.room = credit.room.saturating_sub(under_way.saturating_sub(credit.waiting));
        credit.waiting = credit.waiting.saturating_sub(under_way);
        credit.room_bytes = credit.room_bytes.saturating_sub(bytes);
        feed.credit = credit;
    }

    pub fn give_back(&mut self, link: u64, numbers: impl Iterator<Item = u64>) -> Result<(), Malformed> {
        let Some(feed) = self.feeds.get_mut(&link) else { return Ok(()) };
        for number in numbers {
            if feed.unsettled.get(number).is_some_and(|unsettled| unsettled.is_coupled && unsettled.is_taken) {
                return Err(Malformed::new("a coupled message was returned after it was taken"));
            }
            let Some(unsettled) = feed.remove(number, &mut self.load) else { continue };
            feed.returning.push(unsettled.tag);
        }
        Ok(())
    }

    pub fn close(&mut self, link: u64, seen: u64) {
        if let Some(feed) = self.feeds.get_mut(&link) {
            feed.rewind(seen, &mut self.load);
            feed.is_stopped = true;
        }
    }

    /// Appends the backend's tags of the deliveries that were not known to be taken.
    pub fn take(&mut self, link: u64, numbers: impl Iterator<Item = u64>, tags: &mut Vec<Tag>) {
        let Some(feed) = self.feeds.get_mut(&link) else { return };
        for number in numbers {
            let Some(unsettled) = feed.unsettled.get_mut(number) else { continue };
            tags.extend((!std::mem::replace(&mut unsettled.is_taken, true)).then_some(unsettled.tag));
        }
    }

    /// Appends the backend's tags of these deliveries, and forgets them.
    #[inline]
    pub fn settle(&mut self, link: u64, numbers: impl Iterator<Item = u64>, tags: &mut Vec<Tag>) {
        let Some(feed) = self.feeds.get_mut(&link) else { return };
        let settled = numbers.filter_map(|number| feed.remove(number, &mut self.load));
        tags.extend(settled.map(|settled| settled.tag));
    }

    pub fn tag(&self, link: u64, number: u64) -> Option<Tag> {
        Some(self.feeds.get(&link)?.unsettled.get(number)?.tag)
    }

    /// Appends the links whose credit the backend should read again.
    #[inline]
    pub fn take_due(&mut self, outbox: &Outbox, due: &mut Vec<u64>) {
        due.append(&mut self.due);
        if !self.paused.is_empty() && self.load.has_room(outbox) {
            for link in self.paused.extract_if(.., |link| self.load.has_room_for(*link, outbox)) {
                self.feeds.get_mut(&link).into_iter().for_each(|feed| feed.is_paused = false);
                due.push(link);
            }
        }
    }
}
