//! Staying awake between the steps of a quick exchange. Waking a sleeping processor can take longer than all
//! that the hub does for a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// Whether a step has been made that somebody is likely to answer at once.
#[derive(Default)]
pub(super) struct Exchanges {
    has_step: AtomicBool,
    stepped: Notify,
}

impl Exchanges {
    #[inline]
    pub fn note_step(&self) {
        if !self.has_step.load(Relaxed) {
            self.has_step.store(true, Relaxed);
            self.stepped.notify_one();
        }
    }

    /// Keeps the runtime polling its sockets for up to `limit` after each step, but only while steps come so
    /// quickly that this can pay.
    pub async fn poll_busily(self: Arc<Self>, limit: Duration) {
        let mut last_step = Instant::now();
        loop {
            while !self.has_step.swap(false, Relaxed) {
                self.stepped.notified().await;
            }
            // The pause includes the time that it took to wake up.
            let is_quick = std::mem::replace(&mut last_step, Instant::now()).elapsed() < 2 * limit;
            while is_quick && last_step.elapsed() < limit {
                tokio::task::yield_now().await;
                if self.has_step.swap(false, Relaxed) {
                    last_step = Instant::now();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Paused time moves on only when the runtime has nothing to do.
    #[tokio::test(start_paused = true)]
    async fn polling_ends_when_the_steps_do() {
        let exchanges = Arc::new(Exchanges::default());
        tokio::spawn(exchanges.clone().poll_busily(Duration::from_millis(20)));
        for _ in 0..3 {
            exchanges.note_step();
            tokio::time::sleep(Duration::from_secs(3600)).await;
            assert!(!exchanges.has_step.load(Relaxed));
        }
    }
}
