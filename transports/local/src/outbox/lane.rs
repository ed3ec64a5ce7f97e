//! The task that forwards one lane, in order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jcoupling_core::transport::{Failure, Follower, Interest, Outgoing, Report, SendId, Step, Wakeups};
use jcoupling_core::{DeadLetter, DeadReason, Delivery, Destination, Error, ErrorKind, Result, Time};
use tokio::sync::mpsc;

use super::relay::{Relay, Upstream};
use super::{FIRST_RETRY, LONGEST_RETRY, envelope, is_final};

/// How much is forwarded before any of it is confirmed.
const WINDOW: usize = 256;
const WINDOW_BYTES: usize = 16 << 20;

/// Holds at most one result for each message in the window.
struct Results(mpsc::UnboundedSender<(SendId, Result<(), Failure>)>);

impl Follower for Results {
    fn report(&self, id: SendId, report: Report, _: &mut Wakeups) -> Interest {
        let result = match report {
            Report::Stored => Ok(()),
            Report::Failed(failure) | Report::Copy(_, Step::Failed(failure)) => Err(failure),
            _ => return Interest::More,
        };
        let _ = self.0.send((id, result));
        Interest::Last
    }
}

struct Lane<'a> {
    relay: &'a Arc<Relay>,
    upstream: &'a Upstream,
    results: Arc<Results>,
    window: BTreeMap<SendId, (Delivery, Outgoing)>,
    bytes: usize,
    /// How many in the window have failed, and wait to be sent again.
    failed: usize,
}

pub async fn run(relay: Arc<Relay>, lane: Destination) {
    match forward(&relay, &lane).await {
        Err(error) if error.kind() != ErrorKind::Closed => {
            tracing::error!(%error, %lane, "the outbox stopped forwarding")
        }
        _ => {}
    }
}

async fn forward(relay: &Arc<Relay>, source: &Destination) -> Result<()> {
    let upstream = relay.upstream().await?;
    let receiver = relay.store.receiver(source).max_attempts(u32::MAX).await?;
    let (results, mut reported) = mpsc::unbounded_channel();
    let mut lane =
        Lane { relay, upstream, results: Arc::new(Results(results)), window: BTreeMap::new(), bytes: 0, failed: 0 };
    let (mut next_id, mut pause) = (0.., FIRST_RETRY);
    loop {
        // After a failure nothing new is sent until all that is under way has ended, and the failed go first.
        let has_room = lane.failed == 0 && lane.window.len() < WINDOW && lane.bytes < WINDOW_BYTES;
        tokio::select! {
            biased;
            Some((id, result)) = reported.recv() => {
                pause = if result.is_ok() { FIRST_RETRY } else { pause };
                lane.conclude(id, result).await?;
            }
            delivery = receiver.receive(), if has_room => lane.begin(SendId(next_id.next().unwrap_or_default()), delivery?)?,
            () = tokio::time::sleep(pause), if lane.failed > 0 && lane.failed == lane.window.len() => {
                (lane.failed, pause) = (0, (pause * 2).min(LONGEST_RETRY));
                lane.window.iter().for_each(|(id, (_, outgoing))| lane.send(*id, outgoing));
            }
        }
    }
}

impl Lane<'_> {
    fn begin(&mut self, id: SendId, delivery: Delivery) -> Result<()> {
        if delivery.time() == Time::Coupled {
            self.relay.release(self.upstream, &delivery);
            return delivery.ack().wait();
        }
        let Some(outgoing) = envelope::open(&delivery) else {
            tracing::error!(id = %delivery.id(), "a message in the outbox cannot be read; it stays among the outbox's own dead letters");
            return delivery.reject("it is not an envelope that this version can read").wait();
        };
        self.relay.in_flight.fetch_add(1, Relaxed);
        self.bytes += delivery.size();
        self.send(id, &outgoing);
        self.window.insert(id, (delivery, outgoing));
        Ok(())
    }

    fn send(&self, id: SendId, outgoing: &Outgoing) {
        let can = self.upstream.integrator.capabilities();
        let is_delayed = outgoing.message.deliver_at().is_some_and(|due| due > std::time::SystemTime::now());
        if is_delayed && !can.delay {
            let why = Error::new(ErrorKind::Unsupported, "this transport does not support delayed messages");
            let _ = self.results.0.send((id, Err(Failure::NotDelivered(why))));
        } else {
            self.relay.forward(self.upstream, self.results.clone(), id, outgoing.clone());
        }
    }

    async fn conclude(&mut self, id: SendId, result: Result<(), Failure>) -> Result<()> {
        let Some((_, outgoing)) = self.window.get(&id) else { return Ok(()) };
        let letter = match result {
            Ok(()) => None,
            // Its sender was told long ago that it is sent, so the dead letters are the only place left to say so.
            Err(Failure::NotDelivered(why)) if is_final(&why) && !outgoing.destination.is_dead_letters() => {
                tracing::warn!(error = %why, destination = %outgoing.destination, "a message from the outbox was refused");
                Some(DeadLetter::new(
                    outgoing.message.clone(),
                    outgoing.destination.clone(),
                    DeadReason::Rejected,
                    why.cause(),
                ))
            }
            Err(Failure::NotDelivered(why) | Failure::Lost(why)) => {
                tracing::debug!(error = %why, "a message stays in the outbox");
                self.failed += 1;
                return Ok(());
            }
        };
        let Some((delivery, _)) = self.window.remove(&id) else { return Ok(()) };
        self.bytes -= delivery.size();
        if let Some(letter) = letter {
            let stored = self.relay.enveloped(&Outgoing::new(Destination::dead_letters(), letter.into_message()));
            let mut batch = jcoupling_core::transport::Batch::default();
            batch.sends.push(stored);
            self.relay
                .store
                .integrator()
                .commit(batch)
                .await
                .map_err(|(Failure::NotDelivered(why) | Failure::Lost(why))| why)?;
        }
        self.relay.in_flight.fetch_sub(1, Relaxed);
        delivery.ack().await
    }
}
