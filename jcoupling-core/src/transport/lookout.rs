//! Keeps a runtime's sockets and timers polled while one of its tasks is busy.
//!
//! The worker that saw a socket become ready runs the tasks that follow from it, and wakes no other worker. If the
//! last of them then computes for seconds, nobody polls, heartbeats stop, and the connection is taken for dead.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::Alarm;

const DELAY: Duration = Duration::from_millis(50);

/// Rouses a worker soon after each time that it is told to. One with nothing to do takes over the polling.
#[derive(Debug)]
pub struct Lookout {
    is_set: Arc<AtomicBool>,
    alarm: Alarm,
}

impl Lookout {
    /// A lookout for this runtime.
    pub fn new(runtime: Handle) -> Self {
        let is_set = Arc::new(AtomicBool::new(false));
        let was_set = is_set.clone();
        let alarm = Alarm::new(move || {
            was_set.store(false, Ordering::SeqCst);
            runtime.spawn(async {});
        });
        Self { is_set, alarm }
    }

    /// Call it from a task that may have woken one of the application's.
    #[inline]
    pub fn watch(&self) {
        if !self.is_set.load(Ordering::SeqCst) && !self.is_set.swap(true, Ordering::SeqCst) {
            self.alarm.ring_by(Instant::now() + DELAY);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn timers_fire_though_the_worker_that_polled_them_is_kept_busy() {
        let busy = tokio::spawn(async {
            let (lookout, (fired, has_fired)) = (Lookout::new(Handle::current()), std::sync::mpsc::channel());
            tokio::spawn(async move {
                sleep(Duration::from_millis(40)).await;
                fired.send(())
            });
            sleep(Duration::from_millis(20)).await;
            lookout.watch();
            has_fired.recv_timeout(Duration::from_secs(60))
        });
        busy.await.unwrap().unwrap();
    }
}
