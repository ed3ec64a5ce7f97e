//! The channel that messages are published on, and what the broker says of each.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::transport::{Failure, Outgoing, Report};
use jcoupling_core::{Error, ErrorKind, MessageId};
use lapin::Channel;
use tokio::sync::mpsc;

use super::{CopyState, Phase, Sending, Target};
use crate::broker::Broker;
use crate::line::{Publication, Publisher, Verdict};
use crate::session::Session;

/// What may be unconfirmed. If the link breaks, this much has an unknown outcome.
const WINDOW: usize = 4096;
const WINDOW_BYTES: usize = 16 << 20;
/// After a refusal, this many messages go one at a time.
const CAREFUL_STEPS: u32 = 256;
/// A channel that has been refused is replaced, but no more often than this.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

pub struct Outlet {
    serial: u64,
    publisher: Publisher,
    session: Arc<Session>,
    /// By the number that the broker gives each message on this channel.
    flights: BTreeMap<u64, Flight>,
    last_flight: u64,
    bytes: usize,
    opened: Instant,
    /// A channel that first uses a quorum queue during an election can be refused by it ever after.
    is_retiring: bool,
    /// The lanes that wait for room in the window.
    pub(super) stalled: VecDeque<Target>,
}

struct Flight {
    key: u64,
    id: MessageId,
    target: Target,
    size: usize,
    is_returned: bool,
}

impl Outlet {
    pub fn is_full(&self) -> bool {
        self.flights.len() >= WINDOW || self.bytes >= WINDOW_BYTES
    }

    /// What is held back meanwhile is certainly not stored.
    pub fn is_blocked(&self) -> bool {
        self.is_retiring || !self.publisher.is_open() || self.session.outward.is_blocked()
    }

    /// A returned message has no number, so go by what it is.
    fn mark_returned(&mut self, queue: &str, id: Option<MessageId>) {
        let is_it = |flight: &&mut Flight| {
            Some(&flight.id) == id.as_ref() && !flight.is_returned && *flight.target.queue() == *queue
        };
        if let Some(flight) = self.flights.values_mut().find(is_it) {
            flight.is_returned = true;
        }
    }

    /// Removes the oldest flight that a verdict on this number covers.
    fn land(&mut self, number: u64, is_multiple: bool) -> Option<Flight> {
        let flight = match is_multiple {
            true => self.flights.first_entry().filter(|oldest| *oldest.key() <= number)?.remove(),
            false => self.flights.remove(&number)?,
        };
        self.bytes -= flight.size;
        Some(flight)
    }
}

impl Sending {
    pub(super) fn open_outlet(&mut self, channel: Channel) {
        let (Some(broker), Some(session)) = (self.broker.upgrade(), self.session.clone()) else { return };
        let (serial, (publisher, verdicts)) = (super::next_serial(), session.outward.publisher(channel));
        self.runtime.spawn(collect(broker, serial, verdicts));
        self.outlet = Some(Outlet {
            serial,
            publisher,
            session,
            flights: BTreeMap::new(),
            last_flight: 0,
            bytes: 0,
            opened: Instant::now(),
            is_retiring: false,
            stalled: VecDeque::new(),
        });
        self.release_all();
    }

    pub(super) fn publish(&mut self, key: u64, id: MessageId, publication: Publication) {
        let (Some(outlet), Some(entry)) = (&mut self.outlet, self.entries.get(&key)) else { return };
        let (target, size) = (entry.parcel.target.clone(), publication.body.len());
        // If the channel has just closed, the verdict that says so covers this flight too.
        if let Err(unwritten) = outlet.publisher.publish(publication) {
            return self.refuse(key, unwritten);
        }
        if let Some(lane) = self.lanes.get_mut(&target) {
            lane.in_flight += 1;
        }
        outlet.last_flight += 1;
        outlet.bytes += size;
        outlet.flights.insert(outlet.last_flight, Flight { key, id, target, size, is_returned: false });
    }

    fn judge(&mut self, verdicts: impl Iterator<Item = Verdict>) {
        let mut targets = Vec::new();
        for verdict in verdicts {
            let Some(outlet) = &mut self.outlet else { return };
            match verdict {
                Verdict::Returned { routing_key, id } => {
                    outlet.mark_returned(routing_key.as_str(), id.map(|id| id.as_str().into()));
                }
                Verdict::Closed(error) => {
                    let why = outlet.session.error(&error);
                    return self.outlet_broke(why);
                }
                Verdict::Cut(error) => {
                    let why = Error::new(ErrorKind::Disconnected, outlet.session.error(&error).cause().to_owned());
                    return self.outlet_broke(why);
                }
                Verdict::Settled { number, is_multiple, is_accepted } => {
                    while let Some(flight) = self.outlet.as_mut().and_then(|outlet| outlet.land(number, is_multiple)) {
                        self.landed(&flight, is_accepted);
                        if targets.last() != Some(&flight.target) {
                            targets.push(flight.target);
                        }
                    }
                }
            }
        }
        if self.outlet.take_if(|outlet| outlet.is_retiring && outlet.flights.is_empty()).is_some() {
            return self.replace_outlet();
        }
        while let Some(target) = self.outlet.as_mut().filter(|it| !it.is_full()).and_then(|it| it.stalled.pop_front()) {
            self.lanes.get_mut(&target).into_iter().for_each(|lane| lane.is_stalled = false);
            self.release(&target);
        }
        targets.iter().for_each(|target| self.release(target));
    }

