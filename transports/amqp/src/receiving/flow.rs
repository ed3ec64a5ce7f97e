//! How much a receiver fetches from the broker, and when it gives that back.
//!
//! A consumer's prefetch cannot change and cannot be zero. So a receiver consumes only while its
//! application wants messages, and replaces its consumer as it comes to want more or fewer.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use jcoupling_core::{ErrorKind, Result};
use lapin::options::{BasicCancelOptions, BasicConsumeOptions, BasicQosOptions};

use super::attach::Place;
use super::gates::Gate;
use super::link::{Item, Link};
use super::source::Source;
use super::{Desk, Stub, quorum};
use crate::broker::Broker;
use crate::control::Signal;
use crate::errors::deleted;
use crate::line::{begin, fire};
use crate::mapping;
use crate::session::Session;
use crate::settings::QueueType;

const PREFETCH_BYTES: usize = 32 << 20;
/// The most errands beside which a receiver fetches beyond its prefetch.
const BUSY_ERRANDS: usize = 4096;
/// How long an offer, and a stored message, is kept from other receivers that may be waiting.
const OFFER_PATIENCE: Duration = Duration::from_millis(25);
const STORED_PATIENCE: Duration = Duration::from_millis(250);
/// The same when there are none; and when there can be none, as giving back marks messages as redelivered.
const ALONE_PATIENCE: Duration = Duration::from_secs(3);
const OWNER_PATIENCE: Duration = Duration::from_secs(30);
/// How long a consumer outlasts its application's wish for messages.
const IDLE: Duration = Duration::from_millis(100);
/// How long a look at the queue is believed: that it exists, and that nobody else receives from it.
const EXISTS_FOR: Duration = Duration::from_secs(1);
const ALONE_FOR: Duration = Duration::from_millis(200);

/// A consumer.
pub struct Tap {
    pub serial: u64,
    /// The broker has answered. A cancel that overtakes that answer ends the whole connection.
    pub is_live: bool,
    prefetch: usize,
    unsettled: usize,
    unflushed: usize,
}

impl Tap {
    /// Whether it is at its limit, so that nothing is on its way to it.
    pub fn is_full(&self) -> bool {
        self.unsettled >= self.prefetch
    }
}

#[derive(Default)]
pub struct Pace {
    /// An application took a message since the last sweep.
    pub was_taken: bool,
    last_taken: Option<Instant>,
    idle_since: Option<Instant>,
    /// When the queue was last seen, and whether it had other receivers.
    pub looked: Option<(Instant, bool)>,
    is_looking: bool,
    /// What the link is draining for: a cancelled consumer, or messages on their way back.
    draining: u64,
    /// The buffer goes back to the broker once the consumer has drained.
    is_yielding: bool,
    /// It gave messages back, so it fetches more only for a receive that is waiting.
    is_shy: bool,
    /// About the size of the largest recent message.
    largest: usize,
}

impl Link {
    /// Acknowledges a delivery, or returns it to its queue.
    pub(super) fn discharge(&mut self, desk: &mut Desk, stub: Stub, consume: bool) {
        let Some(number) = desk.discharge(stub, consume) else { return };
        if consume {
            self.last_settled = number;
        }
        if self.count_settled(stub) {
            desk.intake.as_mut().map(super::Intake::flush);
            desk.sweep_soon();
        }
    }

    /// Returns whether the consumer will run short unless the broker hears of it now.
    pub(super) fn count_settled(&mut self, stub: Stub) -> bool {
        let Some(tap) = self.tap_mut(stub.tap) else { return false };
        tap.unsettled -= 1;
        tap.unflushed = (tap.unflushed + 1) % tap.prefetch.div_ceil(4);
        tap.unflushed == 0
    }

    fn wants_messages(&self) -> bool {
        self.credit.waiting > 0 || self.credit.room > 0 && self.credit.room_bytes > 0 && !self.pace.is_shy
    }

    fn best_prefetch(&self) -> usize {
        let waiting = self.credit.waiting.min(1024);
        let wanted = waiting.saturating_add(self.credit.room).saturating_add(self.held);
        wanted.min(self.spec.prefetch.max(waiting)).min(PREFETCH_BYTES / self.pace.largest.max(1)).clamp(1, 65535)
    }

