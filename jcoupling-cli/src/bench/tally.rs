//! What the receiver has seen of one run's numbered messages.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::sync::Notify;

use crate::exit::Failure;

const NUMBER_BYTES: usize = 8;

/// When each message of a paced run is due.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub start: Instant,
    pub rate: u32,
    /// The number of the message that is due at the start.
    pub first: u64,
}

impl Schedule {
    pub fn due(&self, number: u64) -> Instant {
        self.start + Duration::from_secs_f64(number.saturating_sub(self.first) as f64 / f64::from(self.rate))
    }
}

pub struct Tally {
    /// What follows the number in each body.
    filler: Vec<u8>,
    state: Mutex<State>,
    progress: Notify,
}

pub struct State {
    /// Every message with a lower number has arrived.
    complete_below: u64,
    /// Those that overtook one; the sender's lead bounds them.
    early: BTreeSet<u64>,
    awaited: u64,
    pub duplicates: u64,
    pub altered: u64,
    pub schedule: Option<Schedule>,
    /// In nanoseconds.
    pub latencies: Histogram<u64>,
}

impl State {
    pub fn arrived(&self) -> u64 {
        self.complete_below + self.early.len() as u64
    }

    /// Records the time from when the message was due until now, if the run is paced.
    pub fn record_latency(&mut self, number: u64) {
        if let Some(schedule) = self.schedule {
            self.latencies.saturating_record(schedule.due(number).elapsed().as_nanos() as u64);
        }
    }
}

impl Tally {
    pub fn new(size: usize) -> Result<Self, Failure> {
        let week = Duration::from_secs(7 * 24 * 60 * 60);
        let latencies = Histogram::new_with_max(week.as_nanos() as u64, 3).map_err(Failure::error)?;
        let (early, mut filler) = (BTreeSet::new(), vec![0; size.saturating_sub(NUMBER_BYTES)]);
        fastrand::fill(&mut filler);
        let state =
            State { complete_below: 0, early, awaited: 0, duplicates: 0, altered: 0, schedule: None, latencies };
        Ok(Self { filler, state: Mutex::new(state), progress: Notify::new() })
    }

    pub fn body(&self, number: u64) -> Vec<u8> {
        [&number.to_be_bytes()[..], &self.filler].concat()
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record(&self, body: &[u8]) {
        let intact = body.split_first_chunk().filter(|(_, filler)| *filler == self.filler);
        let state = &mut *self.state();
        let Some(number) = intact.map(|(number, _)| u64::from_be_bytes(*number)) else {
            state.altered += 1;
            return;
        };
        if number == state.complete_below {
            state.complete_below += 1;
            while state.early.remove(&state.complete_below) {
                state.complete_below += 1;
            }
        } else if number < state.complete_below || !state.early.insert(number) {
            state.duplicates += 1;
            return;
        }
        state.record_latency(number);
        if state.complete_below >= state.awaited {
            state.awaited = u64::MAX;
            self.progress.notify_waiters();
        }
    }

    /// Waits until the first `count` messages have arrived, and says how many from the first on have.
    /// Gives up when none arrives for `patience`.
    pub async fn wait_for(&self, count: u64, patience: Duration) -> Option<u64> {
        let mut seen = None;
        loop {
            let progress = pin!(self.progress.notified());
            {
                let mut state = self.state();
                if state.complete_below >= count {
                    return Some(state.complete_below);
                } else if seen.replace(state.arrived()) == Some(state.arrived()) {
                    return None;
                }
                state.awaited = count;
            }
            if tokio::time::timeout(patience, progress).await.is_ok() {
                seen = None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_duplicate_or_an_altered_message_does_not_stand_in_for_a_lost_one() {
        let tally = Tally::new(16).unwrap();
        for number in [0, 2, 2, 0, 3] {
            tally.record(&tally.body(number));
        }
        tally.record(&tally.body(1)[..15]);
        assert_eq!(tally.wait_for(4, Duration::from_millis(1)).await, None);
        tally.record(&tally.body(1));
        assert_eq!(tally.wait_for(4, Duration::from_millis(1)).await, Some(4));
        let state = tally.state();
        assert_eq!((state.arrived(), state.duplicates, state.altered), (4, 2, 1));
    }

    #[test]
    fn latency_counts_from_when_a_message_was_due_and_not_from_when_it_was_sent() {
        let tally = Tally::new(8).unwrap();
        let start = Instant::now() - Duration::from_secs(3);
        tally.state().schedule = Some(Schedule { start, rate: 1, first: 0 });
        for number in 0..2 {
            tally.record(&tally.body(number));
        }
        let latencies = &tally.state().latencies;
        assert!(latencies.max() >= 3_000_000_000 && latencies.min() >= 1_990_000_000);
        assert!(latencies.min() < latencies.max());
    }
}