    fn landed(&mut self, flight: &Flight, is_accepted: bool) {
        if let Some(lane) = self.lanes.get_mut(&flight.target) {
            lane.in_flight -= 1;
        }
        match is_accepted {
            true if flight.is_returned => self.returned(flight),
            true => self.confirmed(flight),
            false => self.refused(flight),
        }
    }

    fn confirmed(&mut self, flight: &Flight) {
        if let Some(lane) = self.lanes.get_mut(&flight.target) {
            (lane.trouble, lane.careful_steps) = (None, lane.careful_steps.saturating_sub(1));
        }
        let Some(entry) = self.entries.get_mut(&flight.key).filter(|entry| !entry.is_coupled()) else { return };
        entry.phase = Phase::Out;
        let is_followed = entry.awaits_receiver() && !entry.is_cancelled && !entry.copies.is_empty();
        self.report(flight.key, Report::Stored);
        if is_followed { self.watch(flight.key) } else { self.remove(flight.key) }
    }

    /// The queue was deleted since it was last seen.
    fn returned(&mut self, flight: &Flight) {
        let (Some(entry), Some(session)) = (self.entries.get(&flight.key), &self.session) else { return };
        if matches!(flight.target, Target::Existing(_)) {
            let Outgoing { destination, subscription, .. } = entry.outgoing();
            let missing = match subscription {
                Some(name) => session.missing(&format_args!("the subscription {name:?} of {destination}")),
                None => session.missing(destination),
            };
            return self.refuse(flight.key, missing);
        }
        self.lanes.get_mut(&flight.target).into_iter().for_each(|lane| lane.forget_queue());
        self.send_again(flight, Error::new(ErrorKind::Cancelled, "its queue had been deleted"));
    }

    /// A queue is at its limit, or failed.
    fn refused(&mut self, flight: &Flight) {
        let (Some(entry), Some(lane)) = (self.entries.get_mut(&flight.key), self.lanes.get_mut(&flight.target)) else {
            return;
        };
        if let Some(outlet) = &mut self.outlet {
            outlet.is_retiring |= !lane.is_limited() && outlet.opened.elapsed() >= SHORTEST_LIFE;
        }
        if flight.target.topic().is_some() {
            if !entry.is_coupled() {
                let cause = "a queue that is bound to the topic refused the message; the others may have it";
                self.fail(flight.key, Failure::Lost(Error::new(ErrorKind::Full, cause)));
            }
            return;
        }
        lane.careful_steps = CAREFUL_STEPS;
        entry.is_doubtful |= !lane.is_limited() && !entry.is_coupled();
        let cause = if lane.is_limited() { "the queue is full" } else { "the queue is full, or has failed" };
        self.rest(&flight.target, Error::new(ErrorKind::Full, cause));
        self.send_again(flight, Error::new(ErrorKind::Cancelled, cause));
    }

    fn send_again(&mut self, flight: &Flight, if_cancelled: Error) {
        let Some(entry) = self.entries.get(&flight.key) else { return };
        if entry.copies.iter().any(|copy| !matches!(copy.state, CopyState::Open)) {
            // A receiver has it, so it was stored or offered after all.
            return self.confirmed(flight);
        }
        if entry.is_cancelled {
            return self.refuse(flight.key, if_cancelled);
        }
        self.enqueue(flight.key);
        self.lanes.get_mut(&flight.target).into_iter().for_each(|lane| lane.is_recovering = true);
    }

    /// The broker closed the channel, over one of the messages that it had not confirmed.
    fn outlet_broke(&mut self, why: Error) {
        let Some(outlet) = self.outlet.take() else { return };
        if why.kind() == ErrorKind::Disconnected {
            outlet.session.fail(why.clone());
        }
        let is_culprit = outlet.flights.len() == 1 && why.kind() != ErrorKind::Disconnected;

        for Flight { key, .. } in outlet.flights.into_values() {
            match self.entries.get(&key).map(|entry| (entry.is_coupled(), entry.is_routed)) {
                Some((true, _)) if why.kind() == ErrorKind::Disconnected => {}
                Some((true, true)) => self.fail_copies(key, |copy| {
                    matches!(copy.state, CopyState::Open).then(|| Failure::NotDelivered(why.clone()))
                }),
                Some((is_coupled, _)) if is_coupled || is_culprit => self.refuse(key, why.clone()),
                _ => self.fail(key, Failure::Lost(why.clone())),
            }
        }
        self.replace_outlet();
    }

    fn replace_outlet(&mut self) {
        for lane in self.lanes.values_mut() {
            (lane.in_flight, lane.is_stalled) = (0, false);
        }
        let reopen = async |session: Arc<Session>| session.confirming_channel().await.map_err(|why| session.fail(why));
        self.job(reopen, |this, channel| channel.into_iter().for_each(|channel| this.open_outlet(channel)));
    }
}

/// Hands the broker's verdicts to the sending side in batches, for as long as it has this outlet.
async fn collect(broker: Arc<Broker>, outlet: u64, mut verdicts: mpsc::UnboundedReceiver<Verdict>) {
    let mut batch = Vec::new();
    while verdicts.recv_many(&mut batch, WINDOW).await > 0 {
        let batch = batch.drain(..);
        broker.sending(|sending| {
            if sending.outlet.as_ref().is_some_and(|current| current.serial == outlet) {
                sending.judge(batch);
            }
        });
    }
}
