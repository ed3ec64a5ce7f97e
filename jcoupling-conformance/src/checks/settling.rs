//! What each way of settling does, for stored messages and for coupled ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use jcoupling_core::{DeadReason, Delivery, ErrorKind, Fault, Result, Space, Stage, Time};

use super::{Check, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, refused, same};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "settle.ack": ack, "an acknowledged message is gone, whether the ack was confirmed or flushed by closing";
        "settle.retry": retry, "a dropped or retried message comes again, counted and marked, and after its delay";
        "settle.exhausted": exhausted, "after its attempts a message is a dead letter, and its sender hears of it";
        "settle.reject": reject, "a rejected message is a dead letter with the reason, and its sender hears of it";
        "settle.undecodable": undecodable, "a body that a handler cannot decode is a dead letter at once";
        "settle.unheard-fault": unheard_fault, "a fault that nobody waits for makes a dead letter";
        "settle.handler-error": handler_error, "a handler's error is a fault if followed, and otherwise is retried";
        "settle.handler-panic": handler_panic, "a handler's panic is a failed attempt, and the service goes on";
        "settle.coupled": coupled,
            "a coupled message that is retried or dropped is a fault or a dead letter, never redelivered";
    }
}

fn faulted<T>(result: Result<T>, code: &str) -> Checked {
    let error = refused("a send whose receiver failed", result, ErrorKind::Fault)?;
    same("the fault's code", error.fault().map(Fault::code), Some(code))
}

fn is_attempt(delivery: &Delivery, attempt: u32) -> Checked {
    same("the attempt and the mark", (delivery.attempt(), delivery.is_redelivered()), (attempt, attempt > 1))
}

async fn ack(probe: &Probe) -> Checked {
    let channel = probe.destination(Space::Channel)?;
    probe.store(&channel, ["confirmed", "batched", "unsettled"]).await?;
    let connection = probe.connect(&probe.receiving).await?;
    let receiver = connection.receiver(&channel).await?;
    probe.expect(&receiver, "confirmed").await?.ack().confirmed().await?;
    let (batched, unsettled) = (probe.expect(&receiver, "batched").await?, probe.expect(&receiver, "unsettled").await?);
    batched.ack().await?;
    drop(unsettled);
    connection.close().await?;
    let next = probe.receiving.receiver(&channel).await?;
    probe.consume(&next, ["unsettled"]).await?;
    probe.expect_no_more(&next).await
}

async fn retry(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let send = probe.sender.send(&channel, "again").until(Stage::Processed).start()?;
    let first = probe.expect(&receiver, "again").await?;
    is_attempt(&first, 1)?;
    drop(first);
    let second = probe.expect(&receiver, "again").await?;
    is_attempt(&second, 2)?;
    let (delay, asked) = (probe.moment() * 3, Instant::now());
    second.retry(delay).await?;
    let third = probe.expect(&receiver, "again").await?;
    ensure!(asked.elapsed() >= delay.mul_f64(0.9), "a retry in {delay:?} came after {:?}", asked.elapsed());
    is_attempt(&third, 3)?;
    ensure!(!send.is_finished(), "the send ended before any attempt had succeeded");
    third.ack().await?;
    send.await?;
    probe.expect_no_more(&receiver).await
}

async fn exhausted(probe: &Probe) -> Checked {
    for setting in [None, Some(2)] {
        let channel = probe.destination(Space::Channel)?;
        let open = probe.receiving.receiver(&channel);
        let (receiver, attempts) = match setting {
            Some(attempts) => (open.max_attempts(attempts).await?, attempts),
            None => (open.await?, 5),
        };
        let send = probe.sender.send(&channel, "hopeless").until(Stage::Processed).start()?;
        for attempt in 1..=attempts {
            is_attempt(&probe.expect(&receiver, "hopeless").await?, attempt)?;
        }
        faulted(send.await, Fault::EXHAUSTED)?;
        same("its attempts", probe.dead_letter(&channel, "hopeless", DeadReason::Exhausted).await?.attempts, attempts)?;
        probe.expect_no_more(&receiver).await?;
    }
    Ok(())
}

