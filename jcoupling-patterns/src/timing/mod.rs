//! Patterns that depend on time and keep nothing that must outlast the process.

mod breaker;
mod delayer;
mod throttler;

pub(crate) use self::breaker::Pass;
pub use self::breaker::{BreakerLayer, BreakerService, Circuit, CircuitBreaker};
