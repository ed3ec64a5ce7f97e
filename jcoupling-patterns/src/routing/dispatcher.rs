//! The message dispatcher.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tower_service::Service;

use crate::error::{BoxError, RouteError, misuse};
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Gives each value to the performer that has been free for longest, and passes on its result. A
    /// performer does one thing at a time. Raises the route's concurrency to their number.
    pub fn dispatch<S>(mut self, performers: impl IntoIterator<Item = S>) -> Route<S::Response>
    where
        S: Service<T, Response: Send + 'static, Error: Into<BoxError>, Future: Send> + Send + 'static,
    {
        let free: VecDeque<S> = performers.into_iter().collect();
        if free.is_empty() {
            self = self.refuse(misuse("a dispatcher needs a performer"));
        }
        self.plan.concurrency = self.plan.concurrency.max(free.len());
        let pool = Arc::new(Pool { available: Semaphore::new(free.len()), free: Mutex::new(free) });
        self.step(move |value, trip, next| {
            let pool = pool.clone();
            async move {
                let result = pool.perform(value).await?;
                next.run(result, trip).await
            }
        })
    }
}

struct Pool<S> {
    available: Semaphore,
    free: Mutex<VecDeque<S>>,
}

impl<S> Pool<S> {
    async fn perform<T>(&self, value: T) -> Result<S::Response, RouteError>
    where
        S: Service<T, Error: Into<BoxError>>,
    {
        let _permit = self.available.acquire().await;
        let mut busy = Busy { pool: self, performer: self.free.lock().pop_front() };
        let performer = busy.performer.as_mut().ok_or_else(RouteError::stopped)?;
        poll_fn(|cx| performer.poll_ready(cx).map_err(RouteError::unboxed)).await?;
        performer.call(value).await.map_err(RouteError::unboxed)
    }
}

/// Returns its performer even after a panic or a cancellation.
struct Busy<'a, S> {
    pool: &'a Pool<S>,
    performer: Option<S>,
}

impl<S> Drop for Busy<'_, S> {
    fn drop(&mut self) {
        self.pool.free.lock().extend(self.performer.take());
    }
}
