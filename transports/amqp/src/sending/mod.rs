//! The sending side: every unfinished send, from its place in line to its last report.

mod confirms;
mod hearing;
mod lanes;
mod parcel;
mod watch;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use jcoupling_core::transport::{
    Alarm, Failure, Follower, Interest, Outgoing, Report, SendId, SendLink, Step, Wakeups,
};
use jcoupling_core::{Error, ErrorKind, Result, Space, Stage, Time};
use lapin::Channel;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use self::confirms::Outlet;
use self::lanes::Lane;
pub use self::parcel::{Parcel, Target, prepare};
use crate::broker::Broker;
use crate::control::{Reference, Signal};
use crate::errors::closed;
use crate::session::Session;
use crate::topology::Registration;

pub struct Sending {
    broker: Weak<Broker>,
    runtime: tokio::runtime::Handle,
    alarm: Alarm,
    wakeups: Wakeups,
    session: Option<Arc<Session>>,
    outlet: Option<Outlet>,
    /// Keys count upwards, so they give the order of the calls.
    entries: FxHashMap<u64, Entry>,
    last_key: u64,
    keys: FxHashMap<(u64, SendId), u64>,
    lanes: HashMap<Target, Lane>,
    /// The lanes that wait for a time, and not for the broker.
    timed_lanes: Vec<Target>,
    /// The sends that wait for a receiver.
    watched: BTreeSet<u64>,
    /// When to check on those next; `None` while there is no need, or a check is under way.
    watch_due: Option<Instant>,
    is_probing: bool,
    /// Requests by the correlation id that another client's response will have.
    correlations: HashMap<String, u64>,
    is_shut: bool,
}

struct Entry {
    follower: Arc<dyn Follower>,
    /// Its link, and its id there.
    name: (u64, SendId),
    parcel: Parcel,
    phase: Phase,
    /// Empty until it is first published, unless somebody follows it further.
    copies: Vec<Copy>,
    /// For a topic, whether the follower has been told who gets a copy.
    is_routed: bool,
    is_cancelled: bool,
    /// The broker refused it without saying why, and so may have stored it.
    is_doubtful: bool,
    published: Option<Instant>,
    /// It was to be offered again while there was no channel for that.
    owes_offer: bool,
    correlation: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Queued,
    /// Stored, if the broker confirms it.
    Publishing,
    /// Stored, or on offer.
    Out,
}

struct Copy {
    subscription: Option<Registration>,
    state: CopyState,
    /// Claims that came while another had the grant, or before the send was routed.
    claims: Vec<Reference>,
}

enum CopyState {
    Open,
    Granted(Reference),
    /// By the connection with this inbox.
    Taken(Arc<str>),
    Done,
}

impl Copy {
    fn new(subscription: Option<Registration>) -> Self {
        Self { subscription, state: CopyState::Open, claims: Vec::new() }
    }

    fn name(&self) -> Option<&Arc<str>> {
        self.subscription.as_ref().map(|subscription| &subscription.name)
    }
}

impl Entry {
    fn outgoing(&self) -> &Outgoing {
        &self.parcel.outgoing
    }

    fn is_coupled(&self) -> bool {
        self.outgoing().time == Time::Coupled
    }

    fn awaits_receiver(&self) -> bool {
        self.is_coupled() || self.outgoing().until > Stage::Sent
    }
}

impl Sending {
    pub fn new(broker: Weak<Broker>, runtime: tokio::runtime::Handle, alarm: Alarm) -> Self {
        Self {
            broker,
            runtime,
            alarm,
            wakeups: Wakeups::new(),
            session: None,
            outlet: None,
            entries: FxHashMap::default(),
            last_key: 0,
            keys: FxHashMap::default(),
            lanes: HashMap::new(),
            timed_lanes: Vec::new(),
            watched: BTreeSet::new(),
            watch_due: None,
            is_probing: false,
            correlations: HashMap::new(),
            is_shut: false,
        }
    }

    pub fn take_wakeups(&mut self) -> Wakeups {
        std::mem::take(&mut self.wakeups)
    }

    pub fn resume(&mut self, session: Arc<Session>, channel: Channel) {
        if !self.is_shut {
            self.session = Some(session);
            self.open_outlet(channel);
        }
    }

