//! Pauses between attempts to reconnect.

use std::time::Duration;

/// Pauses that double, each drawn from the upper half of its range, so that clients which lost their
/// link together do not return together.
///
/// ```
/// use std::time::Duration;
/// use jcoupling_core::transport::Backoff;
///
/// let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(300));
/// for most in [100, 200, 300, 300].map(Duration::from_millis) {
///     assert!((most / 2..=most).contains(&backoff.next_pause()));
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    /// Pauses of up to `first` to begin with, and of up to `longest` in the end.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first, longest }
    }

    /// How long to wait before the next attempt.
    pub fn next_pause(&mut self) -> Duration {
        let most = self.next.min(self.longest);
        self.next = most.saturating_mul(2);
        most - (most / 2).mul_f64(fastrand::f64())
    }
}
