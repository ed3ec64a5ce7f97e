//! What must happen before a message may go to the sink: the receiver's half of the handshake, asking
//! whether a sender still follows, and taking note of a message that may kill this process.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::transport::{Credit, Settlement};
use jcoupling_core::{DeadReason, Message};

use super::Desk;
use super::crashes::{self, Note};
use super::desk::Peer;
use super::link::{Item, Link};
use crate::broker::Broker;
use crate::control::{Control, Signal};
use crate::session::Session;

/// After this long without an answer, the broker is asked whether the sender is still connected.
const PING_AFTER: Duration = Duration::from_millis(50);
const PING_PERIOD: Duration = Duration::from_millis(500);
/// After this long, a sender is taken to be frozen.
const LAPSE_AFTER: Duration = Duration::from_secs(3);
/// How many stored messages beyond the waiting receives are asked about.
const ASK_AHEAD: usize = 64;

pub enum Gate {
    Open,
    Offered,
    /// With the turn, and since when.
    Claimed(u64, Instant),
    Granted(u64),
    /// It has been stored for a while, so its sender may have given up.
    Unasked,
    Asked(u64, Instant),
    Suspect,
    Noting(u64),
    /// Dropping the note says that this process survived the message.
    Noted(#[expect(dead_code, reason = "held until dropped")] Option<Note>),
}

impl Gate {
    /// Whether the message may go to a sink with this credit.
    pub fn admits(&self, credit: &Credit) -> bool {
        match self {
            Self::Open => credit.waiting > 0 || credit.room > 0 && credit.room_bytes > 0,
            Self::Granted(_) | Self::Noted(_) => credit.waiting > 0,
            _ => false,
        }
    }

    /// The turn of the claim or question that is under way.
    pub fn turn(&self) -> Option<u64> {
        match self {
            Self::Claimed(turn, _) | Self::Granted(turn) | Self::Asked(turn, _) | Self::Noting(turn) => Some(*turn),
            _ => None,
        }
    }

    pub fn after_asking(is_suspect: bool) -> Self {
        if is_suspect { Self::Suspect } else { Self::Open }
    }
}

impl Link {
    /// Starts what the next messages need, and undoes it for those that no receive waits for any more.
    pub(super) fn open_gates(&mut self, desk: &mut Desk) {
        let waiting = self.credit.waiting;
        let wanted = waiting.saturating_add(self.credit.room.min(ASK_AHEAD));
        let (mut index, reach) = (0, wanted.max(std::mem::take(&mut self.engaged)));
        // Out of the link for now, so that its methods can work on the items.
        let mut buffer = std::mem::take(&mut self.buffer);
        while let Some(item) = buffer.get_mut(index).filter(|_| index < reach) {
            let peer = item.follower.as_ref().and_then(|follower| desk.peers.get(&follower.inbox)).map(|peer| peer.0);
            match (&item.gate, peer) {
                (Gate::Open, _) => {}
                (Gate::Offered | Gate::Claimed(..), Some(Peer::Silent | Peer::Gone)) => {
                    if peer == Some(Peer::Silent) {
                        self.tell(desk, item, Signal::Lapse, item.gate.turn().unwrap_or(0));
                    }
                    let offer = buffer.remove(index).and_then(|item| item.stub);
                    offer.into_iter().for_each(|offer| self.discharge(desk, offer, true));
                    continue;
                }
                (Gate::Unasked | Gate::Asked(..), _)
                    if peer.is_some_and(|it| it != Peer::Pinged) || !desk.can_talk() =>
                {
                    item.follower.take_if(|_| peer == Some(Peer::Gone));
                    item.gate = Gate::after_asking(item.is_suspect);
                    continue;
                }
                (Gate::Offered, _) if index < waiting => {
                    item.gate = Gate::Claimed(self.ask(desk, item, Signal::Claim), Instant::now());
                }
                (Gate::Unasked, _) if index < wanted => {
                    item.gate = Gate::Asked(self.ask(desk, item, Signal::Ask), Instant::now());
                }
                (Gate::Suspect, _) if index < waiting => item.gate = Gate::Noting(self.take_note(desk, item)),
                (Gate::Granted(_) | Gate::Noted(_), _) if index >= waiting => {
                    self.disengage(desk, item, Signal::Decline)
                }
                _ => {}
            }
            index += 1;
            if item.gate.turn().is_some() || matches!(item.gate, Gate::Noted(_)) {
                self.engaged = index;
            }
        }
        self.buffer = buffer;
    }

    fn ask(&self, desk: &mut Desk, item: &Item, signal: Signal) -> u64 {
        let turn = desk.next_serial();
        self.tell(desk, item, signal, turn);
        turn
    }

