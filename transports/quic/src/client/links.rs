//! A client's receiving links: credit out, deliveries in, and resuming after a break.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use jcoupling_core::transport::{Credit, Handover, Incoming, LinkId, ReceiverSpec, Sink, Tag, Wakeups};
use jcoupling_core::{Error, ErrorKind, Result};
use tokio::sync::oneshot;

use super::state::link_lane;
use crate::wire::{Frame, Lane, MAX_ROOM, MAX_RUN, MAX_WAITING, Outbox, Run, SpecHead};

/// How long a resuming receiver waits for its address, which another hub may still hold for its old connection.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attachment {
    /// The hub does not know it.
    None,
    Opening,
    Open,
}

pub(super) struct Link {
    number: u64,
    spec: ReceiverSpec,
    sink: Arc<dyn Sink>,
    pub lane: Lane,
    attachment: Attachment,
    /// Closed, aborted or ended: it takes no more deliveries, and is not resumed.
    is_stopped: bool,
    /// Hears how the first opening went.
    opener: Option<oneshot::Sender<Result<()>>>,
    refused_since: Option<Instant>,
    /// A delivery's tag is `base` plus its number on the wire, which counts from 1 on each connection.
    base: u64,
    seen: u64,
    /// Tags up to this are stale.
    stale: u64,
    /// While the hub owes a `Rewound`, it has taken back whatever arrives.
    rewinds: u32,
    /// The credit that the hub has left, as far as deliveries have been seen.
    granted: Credit,
    is_dirty: bool,
    revoked: Vec<Tag>,
    /// The count of the client's settlements at this link's latest, and at its latest confirmed.
    pub settled: u64,
    pub confirmed: u64,
    /// A break may have lost a settlement, and no flush has said so.
    pub has_lost: bool,
}

#[derive(Default)]
pub(super) struct Links {
    pub all: HashMap<u64, Link>,
    pub numbers: HashMap<LinkId, u64>,
    /// Whether any link may have `has_lost` set.
    pub have_lost: bool,
    /// Those whose sink has to be asked for its credit.
    dirty: Vec<u64>,
    /// Those that are to try again to resume.
    retries: Vec<u64>,
    /// Those that the hub has not answered since the connection was made.
    resuming: foldhash::HashSet<u64>,
    returned: Vec<Tag>,
}

impl Links {
    pub fn add(&mut self, number: u64, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> oneshot::Receiver<Result<()>> {
        let (opener, opened) = oneshot::channel();
        self.numbers.insert(spec.id, number);
        let link = Link {
            number,
            lane: link_lane(&spec.destination),
            spec,
            sink,
            attachment: Attachment::None,
            is_stopped: false,
            opener: Some(opener),
            refused_since: None,
            base: 0,
            seen: 0,
            stale: 0,
            rewinds: 0,
            granted: Credit::default(),
            is_dirty: false,
            revoked: Vec::new(),
            settled: 0,
            confirmed: 0,
            has_lost: false,
        };
        self.all.insert(number, link);
        opened
    }

    pub fn remove(&mut self, number: u64, mut outbox: Option<&mut Outbox>) -> Option<Link> {
        outbox.iter_mut().for_each(|outbox| self.sync(outbox));
        let mut link = self.all.remove(&number)?;
        self.numbers.remove(&link.spec.id);
        self.resuming.remove(&number);
        outbox.into_iter().for_each(|outbox| link.detach(outbox));
        Some(link)
    }

    #[inline]
    pub fn mark(&mut self, number: u64) {
        if self.all.get_mut(&number).is_some_and(|link| !std::mem::replace(&mut link.is_dirty, true)) {
            self.dirty.push(number);
        }
    }

    /// Tells the hub of every change in credit, and of what the sinks give back.
    #[inline]
    pub fn sync(&mut self, outbox: &mut Outbox) {
        for number in self.dirty.drain(..) {
            if let Some(link) = self.all.get_mut(&number) {
                link.sync(&mut self.returned, outbox);
            }
        }
    }

    #[inline]
    pub fn deliver(&mut self, number: u64, mut incoming: Incoming, outbox: &mut Outbox, wakeups: &mut Wakeups) {
        let Some(link) = self.all.get_mut(&number).filter(|link| link.is_open()) else { return };
        link.seen += 1;
        if link.rewinds > 0 || link.is_stopped {
            return;
        }
        let Credit { waiting, room, room_bytes } = &mut link.granted;
        let used = if *waiting > 0 { waiting } else { room };
        (*used, *room_bytes) = (used.saturating_sub(1), room_bytes.saturating_sub(incoming.message.size()));
        incoming.tag = Tag(link.base + link.seen);
        if link.sink.deliver(incoming, wakeups) == Handover::Taken {
            outbox.extend(link.lane, Run::Taken { link: number }, link.seen);
        }
        if !std::mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(number);
        }
    }

