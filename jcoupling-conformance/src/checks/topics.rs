//! Topics: who gets a copy, what the sender hears of each, and what a stalled subscriber does to the others.

use futures_util::future::try_join_all;
use jcoupling_core::{
    DeadReason, Destination, ErrorKind, Fault, Outcome, Overflow, QueueLimits, Receiver, Reply, Result, Space, Stage,
};

use super::{Check, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, fail, fell_short, numbers, refused, same, text, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "topic.nobody": nobody, "a decoupled send with no subscription succeeds, and says that nobody got it";
        "topic.durable": durable, "a named subscription outlives its receiver, and an unnamed one does not";
        "topic.shared": shared, "receivers that share a subscription share its one copy";
        "topic.rendezvous": rendezvous, "a coupled send waits for a connected subscriber, and is stored for no other";
        "topic.latecomer": latecomer,
            "a coupled send is for those connected at that moment, and not for one who comes later";
        "topic.results": results, "a gather yields a result for each subscriber, and knows when it is complete";
        "topic.stalled": stalled, "a stalled subscriber delays no other, and is reported on its own";
        "topic.full-wait": full_wait, "a full subscription makes senders wait, by default";
        "topic.full-drop": full_drop, "a full subscription can make its oldest message a dead letter instead";
    }
}

pub(super) async fn subscribe(probe: &Probe, topic: &Destination, name: &str) -> Result<Receiver> {
    probe.receiving.receiver(topic).subscription(name).await
}

/// A line for each result, in the order of the subscribers' names.
pub(super) fn summary(results: &[Result<Reply>]) -> Vec<String> {
    let describe = |result: &Result<Reply>| match result {
        Ok(reply) => {
            let news = reply.response().map_or_else(|| reply.stage().to_string(), text);
            format!("{}: {news}", reply.subscriber().unwrap_or("?"))
        }
        Err(error) => {
            let news = error.fault().map_or(error.kind().as_str(), Fault::code);
            format!("{}: {news}", error.subscriber().unwrap_or("?"))
        }
    };
    let mut lines: Vec<_> = results.iter().map(describe).collect();
    lines.sort();
    lines
}

async fn nobody(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    for until in [Stage::Sent, Stage::Processed] {
        let receipt = probe.sender.send(&topic, "unheard").until(until).await?;
        same("the recipients and stage", (receipt.recipients(), receipt.stage()), (0, Stage::Sent))?;
    }
    same("the number of replies", probe.sender.gather(&topic, "unheard").await?.len(), 0)?;
    probe.expect_no_more(&probe.receiving.receiver(&topic).await?).await
}

async fn durable(probe: &Probe) -> Checked {
    let (topic, unnamed) = probe.open(Space::Topic).await?;
    let named = subscribe(probe, &topic, "named").await?;
    same("the recipients", probe.sender.send(&topic, "before").await?.recipients(), 2)?;
    named.close().await?;
    unnamed.close().await?;
    same("the recipients after both had closed", probe.sender.send(&topic, "meanwhile").await?.recipients(), 1)?;
    let (named, unnamed) = (subscribe(probe, &topic, "named").await?, probe.receiving.receiver(&topic).await?);
    probe.store(&topic, ["after"]).await?;
    probe.consume(&named, ["before", "meanwhile", "after"]).await?;
    probe.consume(&unnamed, ["after"]).await
}

async fn shared(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    let team = [subscribe(probe, &topic, "team").await?, subscribe(probe, &topic, "team").await?];
    let loner = subscribe(probe, &topic, "loner").await?;
    for time in TIMES {
        for (member, body) in team.iter().zip(["first", "second"]) {
            let send = probe.sender.send(&topic, body).time(time).start()?;
            probe.consume(member, [body]).await?;
            probe.consume(&loner, [body]).await?;
            same("the recipients", send.await?.recipients(), 2)?;
        }
    }
    probe.expect_nothing(&team[0], "another receiver of the subscription had it").await
}

async fn rendezvous(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    subscribe(probe, &topic, "absent").await?.close().await?;
    let send = probe.sender.send(&topic, "live").coupled().start()?;
    probe.quiet().await;
    ensure!(!send.is_finished(), "a coupled send ended with no subscriber connected");
    let present = subscribe(probe, &topic, "present").await?;
    probe.consume(&present, ["live"]).await?;
    let receipt = send.await?;
    same(
        "the subscribers reported",
        Vec::from_iter(receipt.replies().iter().map(Reply::subscriber)),
        [Some("present")],
    )?;
    probe.expect_no_more(&subscribe(probe, &topic, "absent").await?).await
}

