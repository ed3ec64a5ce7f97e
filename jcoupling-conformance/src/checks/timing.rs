//! Expiry and delay.

use std::time::{Duration, Instant, SystemTime};

use jcoupling_core::{DeadReason, Destination, ErrorKind, Message, Outcome, Space, Stage};

use super::{Check, checks};
use crate::probe::{Checked, Probe, Stop, ensure, fell_short, numbers, refused, same, sleep, text, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "expiry.stored": stored,
            "a message that expires, by a time or a time to live, is a dead letter and never arrives";
        "expiry.followed": followed, "a sender that follows a message hears that it expired";
        "expiry.prefetched": prefetched, "a message that expires while it is fetched ahead is not handed over";
        "expiry.coupled": coupled, "a coupled message that expires is not delivered";
        "delay.order": delayed, "a delayed message is not early, and a long delay holds up no shorter one";
        "delay.topic": delayed_copies, "every subscription gets a delayed message, and not early";
        "delay.coupled": never_delayed, "a coupled message cannot be delayed";
    }
}

async fn store_short_lived(probe: &Probe, destination: &Destination, message: Message) -> Checked {
    match probe.sender.send(destination, message).await {
        Err(error) if error.kind() == ErrorKind::Expired => Err(Stop::Inconclusive("it expired on its way".into())),
        sent => Ok(sent.map(drop)?),
    }
}

async fn stored(probe: &Probe) -> Checked {
    let (by_ttl, by_time, life) =
        (probe.destination(Space::Channel)?, probe.destination(Space::Address)?, probe.moment() * 3);
    store_short_lived(probe, &by_ttl, Message::new("stale").with_ttl(life)).await?;
    store_short_lived(probe, &by_time, Message::new("stale").with_expires_at(SystemTime::now() + life)).await?;
    sleep(life + probe.moment()).await;
    for destination in [by_ttl, by_time] {
        probe.sender.send(&destination, Message::new("fresh").with_ttl(Duration::from_secs(24 * 60 * 60))).await?;
        probe.consume(&probe.receiving.receiver(&destination).await?, ["fresh"]).await?;
        same("its attempts", probe.dead_letter(&destination, "stale", DeadReason::Expired).await?.attempts, 0)?;
    }
    Ok(())
}

async fn followed(probe: &Probe) -> Checked {
    let (topic, life) = (probe.destination(Space::Topic)?, probe.moment() * 3);
    let receiver = probe.receiving.receiver(&topic).subscription("slow").await?;
    let send = probe.sender.send(&topic, Message::new("stale").with_ttl(life)).until(Stage::Processed).start()?;
    sleep(life + probe.moment()).await;
    probe.expect_no_more(&receiver).await?;
    let error = refused("a send whose message expired", send.await, ErrorKind::Expired)?;
    if error.outcome() != Some(Outcome::Reached(Stage::Sent)) {
        return Err(Stop::Inconclusive(format!("the send did not say that it got as far as sent: {error}")));
    }
    let letter = probe.dead_letter(&topic, "stale", DeadReason::Expired).await?;
    same("its subscription", letter.subscription.as_deref(), Some("slow"))
}

async fn prefetched(probe: &Probe) -> Checked {
    let ((channel, receiver), life) = (probe.open(Space::Channel).await?, probe.moment() * 2);
    probe.store(&channel, numbers(0..10)).await?;
    store_short_lived(probe, &channel, Message::new("stale").with_ttl(life)).await?;
    probe.consume(&receiver, numbers(0..10)).await?;
    sleep(life).await;
    probe.expect_no_more(&receiver).await?;
    probe.dead_letter(&channel, "stale", DeadReason::Expired).await.map(drop)
}

async fn coupled(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let sent = probe.sender.send(&channel, Message::new("stale").with_ttl(probe.moment())).coupled().await;
    fell_short("a coupled send that expired", sent, ErrorKind::Expired, Outcome::NotDelivered)?;
    probe.expect_no_more(&receiver).await
}

async fn send_delayed(probe: &Probe, destination: &Destination, message: Message) -> Checked {
    let sent = probe.sender.send(destination, message).await;
    if probe.sending.capabilities().delay { Ok(sent.map(drop)?) } else { Err(unsupported(sent)) }
}

/// Leaves room for an intermediary whose clock is a little ahead.
fn not_early(sent: Instant, delay: Duration) -> Checked {
    ensure!(sent.elapsed() >= delay.mul_f64(0.8), "a message delayed by {delay:?} came after {:?}", sent.elapsed());
    Ok(())
}

async fn delayed(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    // Not an hour: the check must see it arrive, or it would stay behind.
    let (short, long, sent) = (probe.moment() * 2, probe.moment() * 15, Instant::now());
    send_delayed(probe, &channel, Message::new("long").with_delay(long)).await?;
    send_delayed(probe, &channel, Message::new("short").with_deliver_at(SystemTime::now() + short)).await?;
    probe.store(&channel, ["at once"]).await?;
    let mut last = String::new();
    for _ in 0..3 {
        let delivery = receiver.receive().timeout(probe.patience() + long).await?;
        last = text(&delivery);
        delivery.ack().await?;
        match last.as_str() {
            "long" => not_early(sent, long)?,
            "short" => not_early(sent, short)?,
            _ => {}
        }
    }
    if last != "long" {
        return Err(Stop::Inconclusive(format!("the message {last:?} came after one with a longer delay")));
    }
    Ok(())
}

async fn delayed_copies(probe: &Probe) -> Checked {
    let (topic, first) = probe.open(Space::Topic).await?;
    let second = probe.receiving.receiver(&topic).subscription("named").await?;
    let (delay, sent) = (probe.moment() * 5, Instant::now());
    send_delayed(probe, &topic, Message::new("later").with_delay(delay)).await?;
    probe.consume(&first, ["later"]).await?;
    not_early(sent, delay)?;
    probe.consume(&second, ["later"]).await
}

async fn never_delayed(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let sent = probe.sender.send(&channel, Message::new("later").with_delay(probe.moment())).coupled().await;
    fell_short("a delayed coupled send", sent, ErrorKind::Invalid, Outcome::NotDelivered)?;
    probe.expect_no_more(&receiver).await
}
