//! Blocking and non-blocking calls, beyond what the patterns show.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use jcoupling_core::{ErrorKind, Outcome, Space, Stage};
use tokio::sync::watch;

use super::{Check, TIMES, checks};
use crate::probe::{Checked, Probe, Task, ensure, fell_short, numbers, same, text};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "thread.wait": wait, ".wait() works on a plain thread, and inside a runtime";
        "thread.buffer": full_buffer, "a full buffer hands a started message back, and has room again later";
        "thread.dropped-handle": dropped_handle,
            "a started send goes on without its handle, and flush tells if it failed";
        "thread.stream": stream, "a stream yields every message, and ends when its receiver closes";
        "thread.handler": handler, "handlers keep to their limit, and shutting down lets them finish";
    }
}

async fn wait(probe: &Probe) -> Checked {
    for in_runtime in [false, true] {
        let (destination, receiving, sender) =
            (probe.destination(Space::Channel)?, probe.receiving.clone(), probe.sender.clone());
        let converse = move || {
            let receiver = receiving.receiver(&destination).wait()?;
            let pending = sender.request(&destination, "ping").coupled().start()?;
            receiver.receive().wait()?.respond("pong").confirmed().wait()?;
            receiver.close().wait()?;
            pending.wait()
        };
        let task = if in_runtime { Task::spawn(async move { converse() }).await } else { Task::thread(converse).await };
        same("the response", text(&*probe.soon("the blocking calls", task.join()).await???), "pong")?;
    }
    Ok(())
}

async fn full_buffer(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let sender = probe.with_options(&probe.sending, |options| options.send_buffer = 3)?.sender();
    let start = |body: &str| sender.send(&destination, body).coupled().start();
    let _started = [start("0")?, start("1")?, start("2")?];
    let error = fell_short("a start beyond the buffer", start("3"), ErrorKind::Full, Outcome::NotDelivered)?;
    same("the message that came back", error.message().map(text), Some("3".into()))?;
    probe.consume(&receiver, numbers(0..3)).await?;
    sender.flush().await?;
    let _started = start("4")?;
    probe.consume(&receiver, ["4"]).await
}

async fn dropped_handle(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Address).await?;
    for time in TIMES {
        drop(probe.sender.send(&destination, time.as_str()).time(time).until(Stage::Processed).start()?);
    }
    probe.quiet().await;
    probe.consume(&receiver, TIMES.map(|time| time.as_str())).await?;
    probe.sender.flush().await?;
    drop(probe.sender.send(&destination, "late").coupled().timeout(probe.moment()).start()?);
    let flushed = probe.sender.flush().await;
    fell_short("flushing a send that timed out", flushed, ErrorKind::TimedOut, Outcome::NotDelivered).map(drop)
}

async fn stream(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    probe.store(&destination, numbers(0..10)).await?;
    let mut stream = receiver.stream();
    for body in numbers(0..10) {
        let delivery = probe.soon("the stream's next message", stream.next()).await?.transpose()?;
        same("the stream's next message", delivery.as_deref().map(text), Some(body))?;
        delivery.map(|delivery| delivery.ack().wait()).transpose()?;
    }
    receiver.close().await?;
    ensure!(probe.soon("the stream's end", stream.next()).await?.is_none(), "the stream went on after the close");
    Ok(())
}

async fn handler(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let (began, (gate, opened)) = (Arc::new(AtomicUsize::new(0)), watch::channel(()));
    let counter = began.clone();
    let service = receiver.serve(move |_| {
        counter.fetch_add(1, SeqCst);
        let mut opened = opened.clone();
        async move {
            let _ = opened.changed().await;
            Ok(())
        }
    });
    let service = service.concurrency(3).start();
    probe.store(&destination, numbers(0..5)).await?;
    probe.until("three handlers to run at once", || began.load(SeqCst) >= 3).await?;
    let shutdown = Task::spawn(service.shutdown()).await;
    probe.quiet().await;
    ensure!(!shutdown.is_finished(), "shutting down ended while handlers were running");
    drop(gate);
    probe.soon("the shutdown", shutdown.join()).await???;
    same("the number of messages handled", began.load(SeqCst), 3)?;
    probe.consume(&receiver, numbers(3..5)).await?;
    probe.expect_no_more(&receiver).await
}