async fn latecomer(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    let (quick, slow) = (subscribe(probe, &topic, "quick").await?, subscribe(probe, &topic, "slow").await?);
    let send = probe.sender.send(&topic, "live").coupled().start()?;
    probe.consume(&quick, ["live"]).await?;
    let late = subscribe(probe, &topic, "late").await?;
    probe.consume(&slow, ["live"]).await?;
    same("the recipients", send.await?.recipients(), 2)?;
    probe.expect_no_more(&late).await
}

async fn results(probe: &Probe) -> Checked {
    let with = async |time| {
        let topic = probe.destination(Space::Topic)?;
        let subscribers = try_join_all(["a", "b", "c"].map(|name| subscribe(probe, &topic, name))).await?;
        let mut replies = probe.sender.gather(&topic, "quote").time(time).start()?;
        let mut results = Vec::new();
        for (turn, subscriber) in subscribers.iter().enumerate() {
            ensure!(!replies.is_finished(), "a {time} gather was complete after {turn} of 3 results");
            let delivery = probe.expect(subscriber, "quote").await?;
            match turn {
                0 => delivery.respond("42").await?,
                1 => delivery.fault(Fault::new("sold-out", "none left")).await?,
                _ => delivery.ack().await?,
            }
            results.extend(replies.next().await);
        }
        same("the results", summary(&results), ["a: 42", "b: sold-out", "c: no-response"])?;
        same("the number of recipients", replies.recipients(), Some(3))?;
        ensure!(replies.next().await.is_none(), "a {time} gather went on after every subscriber's result");
        Checked::Ok(())
    };
    try_join_all(TIMES.map(with)).await.map(drop)
}

async fn stalled(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    let (busy, stalled) = (subscribe(probe, &topic, "busy").await?, subscribe(probe, &topic, "stalled").await?);
    let mut replies = probe.sender.gather(&topic, "live").coupled().until(Stage::Received).start()?;
    probe.store(&topic, numbers(0..50)).await?;
    probe.consume(&busy, ["live"]).await?;
    probe.consume(&busy, numbers(0..50)).await?;
    same("the first result", summary(replies.next().await.as_slice()), ["busy: received"])?;
    replies.cancel();
    let Some(missed) = replies.next().await else { fail!("the stalled subscriber was not reported") };
    let error = fell_short("the stalled subscriber's copy", missed, ErrorKind::Cancelled, Outcome::NotDelivered)?;
    same("the subscriber that missed it", error.subscriber(), Some("stalled"))?;
    probe.consume(&stalled, numbers(0..50)).await
}

/// A topic with a busy subscriber, and a stalled one whose queue of two is full.
async fn fill(probe: &Probe, overflow: Overflow) -> Checked<(Destination, Receiver, Receiver)> {
    let (topic, busy) = probe.open(Space::Topic).await?;
    let mut limits = QueueLimits::default();
    (limits.max_depth, limits.overflow) = (Some(2), overflow);
    let stalled = probe.receiving.receiver(&topic).subscription("stalled").limits(limits).prefetch(0).await;
    if !probe.receiving.capabilities().topic_limits {
        return Err(unsupported(stalled));
    }
    probe.store(&topic, numbers(0..2)).await?;
    probe.consume(&busy, numbers(0..2)).await?;
    Ok((topic, busy, stalled?))
}

async fn full_wait(probe: &Probe) -> Checked {
    let (topic, busy, stalled) = fill(probe, Overflow::default()).await?;
    let send = probe.sender.send(&topic, "2").start()?;
    probe.quiet().await;
    ensure!(!send.is_finished(), "a send to a full subscription did not wait");
    let late = probe.sender.send(&topic, "late").timeout(probe.moment()).await;
    refused("a send that found no room in time", late, ErrorKind::TimedOut)?;
    probe.consume(&stalled, numbers(0..3)).await?;
    send.await?;
    probe.consume(&busy, ["2"]).await
}

async fn full_drop(probe: &Probe) -> Checked {
    let (topic, busy, stalled) = fill(probe, Overflow::DropOldest).await?;
    probe.store(&topic, ["2"]).await?;
    probe.consume(&busy, ["2"]).await?;
    let letter = probe.dead_letter(&topic, "0", DeadReason::Overflow).await?;
    same("its subscription", letter.subscription.as_deref(), Some("stalled"))?;
    probe.consume(&stalled, numbers(1..3)).await
}
