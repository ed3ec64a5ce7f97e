//! Which repeatable sends are stored already.

use std::collections::{HashMap, VecDeque};

use jcoupling_core::transport::Origin;

/// Beyond this, the half of the streams that has been silent longest is forgotten.
const MAX_STREAMS: usize = 1 << 17;
/// Beyond this many gaps in one stream, its lowest run is forgotten. Each send that waits for room is a
/// gap, so this is more than a hub lets one client have waiting.
const MAX_RUNS: usize = 1 << 17;

/// The sequences of one stream that were stored: runs, not a high-water mark, because a send that
/// was refused must not pass for stored when it is repeated.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StreamState {
    pub last_used: u64,
    pub floor: u64,
    /// First and last of each run, ascending.
    pub runs: VecDeque<(u64, u64)>,
}

#[derive(Default)]
pub(super) struct Streams {
    /// With whether it has changed since it was last written.
    states: HashMap<u128, (StreamState, bool)>,
    changed: Vec<u128>,
}

impl Streams {
    pub fn recovered(states: Vec<(u128, StreamState)>) -> Self {
        Self {
            states: states.into_iter().map(|(stream, state)| (stream, (state, false))).collect(),
            changed: Vec::new(),
        }
    }

    pub fn has_seen(&self, origin: Origin) -> bool {
        self.states.get(&origin.stream).is_some_and(|(state, _)| {
            let run = state.runs.get(state.runs.partition_point(|(_, last)| *last < origin.sequence));
            origin.sequence < state.floor || run.is_some_and(|(first, _)| *first <= origin.sequence)
        })
    }

    /// `now` is any number that grows.
    pub fn record(&mut self, origin: Origin, now: u64, for_disk: bool) {
        if self.states.len() >= MAX_STREAMS {
            self.forget_silent(for_disk);
        }
        let (state, changed) = self.states.entry(origin.stream).or_default();
        if for_disk && !std::mem::replace(changed, true) {
            self.changed.push(origin.stream);
        }
        state.last_used = now;
        state.floor = state.floor.max(origin.floor.min(origin.sequence));
        state.add(origin.sequence);
        while state.runs.len() > MAX_RUNS || state.runs.front().is_some_and(|(_, last)| *last < state.floor) {
            state.runs.pop_front();
        }
    }

    /// Records `count` sequences from `first` in memory, if they come after all that the stream has had.
    pub fn record_if_new(&mut self, first: Origin, count: u64, now: u64) -> bool {
        let is_new = self.states.get(&first.stream).is_none_or(|(state, _)| {
            first.sequence >= state.floor && state.runs.back().is_none_or(|(_, last)| *last < first.sequence)
        });
        let last = count.checked_sub(1).and_then(|more| first.sequence.checked_add(more));
        let Some(last) = last.filter(|_| is_new) else { return false };
        self.record(first, now, false);
        if let Some(run) = self.states.get_mut(&first.stream).and_then(|(state, _)| state.runs.back_mut()) {
            run.1 = last;
        }
        true
    }

    pub fn forget(&mut self, stream: u128, for_disk: bool) {
        if self.states.remove(&stream).is_some_and(|(_, changed)| for_disk && !changed) {
            self.changed.push(stream);
        }
    }

    /// The streams to write; `None` for one that is forgotten.
    pub fn take_changes(&mut self) -> Vec<(u128, Option<StreamState>)> {
        let state = |stream| {
            let state = self.states.get_mut(&stream).map(|(state, changed)| {
                *changed = false;
                state.clone()
            });
            (stream, state)
        };
        self.changed.drain(..).map(state).collect()
    }

    fn forget_silent(&mut self, for_disk: bool) {
        let mut ages: Vec<_> = self.states.values().map(|(state, _)| state.last_used).collect();
        let median = *ages.select_nth_unstable(self.states.len() / 2).1;
        let silent = self.states.extract_if(|_, (state, _)| state.last_used <= median);
        self.changed.extend(silent.map(|(stream, _)| stream).filter(|_| for_disk));
    }
}

impl StreamState {
    fn add(&mut self, sequence: u64) {
        let next = self.runs.partition_point(|(first, _)| *first <= sequence);
        let joins_previous = next > 0 && self.runs[next - 1].1 >= sequence.saturating_sub(1);
        let joins_next = self.runs.get(next).is_some_and(|(first, _)| *first - 1 == sequence);
        match (joins_previous, joins_next) {
            (true, true) => self.runs[next - 1].1 = self.runs.remove(next).map_or(sequence, |(_, last)| last),
            (true, false) => self.runs[next - 1].1 = self.runs[next - 1].1.max(sequence),
            (false, true) => self.runs[next].0 = sequence,
            (false, false) => self.runs.insert(next, (sequence, sequence)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_not_seen_until_it_is_filled_or_below_the_floor() {
        let mut streams = Streams::default();
        let origin = |sequence, floor| Origin { stream: 7, sequence, floor };
        for sequence in [0, 1, 3, 6, 5, u64::MAX] {
            streams.record(origin(sequence, 0), 0, true);
        }
        let seen = |streams: &Streams| (0..8).filter(|n| streams.has_seen(origin(*n, 0))).collect::<Vec<_>>();
        assert_eq!(seen(&streams), [0, 1, 3, 5, 6]);
        streams.record(origin(4, 3), 0, true);
        assert_eq!(seen(&streams), [0, 1, 2, 3, 4, 5, 6]);
        assert_eq!(streams.take_changes()[0].1.as_ref().unwrap().runs, [(3, 6), (u64::MAX, u64::MAX)]);
        assert!(!streams.has_seen(Origin { stream: 8, sequence: 0, floor: 0 }));
    }

    #[test]
    fn an_ended_stream_leaves_memory_and_disk_once() {
        let (mut streams, origin) = (Streams::default(), |stream| Origin { stream, sequence: 0, floor: 0 });
        streams.record(origin(1), 0, true);
        streams.take_changes();
        streams.record(origin(2), 0, true);
        [1, 2, 3, 1].into_iter().for_each(|stream| streams.forget(stream, true));
        assert_eq!((streams.take_changes(), streams.states.len()), (vec![(2, None), (1, None)], 0));
    }

    #[test]
    fn a_run_is_recorded_only_if_none_of_it_can_be_a_repeat() {
        let mut streams = Streams::default();
        let origin = |sequence| Origin { stream: 7, sequence, floor: 1 };
        let runs = [(2, 3), (4, 2), (0, 1), (5, 0), (u64::MAX, 2), (6, 2)];
        let recorded = runs.map(|(first, count)| streams.record_if_new(origin(first), count, 0));
        assert_eq!(recorded, [true, false, false, false, false, true]);
        assert_eq!((0..9).filter(|n| streams.has_seen(origin(*n))).collect::<Vec<_>>(), [0, 2, 3, 4, 6, 7]);
    }
}
