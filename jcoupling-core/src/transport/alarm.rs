//! Timers on a thread of the library's own, so that deadlines hold with no runtime, or a blocked one.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use parking_lot::{Condvar, Mutex, MutexGuard};

type Ring = Arc<dyn Fn() + Send + Sync>;

static SCHEDULE: Mutex<Schedule> =
    Mutex::new(Schedule { rings: BTreeMap::new(), due: BTreeMap::new(), next_look: None });
static EARLIER: Condvar = Condvar::new();

struct Schedule {
    rings: BTreeMap<(Instant, u64), Ring>,
    due: BTreeMap<u64, Instant>,
    /// When the sleeping thread looks again by itself.
    next_look: Option<Instant>,
}

impl Schedule {
    fn remove(&mut self, id: u64) -> Option<Ring> {
        let due = self.due.remove(&id)?;
        self.rings.remove(&(due, id))
    }
}

/// Calls a function at a time that can be set again and again. Dropping it unsets it.
///
/// All alarms ring on one thread, so the function must be quick.
pub struct Alarm {
    id: u64,
    ring: Ring,
}

impl Alarm {
    /// An alarm that is not set.
    pub fn new(ring: impl Fn() + Send + Sync + 'static) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT.fetch_add(1, Ordering::Relaxed), ring: Arc::new(ring) }
    }

    /// Sets the alarm to ring once at `time`, unless it is already set to ring sooner.
    pub fn ring_by(&self, time: Instant) {
        static THREAD: Once = Once::new();
        THREAD.call_once(|| {
            let thread = std::thread::Builder::new().name("jcoupling-timer".into());
            thread.spawn(ring_for_ever).expect("the system refuses to start a thread");
        });
        let mut schedule = SCHEDULE.lock();
        if schedule.due.get(&self.id).is_some_and(|due| *due <= time) {
            return;
        }
        schedule.remove(self.id);
        schedule.due.insert(self.id, time);
        schedule.rings.insert((time, self.id), self.ring.clone());
        if schedule.next_look.is_none_or(|look| time < look) {
            schedule.next_look = Some(time);
            EARLIER.notify_one();
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        SCHEDULE.lock().remove(self.id);
    }
}

impl fmt::Debug for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Alarm").finish_non_exhaustive()
    }
}

fn ring_for_ever() {
    let mut schedule = SCHEDULE.lock();
    loop {
        let first = schedule.rings.first_key_value().map(|(key, _)| *key);
        schedule.next_look = first.map(|(due, _)| due);
        match first {
            None => EARLIER.wait(&mut schedule),
            Some((due, _)) if due > Instant::now() => drop(EARLIER.wait_until(&mut schedule, due)),
            Some((_, id)) => {
                let ring = schedule.remove(id);
                // One transport's panic must not stop everybody's deadlines.
                let ring = AssertUnwindSafe(move || ring.inspect(|ring| ring()).is_some());
                MutexGuard::unlocked(&mut schedule, || drop(catch_unwind(ring)));
            }
        }
    }
}

/// A time limit that costs nothing until it is first polled, and runs from then.
#[derive(Debug)]
pub(crate) struct Deadline {
    limit: Option<Duration>,
    running: Option<Box<(Instant, Arc<AtomicWaker>, Alarm)>>,
}

impl Deadline {
    #[inline]
    pub fn after(limit: impl Into<Option<Duration>>) -> Self {
        Self { limit: limit.into(), running: None }
    }

    pub fn sleep(time: Duration) -> impl Future<Output = Duration> {
        let mut deadline = Self::after(time);
        std::future::poll_fn(move |cx| deadline.poll(cx))
    }

    /// Yields the limit once it has passed.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Duration> {
        let Some(limit) = self.limit else { return Poll::Pending };
        if self.running.is_none() {
            // A limit beyond the clock's range is no limit.
            let Some(due) = Instant::now().checked_add(limit) else { return Poll::Pending };
            let waker = Arc::new(AtomicWaker::new());
            let woken = waker.clone();
            let alarm = Alarm::new(move || woken.wake());
            alarm.ring_by(due);
            self.running = Some(Box::new((due, waker, alarm)));
        }
        let Some((due, waker, _)) = self.running.as_deref() else { return Poll::Pending };
        waker.register(cx.waker());
        if Instant::now() >= *due { Poll::Ready(limit) } else { Poll::Pending }
    }
}
