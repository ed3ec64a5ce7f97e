//! The monotonic time of deadlines, mostly without reading a second clock for each send.

use std::time::{Duration, Instant};

use crate::transport::Timestamp;

/// Microseconds since a clock was made.
pub(super) type Micros = u64;

/// For this long after a reading, the wall clock stands in. If that is set meanwhile, a deadline moves by no more.
const TRUST: Micros = 500;

pub(super) struct Clock {
    start: Instant,
    /// The same moment on both clocks.
    anchor: (Timestamp, Micros),
}

impl Default for Clock {
    fn default() -> Self {
        Self { start: Instant::now(), anchor: (Timestamp::MAX, 0) }
    }
}

impl Clock {
    pub fn now(&self) -> Micros {
        self.start.elapsed().as_micros() as Micros
    }

    /// A time no earlier than `wall`, which has just been read.
    #[inline]
    pub fn at(&mut self, wall: Timestamp) -> Micros {
        match wall.as_micros().checked_sub(self.anchor.0.as_micros()) {
            Some(since) if since < TRUST => self.anchor.1 + since,
            _ => {
                // Both clocks round down.
                self.anchor = (Timestamp::now(), self.now() + 2);
                self.anchor.1
            }
        }
    }

    /// `None` if that is beyond the system's clock.
    pub fn instant(&self, time: Micros) -> Option<Instant> {
        self.start.checked_add(Duration::from_micros(time))
    }
}

#[inline]
pub(super) fn micros(time: Duration) -> Micros {
    time.as_secs().saturating_mul(1_000_000).saturating_add(time.subsec_nanos().div_ceil(1000).into())
}
