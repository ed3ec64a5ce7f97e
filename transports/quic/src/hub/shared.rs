//! What a connection's task shares with the backend's callbacks. Nobody calls the backend under its lock.

use std::sync::Arc;

use jcoupling_core::Error;
use jcoupling_core::transport::{Credit, Follower, Handover, Incoming, Interest, Report, SendId, Sink, Tag, Wakeups};
use parking_lot::Mutex;

use super::access::Rights;
use super::feeds::Feeds;
use super::following::Following;
use crate::wire::Outbox;

pub(super) struct State {
    pub outbox: Outbox,
    pub sends: Following,
    pub feeds: Feeds,
}

pub(super) struct Shared {
    pub state: Mutex<State>,
    pub rights: Arc<Rights>,
}

impl Shared {
    #[inline]
    fn with<T>(&self, wakeups: &mut Wakeups, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.outbox.wake_writer(wakeups);
        result
    }
}

impl Follower for Shared {
    fn report(&self, id: SendId, report: Report, wakeups: &mut Wakeups) -> Interest {
        self.with(wakeups, |state| state.sends.report(id, report, &mut state.outbox))
    }
}

/// The sink of one of the client's receivers.
pub(super) struct RemoteSink {
    pub shared: Arc<Shared>,
    pub link: u64,
    /// Tells this link from a later one with the same number.
    pub serial: u64,
}

impl RemoteSink {
    fn name(&self) -> (u64, u64) {
        (self.link, self.serial)
    }
}

// Three of these callbacks are given no `Wakeups`, so they wake the task under the backend's lock.
// That is safe because waking a tokio task never runs it.
impl Sink for RemoteSink {
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit {
        self.shared.with(&mut Wakeups::new(), |state| state.feeds.credit(self.name(), returned, &state.outbox))
    }

    fn deliver(&self, mut incoming: Incoming, wakeups: &mut Wakeups) -> Handover {
        self.shared.rights.present(&mut incoming.message);
        self.shared.with(wakeups, |state| state.feeds.deliver(self.name(), &incoming, &mut state.outbox));
        Handover::Held
    }

    fn revoke(&self, tag: Tag) -> bool {
        self.shared.with(&mut Wakeups::new(), |state| state.feeds.revoke(self.name(), tag, &mut state.outbox));
        false
    }

    fn reset(&self) {
        self.shared.with(&mut Wakeups::new(), |state| state.feeds.reset(self.name(), &mut state.outbox));
    }

    fn end(&self, error: Error, wakeups: &mut Wakeups) {
        self.shared.with(wakeups, |state| state.feeds.end(self.name(), &error, &mut state.outbox));
    }

    fn is_remote(&self) -> bool {
        true
    }
}
