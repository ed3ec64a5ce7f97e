//! Noticing that a send waits in vain: its queue was deleted, or its receiver has died.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::transport::Failure;
use jcoupling_core::{Destination, Error, ErrorKind};

use super::{Copy, CopyState, Entry, Phase, Sending, Target};
use crate::errors::deleted;
use crate::session::Session;

/// How often to check, and how long a send must have waited to be checked on.
const PERIOD: Duration = Duration::from_millis(400);
/// How long a receiver's last words have to arrive, after it is found gone.
const LAST_WORDS: Duration = Duration::from_millis(300);

/// What a copy depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Support {
    Queue(Arc<str>),
    /// A roster that must have a consumer.
    Roster(Arc<str>),
    Inbox(Arc<str>),
}

impl Support {
    fn of(copy: &Copy, target: &Target, is_coupled: bool) -> Option<Self> {
        Some(match (&copy.state, &copy.subscription) {
            (CopyState::Done, _) => return None,
            (CopyState::Granted(claim), _) => Self::Inbox(claim.inbox.clone()),
            (CopyState::Taken(inbox), _) => Self::Inbox(inbox.clone()),
            (CopyState::Open, None) => Self::Queue(target.queue()),
            (CopyState::Open, Some(it)) if it.is_durable() && !is_coupled => Self::Queue(it.queue.clone()),
            (CopyState::Open, Some(subscription)) => Self::Roster(subscription.roster.clone()),
        })
    }

    /// An error says why it is gone. When in doubt, it is not.
    async fn check(&self, session: &Session) -> Option<Error> {
        let gone = |cause| Some(Error::new(ErrorKind::ReceiverGone, cause));
        match self {
            Self::Queue(queue) => session.count_if_any(queue).await.ok()?.is_none().then(deleted),
            Self::Roster(roster) => match session.count_if_any(roster).await.ok()? {
                Some(counts) if counts.consumers > 0 => None,
                _ => gone("the subscriber left"),
            },
            Self::Inbox(inbox) if session.has_left(inbox).await => gone("the receiver's connection ended"),
            Self::Inbox(_) => None,
        }
    }
}

impl Sending {
    pub(super) fn watch(&mut self, key: u64) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.published.get_or_insert_with(Instant::now);
        self.watched.insert(key);
        self.schedule_watch();
    }

    fn schedule_watch(&mut self) {
        if self.watch_due.is_none() && !self.is_probing && !self.watched.is_empty() {
            self.alarm.ring_by(*self.watch_due.insert(Instant::now() + PERIOD));
        }
    }

    pub fn tick(&mut self) {
        let now = Instant::now();
        self.tick_lanes(now);
        match self.watch_due {
            Some(due) if due > now => self.alarm.ring_by(due),
            Some(_) => self.probe(now),
            None => {}
        }
    }

    fn probe(&mut self, now: Instant) {
        self.watch_due = None;
        let (mut keys, mut supports, mut outlived) = (Vec::new(), HashSet::new(), Vec::new());
        for (key, entry) in self.watched.iter().filter_map(|key| Some((*key, self.entries.get(key)?))) {
            let waited = entry.published.map(|published| now.saturating_duration_since(published)).unwrap_or_default();
            if entry.phase != Phase::Out || waited < PERIOD {
                continue;
            }
            if entry.is_coupled() && (entry.owes_offer || waited > entry.offer_life()) {
                outlived.extend((0..entry.copies.len()).map(|index| (key, index)));
            }
            if entry.is_routed {
                keys.push(key);
                let support = |copy| Support::of(copy, &entry.parcel.target, entry.is_coupled());
                supports.extend(entry.copies.iter().filter_map(support));
            }
        }
        outlived.into_iter().for_each(|(key, index)| self.offer(key, index));
        if supports.is_empty() || self.session.is_none() {
            return self.schedule_watch();
        }
        self.is_probing = true;
        let check_all = async |session: Arc<Session>| {
            let mut gone = HashMap::new();
            for support in supports {
                let why = support.check(&session).await;
                gone.extend(why.map(|why| (support, why)));
            }
            if !gone.is_empty() {
                tokio::time::sleep(LAST_WORDS).await;
            }
            gone
        };
        self.job(check_all, move |this, gone| {
            this.is_probing = false;
            if !gone.is_empty() {
                keys.into_iter().for_each(|key| this.lose_supports(key, |support| gone.get(support).cloned()));
            }
            this.schedule_watch();
        });
    }

    /// This connection is deleting a queue of this destination.
    pub fn queue_deleted(&mut self, destination: &Destination, queue: &str) {
        self.lanes.get_mut(&Target::To(destination.clone())).into_iter().for_each(|lane| lane.forget_queue());
        let is_concerned = |entry: &Entry| entry.phase == Phase::Out && entry.outgoing().destination == *destination;
        for key in self.keys_where(is_concerned) {
            let Some(entry) = self.entries.get(&key) else { continue };
            let (is_whole, is_coupled) = (*entry.parcel.target.queue() == *queue, entry.is_coupled());
            if is_whole && !entry.is_routed {
                self.refuse(key, deleted());
            }
            self.fail_copies(key, |copy| {
                let is_in_it = is_whole || copy.subscription.as_ref().is_some_and(|it| *it.queue == *queue);
                (is_in_it && matches!(copy.state, CopyState::Open)).then(|| unreachable(is_coupled, deleted()))
            });
        }
    }

    fn lose_supports(&mut self, key: u64, gone: impl Fn(&Support) -> Option<Error>) {
        let Some(entry) = self.entries.get(&key) else { return };
        let (target, is_coupled) = (entry.parcel.target.clone(), entry.is_coupled());
        self.fail_copies(key, |copy| {
            let why = gone(&Support::of(copy, &target, is_coupled)?)?;
            match copy.state {
                CopyState::Open => Some(unreachable(is_coupled, why)),
                _ if is_coupled => Some(Failure::Lost(why)),
                _ => {
                    // A stored message is back in its queue.
                    copy.state = CopyState::Open;
                    None
                }
            }
        });
    }
}

/// The failure of a copy that nobody is known to have.
fn unreachable(is_coupled: bool, why: Error) -> Failure {
    if is_coupled { Failure::NotDelivered(why) } else { Failure::Lost(why) }
}
