//! The circuit breaker.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jcoupling_core::{Destination, Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;
use tower_layer::Layer;
use tower_service::Service;

use crate::error::{BoxError, Remedy, RouteError};
use crate::hop::is_deliberate;

const MAX_FAILING_ENDPOINTS: usize = 10_000;

/// Whether calls to an endpoint are let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Circuit {
    /// They are.
    Closed,
    /// They fail at once.
    Open,
    /// The next one is, as a trial.
    HalfOpen,
}

/// Stops calling an endpoint that keeps failing. Each endpoint has a circuit of its own, which clones share.
///
/// Failed sends, time-outs and handlers' errors and panics count. A fault with a code of the application's,
/// or a rejection, shows that the endpoint works. With the circuit open, a call fails at once as
/// [`ErrorKind::Disconnected`], and nothing is sent.
///
/// ```
/// use std::time::Duration;
/// use jcoupling::patterns::{CircuitBreaker, Hop};
///
/// let breaker = CircuitBreaker::new(5).reset_after(Duration::from_secs(60));
/// let bureau = Hop::new(&"address:bureau".parse()?).timeout(Duration::from_secs(3)).breaker(&breaker);
/// # Ok::<(), jcoupling::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CircuitBreaker {
    threshold: u32,
    reset_after: Option<Duration>,
    failing: Arc<Mutex<HashMap<Destination, Failing>>>,
}

#[derive(Debug, Default)]
struct Failing {
    failures: u32,
    opened: Option<Instant>,
}

impl CircuitBreaker {
    /// Opens a circuit after this many failures in a row, until it is [`reset`](Self::reset).
    pub fn new(failures: u32) -> Self {
        Self { threshold: failures.max(1), reset_after: None, failing: Arc::default() }
    }

    /// Lets one trial call through each time that a circuit has been open this long. Its success closes the circuit.
    pub fn reset_after(self, time: Duration) -> Self {
        Self { reset_after: Some(time), ..self }
    }

    /// The state of an endpoint's circuit.
    pub fn circuit(&self, endpoint: &Destination) -> Circuit {
        self.failing.lock().get(endpoint).map_or(Circuit::Closed, |failing| self.judge(failing))
    }

    /// Closes an endpoint's circuit and forgets its failures.
    pub fn reset(&self, endpoint: &Destination) {
        self.failing.lock().remove(endpoint);
    }

    /// This endpoint's circuit as tower middleware. Put a time-out inside it for time-outs to count.
    pub fn layer(&self, endpoint: &Destination) -> BreakerLayer {
        BreakerLayer { breaker: self.clone(), endpoint: endpoint.clone() }
    }

    pub(crate) fn admit(&self, endpoint: &Destination) -> Result<Pass> {
        let mut is_trial = false;
        if let Some(failing) = self.failing.lock().get_mut(endpoint) {
            match self.judge(failing) {
                Circuit::Closed => {}
                // Starting the wait anew keeps others out, even if the trial never reports.
                Circuit::HalfOpen => (is_trial, failing.opened) = (true, Some(Instant::now())),
                Circuit::Open => {
                    let cause = format!("the circuit to {endpoint} is open after {} failures", failing.failures);
                    return Err(Error::new(ErrorKind::Disconnected, cause));
                }
            }
        }
        Ok(Pass { breaker: self.clone(), endpoint: endpoint.clone(), is_trial })
    }

    fn judge(&self, failing: &Failing) -> Circuit {
        match (failing.opened, self.reset_after) {
            (None, _) => Circuit::Closed,
            (Some(opened), Some(wait)) if opened.elapsed() >= wait => Circuit::HalfOpen,
            (Some(_), _) => Circuit::Open,
        }
    }
}

/// The leave to make one call.
pub(crate) struct Pass {
    breaker: CircuitBreaker,
    endpoint: Destination,
    is_trial: bool,
}

impl Pass {
    pub fn record(self, is_healthy: bool) {
        let mut all = self.breaker.failing.lock();
        if !self.is_trial && all.get(&self.endpoint).is_some_and(|failing| failing.opened.is_some()) {
            // The call began before the circuit opened.
            return;
        }
        if is_healthy {
            all.remove(&self.endpoint);
            return;
        }
        if all.len() >= MAX_FAILING_ENDPOINTS && !all.contains_key(&self.endpoint) {
            let least = all.iter().min_by_key(|(_, failing)| failing.opened).map(|(endpoint, _)| endpoint.clone());
            least.and_then(|endpoint| all.remove(&endpoint));
        }
        let failing = all.entry(self.endpoint).or_default();
        failing.failures = failing.failures.saturating_add(1);
        failing.opened = (failing.failures >= self.breaker.threshold).then(Instant::now);
    }
}

/// One endpoint's circuit as a `tower::Layer`; see [`CircuitBreaker::layer`].
#[derive(Clone, Debug)]
pub struct BreakerLayer {
    breaker: CircuitBreaker,
    endpoint: Destination,
}

impl<S> Layer<S> for BreakerLayer {
    type Service = BreakerService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        BreakerService { circuit: self.clone(), inner }
    }
}

/// A `tower::Service` behind a circuit breaker.
#[derive(Clone, Debug)]
pub struct BreakerService<S> {
    circuit: BreakerLayer,
    inner: S,
}

impl<S, Q> Service<Q> for BreakerService<S>
where
    S: Service<Q, Error: Into<BoxError>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<S::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Q) -> Self::Future {
        let call = self.circuit.breaker.admit(&self.circuit.endpoint).map(|pass| (pass, self.inner.call(request)));
        async move {
            let (pass, call) = call?;
            let result = call.await.map_err(Into::into);
            let of_route = result.as_ref().err().and_then(|error| error.downcast_ref::<RouteError>());
            let of_request = result.as_ref().err().and_then(|error| error.downcast_ref::<Error>()?.fault());
            if of_route.is_none_or(|error| error.remedy != Remedy::Release) {
                pass.record(
                    result.is_ok() || of_route.map(RouteError::fault).or(of_request).is_some_and(is_deliberate),
                );
            }
            result
        }
        .boxed()
    }
}