async fn reject(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    for time in TIMES {
        let send = probe.sender.send(&channel, time.as_str()).time(time).until(Stage::Processed).start()?;
        probe.expect(&receiver, time.as_str()).await?.reject("no such customer").await?;
        faulted(send.await, Fault::REJECTED)?;
        let letter = probe.dead_letter(&channel, time.as_str(), DeadReason::Rejected).await?;
        same("the reason in words", letter.detail, "no such customer")?;
    }
    probe.expect_no_more(&receiver).await
}

async fn undecodable(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let _service = receiver.serve(|message| async move { Ok(message.decode::<u32>().map(drop)?) }).start();
    probe.store(&channel, ["not a number"]).await?;
    same("its attempts", probe.dead_letter(&channel, "not a number", DeadReason::Undecodable).await?.attempts, 1)
}

async fn unheard_fault(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    for (time, until) in TIMES.into_iter().flat_map(|time| [(time, Stage::Sent), (time, Stage::Response)]) {
        let body = format!("{time}, until {until}");
        let mut send = probe.sender.send(&channel, &body).time(time).until(until).start()?;
        let delivery = probe.expect(&receiver, &body).await?;
        send.reached(Stage::Sent).await?;
        drop(send);
        delivery.fault(Fault::new("sold-out", "none left")).await?;
        let letter = probe.dead_letter(&channel, &body, DeadReason::Fault).await?;
        ensure!(letter.detail.contains("none left"), "the dead letter does not tell the fault: {:?}", letter.detail);
    }
    probe.expect_no_more(&receiver).await
}

async fn handler_error(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let always_fail = move |_| {
        counter.fetch_add(1, SeqCst);
        async { Err::<(), _>(Fault::new("offline", "the database is down")) }
    };
    let _service = receiver.serve(always_fail).start();
    for time in TIMES {
        faulted(probe.sender.send(&channel, "followed").time(time).until(Stage::Processed).await, "offline")?;
    }
    same("the handler's calls for two followed messages", calls.swap(0, SeqCst), 2)?;
    let began = Instant::now();
    probe.store(&channel, ["unfollowed"]).await?;
    probe.until("five attempts", || calls.load(SeqCst) >= 5).await?;
    let backoff = probe.receiving.options().retry_backoff * (1 + 2 + 4 + 8);
    ensure!(began.elapsed() >= backoff / 2, "five attempts took only {:?}, so they had no backoff", began.elapsed());
    let letter = probe.dead_letter(&channel, "unfollowed", DeadReason::Exhausted).await?;
    ensure!(letter.detail.contains("the database is down"), "the dead letter lacks the error: {:?}", letter.detail);
    same("the handler's calls for an unfollowed message", calls.load(SeqCst), 5)
}

async fn handler_panic(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let calls = AtomicUsize::new(0);
    let panic_twice = move |_| {
        let earlier = calls.fetch_add(1, SeqCst);
        async move {
            if earlier < 2 {
                // Unlike `panic!`, this prints nothing.
                std::panic::resume_unwind(Box::new("on purpose"));
            }
            Ok(earlier.to_string())
        }
    };
    let _service = receiver.serve(panic_twice).start();
    faulted(probe.sender.request(&channel, "once").coupled().await, Fault::PANICKED)?;
    same("the calls before the one that succeeded", probe.sender.request(&channel, "twice").await?.text()?, "2")
}

async fn coupled(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let start = |body: &str, until| probe.sender.send(&channel, body).time(Time::Coupled).until(until).start();
    for code in [Fault::RETRY, Fault::DROPPED] {
        let give_up = |delivery: Delivery| match code {
            Fault::RETRY => delivery.retry(Duration::ZERO).wait(),
            _ => Ok(()),
        };
        let followed = start("followed", Stage::Processed)?;
        give_up(probe.expect(&receiver, "followed").await?)?;
        faulted(followed.await, code)?;

        let unfollowed = start(code, Stage::Sent)?;
        let delivery = probe.expect(&receiver, code).await?;
        unfollowed.await?;
        give_up(delivery)?;
        probe.dead_letter(&channel, code, DeadReason::Fault).await?;
    }
    probe.expect_no_more(&receiver).await
}
