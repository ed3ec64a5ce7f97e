//! The service activator.

use std::sync::Arc;

use jcoupling_core::Fault;
use tokio::sync::Mutex;
use tower_service::Service;

use crate::error::BoxError;
use crate::route::{Route, call_when_ready};

impl<T: Send + 'static> Route<T> {
    /// Calls an async function with each value, and passes on its result. An error is as a handler's.
    pub fn then<U, F>(self, work: impl Fn(T) -> F + Send + Sync + 'static) -> Route<U>
    where
        U: Send + 'static,
        F: Future<Output = Result<U, Fault>> + Send + 'static,
    {
        self.step(move |value, trip, next| {
            let work = work(value);
            async move { next.run(work.await?, trip).await }
        })
    }

    /// Calls a `tower::Service` with each value when it is ready, and passes on its response. To fail with
    /// a code, the service returns a [`RouteError`](crate::RouteError) made from a fault.
    pub fn call<S>(self, service: S) -> Route<S::Response>
    where
        S: Service<T, Response: Send + 'static, Error: Into<BoxError>, Future: Send> + Send + 'static,
    {
        let service = Arc::new(Mutex::new(service));
        self.step(move |value, trip, next| {
            let response = call_when_ready(service.clone(), value);
            async move { next.run(response.await?, trip).await }
        })
    }
}
