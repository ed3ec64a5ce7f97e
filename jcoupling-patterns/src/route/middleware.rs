//! Tower's layers around the rest of a route.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use jcoupling_core::Message;
use tokio::sync::Mutex;
use tower_layer::Layer;
use tower_service::Service;

use super::{Exchange, Next, Route};
use crate::error::{BoxError, RouteError};

impl<T: Send + 'static> Route<T> {
    /// Wraps the rest of the route in tower middleware, which sees each [`Exchange`] and its response or error.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # fn build(route: jcoupling::patterns::Route<u32>) -> jcoupling::patterns::Route<u32> {
    /// route.layer(tower::timeout::TimeoutLayer::new(Duration::from_secs(5)))
    /// # }
    /// ```
    pub fn layer<L, S>(self, layer: L) -> Self
    where
        L: Layer<Next<T>, Service = S>,
        S: Service<Exchange<T>, Response = Option<Message>, Error: Into<BoxError>, Future: Send> + Send + 'static,
    {
        let tail = Next::unset();
        let service = Arc::new(Mutex::new(layer.layer(tail.clone())));
        let flow = self.last_step(move |value, trip| call_when_ready(service.clone(), Exchange { value, trip }));
        Route { plan: flow.0, tail }
    }
}

/// Holds the service only until it has accepted the request, so that calls overlap.
pub(crate) async fn call_when_ready<S, Q>(service: Arc<Mutex<S>>, request: Q) -> Result<S::Response, RouteError>
where
    S: Service<Q, Error: Into<BoxError>>,
{
    let mut service = service.lock().await;
    poll_fn(|cx| service.poll_ready(cx).map_err(RouteError::unboxed)).await?;
    let response = service.call(request);
    drop(service);
    response.await.map_err(RouteError::unboxed)
}

impl<T: Send + 'static> Service<Exchange<T>> for Next<T> {
    type Response = Option<Message>;
    type Error = RouteError;
    type Future = BoxFuture<'static, Result<Option<Message>, RouteError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), RouteError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, exchange: Exchange<T>) -> Self::Future {
        self.run(exchange.value, exchange.trip)
    }
}