    pub fn revoke(&mut self, number: u64, tag: u64) {
        let Some(link) = self.all.get_mut(&number).filter(|link| link.is_open() && tag <= link.seen) else { return };
        let tag = Tag(link.base + tag);
        if link.sink.revoke(tag) {
            link.revoked.push(tag);
            self.mark(number);
        }
    }

    pub fn rewound(&mut self, number: u64) {
        self.all.get_mut(&number).into_iter().for_each(|link| link.rewinds = link.rewinds.saturating_sub(1));
    }

    /// The hub's own link to its backend broke.
    pub fn reset(&mut self, number: u64) {
        self.all.get_mut(&number).into_iter().for_each(Link::forget_deliveries);
        self.mark(number);
    }

    pub fn opened(&mut self, number: u64) {
        let Some(link) = self.all.get_mut(&number).filter(|link| link.attachment == Attachment::Opening) else {
            return;
        };
        (link.attachment, link.refused_since) = (Attachment::Open, None);
        link.opener.take().map(|opener| opener.send(Ok(())));
        self.resuming.remove(&number);
        self.mark(number);
    }

    pub fn ended(&mut self, number: u64, error: Error, outbox: &mut Outbox, wakeups: &mut Wakeups) {
        self.resuming.remove(&number);
        let Some(link) = self.all.get_mut(&number).filter(|link| link.attachment != Attachment::None) else { return };
        if link.attachment == Attachment::Opening {
            link.detach(outbox);
            let may_pass = match error.kind() {
                ErrorKind::InUse => link.refused_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE,
                kind => matches!(kind, ErrorKind::Disconnected | ErrorKind::TimedOut),
            };
            if may_pass && link.opener.is_none() {
                return self.retries.push(number);
            }
        }
        link.end(error, wakeups);
    }

    /// `close` collects what the sink gives back, and `abort` gives up everything.
    pub fn stop(&mut self, number: u64, abort: bool, mut outbox: Option<&mut Outbox>) {
        self.resuming.remove(&number);
        self.mark(number);
        outbox.iter_mut().for_each(|outbox| self.sync(outbox));
        let Some(link) = self.all.get_mut(&number) else { return };
        link.is_stopped = true;
        if abort {
            link.stale = link.base + link.seen;
        }
        match outbox {
            Some(outbox) if !link.is_open() => link.detach(outbox),
            Some(outbox) if abort => outbox.say(link.lane, Frame::Abort { link: number }),
            Some(outbox) => outbox.say(link.lane, Frame::Close { link: number, seen: link.seen }),
            None => {}
        }
    }

    pub fn resume(&mut self, outbox: &mut Outbox) {
        let mut numbers: Vec<_> = self.all.iter().filter(|(_, link)| !link.is_stopped).map(|(n, _)| *n).collect();
        numbers.sort_unstable();
        self.resuming = numbers.iter().copied().collect();
        self.retries = numbers;
        self.retry(outbox);
    }

