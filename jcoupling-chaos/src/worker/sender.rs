//! Sending on one route, in every pattern that it has.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use jcoupling::{Destination, Error, Outcome, Receipt, Reply, Sender, Stage, Thread, Time};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Worker, millis};
use crate::history::{Claim, Event};
use crate::route::{Key, Route, SUBSCRIPTIONS};

const LONG: Duration = Duration::from_secs(4);
const STAGES: [Stage; 4] = [Stage::Sent, Stage::Received, Stage::Processed, Stage::Response];
const THREADS: [Thread; 2] = [Thread::Blocking, Thread::NonBlocking];
/// Of each kind, bulk and mixed.
const ROUTES: u32 = 8;

#[derive(Clone, Copy)]
struct Terms {
    thread: Thread,
    time: Time,
    until: Stage,
    deadline: Duration,
}

struct Flow {
    worker: Arc<Worker>,
    sender: Sender,
    destination: Destination,
    next: Key,
    random: fastrand::Rng,
    /// Whether each send of this round succeeded.
    results: JoinSet<bool>,
}

pub async fn run(worker: Arc<Worker>, route: Route, random: fastrand::Rng) {
    let (sender, next) = (worker.bus.sender(), Key { sender: worker.orders.process, route, number: 0 });
    let mut flow = Flow { worker, sender, destination: route.destination(), next, random, results: JoinSet::new() };
    let rate = flow.worker.orders.rate;
    let (rate, round) = if route.is_bulk() { (rate, (rate / ROUTES).clamp(2, 500)) } else { ((rate / 3).min(60), 4) };
    while !flow.worker.is_ending() {
        let due = Instant::now() + Duration::from_secs(u64::from(round * ROUTES)) / rate.max(1);
        for left in (0..round).rev() {
            let terms = if route.is_bulk() { flow.bulk_terms(left) } else { flow.mixed_terms() };
            flow.send(terms).await;
        }
        flow.finish_round().await;
        sleep_until(due).await;
    }
    flow.show_recovery().await;
}

impl Flow {
    fn mixed_terms(&mut self) -> Terms {
        let random = &mut self.random;
        Terms {
            thread: THREADS[random.usize(..2)],
            time: if random.bool() { Time::Coupled } else { Time::Decoupled },
            until: STAGES[random.usize(..4)],
            deadline: if random.u8(..4) == 0 { millis(random, 1..40) } else { millis(random, 500..3000) },
        }
    }

    /// A round's last message is followed to its receiver, which keeps the backlog short.
    fn bulk_terms(&mut self, left: u32) -> Terms {
        let (thread, until) =
            if left == 0 { (Thread::Blocking, Stage::Received) } else { (Thread::NonBlocking, Stage::Sent) };
        let deadline = if self.random.u8(..50) == 0 { millis(&mut self.random, 1..40) } else { LONG };
        Terms { thread, time: Time::Decoupled, until, deadline }
    }

    /// The faults are over, so each pattern must come to work again, on the connection that went through them.
    async fn show_recovery(&mut self) {
        let times = if self.next.route.is_bulk() { &[Time::Decoupled][..] } else { &[Time::Decoupled, Time::Coupled] };
        for (&time, thread) in times.iter().flat_map(|time| THREADS.map(|thread| (time, thread))) {
            loop {
                self.send(Terms { thread, time, until: Stage::Processed, deadline: 2 * LONG }).await;
                if self.finish_round().await {
                    break;
                }
                sleep(Duration::from_millis(100)).await;
            }
        }
    }

    async fn finish_round(&mut self) -> bool {
        std::mem::take(&mut self.results).join_all().await.into_iter().all(|succeeded| succeeded)
    }

    async fn send(&mut self, terms: Terms) {
        let (worker, key) = (self.worker.clone(), self.next);
        self.next.number += 1;
        worker.history.record(Event::called(key, terms.thread, terms.time));
        if terms.thread == Thread::NonBlocking {
            let started = call(&self.sender, &self.destination, key, terms).start();
            self.results.spawn(async move {
                let result = worker.timed(key.route, terms.deadline, async { started?.await }).await;
                record(&worker, key, terms, &result)
            });
            return;
        }
        let (sender, to) = (self.sender.clone(), self.destination.clone());
        let held = if self.random.u8(..4) == 0 {
            let thread = tokio::task::spawn_blocking(move || call(&sender, &to, key, terms).wait());
            thread.map(|ended| ended.expect("a send does not panic")).boxed()
        } else {
            call(&sender, &to, key, terms).into_future().boxed()
        };
        let result = worker.timed(key.route, terms.deadline, held).await;
        self.results.spawn(std::future::ready(record(&worker, key, terms, &result)));
    }
}

fn call<'a>(sender: &'a Sender, to: &'a Destination, key: Key, terms: Terms) -> jcoupling::calls::SendCall<'a> {
    let pattern = key.route.pattern(terms.thread, terms.time);
    sender.send(to, key.body()).pattern(pattern).until(terms.until).timeout(terms.deadline)
}

/// Returns whether the send succeeded.
fn record(worker: &Worker, key: Key, terms: Terms, result: &Result<Receipt, Error>) -> bool {
    let copies: Vec<Result<&Reply, &Error>> = match result {
        Ok(receipt) => receipt.replies().iter().map(Ok).collect(),
        Err(error) => error.results().iter().map(Result::as_ref).collect(),
    };
    for copy in copies {
        let (subscriber, claim) = match copy {
            Ok(reply) => (reply.subscriber(), reply.stage().into()),
            Err(error) => (error.subscriber(), claim_of(error)),
        };
        if let Some(copy) = SUBSCRIPTIONS.iter().position(|name| Some(*name) == subscriber) {
            worker.history.record(Event::CopyEnded { key, copy: copy as u8, claim });
        }
        if terms.until == Stage::Response && copy.is_ok_and(|reply| reply.response().and_then(Key::of) != Some(key)) {
            worker.history.record(Event::Garbled { route: key.route });
        }
    }
    let (claim, error) = match result {
        Ok(receipt) => (receipt.stage().into(), None),
        Err(error) => (claim_of(error), Some(error.kind().as_str().into())),
    };
    worker.history.record(Event::Ended { key, claim, error });
    result.is_ok()
}

fn claim_of(error: &Error) -> Claim {
    match error.outcome().expect("every failed send has an outcome") {
        Outcome::NotDelivered => Claim::NotDelivered,
        Outcome::Unknown => Claim::Unknown,
        Outcome::Reached(stage) => stage.into(),
    }
}
