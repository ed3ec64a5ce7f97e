//! What all the checks of one run share: its connections, its names and its dead letters.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jcoupling_core::{Bus, DeadLetter, Destination, ErrorKind, Options, Result};
use parking_lot::Mutex;

use super::task::sleep;
use crate::wrapper::{Borrowed, wrap};

const SHORTEST_QUIET: Duration = Duration::from_millis(100);
const LONGEST_QUIET: Duration = Duration::from_secs(1);

pub(crate) struct Site {
    pub(super) sending: Bus,
    pub(super) receiving: Bus,
    /// Every destination of this run has a name that starts with it.
    pub(super) prefix: String,
    /// How long nothing must happen, to count as not happening.
    pub(super) quiet: Duration,
    had_dead_letters: bool,
    pub(super) swept: Arc<Mutex<Swept>>,
    /// Held while reading the dead letters, because readers hide letters from each other.
    pub(super) reading: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct Swept {
    /// Removed from the channel, and not yet asked for by their check.
    pub letters: Vec<DeadLetter>,
    /// The origins whose letters stay in the channel until the end.
    pub spared: Vec<Destination>,
}

impl Site {
    pub async fn open(sending: &Bus, receiving: Option<&Bus>, patience: Duration) -> Result<Self> {
        let (given, mut options) = (sending.options(), Options::default());
        (options.max_body, options.max_headers, options.max_name) = (given.max_body, given.max_headers, given.max_name);
        (options.send_timeout, options.retry_backoff) = (patience, Duration::from_millis(10));
        options.ticket_ttl = patience * 4;
        let sending = borrow(sending, options.clone())?;
        let found = sending.lookup(&Destination::dead_letters()).await;
        // The first call may have had to set things up, so a second one is timed.
        let began = Instant::now();
        let _ = sending.lookup(&Destination::dead_letters()).timeout(LONGEST_QUIET).await;
        Ok(Self {
            // Long enough for a message to get there and its effects to come back.
            quiet: (began.elapsed() * 3).clamp(SHORTEST_QUIET, LONGEST_QUIET),
            had_dead_letters: !found.is_err_and(|error| error.kind() == ErrorKind::NotFound),
            receiving: match receiving {
                Some(bus) => borrow(bus, options)?,
                None => connect(&sending).await?,
            },
            sending,
            prefix: format!("conformance.{:012x}.", fastrand::u64(..1 << 48)),
            swept: Arc::default(),
            reading: tokio::sync::Mutex::new(()),
        })
    }

    pub(super) fn patience(&self) -> Duration {
        self.sending.options().send_timeout
    }

    /// Moves this run's dead letters from the channel to `swept`, for at most `limit`.
    pub(super) async fn sweep(&self, limit: Duration) -> Result<u64> {
        let (prefix, swept) = (self.prefix.clone(), self.swept.clone());
        let take_ours = move |letter: &DeadLetter| {
            let mut swept = swept.lock();
            let wanted = letter.origin.name().starts_with(&prefix) && !swept.spared.contains(&letter.origin);
            swept.letters.extend(wanted.then(|| letter.clone()));
            wanted
        };
        self.sending.dead_letters().filter(take_ours).purge().timeout(limit).await
    }

    /// Removes what is left. The results are out by now, so errors have nobody to go to.
    pub async fn close(&self, suspects: &[Destination], only_matrix: bool) {
        // On both sides, in case a check failed because they are not the same intermediary.
        for bus in [&self.sending, &self.receiving] {
            futures_util::future::join_all(suspects.iter().map(|destination| bus.delete(destination))).await;
        }
        let _ = self.receiving.close().await;
        if !only_matrix || !suspects.is_empty() {
            self.swept.lock().spared.clear();
            self.sweep_when_alone().await;
        }
        if only_matrix && !self.had_dead_letters && !self.swept.lock().letters.is_empty() {
            let channel = Destination::dead_letters();
            if self.sending.lookup(&channel).await.is_ok_and(|info| info.depth == 0 && info.receivers == 0) {
                let _ = self.sending.delete(&channel).await;
            }
        }
        let _ = self.sending.close().await;
    }

    /// Gives another run that is reading the channel, and so hiding letters, a few chances to finish.
    async fn sweep_when_alone(&self) {
        for _ in 0..10 {
            if !self.sending.lookup(&Destination::dead_letters()).await.is_ok_and(|info| info.receivers > 0) {
                break;
            }
            sleep(self.quiet.mul_f64(fastrand::f64())).await;
        }
        let _ = self.sweep(self.patience()).await;
    }
}

/// A bus of its own on the same connection.
pub(super) fn borrow(bus: &Bus, options: Options) -> Result<Bus> {
    Bus::new(wrap(bus.integrator().clone(), Borrowed), options)
}

/// A bus on a new connection, or on the same one if the transport has no other.
pub(super) async fn connect(bus: &Bus) -> Result<Bus> {
    match bus.new_connection().await {
        Err(error) if error.kind() == ErrorKind::Unsupported => borrow(bus, bus.options().clone()),
        connected => connected,
    }
}
