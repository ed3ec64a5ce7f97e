//! The multi-round one-to-many send and receive.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use futures_util::stream::SelectAll;
use futures_util::{FutureExt, StreamExt};
use jcoupling_core::Destination;

use super::one_to_many::{Asked, Heard};
use super::{Answer, Gathered, OneToMany};

const OPEN_ROUNDS: usize = 64;
const MAX_HISTORY: usize = 10_000;
const MAX_HISTORY_BYTES: usize = 64 << 20;

/// Rounds of requests, in which a party may answer several times, and may answer an earlier round.
///
/// It listens to the last 64 rounds, and keeps the last 10,000 responses, up to 64 MiB. Dropping it
/// withdraws what can be withdrawn.
#[derive(Default)]
pub struct Rounds {
    open: SelectAll<Asked>,
    played: usize,
    history: VecDeque<Answer>,
    history_bytes: usize,
}

impl Rounds {
    /// No round yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sends a round's requests, and listens until each has its last response or the time is up. Yields
    /// all that was heard meanwhile, also about earlier rounds. After cancelling, the round stays open,
    /// and what was heard is in the history.
    pub async fn round(&mut self, requests: OneToMany, within: Duration) -> Gathered {
        let round = self.played;
        self.played += 1;
        let earlier = std::mem::take(&mut self.open).into_iter().filter(|asked| asked.request + OPEN_ROUNDS > round);
        self.open = earlier.chain(requests.start(|_| round)).collect();

        let (mut gathered, mut time_is_up) = (Gathered::default(), pin!(tokio::time::sleep(within)));
        let is_awaited = |asked: &Asked| asked.request == round && !asked.is_finished();
        while self.open.iter().any(is_awaited) && gathered.responses.len() < MAX_HISTORY {
            tokio::select! {
                biased;
                () = &mut time_is_up => {
                    let silent = self.open.iter().filter(|asked| is_awaited(asked));
                    gathered.failures.extend(silent.map(|asked| asked.silence(within)));
                    break;
                }
                heard = self.open.next() => self.record(heard, &mut gathered),
            }
        }
        // Each request is read by itself, since the set may yield while some of them are ready.
        for mut asked in std::mem::take(&mut self.open) {
            while let Some(heard @ Some(_)) = asked.next().now_or_never() {
                self.record(heard, &mut gathered);
                if gathered.responses.len() >= MAX_HISTORY {
                    break;
                }
            }
            self.open.push(asked);
        }
        gathered
    }

    /// The responses so far, in the order of arrival.
    pub fn history(&self) -> impl DoubleEndedIterator<Item = &Answer> {
        self.history.iter()
    }

    /// A party's newest response to the latest round that it has answered.
    pub fn latest(&self, party: &Destination) -> Option<&Answer> {
        self.history().filter(|answer| answer.party == *party).max_by_key(|answer| answer.request)
    }

    fn record(&mut self, heard: Option<Heard>, gathered: &mut Gathered) {
        match heard {
            None => {}
            Some(Heard::Failure { party, error }) => gathered.failures.push((party, error)),
            Some(Heard::Answer { answer, .. }) => {
                self.history_bytes += answer.message.size();
                self.history.push_back(answer.clone());
                gathered.responses.push(answer);
            }
        }
        while self.history.len() > MAX_HISTORY || self.history_bytes > MAX_HISTORY_BYTES {
            self.history_bytes -= self.history.pop_front().map_or(0, |oldest| oldest.message.size());
        }
    }
}

opaque_debug!(Rounds);
