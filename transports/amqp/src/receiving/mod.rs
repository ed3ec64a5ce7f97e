//! The receiving side: each receiver's buffer of what the broker sent, and what becomes of those messages.

mod attach;
mod case;
mod crashes;
mod desk;
mod flow;
mod gates;
mod handle;
mod intake;
mod link;
mod quorum;
mod settle;
mod source;
mod transaction;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jcoupling_core::Error;
use jcoupling_core::transport::{Alarm, Wakeups};
use lapin::Channel;
use rustc_hash::FxHashMap;

pub use self::attach::{evict, open};
pub use self::crashes::Crashes;
use self::desk::Desk;
pub use self::handle::{catch_up, wait_for_acks_to_leave, wind_down};
use self::intake::{Intake, Stub};
use self::link::Link;
pub use self::transaction::commit;
use crate::broker::Broker;
use crate::control::{Control, Signal};
use crate::errors::{closed, deleted};
use crate::session::Session;

/// The wait before opening a channel in place of one that the broker closed.
const BREATHER: Duration = Duration::from_millis(100);

pub struct Receiving {
    links: FxHashMap<u64, Link>,
    desk: Desk,
}

impl Receiving {
    pub fn new(broker: Weak<Broker>, runtime: tokio::runtime::Handle, alarm: Alarm) -> Self {
        Self { links: FxHashMap::default(), desk: Desk::new(broker, runtime, alarm) }
    }

    pub fn take_wakeups(&mut self) -> Wakeups {
        std::mem::take(&mut self.desk.wakeups)
    }

    pub fn resume(&mut self, session: Arc<Session>, channel: Channel) {
        if self.desk.is_shut {
            return;
        }
        self.desk.session = Some(session);
        self.open_intake(channel);
        for link in self.links.values().filter(|link| !link.is_closed) {
            self.desk.spawn(|broker, session| attach::again(broker, session, link.id));
        }
    }

    pub fn suspend(&mut self) {
        self.desk.session = None;
        self.desk.questions.clear();
        self.links.values_mut().for_each(|link| link.place = None);
        self.drop_intake();
    }

    pub fn shut(&mut self) {
        self.desk.is_shut = true;
        self.suspend();
        for link in self.links.values_mut() {
            link.end(&mut self.desk, closed());
            link.out.clear();
        }
        self.desk.dismiss();
    }

    /// How many stored messages of this queue are here and with no application.
    pub fn buffered(&self, queue: &str) -> u64 {
        let links = self.links.values().filter(|link| link.is_on(queue));
        links.flat_map(|link| &link.buffer).filter(|item| !item.is_coupled()).count() as u64
    }

    /// Ends the receivers of a queue that is being deleted, and returns their number.
    fn end_on(&mut self, queue: &str) -> u64 {
        let doomed = self.links.values_mut().filter(|link| link.is_on(queue) && !link.is_closed);
        doomed.map(|link| link.end(&mut self.desk, deleted())).map(|()| 1).sum()
    }

    pub fn hear(&mut self, control: Control) {
        self.desk.peers.remove(&control.reference.inbox);
        match self.desk.questions.remove(&control.reference.turn) {
            Some(asker) => drop(asker.send(control.signal == Signal::Heard)),
            None => drop(self.with(control.reference.link, |link, desk| link.hear(desk, control))),
        }
    }

    pub fn tick(&mut self) {
        let now = Instant::now();
        if self.desk.tick(now) {
            self.links.values_mut().for_each(|link| link.sweep(&mut self.desk, now));
        }
    }

    /// Changes a link, if it is still there, and forgets it once nothing more can happen on it.
    fn with<T>(&mut self, id: u64, change: impl FnOnce(&mut Link, &mut Desk) -> T) -> Option<T> {
        let link = self.links.get_mut(&id)?;
        let result = change(link, &mut self.desk);
        if link.is_dropped && !link.is_draining {
            self.links.remove(&id);
        }
        Some(result)
    }

    fn end(&mut self, id: u64, why: Error) {
        self.with(id, |link, desk| link.end(desk, why));
    }

    fn open_intake(&mut self, channel: Channel) {
        self.desk.intake = Some(Intake::new(channel, self.desk.next_serial()));
        self.links.values_mut().for_each(|link| link.pump(&mut self.desk));
    }

    /// The broker has taken back all that it had delivered.
    fn drop_intake(&mut self) {
        let Some(intake) = self.desk.intake.take() else { return };
        for link in self.links.values_mut() {
            link.is_in_doubt |= link.last_settled > intake.confirmed;
            link.last_settled = 0;
            link.reset(&mut self.desk);
        }
        self.links.retain(|_, link| !link.is_dropped);
        self.desk.notify();
    }

    /// Replaces the channel if the broker has closed it, as it does when a delivery is held for too long.
    fn check_intake(&mut self) {
        if self.desk.intake.as_ref().is_none_or(Intake::is_open) {
            return;
        }
        self.drop_intake();
        self.desk.spawn(async |broker: Arc<Broker>, session: Arc<Session>| {
            tokio::time::sleep(BREATHER).await;
            match session.channel(&session.inward).await {
                Ok(channel) => broker.receiving(|this| {
                    if this.desk.is_in(&session) {
                        this.open_intake(channel);
                    }
                }),
                Err(why) => session.fail(why),
            }
        });
    }

    /// An errand is over; if it failed, its message goes back to the broker.
    fn errand_done(&mut self, errand: u64, link: u64, stub: Option<Stub>, succeeded: bool) {
        self.desk.forget_errand(errand);
        let Some(stub) = stub else { return };
        match self.links.get_mut(&link) {
            Some(link) => {
                link.is_in_doubt |= !succeeded || self.desk.intake.as_ref().is_none_or(|it| it.serial != stub.intake);
                link.discharge(&mut self.desk, stub, succeeded);
                link.pump(&mut self.desk);
            }
            None => drop(self.desk.discharge(stub, succeeded)),
        }
    }
}
