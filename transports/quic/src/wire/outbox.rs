//! The frames that wait for the writer: coalesced, and with long ones out of the way of the rest.
//!
//! A long frame goes over the bulk stream, and takes its place on the main stream once the peer has
//! all of it. Only the frames of its own lane wait for that, so the reader sees one ordered sequence.

use std::collections::VecDeque;
use std::task::Waker;

use bytes::Bytes;
use foldhash::HashSet;
use jcoupling_core::Message;
use jcoupling_core::transport::{Incoming, Outgoing, Wakeups};

use super::frame::{DeliveryHead, Frame, SendHead, Tail, set_length};
use super::series::{self, Likeness};
use super::uploads::Uploads;
use super::{MAX_INLINE, MAX_RUN, MIN_BLOB, Malformed};

/// Which earlier frames a frame must not overtake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    None,
    /// Those with the same key.
    Key(u64),
    All,
}

/// The frames that name a range, and so can be merged with their like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Run {
    Stored,
    Taken { link: u64 },
    Ack { link: u64 },
}

#[derive(Clone, Copy)]
struct Range {
    run: Run,
    first: u64,
    count: u32,
}

impl Range {
    fn frame(self) -> Frame<'static> {
        let Self { run, first, count } = self;
        match run {
            Run::Stored => Frame::Stored { first, count },
            Run::Taken { link } => Frame::Taken { link, first, count },
            Run::Ack { link } => Frame::Ack { link, first, count },
        }
    }
}

struct Held {
    lane: Lane,
    /// The send that this frame starts.
    send: Option<u64>,
    size: usize,
    content: Content,
}

enum Content {
    Inline(Vec<u8>),
    Blob(u64),
}

#[derive(Default)]
pub(crate) struct Outbox {
    main: Vec<u8>,
    /// Where the last frame in `main` starts, if it is a series that can take more.
    series: Option<(usize, Likeness)>,
    /// Still growing; they follow `main` in this order.
    taken: Option<Range>,
    finished: Option<Range>,
    held: VecDeque<Held>,
    held_bytes: usize,
    /// The part of `held_bytes` that is short frames.
    queued_bytes: usize,
    blocked: HashSet<u64>,
    uploads: Uploads,
    has_news: bool,
    writer: Option<Waker>,
}

impl Outbox {
    #[inline]
    pub fn push(&mut self, lane: Lane, frame: Frame<'_>, tail: Tail<'_>) {
        self.seal();
        self.has_news = true;
        let start = frame.write_head(tail, &mut self.main);
        let body: &[u8] = tail.body().map_or(&[], |body| body);
        let is_long = body.len() > MIN_BLOB || self.main.len() - start - 4 + body.len() > MAX_INLINE;
        if !is_long {
            self.main.extend_from_slice(body);
            set_length(&mut self.main, start);
        }
        if is_long || self.is_blocked(lane) {
            let send = if let Frame::Send(head) = frame { Some(head.send) } else { None };
            self.hold(lane, send, start, is_long.then(|| tail.body().cloned().unwrap_or_default()));
        }
    }

    /// `sequence` is a decoupled send's, and no send below `floor` will be repeated.
    #[inline]
    pub fn send(&mut self, lane: Lane, number: u64, (sequence, floor): (Option<u64>, u64), outgoing: &Outgoing) {
        let head = || SendHead::of(number, sequence.map_or((0, 0), |sequence| (sequence, sequence - floor)), outgoing);
        let Outgoing { destination, message, subscription, origin, .. } = outgoing;
        if subscription.is_some() || origin.is_some() || !series::is_short(message) || self.is_blocked(lane) {
            return self.push(lane, Frame::Send(head()), Tail::Message(message));
        }
        let next = (number + 1, sequence.map(|sequence| sequence + 1));
        match &mut self.series {
            Some((_, Likeness::Sends { send, sequence: expected, to, terms }))
                if (*send, *expected) == (number, sequence)
                    && to == destination
                    && *terms == series::terms_of(outgoing) =>
            {
                (*send, *expected) = next;
            }
            _ => {
                let (to, terms) = (destination.clone(), series::terms_of(outgoing));
                self.begin_series(Frame::Sends(head()), Likeness::Sends { send: next.0, sequence: next.1, to, terms });
            }
        }
        self.add_to_series(message);
    }

    #[inline]
    pub fn deliver(&mut self, lane: Lane, link: u64, incoming: &Incoming) {
        let (head, message) = (DeliveryHead::of(incoming), &incoming.message);
        if !series::is_short(message) || self.is_blocked(lane) {
            return self.push(lane, Frame::Deliver { link, head }, Tail::Message(message));
        }
        if !matches!(self.series, Some((_, Likeness::Deliveries { link: to, head: like })) if (to, like) == (link, head))
        {
            self.begin_series(Frame::Deliveries { link, head }, Likeness::Deliveries { link, head });
        }
        self.add_to_series(message);
    }

    fn begin_series(&mut self, frame: Frame<'_>, likeness: Likeness) {
        self.seal();
        self.series = Some((frame.write_head(Tail::None, &mut self.main), likeness));
    }

    /// The message overtakes the growing ranges, which are of other lanes.
    #[inline]
    fn add_to_series(&mut self, message: &Message) {
        let Some((start, _)) = self.series else { return };
        series::append(message, &mut self.main);
        set_length(&mut self.main, start);
        self.has_news = true;
        if self.main.len() - start >= series::FULL {
            self.series = None;
        }
    }

    /// Pushes a frame that has no tail.
    #[inline]
    pub fn say(&mut self, lane: Lane, frame: Frame<'_>) {
        self.push(lane, frame, Tail::None);
    }

