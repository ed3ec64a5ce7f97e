//! The sink of a receiver: its stock behind a lock, and the timer that keeps it from hoarding.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Endpoint;
use super::stock::Stock;
use crate::error::Error;
use crate::transport::{Alarm, Credit, Handover, Incoming, Sink, Tag, Wakeups};

/// A receiver that takes nothing for this long gives back what it holds.
const TICK: Duration = Duration::from_millis(250);

pub(super) struct Inbox {
    stock: Mutex<Stock>,
    /// `Stock::is_idle`, readable without the lock.
    idle: AtomicBool,
    /// Changed only under the lock.
    ticking: AtomicBool,
    ticker: Alarm,
    pub endpoint: OnceLock<Weak<Endpoint>>,
}

impl Inbox {
    pub fn new() -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            Self {
                stock: Mutex::default(),
                idle: AtomicBool::new(true),
                ticking: AtomicBool::new(false),
                ticker: Alarm::new(move || this.upgrade().iter().for_each(|this| this.tick())),
                endpoint: OnceLock::new(),
            }
        })
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.idle.load(Ordering::Acquire)
    }

    /// Never call the link from inside `change`: the transport takes its lock before this one.
    #[inline]
    pub fn with<T>(&self, change: impl FnOnce(&mut Stock) -> T) -> T {
        let mut stock = self.stock.lock();
        let result = change(&mut stock);
        self.idle.store(stock.is_idle(), Ordering::Release);
        result
    }

    fn tick(&self) {
        let expired = self.with(|stock| {
            let again = stock.tick();
            self.ticking.store(again, Ordering::Relaxed);
            if again {
                self.ticker.ring_by(Instant::now() + TICK);
            }
            std::mem::take(&mut stock.expired)
        });
        if let Some(endpoint) = self.endpoint.get().and_then(Weak::upgrade) {
            expired.into_iter().for_each(|tag| endpoint.reject_expired(tag));
            endpoint.link.refresh();
        }
    }
}

impl Sink for Inbox {
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit {
        self.with(|stock| stock.credit(returned))
    }

    fn deliver(&self, incoming: Incoming, wakeups: &mut Wakeups) -> Handover {
        self.with(|stock| {
            let handover = stock.deliver(incoming, wakeups);
            if !self.ticking.load(Ordering::Relaxed) {
                self.ticking.store(true, Ordering::Relaxed);
                stock.begin_ticks();
                self.ticker.ring_by(Instant::now() + TICK);
            }
            if !stock.expired.is_empty() {
                self.ticker.ring_by(Instant::now());
            }
            handover
        })
    }

    fn revoke(&self, tag: Tag) -> bool {
        self.with(|stock| stock.revoke(tag))
    }

    fn reset(&self) {
        self.with(Stock::reset);
    }

    fn end(&self, error: Error, wakeups: &mut Wakeups) {
        self.with(|stock| {
            stock.end(error, wakeups);
            stock.reset();
        });
    }
}
