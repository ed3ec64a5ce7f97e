//! One receiver: its messages on their way to its sink, and back.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use jcoupling_core::transport::{Credit, Handover, Incoming, ReceiverSpec, Sink, Tag};
use jcoupling_core::{Error, Message, Stage, Time};
use lapin::BasicProperties;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::attach::{self, Place};
use super::flow::Tap;
use super::gates::Gate;
use super::{Desk, Stub};
use crate::control::{Reference, Signal};

pub struct Link {
    pub id: u64,
    pub spec: Arc<ReceiverSpec>,
    pub sink: Arc<dyn Sink>,
    /// `None` while the link is down.
    pub place: Option<Arc<Place>>,
    /// Its subscription's name, which outlasts `place`.
    pub subscriber: Option<Arc<str>>,
    /// What the broker sent and the sink has not got, oldest first.
    pub buffer: VecDeque<Item>,
    /// What the sink holds, or an application has taken.
    pub out: FxHashMap<Tag, Item>,
    pub held: usize,
    /// Messages that wait out a delay here, and not in the broker.
    pub resting: Vec<(Instant, Item)>,
    pub credit: Credit,
    pub tap: Option<Tap>,
    /// A consumer that is to be cancelled as soon as that is safe.
    pub ebbing: Option<Tap>,
    /// Deliveries to a cancelled consumer may still arrive, or messages are on their way back.
    pub is_draining: bool,
    pub pace: super::flow::Pace,
    /// No message further back in the buffer than this has been asked about.
    pub engaged: usize,
    /// The number of its latest settlement on the intake.
    pub last_settled: u64,
    /// A settlement may have been lost, and nobody has been told.
    pub is_in_doubt: bool,
    pub is_closed: bool,
    pub is_dropped: bool,
    last_tag: u64,
}

/// A message from the broker.
pub struct Item {
    /// Absent once the broker has no more say: for a coupled message that is taken.
    pub stub: Option<Stub>,
    /// Its order of arrival.
    pub position: u64,
    pub arrived: Instant,
    /// For an offer, empty until it is granted.
    pub message: Message,
    pub properties: Box<BasicProperties>,
    pub time: Time,
    pub gate: Gate,
    /// The sender, while it is thought to follow the message.
    pub follower: Option<Reference>,
    /// How many times an application is known to have taken it, and whether the broker's copy says less.
    pub attempts: u32,
    pub has_unsaved_attempts: bool,
    pub is_redelivered: bool,
    /// It may have killed its last receiver.
    pub is_suspect: bool,
    pub is_taken: bool,
    /// Ends when the latest partial response has been dealt with.
    pub last_answer: Option<oneshot::Receiver<()>>,
}

impl Item {
    pub fn is_coupled(&self) -> bool {
        self.time == Time::Coupled
    }

    pub fn until(&self) -> Stage {
        self.follower.as_ref().map_or(Stage::Sent, |follower| follower.until)
    }
}

impl Link {
    pub fn new(id: u64, spec: Arc<ReceiverSpec>, sink: Arc<dyn Sink>) -> Self {
        Self {
            id,
            spec,
            sink,
            place: None,
            subscriber: None,
            buffer: VecDeque::new(),
            out: FxHashMap::default(),
            held: 0,
            resting: Vec::new(),
            credit: Credit::default(),
            tap: None,
            ebbing: None,
            is_draining: false,
            pace: super::flow::Pace::default(),
            engaged: 0,
            last_settled: 0,
            is_in_doubt: false,
            is_closed: false,
            is_dropped: false,
            last_tag: 0,
        }
    }

    pub fn is_on(&self, queue: &str) -> bool {
        self.place.as_ref().is_some_and(|place| *place.queue == *queue)
    }

    /// Does all that the sink's credit and the buffer allow.
    pub fn pump(&mut self, desk: &mut Desk) {
        loop {
            self.read_credit(desk);
            self.open_gates(desk);
            if !self.hand_over(desk) {
                return self.regulate(desk);
            }
        }
    }

    pub fn read_credit(&mut self, desk: &mut Desk) {
        let mut returned = Vec::new();
        let credit = self.sink.credit(&mut returned);
        self.credit = if self.is_closed { Credit::default() } else { credit };
        for tag in returned {
            if let Some(item) = self.take_out(tag) {
                self.put_back(desk, item);
            }
        }
    }

