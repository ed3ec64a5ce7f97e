//! One pattern on one transport: a run flat out, then a run at a fixed rate.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use jcoupling::{ConnectionState, Destination, Pattern, Pending, Receipt, Receiver, Sender, Space, Thread};
use tokio::runtime::Handle;

use super::report::{Figures, Latency, Load};
use super::tally::{Schedule, Tally};
use super::targets::Target;
use crate::exit::Failure;

/// How far the sender may be ahead of the receiver, so that no backlog builds up in a user's broker.
const LEAD_MESSAGES: usize = 16_384;
const LEAD_BYTES: usize = 32 << 20;
/// Sleeping can overshoot by this much, which would count as latency.
const SPIN: Duration = Duration::from_micros(200);
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

pub struct Trial {
    pub pattern: Pattern,
    pub destination: Destination,
    pub load: Load,
    /// Ends the sending early, which makes the figures worthless.
    pub stop: Arc<AtomicBool>,
}

impl Trial {
    /// Creates the destination, measures, and removes the destination however that ended.
    pub async fn run(self, target: &Target) -> Result<Figures, Failure> {
        if let ConnectionState::Reconnecting(why) | ConnectionState::Closed(why) = target.sending.connection().state() {
            return Err(why.into());
        }
        let destination = self.destination.clone();
        target.sending.declare(&destination, None).await?;
        let measured = self.measure(target).await;
        let Err(error) = target.sending.delete(&destination).await else { return measured };
        let earlier = measured.err().map(|failure| failure.text + "; ").unwrap_or_default();
        Err(Failure::error(format!("{earlier}{destination} could not be removed: {error}")))
    }

    async fn measure(self, target: &Target) -> Result<Figures, Failure> {
        let opening = target.receiving.receiver(&self.destination);
        // Named, so that a topic stores its messages as a channel does.
        let receiver =
            if self.pattern.space() == Space::Topic { opening.subscription("bench") } else { opening }.await?;
        let (tally, sender) = (Arc::new(Tally::new(self.load.size)?), target.sending.sender());
        let receiving = tokio::spawn(receive(receiver.clone(), self.pattern.receive(), tally.clone()));

        let options = target.sending.options();
        let fitting = |bytes: usize| (bytes / self.load.size).max(1);
        let in_flight = self.load.in_flight.min(options.send_buffer).min(fitting(options.send_buffer_bytes / 2));
        let lead = LEAD_MESSAGES.min(fitting(LEAD_BYTES)).max(in_flight) as u64;
        let source = Source {
            trial: self,
            sender: sender.clone(),
            tally,
            open: VecDeque::new(),
            in_flight,
            lead,
            sent: 0,
            arrived: 0,
        };
        let measured = source.run().await;

        let closed = sender.close().await.and(receiver.close().await);
        // A receiver that has failed is the cause of whatever the sender saw.
        receiving.await.map_err(Failure::error)??;
        measured.and_then(|figures| Ok(closed.map(|()| figures)?))
    }
}

/// Ends when the receiver is closed.
async fn receive(receiver: Receiver, thread: Thread, tally: Arc<Tally>) -> jcoupling::Result<()> {
    match thread {
        Thread::Blocking => {
            let mut deliveries = receiver.stream();
            while let Some(delivery) = deliveries.next().await.transpose()? {
                tally.record(delivery.body());
                delivery.ack().await?;
            }
            Ok(())
        }
        Thread::NonBlocking => {
            let handler = receiver.serve(move |message| {
                tally.record(message.body());
                async { Ok(()) }
            });
            handler.start().ended().await
        }
    }
}

/// The sending end.
struct Source {
    trial: Trial,
    sender: Sender,
    tally: Arc<Tally>,
    open: VecDeque<Pending<Receipt>>,
    in_flight: usize,
    lead: u64,
    sent: u64,
    /// As of the last look at the tally.
    arrived: u64,
}

impl Source {
    async fn run(mut self) -> Result<Figures, Failure> {
        let flat_out = tokio::spawn(async move {
            let duration = self.trial.load.duration;
            self.flat_out(duration / 10).await?;
            Ok::<_, Failure>((self.flat_out(duration).await?, self))
        });
        let (throughput, mut source) = flat_out.await.map_err(Failure::error)??;
        // On a thread of its own, because the runtime's timers are only good to a millisecond.
        let paced = tokio::task::spawn_blocking(move || Handle::current().block_on(source.paced(throughput)));
        paced.await.map_err(Failure::error)?
    }