    /// The session broke. What is certainly neither stored nor taken waits for the next one.
    pub fn suspend(&mut self, why: &Error) {
        (self.session, self.outlet, self.is_probing) = (None, None, false);
        self.lanes.values_mut().for_each(Lane::forget_broker);
        for key in self.keys_where(|entry| entry.phase != Phase::Queued) {
            if self.entries.get(&key).is_some_and(|entry| !entry.is_coupled()) {
                self.fail(key, Failure::Lost(why.clone()));
                continue;
            }
            self.fail_copies(key, |copy| {
                copy.claims.clear();
                (!matches!(copy.state, CopyState::Open)).then(|| Failure::Lost(why.clone()))
            });
            self.enqueue(key);
        }
    }

    pub fn shut(&mut self) {
        self.is_shut = true;
        self.suspend(&closed());
        for key in self.keys_where(|_| true) {
            self.refuse(key, closed());
        }
    }

    fn send(&mut self, follower: Arc<dyn Follower>, name: (u64, SendId), parcel: Parcel) {
        self.last_key += 1;
        let (key, target) = (self.last_key, parcel.target.clone());
        let entry = Entry {
            follower,
            name,
            is_routed: parcel.outgoing.destination.space() != Space::Topic,
            parcel,
            phase: Phase::Queued,
            copies: Vec::new(),
            is_cancelled: false,
            is_doubtful: false,
            published: None,
            owes_offer: false,
            correlation: None,
        };
        self.entries.insert(key, entry);
        self.keys.insert(name, key);
        if self.is_shut {
            return self.refuse(key, closed());
        }
        self.enqueue(key);
        self.release(&target);
    }

    fn cancel(&mut self, key: u64) {
        let Some(entry) = self.entries.get_mut(&key).filter(|entry| !entry.is_cancelled) else { return };
        entry.is_cancelled = true;
        let (phase, target) = (entry.phase, entry.parcel.target.clone());
        let cancelled = |cause: String| Error::new(ErrorKind::Cancelled, cause);
        match phase {
            Phase::Queued => {
                self.refuse(key, cancelled(self.holdup(&target)));
                self.release(&target);
            }
            Phase::Publishing => {}
            Phase::Out if !entry.is_coupled() => self.remove(key),
            Phase::Out if !entry.is_routed => self.refuse(key, cancelled("no subscriber was connected".into())),
            Phase::Out => {
                for copy in &mut entry.copies {
                    match (&copy.state, &self.session) {
                        (CopyState::Granted(claim), Some(session)) => answer(session, claim, Signal::Revoke),
                        (CopyState::Taken(_), _) => copy.state = CopyState::Done,
                        _ => {}
                    }
                }
                self.fail_copies(key, |copy| matches!(copy.state, CopyState::Open).then(untaken));
            }
        }
    }

    /// The keys, in the order of the calls, of the sends of which this is true.
    fn keys_where(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<u64> {
        let mut keys: Vec<_> = self.entries.iter().filter(|(_, entry)| wanted(entry)).map(|(key, _)| *key).collect();
        keys.sort_unstable();
        keys
    }

    /// Returns whether the report was heard.
    fn report(&mut self, key: u64, report: Report) -> bool {
        let Some(entry) = self.entries.get(&key) else { return false };
        let interest = entry.follower.report(entry.name.1, report, &mut self.wakeups);
        if interest != Interest::More {
            self.remove(key);
        }
        interest != Interest::Unheard
    }

    /// Reports on one copy, and forgets the send after its last. Returns whether the report was heard.
    fn step(&mut self, key: u64, index: usize, step: Step) -> bool {
        let Some(entry) = self.entries.get_mut(&key) else { return false };
        if step.ends(entry.outgoing().until) {
            entry.copies[index].state = CopyState::Done;
        }
        withdraw(&self.session, &mut entry.copies[index]);
        let heard = self.report(key, Report::Copy(index as u32, step));
        self.remove_if_done(key);
        heard
    }

    /// Ends each unfinished copy for which `verdict` has a failure.
    fn fail_copies(&mut self, key: u64, mut verdict: impl FnMut(&mut Copy) -> Option<Failure>) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        let copies = entry.copies.iter_mut().enumerate().filter(|(_, copy)| !matches!(copy.state, CopyState::Done));
        let failures: Vec<_> = copies.filter_map(|(index, copy)| Some((index, verdict(copy)?))).collect();
        if entry.is_routed {
            for (index, failure) in failures {
                self.step(key, index, Step::Failed(failure));
            }
            self.remove_if_done(key);
        }
    }