    /// Gives up the claim on a message, or the note of it.
    pub(super) fn disengage(&self, desk: &Desk, item: &mut Item, signal: Signal) {
        match item.gate {
            Gate::Claimed(turn, _) | Gate::Granted(turn) => {
                self.tell(desk, item, signal, turn);
                (item.gate, item.message) = (Gate::Offered, Message::new(""));
            }
            Gate::Noted(_) => item.gate = Gate::Suspect,
            _ => {}
        }
    }

    pub(super) fn hear(&mut self, desk: &mut Desk, Control { signal, reference, message }: Control) {
        let is_it = |item: &Item| item.gate.turn() == Some(reference.turn);
        if signal == Signal::Revoke
            && let Some((&tag, _)) = self.out.iter().find(|(_, item)| !item.is_taken && is_it(item))
            && self.sink.revoke(tag)
            && let Some(item) = self.take_out(tag)
        {
            self.drop_offer(desk, item);
        }
        // A claim that is no longer here was declined, so a grant that crossed the decline needs no answer.
        if let Some(index) = self.buffer.iter().take(self.engaged).position(is_it) {
            let item = &mut self.buffer[index];
            match (&item.gate, signal, message) {
                (Gate::Claimed(..), Signal::Grant, Some(message)) => {
                    (item.gate, item.message) = (Gate::Granted(reference.turn), message);
                }
                (Gate::Asked(..), ..) => {
                    item.follower.take_if(|_| signal != Signal::Heard);
                    item.gate = Gate::after_asking(item.is_suspect);
                }
                (Gate::Claimed(..), ..) => {
                    let offer = self.buffer.remove(index).and_then(|item| item.stub);
                    offer.into_iter().for_each(|offer| self.discharge(desk, offer, true));
                }
                (Gate::Granted(_), Signal::Revoke, _) => {
                    self.buffer.remove(index).into_iter().for_each(|item| self.drop_offer(desk, item));
                }
                _ => {}
            }
        }
        self.pump(desk);
    }

    fn drop_offer(&mut self, desk: &mut Desk, mut item: Item) {
        self.disengage(desk, &mut item, Signal::Decline);
        item.stub.into_iter().for_each(|offer| self.discharge(desk, offer, true));
    }

    /// Finds out what has become of the senders that have not answered.
    pub(super) fn chase_senders(&self, desk: &mut Desk, now: Instant) {
        for item in self.buffer.iter().take(self.engaged) {
            let (Gate::Claimed(_, since) | Gate::Asked(_, since), Some(follower)) = (&item.gate, &item.follower) else {
                continue;
            };
            let (waited, inbox) = (now.saturating_duration_since(*since), follower.inbox.clone());
            let known = desk.peers.get(&inbox).filter(|(peer, at)| *peer != Peer::Pinged || *at + PING_PERIOD > now);
            if waited >= LAPSE_AFTER && known.is_none_or(|(peer, _)| *peer == Peer::Pinged) {
                desk.peers.insert(inbox, (Peer::Silent, now));
            } else if waited >= PING_AFTER && known.is_none() && desk.can_talk() {
                desk.peers.insert(inbox.clone(), (Peer::Pinged, now));
                desk.spawn(async |broker: Arc<Broker>, session: Arc<Session>| {
                    if session.has_left(&inbox).await {
                        broker.receiving(|this| this.desk.peers.insert(inbox, (Peer::Gone, Instant::now())));
                    }
                });
            }
        }
    }

    fn take_note(&self, desk: &mut Desk, item: &Item) -> u64 {
        // What this process has finished must not be blamed with the message.
        desk.flush();
        let (link, turn, arrived) = (self.id, desk.next_serial(), item.arrived);
        let queue = self.place.as_ref().map_or("", |place| &place.queue);
        let key = crashes::key(queue, &item.properties, &item.message);
        desk.spawn(async move |broker: Arc<Broker>, session: Arc<Session>| {
            let (crashes, note) = crashes::note(&session, &key, arrived).await;
            broker.receiving(|this| this.with(link, |link, desk| link.noted(desk, turn, crashes, note)));
        });
        turn
    }

    fn noted(&mut self, desk: &mut Desk, turn: u64, crashes: u32, note: Option<Note>) {
        let Some(index) = self.buffer.iter().position(|item| item.gate.turn() == Some(turn)) else { return };
        let item = &mut self.buffer[index];
        item.gate = Gate::Noted(note);
        // It is noted anew for each hand-over, and the earlier crashes count once.
        if std::mem::take(&mut item.is_suspect) {
            item.attempts = item.attempts.saturating_add(crashes);
        }
        if crashes > 0
            && item.attempts >= self.spec.max_attempts
            && let Some(item) = self.buffer.remove(index)
        {
            let detail = "its receivers died while they had it".into();
            self.conclude(desk, item, Settlement::Reject { reason: DeadReason::Exhausted, detail });
        }
        self.pump(desk);
    }
}