    pub fn is_resuming(&self) -> bool {
        !self.resuming.is_empty()
    }

    pub fn has_retries(&self) -> bool {
        !self.retries.is_empty()
    }

    pub fn retry(&mut self, outbox: &mut Outbox) {
        for number in self.retries.drain(..) {
            self.all.get_mut(&number).filter(|link| !link.is_stopped).into_iter().for_each(|link| link.open(outbox));
        }
    }

    /// The connection broke, with the client's settlements confirmed up to this count.
    pub fn interrupt(&mut self, confirmed: u64) {
        self.retries.clear();
        for link in self.all.values_mut() {
            link.has_lost |= link.settled > link.confirmed.max(confirmed);
            self.have_lost |= link.has_lost;
            link.forget_deliveries();
            (link.base, link.seen, link.rewinds, link.confirmed) = (link.stale, 0, 0, link.settled);
            (link.attachment, link.granted) = (Attachment::None, Credit::default());
        }
    }
}

impl Link {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.attachment == Attachment::Open
    }

    pub fn open(&mut self, outbox: &mut Outbox) {
        self.attachment = Attachment::Opening;
        outbox.say(self.lane, Frame::Open { link: self.number, spec: SpecHead::of(&self.spec) });
    }

    fn detach(&mut self, outbox: &mut Outbox) {
        if std::mem::replace(&mut self.attachment, Attachment::None) != Attachment::None {
            outbox.say(self.lane, Frame::Detach { link: self.number });
        }
    }

    pub fn end(&mut self, error: Error, wakeups: &mut Wakeups) {
        match self.opener.take() {
            Some(opener) => drop(opener.send(Err(error))),
            None if !self.is_stopped => self.sink.end(error, wakeups),
            None => {}
        }
        self.is_stopped = true;
    }

    fn forget_deliveries(&mut self) {
        self.stale = self.base + self.seen;
        self.revoked.clear();
        self.sink.reset();
    }

    /// A delivery's number on the wire.
    #[inline]
    pub fn wire_tag(&self, tag: Tag) -> Result<u64> {
        if tag.0 <= self.stale || tag.0 > self.base + self.seen {
            return Err(stale());
        }
        Ok(tag.0 - self.base)
    }

    fn sync(&mut self, returned: &mut Vec<Tag>, outbox: &mut Outbox) {
        self.is_dirty = false;
        if !self.is_open() {
            return;
        }
        let mut credit = self.sink.credit(returned);
        if credit.waiting > MAX_WAITING {
            (credit.waiting, credit.room) = (MAX_WAITING, 0);
        }
        credit.room = credit.room.min(MAX_ROOM);
        returned.append(&mut self.revoked);
        returned.retain(|tag| self.wire_tag(*tag).is_ok());
        let (link, rewind) = (self.number, !returned.is_empty());
        returned.sort_unstable();
        for run in returned.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(MAX_RUN as usize)) {
            outbox.say(self.lane, Frame::Return { link, first: run[0].0 - self.base, count: run.len() as u32 });
        }
        returned.clear();
        // Bytes alone are worth a frame only once the hub may be short of them.
        let has_changed = (credit.waiting, credit.room) != (self.granted.waiting, self.granted.room)
            || credit.room > 0 && credit.room_bytes / 2 > self.granted.room_bytes;
        if rewind || has_changed && !self.is_stopped {
            self.rewinds += u32::from(rewind);
            self.granted = credit;
            let [waiting, room, room_bytes] = [credit.waiting, credit.room, credit.room_bytes].map(|n| n as u64);
            outbox.say(self.lane, Frame::Credit { link, seen: self.seen, rewind, waiting, room, room_bytes });
        }
    }
}

#[cold]
pub(super) fn stale() -> Error {
    let cause = "the link broke after this delivery was made, so it cannot be settled; a stored message comes again";
    Error::new(ErrorKind::Stale, cause)
}
