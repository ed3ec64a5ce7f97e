//! What counts as taking a coupled message, and what does not.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use jcoupling_core::{DeadReason, ErrorKind, Outcome, Pending, Receipt, Receiver, Result, Space};

use super::{Check, TIMES, checks};
use crate::probe::{BareReceiver, Checked, Probe, ensure, fell_short, numbers, same, text};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "taking.idle": idle, "a receiver that has stopped receiving does not take a coupled message";
        "taking.prefetch": prefetch, "room in a prefetch buffer does not take a coupled message";
        "taking.cancelled": cancelled, "a receive that is cancelled in the hand-over leaves the message to another";
        "taking.cancel-loop": cancel_loop, "receives that are cancelled again and again lose and reorder nothing";
        "taking.empty-poll": empty_poll, "empty polls leave exactly one receive outstanding";
        "taking.dropped-handle": dropped_handle, "what a dropped receive or join took goes to the next receive";
        "taking.abandoned": abandoned,
            "on close, what a dropped receive took goes back, or if coupled to the dead letters";
    }
}

async fn never_taken(probe: &Probe, send: Pending<Receipt>) -> Checked {
    probe.quiet().await;
    send.cancel();
    fell_short("a coupled send that nobody took", send.await, ErrorKind::Cancelled, Outcome::NotDelivered).map(drop)
}

fn offer(probe: &Probe, receiver: &Receiver, body: &str) -> Result<Pending<Receipt>> {
    probe.sender.send(receiver.destination(), body).coupled().start()
}

async fn idle(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    // Being busy first makes it fetch ahead.
    probe.store(&destination, numbers(0..20)).await?;
    probe.consume(&receiver, numbers(0..20)).await?;
    never_taken(probe, offer(probe, &receiver, "unwanted")?).await?;
    probe.expect_no_more(&receiver).await
}

async fn prefetch(probe: &Probe) -> Checked {
    let destination = probe.destination(Space::Channel)?;
    let receiver = BareReceiver::open(probe, &destination, 5).await?;
    receiver.flush(probe).await?;
    never_taken(probe, probe.sender.send(&destination, "unwanted").coupled().start()?).await?;
    probe.store(&destination, ["stored"]).await?;
    let next = receiver.take(probe).await?;
    receiver.ack(&next)?;
    same("the next message", text(&next.message), "stored")
}

async fn cancelled(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let send = {
        let mut receive = pin!(receiver.receive().into_future());
        ensure!(receive.as_mut().now_or_never().is_none(), "a receive ended with nothing sent");
        let send = offer(probe, &receiver, "wanted")?;
        probe.quiet().await;
        send
    };
    probe.quiet().await;
    ensure!(!send.is_finished(), "a coupled send ended, though the only receive was cancelled");
    let other = probe.receiving.receiver(&destination).await?;
    let delivery = probe.expect(&other, "wanted").await?;
    same("its attempt and mark", (delivery.attempt(), delivery.is_redelivered()), (1, false))?;
    delivery.ack().await?;
    send.await?;
    probe.expect_nothing(&receiver, "another receiver had taken it").await
}

async fn cancel_loop(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Address).await?;
    let bodies = numbers(0..24);
    let start = |(body, time)| probe.sender.send(&destination, body).time(time).timeout(None).start();
    let sends = bodies.iter().zip(TIMES.into_iter().cycle()).map(start).collect::<Result<Vec<_>>>()?;
    for body in &bodies {
        let mut delivery = None;
        for micros in [0, 200, 1_000, 3_000] {
            if delivery.is_none() {
                delivery = receiver.receive().timeout(Duration::from_micros(micros)).await.ok();
            }
        }
        let delivery = match delivery {
            Some(delivery) => delivery,
            None => probe.expect(&receiver, body).await?,
        };
        same("the next message and its attempt", (&text(&delivery), delivery.attempt()), (body, 1))?;
        delivery.ack().await?;
    }
    futures_util::future::try_join_all(sends).await?;
    probe.expect_no_more(&receiver).await
}

async fn empty_poll(probe: &Probe) -> Checked {
    let (_, receiver) = probe.open(Space::Channel).await?;
    for _ in 0..3 {
        ensure!(receiver.try_receive()?.is_none(), "a poll returned a message with nothing sent");
    }
    let (first, second) = (offer(probe, &receiver, "first")?, offer(probe, &receiver, "second")?);
    first.await?;
    never_taken(probe, second).await?;
    let kept = receiver.try_receive()?;
    same("what the next poll returned", kept.as_deref().map(text), Some("first".into()))?;
    kept.map(|delivery| delivery.ack().wait()).transpose()?;
    Ok(())
}

async fn dropped_handle(probe: &Probe) -> Checked {
    let (_, receiver) = probe.open(Space::Channel).await?;
    let handle = receiver.receive().start();
    offer(probe, &receiver, "one")?.await?;
    drop(handle);
    probe.consume(&receiver, ["one"]).await?;
    let join = receiver.receive_many(3).start();
    for body in ["two", "three"] {
        offer(probe, &receiver, body)?.await?;
    }
    drop(join);
    probe.consume(&receiver, ["two", "three"]).await?;
    probe.expect_no_more(&receiver).await
}

async fn abandoned(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let join = receiver.receive_many(2).start();
    for time in TIMES {
        probe.sender.send(&destination, time.as_str()).time(time).await?;
    }
    probe.until("the join to take both", || join.is_finished()).await?;
    drop(join);
    receiver.close().await?;
    probe.dead_letter(&destination, "coupled", DeadReason::Abandoned).await?;
    let next = probe.receiving.receiver(&destination).await?;
    probe.consume(&next, ["decoupled"]).await?;
    probe.expect_no_more(&next).await
}
