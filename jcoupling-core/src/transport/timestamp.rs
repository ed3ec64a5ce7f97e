//! Wall-clock time in the form that messages carry it.

use std::ops::Add;
use std::time::{Duration, SystemTime};

/// Microseconds since 1970. Conversions and sums saturate, so no input overflows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The start of 1970.
    pub const EPOCH: Self = Self(0);
    /// The end of the year 9999, which every platform's clock can represent.
    pub const MAX: Self = Self(253_402_300_799_999_999);

    /// The time now.
    #[inline]
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The time this many microseconds after the epoch.
    #[inline]
    pub fn from_micros(micros: u64) -> Self {
        Self(micros).min(Self::MAX)
    }

    /// Microseconds since the epoch.
    #[inline]
    pub fn as_micros(self) -> u64 {
        self.0
    }

    /// How long after `earlier` this is; zero if it is not later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, wait: Duration) -> Self {
        let micros = wait.as_secs().saturating_mul(1_000_000).saturating_add(wait.subsec_micros().into());
        Self::from_micros(self.0.saturating_add(micros))
    }
}

impl From<SystemTime> for Timestamp {
    #[inline]
    fn from(time: SystemTime) -> Self {
        Self::EPOCH + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

impl From<Timestamp> for SystemTime {
    #[inline]
    fn from(time: Timestamp) -> Self {
        SystemTime::UNIX_EPOCH + Duration::from_micros(time.0)
    }
}