    fn fail(&mut self, key: u64, failure: Failure) {
        self.report(key, Report::Failed(failure));
        self.remove(key);
    }

    /// Ends a send that is not with the broker.
    fn refuse(&mut self, key: u64, why: Error) {
        let is_doubtful = self.entries.get(&key).is_some_and(|entry| entry.is_doubtful);
        self.fail(key, if is_doubtful { Failure::Lost(why) } else { Failure::NotDelivered(why) });
    }

    fn remove_if_done(&mut self, key: u64) {
        let is_done = |copy: &Copy| matches!(copy.state, CopyState::Done);
        if self.entries.get(&key).is_some_and(|entry| entry.copies.iter().all(is_done)) {
            self.remove(key);
        }
    }

    fn remove(&mut self, key: u64) {
        let Some(mut entry) = self.entries.remove(&key) else { return };
        self.keys.remove(&entry.name);
        if entry.awaits_receiver() {
            self.watched.remove(&key);
            entry.copies.iter_mut().for_each(|copy| withdraw(&self.session, copy));
            entry.correlation.as_ref().map(|correlation| self.correlations.remove(correlation));
        }
        if (entry.phase == Phase::Queued || !entry.is_routed)
            && let Some(lane) = self.lanes.get_mut(&entry.parcel.target)
        {
            lane.remove(key);
        }
    }

    /// Runs work that needs the broker, then `finish` under the lock, unless the session has changed.
    fn job<T: Send, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Session>) -> F,
        finish: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        let (Some(broker), Some(session)) = (self.broker.upgrade(), self.session.clone()) else { return };
        let work = work(session.clone());
        self.runtime.spawn(async move {
            let result = work.await;
            broker.sending(|this| {
                if this.session.as_ref().is_some_and(|current| Arc::ptr_eq(current, &session)) {
                    finish(this, result);
                }
            });
        });
    }
}

/// Answers a receiver's claim or question.
fn answer(session: &Session, asked: &Reference, signal: Signal) {
    session.tell(&asked.inbox, signal, &Reference { inbox: session.inbox.clone(), ..asked.clone() }, None);
}

fn withdraw(session: &Option<Arc<Session>>, copy: &mut Copy) {
    for claim in copy.claims.drain(..) {
        session.iter().for_each(|session| answer(session, &claim, Signal::Withdrawn));
    }
}

fn untaken() -> Failure {
    Failure::NotDelivered(Error::new(ErrorKind::Cancelled, "no receiver took it"))
}

fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Handle {
    broker: Arc<Broker>,
    follower: Arc<dyn Follower>,
    link: u64,
}

impl Handle {
    pub fn new(broker: Arc<Broker>, follower: Arc<dyn Follower>) -> Self {
        Self { broker, follower, link: next_serial() }
    }
}

impl SendLink for Handle {
    fn send(&self, id: SendId, outgoing: Outgoing) {
        let parcel = Parcel::new(outgoing);
        self.broker.sending(|sending| sending.send(self.follower.clone(), (self.link, id), parcel));
    }

    fn cancel(&self, id: SendId) {
        self.broker.sending(|sending| sending.keys.get(&(self.link, id)).copied().map(|key| sending.cancel(key)));
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.broker.sending(|sending| {
            // Latest first, so that withdrawing one lets no later one through.
            sending.keys_where(|entry| entry.name.0 == self.link).into_iter().rev().for_each(|key| sending.cancel(key));
        });
    }
}

/// Stores a message of the transport's own, such as a dead letter. It joins the line when first polled.
pub async fn store(broker: &Broker, parcel: Parcel) -> Result<(), Failure> {
    struct Waiter(Mutex<Option<oneshot::Sender<Result<(), Failure>>>>);

    impl Follower for Waiter {
        fn report(&self, _: SendId, report: Report, _: &mut Wakeups) -> Interest {
            let result = match report {
                Report::Stored => Ok(()),
                Report::Failed(failure) => Err(failure),
                _ => return Interest::More,
            };
            self.0.lock().take().map(|waiter| waiter.send(result));
            Interest::Last
        }
    }

    let (waiter, stored) = oneshot::channel();
    broker.sending(|sending| {
        sending.send(Arc::new(Waiter(Mutex::new(Some(waiter)))), (next_serial(), SendId(0)), parcel)
    });
    stored.await.unwrap_or_else(|_| Err(Failure::Lost(closed())))
}