    /// Messages a second, until the last has arrived.
    async fn flat_out(&mut self, duration: Duration) -> Result<f64, Failure> {
        let (start, first) = (Instant::now(), self.sent);
        loop {
            self.send().await?;
            if start.elapsed() >= duration || self.is_stopped() {
                break;
            }
        }
        self.finish().await?;
        Ok((self.sent - first) as f64 / start.elapsed().as_secs_f64())
    }

    async fn paced(&mut self, throughput: f64) -> Result<Figures, Failure> {
        let Load { duration, rate, .. } = self.trial.load;
        let schedule = Schedule { start: Instant::now() + SPIN, rate, first: self.sent };
        let end = schedule.first + (duration.as_secs_f64() * f64::from(rate)).ceil() as u64;
        self.tally.state().schedule = Some(schedule);
        while self.sent < end && !self.is_stopped() {
            let (due, now) = (schedule.due(self.sent), Instant::now());
            match due.saturating_duration_since(now) {
                Duration::ZERO if self.sent > schedule.first && now > schedule.start + 2 * duration => break,
                Duration::ZERO => self.send().await?,
                wait if wait > SPIN => thread::sleep((wait - SPIN).min(LONGEST_SLEEP)),
                _ => thread::yield_now(),
            }
        }
        self.finish().await?;

        let mut state = self.tally.state();
        if !self.is_stopped() {
            // Leaving out what was never sent would hide the longest waits.
            (self.sent..end).for_each(|number| state.record_latency(number));
        }
        Ok(Figures {
            throughput: throughput.round(),
            latency_us: Latency::of(&state.latencies),
            overloaded: self.sent < end || throughput < f64::from(rate),
            sent: self.sent,
            received: state.arrived(),
            duplicates: state.duplicates,
        })
    }

    fn is_stopped(&self) -> bool {
        self.trial.stop.load(Ordering::Relaxed)
    }

    async fn send(&mut self) -> Result<(), Failure> {
        if self.sent - self.arrived >= self.lead {
            self.wait_for(self.sent - self.lead / 2).await?;
        }
        let Trial { pattern, destination, .. } = &self.trial;
        let call = self.sender.send(destination, self.tally.body(self.sent)).pattern(*pattern);
        match pattern.send() {
            Thread::Blocking => drop(call.await?),
            Thread::NonBlocking => self.open.push_back(call.start()?),
        }
        self.sent += 1;
        if self.open.len() >= self.in_flight
            && let Some(oldest) = self.open.pop_front()
        {
            oldest.await?;
        }
        Ok(())
    }

    async fn finish(&mut self) -> Result<(), Failure> {
        while let Some(pending) = self.open.pop_front() {
            pending.await?;
        }
        self.wait_for(self.sent).await
    }

    async fn wait_for(&mut self, count: u64) -> Result<(), Failure> {
        let complete = self.tally.wait_for(count, self.trial.load.timeout).await;
        let (state, sent) = (self.tally.state(), self.sent);
        self.arrived = match (complete, state.altered) {
            (Some(complete), 0) => complete.min(sent),
            (None, 0) => {
                let lost = sent.saturating_sub(state.arrived());
                return Err(Failure::error(format!("{lost} of {sent} messages never arrived")));
            }
            (_, altered) => return Err(Failure::error(format!("{altered} messages arrived that were not as sent"))),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use jcoupling::ErrorKind;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_message_that_goes_elsewhere_fails_the_trial_and_the_destination_still_goes() {
        let (bus, destination) = (jcoupling::connect("local://").await.unwrap(), Destination::channel("c").unwrap());
        let _thief = bus.receiver(&destination).await.unwrap().receive().start();
        let (duration, timeout) = (Duration::from_millis(10), Duration::from_millis(200));
        let load = Load { size: 64, duration, rate: 1000, in_flight: 1, timeout };
        let target = Target { name: "local".into(), sending: bus.clone(), receiving: bus.clone() };
        let trial = Trial { pattern: Pattern::C13, destination: destination.clone(), load, stop: Arc::default() };

        let failure = trial.run(&target).await.err().unwrap();
        assert!(failure.text.ends_with("messages never arrived"), "{}", failure.text);
        assert_eq!(bus.lookup(&destination).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
}