    pub(super) fn regulate(&mut self, desk: &mut Desk) {
        if self.is_closed {
            self.stop_tap(desk);
        }
        let must_give_back = self.is_closed || self.pace.is_yielding && self.credit.waiting == 0;
        if !self.is_draining {
            self.pace.is_yielding = false;
            if must_give_back {
                self.give_back(desk);
            }
        }
        self.pace.is_shy &= self.credit.waiting == 0;
        let (is_wanted, prefetch) = (self.wants_messages(), self.best_prefetch());
        if is_wanted {
            self.pace.idle_since = None;
        }
        if !self.buffer.is_empty() || !self.resting.is_empty() || self.tap.is_some() && !is_wanted {
            desk.sweep_soon();
        }
        if !is_wanted || !self.buffer.is_empty() || self.is_draining {
            return;
        }
        match &self.tap {
            None if self.pace.looked.is_some_and(|(at, _)| at.elapsed() < EXISTS_FOR) => self.start_tap(desk, prefetch),
            None => self.look(desk),
            Some(tap) if tap.is_full() => {
                let is_starved = self.credit.waiting > 0 && desk.errand_count() < BUSY_ERRANDS;
                if is_starved || prefetch >= 2 * tap.prefetch {
                    self.stop_tap(desk);
                    self.is_draining = false;
                    self.start_tap(desk, prefetch);
                }
            }
            Some(tap) if prefetch >= 4 * tap.prefetch && self.quorum_place().is_none() => self.stop_tap(desk),
            Some(_) => {}
        }
    }

    fn start_tap(&mut self, desk: &mut Desk, prefetch: usize) {
        let serial = desk.next_serial();
        let (Some(intake), Some(place), Some(broker)) = (&mut desk.intake, self.place.clone(), desk.broker.upgrade())
        else {
            return;
        };
        self.tap = Some(Tap { serial, is_live: false, prefetch, unsettled: 0, unflushed: 0 });
        let source = Source { link: self.id, intake: intake.serial, tap: serial, place, began: SystemTime::now() };
        // What was given back must be in its place first.
        intake.flush();
        intake.run(move |channel| {
            fire(channel.basic_qos(prefetch as u16, BasicQosOptions::default()));
            let (diversion, queue) = (source.place.session.inward.divert(tag_of(serial)), (*source.place.queue).into());
            let consumer = begin(diversion.consume(channel.clone(), queue, BasicConsumeOptions::default()));
            broker.runtime.clone().spawn(source.read(broker, consumer));
        });
    }

    fn stop_tap(&mut self, desk: &mut Desk) {
        let Some(tap) = self.tap.take() else { return };
        (self.is_draining, self.pace.draining) = (true, tap.serial);
        let (serial, is_live, is_full) = (tap.serial, tap.is_live, tap.is_full());
        self.ebbing = Some(tap);
        match self.quorum_place().filter(|_| !is_full) {
            Some(place) => desk.spawn(|broker, _| quorum::cancel_at_rest(broker, self.id, serial, place)),
            None if is_live => self.cancel_ebbing(desk, serial),
            None => {}
        }
    }

    pub(super) fn cancel_ebbing(&mut self, desk: &mut Desk, serial: u64) {
        if self.ebbing.take_if(|tap| tap.serial == serial).is_some() {
            cancel(desk, serial);
        }
    }

    /// The broker has confirmed a consumer.
    pub(super) fn tap_started(&mut self, desk: &mut Desk, serial: u64) {
        self.tap_mut(serial).into_iter().for_each(|tap| tap.is_live = true);
        if self.quorum_place().is_none() {
            self.cancel_ebbing(desk, serial);
        }
    }

    fn tap_mut(&mut self, serial: u64) -> Option<&mut Tap> {
        self.tap.iter_mut().chain(&mut self.ebbing).find(|tap| tap.serial == serial)
    }

    fn quorum_place(&self) -> Option<Arc<Place>> {
        self.place.clone().filter(|place| place.session.settings.queue_type == QueueType::Quorum)
    }

    pub(super) fn drained(&mut self, desk: &mut Desk, serial: u64) {
        if self.is_draining && self.pace.draining == serial {
            (self.is_draining, self.ebbing) = (false, None);
            self.pump(desk);
            desk.notify();
        }
    }

    fn give_back(&mut self, desk: &mut Desk) {
        let (mut items, mut stubs) = (std::mem::take(&mut self.buffer), Vec::new());
        if self.is_closed {
            items.extend(self.resting.drain(..).map(|(_, item)| item));
        }
        for mut item in items {
            self.disengage(desk, &mut item, Signal::Decline);
            if item.has_unsaved_attempts && self.can_store_again() {
                self.store_again(desk, item, Duration::ZERO);
            } else {
                stubs.extend(item.stub);
            }
        }
        match self.quorum_place().filter(|_| !stubs.is_empty()) {
            Some(place) => {
                let (id, serial) = (self.id, desk.next_serial());
                (self.is_draining, self.pace.draining) = (true, serial);
                desk.spawn(|broker, _| quorum::return_in_order(broker, id, serial, place, stubs));
            }
            None => stubs.into_iter().for_each(|stub| self.discharge(desk, stub, false)),
        }
    }

