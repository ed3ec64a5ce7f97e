//! Listing, replaying and purging dead letters.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::Bus;
use crate::call::Call;
use crate::dead_letter::{DeadLetter, DeadReason};
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::receive::{Delivery, Receiver};
use crate::send::{Pending, Receipt};

/// How long to wait for a letter that was counted, before deciding that somebody else took it.
const PATIENCE: Duration = Duration::from_secs(3);
const REPLAYS_IN_FLIGHT: usize = 256;

type Filter = Arc<dyn Fn(&DeadLetter) -> bool + Send + Sync>;

/// A choice among the dead letters that are there when a call begins; all of them by default.
///
/// A call holds the letters that it passes over in memory, hidden from other receivers, and puts them
/// back in order. It has no deadline, and cancelling it loses no letter.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(bus: Bus) -> Result<()> {
/// let expired = bus.dead_letters().filter(|letter| letter.reason == DeadReason::Expired);
/// println!("replayed {}", expired.replay().await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct DeadLetters {
    bus: Bus,
    filters: Vec<Filter>,
    limit: u64,
}

impl DeadLetters {
    pub(crate) fn new(bus: Bus) -> Self {
        Self { bus, filters: Vec::new(), limit: u64::MAX }
    }

    /// Narrows the choice to the letters of which this is true.
    pub fn filter(mut self, wanted: impl Fn(&DeadLetter) -> bool + Send + Sync + 'static) -> Self {
        self.filters.push(Arc::new(wanted));
        self
    }

    /// Narrows the choice to the oldest `count`.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = count;
        self
    }

    /// The chosen letters, oldest first. They stay where they are.
    pub fn list(self) -> Call<'static, Vec<DeadLetter>> {
        Call::new("listing dead letters", async move {
            let (mut walk, mut letters) = (Walk::begin(self).await?, Vec::new());
            while let Some((letter, delivery)) = walk.next().await? {
                letters.push(letter);
                walk.passed.push(delivery);
            }
            walk.end().await.map(|()| letters)
        })
    }

    /// Removes the chosen letters for good, and returns their number.
    pub fn purge(self) -> Call<'static, u64> {
        Call::new("purging dead letters", async move {
            let (mut walk, mut purged) = (Walk::begin(self).await?, 0);
            while let Some((_, delivery)) = walk.next().await? {
                delivery.ack().await?;
                purged += 1;
            }
            walk.end().await.map(|()| purged)
        })
    }

    /// Sends the chosen letters to where they were going, decoupled and with their attempts reset, and
    /// returns their number. A subscription's copy goes to that subscription alone.
    ///
    /// A letter is removed once it is stored again. One that cannot be stays, and the call ends in an error.
    pub fn replay(self) -> Call<'static, u64> {
        Call::new("replaying dead letters", async move {
            let sender = self.bus.sender();
            let mut walk = Walk::begin(self).await?;
            let (mut replayed, mut failures) = (0, Vec::new());
            loop {
                let mut sends: Vec<(Result<Pending<Receipt>>, Delivery)> = Vec::new();
                let mut bytes = 0;
                while sends.len() < REPLAYS_IN_FLIGHT.min(walk.choice.bus.options().send_buffer)
                    && bytes < walk.choice.bus.options().send_buffer_bytes / 2
                    && let Some((letter, delivery)) = walk.next().await?
                {
                    bytes += letter.message.size();
                    sends.push((sender.replay(letter), delivery));
                }
                if sends.is_empty() {
                    break;
                }
                for (send, delivery) in sends {
                    match async { send?.await }.await {
                        Ok(_) => replayed += delivery.ack().await.map(|()| 1)?,
                        Err(error) => {
                            failures.push(error);
                            walk.passed.push(delivery);
                        }
                    }
                }
            }
            walk.end().await?;
            let Some(first) = failures.first() else { return Ok(replayed) };
            let cause =
                format!("{replayed} dead letters were replayed and {} were not; the first: {first}", failures.len());
            Err(Error::new(first.kind(), cause))
        })
    }
}

/// One pass over the channel.
struct Walk {
    choice: DeadLetters,
    /// `None` if there is nothing to read.
    receiver: Option<Receiver>,
    unread: u64,
    passed: Vec<Delivery>,
}

impl Walk {
    async fn begin(choice: DeadLetters) -> Result<Self> {
        let channel = Destination::dead_letters();
        let unread = match choice.bus.lookup(&channel).await {
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            info => info?.depth,
        };
        let receiver = if unread > 0 { Some(choice.bus.receiver(&channel).await?) } else { None };
        Ok(Self { choice, receiver, unread, passed: Vec::new() })
    }

    async fn next(&mut self) -> Result<Option<(DeadLetter, Delivery)>> {
        while let Some(receiver) = self.receiver.as_ref().filter(|_| self.unread > 0 && self.choice.limit > 0) {
            self.unread -= 1;
            let delivery = match receiver.receive().timeout(PATIENCE).await {
                Err(error)
                    if error.kind() == ErrorKind::TimedOut && self.choice.bus.connection().state().is_connected() =>
                {
                    break;
                }
                delivery => delivery?,
            };
            let letter = DeadLetter::from_message(&delivery).unwrap_or_else(|| {
                let foreign = delivery.message().clone();
                DeadLetter::new(foreign, Destination::dead_letters(), DeadReason::Other, "another client put it here")
            });
            if self.choice.filters.iter().all(|wanted| wanted(&letter)) {
                self.choice.limit -= 1;
                return Ok(Some((letter, delivery)));
            }
            self.passed.push(delivery);
        }
        self.unread = 0;
        Ok(None)
    }

    async fn end(mut self) -> Result<()> {
        let Some(receiver) = self.receiver.take() else { return Ok(()) };
        let closed = receiver.close();
        drop(self);
        closed.await
    }
}

impl Drop for Walk {
    fn drop(&mut self) {
        self.passed.drain(..).rev().for_each(Delivery::release);
    }
}

opaque_debug!(DeadLetters);