    /// Returns whether it delivered anything.
    fn hand_over(&mut self, desk: &mut Desk) -> bool {
        let before = self.last_tag;
        while let Some(item) = self.buffer.pop_front_if(|item| item.gate.admits(&self.credit)) {
            if self.credit.waiting > 0 {
                self.credit.waiting -= 1;
            } else {
                self.credit.room -= 1;
                self.credit.room_bytes = self.credit.room_bytes.saturating_sub(item.message.size());
            }
            self.last_tag += 1;
            let tag = Tag(self.last_tag);
            let mut incoming = Incoming::new(tag, item.message.clone(), item.time);
            (incoming.until, incoming.on_demand) = (item.until(), !matches!(item.gate, Gate::Open));
            (incoming.attempt, incoming.redelivered) = (item.attempts.saturating_add(1), item.is_redelivered);
            self.out.insert(tag, item);
            self.held += 1;
            if self.sink.deliver(incoming, &mut desk.wakeups) == Handover::Taken {
                self.taken(desk, tag);
            }
        }
        self.last_tag != before
    }

    pub fn take_out(&mut self, tag: Tag) -> Option<Item> {
        self.out.remove(&tag).inspect(|item| self.held -= usize::from(!item.is_taken))
    }

    /// Returns a message to its place in the buffer.
    pub fn put_back(&mut self, desk: &mut Desk, mut item: Item) {
        item.is_taken = false;
        self.disengage(desk, &mut item, Signal::Decline);
        if item.stub.is_some() {
            self.engaged += 1;
            self.buffer.insert(self.buffer.partition_point(|other| other.position < item.position), item);
        }
    }

    pub fn taken(&mut self, desk: &mut Desk, tag: Tag) {
        let Some(item) = self.out.get_mut(&tag).filter(|item| !item.is_taken) else { return };
        (item.is_taken, self.pace.was_taken) = (true, true);
        self.held -= 1;
        let Some(follower) = item.follower.clone() else { return };
        let offer = item.stub.take_if(|_| item.time == Time::Coupled);
        let is_last_report = follower.until <= Stage::Received;
        if is_last_report {
            item.follower = None;
        }
        desk.receipts.extend(self.reference(desk, &follower, 0).map(|receipt| (follower.inbox, receipt)));
        if is_last_report {
            desk.send_receipts()
        } else {
            desk.flush_soon()
        }
        offer.into_iter().for_each(|offer| self.discharge(desk, offer, true));
    }

    /// How this link names a send to its sender; `None` while the link is down.
    pub fn reference(&self, desk: &Desk, follower: &Reference, turn: u64) -> Option<Reference> {
        let (inbox, subscriber) = (desk.session.as_ref()?.inbox.clone(), self.subscriber.clone());
        Some(Reference { send: follower.send, until: follower.until, link: self.id, turn, inbox, subscriber })
    }

    pub fn tell(&self, desk: &Desk, item: &Item, signal: Signal, turn: u64) {
        if let Some(follower) = &item.follower
            && let Some(reference) = self.reference(desk, follower, turn)
        {
            desk.tell(&follower.inbox, signal, &reference);
        }
    }

    /// Takes back what the sink holds and no application has.
    pub fn recall(&mut self, desk: &mut Desk) {
        self.read_credit(desk);
        let held: Vec<_> = self.out.iter().filter(|(_, item)| !item.is_taken).map(|(tag, _)| *tag).collect();
        for tag in held {
            if self.sink.revoke(tag)
                && let Some(item) = self.take_out(tag)
            {
                self.put_back(desk, item);
            }
        }
    }

    /// The broker has taken back all that it had delivered. A coupled message may be nowhere but here.
    pub fn reset(&mut self, desk: &mut Desk) {
        if self.out.values().any(|item| item.is_coupled() && !item.is_taken) {
            self.recall(desk);
        }
        self.sink.reset();
        for mut item in std::mem::take(&mut self.buffer) {
            self.disengage(desk, &mut item, Signal::Decline);
        }
        self.out.retain(|_, item| item.is_coupled());
        self.out.values_mut().for_each(|item| item.stub = None);
        self.held = self.out.values().filter(|item| !item.is_taken).count();
        self.resting.clear();
        (self.tap, self.ebbing, self.is_draining, self.pace) = (None, None, false, super::flow::Pace::default());
    }

    pub fn close(&mut self, desk: &mut Desk) {
        let was_open = !std::mem::replace(&mut self.is_closed, true);
        self.pump(desk);
        desk.flush();
        if was_open && let Some(place) = self.place.clone() {
            let id = self.id;
            desk.errand(id, None, 0, |broker| attach::leave(broker, id, place));
        }
    }

    /// Ends the link from this side, and tells its application why.
    pub fn end(&mut self, desk: &mut Desk, why: Error) {
        if !self.is_closed {
            self.recall(desk);
            let why = Error::new(why.kind(), format!("{}: {}", self.spec.destination, why.cause()));
            self.sink.end(why, &mut desk.wakeups);
            self.close(desk);
        }
    }
}