    pub(super) fn sweep(&mut self, desk: &mut Desk, now: Instant) {
        let is_idle = self.tap.is_some() && !self.wants_messages();
        if self.buffer.is_empty() && self.resting.is_empty() && !is_idle {
            return;
        }
        if std::mem::take(&mut self.pace.was_taken) {
            self.pace.last_taken = Some(now);
        }
        let rested: Vec<_> = self.resting.extract_if(.., |(due, _)| *due <= now).collect();
        rested.into_iter().for_each(|(_, item)| self.put_back(desk, item));
        self.chase_senders(desk, now);
        if self.is_hoarding(desk, now) {
            self.stop_tap(desk);
            (self.pace.is_yielding, self.pace.is_shy) = (true, true);
        } else if is_idle && *self.pace.idle_since.get_or_insert(now) + IDLE <= now {
            self.stop_tap(desk);
        }
        self.pump(desk);
    }

    fn is_hoarding(&mut self, desk: &mut Desk, now: Instant) -> bool {
        let (Some(front), Some(place)) = (self.buffer.front(), &self.place) else { return false };
        let age = now.saturating_duration_since(front.arrived);
        if self.credit.waiting > 0 || age < if front.is_coupled() { OFFER_PATIENCE } else { STORED_PATIENCE } {
            return false;
        }
        let unmoved = self.pace.last_taken.map_or(age, |taken| age.min(now.saturating_duration_since(taken)));
        if !place.is_shared {
            return unmoved >= OWNER_PATIENCE;
        }
        match self.pace.looked.filter(|(at, _)| *at + ALONE_FOR > now) {
            Some((_, has_rivals)) => has_rivals || unmoved >= ALONE_PATIENCE,
            None => {
                self.look(desk);
                false
            }
        }
    }

    /// Checks that the queue exists, since consuming from one that does not would close the shared channel.
    pub(super) fn look(&mut self, desk: &mut Desk) {
        let Some(place) = self.place.clone().filter(|_| !self.pace.is_looking && !self.is_closed) else { return };
        self.pace.is_looking = true;
        let (id, own_consumers) = (self.id, u64::from(self.tap.is_some()));
        desk.spawn(async move |broker: Arc<Broker>, session: Arc<Session>| {
            let rivals = has_rivals(&session, &place, own_consumers).await;
            if rivals.is_err() {
                tokio::time::sleep(ALONE_FOR).await;
            }
            broker.receiving(|this| {
                this.with(id, |link, desk| {
                    link.pace.is_looking = false;
                    match rivals {
                        Ok(rivals) => link.pace.looked = Some((Instant::now(), rivals)),
                        Err(error) if error.kind() != ErrorKind::Disconnected => link.end(desk, error),
                        Err(_) => {}
                    }
                    link.pump(desk);
                })
            });
        });
    }

    pub(super) fn arrive(&mut self, desk: &mut Desk, mut item: Item, stub: Stub) {
        if let Some(tap) = self.tap_mut(stub.tap) {
            tap.unsettled += 1;
        }
        let is_dead_letter = self.spec.destination.is_dead_letters();
        let is_unwanted = match &self.spec.selector {
            _ if item.is_coupled() => is_dead_letter || item.follower.is_none(),
            Some(selector) => !selector.matches(&item.message),
            None => false,
        };
        if is_unwanted {
            return self.discharge(desk, stub, true);
        }
        if is_dead_letter {
            (item.message, item.follower) = (mapping::overflowed(&item.properties, item.message), None);
        }
        item.is_suspect &= !is_dead_letter && !self.sink.is_remote();
        item.gate = match item.follower {
            _ if item.is_coupled() => Gate::Offered,
            Some(_) if matches!(item.gate, Gate::Unasked) => Gate::Unasked,
            _ => Gate::after_asking(item.is_suspect),
        };
        self.pace.largest = item.message.size().max(self.pace.largest - self.pace.largest / 16);
        self.buffer.push_back(item);
    }

    /// Has the consumer replaced if it fetches far more than the application uses, or than fits in memory.
    pub(super) fn restrain(&mut self, desk: &mut Desk) {
        if !self.buffer.is_empty() && self.tap.as_ref().is_some_and(|tap| tap.prefetch > 16 * self.best_prefetch()) {
            self.stop_tap(desk);
        }
    }
}

fn cancel(desk: &mut Desk, tap: u64) {
    if let Some(intake) = &mut desk.intake {
        intake.run(move |channel| fire(channel.basic_cancel(tag_of(tap), BasicCancelOptions::default())));
    }
}

fn tag_of(serial: u64) -> lapin::types::ShortString {
    format!("jc.{serial}").into()
}

async fn has_rivals(session: &Session, place: &Place, own_consumers: u64) -> Result<bool> {
    let consumers = session.count_if_any(&place.queue).await?.ok_or_else(deleted)?.consumers;
    let is_crowded = async || session.count(&place.roster).await.map_or(true, |roster| roster.consumers > 1);
    Ok(place.is_shared && (session.counts_consumers() && consumers > own_consumers || is_crowded().await))
}
