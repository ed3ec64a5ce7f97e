//! The throttler.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::error::misuse;
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Passes on at most `count` values in any span of `period`, in their order of arrival. The others
    /// wait at the source. A count of 1 spaces them evenly.
    pub fn throttle(self, count: usize, period: Duration) -> Self {
        if count == 0 {
            return self.refuse(misuse("a throttler must pass at least 1 message in each period"));
        }
        let passed = Arc::new(Mutex::new(VecDeque::new()));
        self.step(move |value, trip, next| {
            let passed = passed.clone();
            async move {
                trip.context.unless_interrupted(wait_for_turn(&passed, count, period)).await?;
                next.run(value, trip).await
            }
        })
    }
}

async fn wait_for_turn(passed: &Mutex<VecDeque<Instant>>, count: usize, period: Duration) {
    let mut passed = passed.lock().await;
    while let Some(age) = passed.front().map(Instant::elapsed) {
        if age >= period {
            passed.pop_front();
        } else if passed.len() >= count {
            tokio::time::sleep(period - age).await;
        } else {
            break;
        }
    }
    passed.push_back(Instant::now());
}