    /// Adds one number to a run. An acknowledgement replaces an unwritten `Taken`, which it implies.
    #[inline]
    pub fn extend(&mut self, lane: Lane, run: Run, number: u64) {
        let single = Range { run, first: number, count: 1 };
        if self.is_blocked(lane) {
            return self.say(lane, single.frame());
        }
        self.has_news = true;
        if let Run::Ack { link } = run {
            self.imply_taken(link, number);
        }
        let is_taken = matches!(run, Run::Taken { .. });
        match if is_taken { &mut self.taken } else { &mut self.finished } {
            Some(range)
                if range.run == run && range.count < MAX_RUN && range.first + u64::from(range.count) == number =>
            {
                range.count += 1
            }
            open @ None => *open = Some(single),
            Some(_) => {
                self.seal();
                *(if is_taken { &mut self.taken } else { &mut self.finished }) = Some(single);
            }
        }
    }

    /// Drops an unwritten `Taken` for a delivery that is about to be settled.
    #[inline]
    pub fn imply_taken(&mut self, link: u64, tag: u64) {
        if let Some(range) = self.taken.as_mut().filter(|range| range.run == Run::Taken { link } && range.first == tag)
        {
            (range.first, range.count) = (tag + 1, range.count - 1);
            self.taken.take_if(|range| range.count == 0);
        }
    }

    /// Ends all that is growing.
    #[inline]
    fn seal(&mut self) {
        self.series = None;
        if self.taken.is_some() || self.finished.is_some() {
            for range in [self.taken.take(), self.finished.take()].into_iter().flatten() {
                range.frame().write(Tail::None, &mut self.main);
            }
        }
    }

    #[inline]
    pub fn is_blocked(&self, lane: Lane) -> bool {
        !self.held.is_empty()
            && match lane {
                Lane::None => false,
                Lane::Key(key) => self.blocked.contains(&key),
                Lane::All => true,
            }
    }

    /// Moves the frame that begins at `start` out of the main stream. `long_body` is the rest of a long one.
    fn hold(&mut self, lane: Lane, send: Option<u64>, start: usize, long_body: Option<Bytes>) {
        let written = self.main[start..].to_vec();
        self.main.truncate(start);
        let size = size_of::<Held>() + written.len() + long_body.as_ref().map_or(0, Bytes::len);
        let content = match long_body {
            Some(body) => Content::Blob(self.uploads.add(lane, Bytes::from(written).slice(4..), body)),
            None => Content::Inline(written),
        };
        if let Lane::Key(key) = lane {
            self.blocked.insert(key);
        }
        self.held_bytes += size;
        self.queued_bytes += if matches!(content, Content::Inline(_)) { size } else { 0 };
        self.held.push_back(Held { lane, send, size, content });
    }

    /// The peer has all of a blob.
    pub fn arrived(&mut self, blob: u64) -> Result<(), Malformed> {
        if self.uploads.arrived(blob)? {
            self.release();
        } else {
            self.discard(blob);
        }
        Ok(())
    }

    /// Takes back a send that is not yet on the main stream. Returns whether the peer will never act on it.
    pub fn withdraw(&mut self, send: u64) -> bool {
        let position = self.held.iter().rposition(|held| held.send == Some(send));
        let Some(held) = position.and_then(|position| self.held.remove(position)) else { return false };
        self.uncount(&held);
        if let Content::Blob(blob) = held.content {
            if self.uploads.withdraw(blob) {
                self.discard(blob);
            }
            self.release();
        }
        true
    }

    fn discard(&mut self, blob: u64) {
        self.uploads.forget(blob);
        self.say(Lane::None, Frame::Discard { blob });
    }

    fn release(&mut self) {
        self.seal();
        self.has_news = true;
        self.blocked.clear();
        for held in std::mem::take(&mut self.held) {
            match &held.content {
                Content::Inline(bytes) if !self.is_blocked(held.lane) => self.main.extend_from_slice(bytes),
                &Content::Blob(blob) if !self.is_blocked(held.lane) && self.uploads.has_arrived(blob) => {
                    self.uploads.forget(blob);
                    Frame::Claim { blob }.write(Tail::None, &mut self.main);
                }
                _ => {
                    if let Lane::Key(key) = held.lane {
                        self.blocked.insert(key);
                    }
                    self.held.push_back(held);
                    continue;
                }
            }
            self.uncount(&held);
        }
    }

    fn uncount(&mut self, held: &Held) {
        self.held_bytes -= held.size;
        self.queued_bytes -= if matches!(held.content, Content::Inline(_)) { held.size } else { 0 };
    }

    /// The bytes of the short frames that wait behind long ones.
    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    /// The bytes that wait for the main stream.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.main.len()
    }

    /// The bytes of long frames, and of those behind them.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Refills whichever of the writer's buffers is empty.
    pub fn take(&mut self, main: &mut Vec<u8>, bulk: &mut Vec<u8>) {
        if main.is_empty() {
            self.seal();
            std::mem::swap(main, &mut self.main);
        }
        if bulk.is_empty() {
            self.uploads.write(bulk);
        }
        self.has_news = false;
    }

    /// Has the writer look, though there is no new frame.
    #[inline]
    pub fn nudge(&mut self) {
        self.has_news = true;
    }

    /// `None` while the writer runs, so that it does not wake itself.
    pub fn set_writer(&mut self, writer: Option<&Waker>) {
        if !matches!((&self.writer, writer), (Some(old), Some(new)) if old.will_wake(new)) {
            self.writer = writer.cloned();
        }
    }

    #[inline]
    pub fn wake_writer(&mut self, wakeups: &mut Wakeups) {
        if self.has_news
            && let Some(writer) = self.writer.take()
        {
            wakeups.push(writer);
        }
    }
}
