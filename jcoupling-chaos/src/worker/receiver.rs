//! Receiving on one route, with cancelled receives, pauses and every kind of settlement.

use std::sync::Arc;
use std::time::Duration;

use jcoupling::{DeadLetter, Delivery, Destination, ErrorKind, Fault, Receiver, Result, Stage, Thread, Time};
use tokio::time::{sleep, timeout};

use super::{TICK, Worker, millis};
use crate::history::{Event, Settlement};
use crate::route::{Key, Route, SUBSCRIPTIONS, Shape};

#[derive(Clone)]
struct Station {
    worker: Arc<Worker>,
    route: Route,
    copy: u8,
}

pub async fn run(worker: Arc<Worker>, route: Route, copy: u8, mut random: fastrand::Rng) {
    let station = Station { worker, route, copy };
    while !station.worker.is_ending() {
        let Some(receiver) = station.open().await else { continue };
        let ended = match (route.receive(), random.u8(..3)) {
            (Thread::Blocking, _) => station.block(&receiver, &mut random).await,
            (Thread::NonBlocking, 0) => station.start(&receiver, &mut random).await,
            (Thread::NonBlocking, 1) => station.poll(&receiver, &mut random).await,
            (Thread::NonBlocking, _) => station.serve(&receiver, random.u64(..)).await,
        };
        if let Err(error) = ended {
            eprintln!("receiving from {route:?}: {error}");
            station.worker.history.record(Event::ReceiverFailed { route, error: error.kind().as_str().into() });
        }
        let limit = station.worker.bus.options().send_timeout;
        if let Err(error) = station.worker.timed(route, limit, receiver.close()).await {
            eprintln!("closing {route:?}: {error}");
        }
    }
}

impl Station {
    async fn open(&self) -> Option<Receiver> {
        let Self { worker, route, copy } = self;
        let mut call = worker.bus.receiver(&route.destination());
        if route.shape() == Shape::Topic {
            call = call.subscription(SUBSCRIPTIONS[usize::from(*copy)]);
        }
        match worker.timed(*route, worker.bus.options().send_timeout, call).await {
            Ok(receiver) => {
                worker.history.record(Event::Opened { route: *route });
                return Some(receiver);
            }
            Err(error) if error.kind() == ErrorKind::InUse => {}
            Err(error) => eprintln!("opening {route:?}: {error}"),
        }
        sleep(4 * TICK).await;
        None
    }

    /// Now and then this returns, so that the receiver is replaced.
    async fn block(&self, receiver: &Receiver, random: &mut fastrand::Rng) -> Result<()> {
        while !self.worker.is_ending() {
            let patience = patience(random);
            let received = if random.bool() {
                timeout(patience, receiver.receive()).await.ok()
            } else {
                let result = self.worker.timed(self.route, patience, receiver.receive().timeout(patience)).await;
                Some(result).filter(|result| !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut))
            };
            match received {
                Some(delivery) => self.handle(delivery?, random),
                None if random.u8(..50) == 0 => break,
                None => self.pause_after_cancelling(random).await,
            }
        }
        Ok(())
    }

    async fn start(&self, receiver: &Receiver, random: &mut fastrand::Rng) -> Result<()> {
        while !self.worker.is_ending() {
            match timeout(patience(random), receiver.receive().start()).await {
                Ok(delivery) => self.handle(delivery?, random),
                Err(_) => self.pause_after_cancelling(random).await,
            }
        }
        Ok(())
    }

    async fn poll(&self, receiver: &Receiver, random: &mut fastrand::Rng) -> Result<()> {
        while !self.worker.is_ending() {
            match receiver.try_receive()? {
                Some(delivery) => self.handle(delivery, random),
                None => sleep(millis(random, 5..60)).await,
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn serve(&self, receiver: &Receiver, seed: u64) -> Result<()> {
        let (station, random) = (self.clone(), std::sync::Mutex::new(fastrand::Rng::with_seed(seed)));
        let handler = move |delivery| {
            station.handle(delivery, &mut random.lock().expect("handling does not panic"));
            std::future::ready(Ok(()))
        };
        let service = receiver.serve_deliveries(handler).start();
        while !self.worker.is_ending() {
            if let Ok(ended) = timeout(TICK, service.ended()).await {
                return ended;
            }
        }
        Ok(())
    }

    /// The long pause makes the receiver give back what it fetched ahead.
    async fn pause_after_cancelling(&self, random: &mut fastrand::Rng) {
        self.worker.history.record(Event::ReceiveCancelled);
        let range = if random.u8(..20) == 0 { 300..900 } else { 0..30 };
        sleep(millis(random, range)).await;
    }

    fn handle(&self, delivery: Delivery, random: &mut fastrand::Rng) {
        let Self { worker, route, copy } = self;
        let Some(key) = Key::of(&delivery).filter(|key| key.route == *route) else {
            return worker.history.record(Event::Garbled { route: *route });
        };
        // A coupled message is never marked, which would hide it from the check of order.
        let is_marked = delivery.is_redelivered() && delivery.time() == Time::Decoupled;
        worker.history.record(Event::Took { key, copy: *copy, is_marked });
        let draw = random.usize(..if route.is_bulk() { 1000 } else { 40 });
        let odd = [Settlement::Fault, Settlement::Reject, Settlement::Retry, Settlement::Drop];
        if (4..8).contains(&draw) {
            // Some are held for a while, so that faults find deliveries unsettled.
            let (station, time) = (self.clone(), millis(random, 10..800));
            tokio::spawn(async move {
                sleep(time).await;
                station.settle(delivery, key, Settlement::Ack);
            });
        } else {
            self.settle(delivery, key, odd.get(draw).copied().unwrap_or(Settlement::Ack));
        }
    }

    fn settle(&self, delivery: Delivery, key: Key, how: Settlement) {
        self.worker.history.record(Event::Settling { key, copy: self.copy, how });
        let settled = match how {
            Settlement::Ack if delivery.followed_until() == Stage::Response => delivery.respond(key.body()),
            Settlement::Ack => delivery.ack(),
            Settlement::Fault => delivery.fault(Fault::new("chaos", "on purpose")),
            Settlement::Reject => delivery.reject("on purpose"),
            Settlement::Retry => delivery.retry(Duration::from_millis(20)),
            Settlement::Drop => return drop(delivery),
        };
        if settled.wait().is_err() {
            self.worker.history.record(Event::Refused { key, copy: self.copy, how });
        }
    }
}

fn patience(random: &mut fastrand::Rng) -> Duration {
    let range = if random.u8(..3) == 0 { 1..20 } else { 500..1500 };
    millis(random, range)
}

pub async fn drain_dead_letters(worker: Arc<Worker>) {
    while !worker.is_ending() {
        if let Err(error) = record_dead_letters(&worker).await {
            eprintln!("dead letters: {error}");
            sleep(TICK).await;
        }
    }
}

async fn record_dead_letters(worker: &Worker) -> Result<()> {
    let receiver = worker.bus.receiver(&Destination::dead_letters()).await?;
    while !worker.is_ending() {
        let Ok(delivery) = timeout(4 * TICK, receiver.receive()).await else { continue };
        let delivery = delivery?;
        if let Some(letter) = DeadLetter::from_message(&delivery)
            && let Some(key) = Key::of(&letter.message).filter(|key| key.route.destination() == letter.origin)
        {
            let copy = u8::from(letter.subscription.as_deref() == Some(SUBSCRIPTIONS[1]));
            worker.history.record(Event::Dead { key, copy, reason: letter.reason.as_str().into() });
        }
        // If this is refused, the letter comes again.
        let _ = delivery.ack().await;
    }
    Ok(())
}
