//! What is at a limit goes through; what is over it is refused, or waits.

use futures_util::future::try_join_all;
use jcoupling_core::{DeadReason, Destination, ErrorKind, Message, Outcome, Overflow, QueueLimits, Space};

use super::{Check, SPACES, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, fell_short, refused, same, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "limit.body": body, "the largest body arrives whole, and one byte more is refused by name";
        "limit.headers": headers, "the largest headers arrive whole, and one byte more is refused by name";
        "limit.name": name, "the longest name works for every kind, and one byte more is refused";
        "limit.depth": depth, "a destination at its depth makes the sender wait, until there is room or its deadline";
        "limit.bytes": bytes, "a destination at its bytes makes the sender wait, until there is room or its deadline";
        "limit.drop-oldest": drop_oldest, "a full channel can make its oldest message a dead letter instead";
    }
}

fn too_large<T>(result: jcoupling_core::Result<T>, setting: &str) -> Checked {
    let error = fell_short("a send over the limit", result, ErrorKind::TooLarge, Outcome::NotDelivered)?;
    ensure!(error.cause().contains(setting), "the refusal does not name {setting}: {error}");
    Ok(())
}

async fn body(probe: &Probe) -> Checked {
    // On connections of its own, so that it holds up no other check.
    let (sending, receiving) = (probe.connect(&probe.sending).await?, probe.connect(&probe.receiving).await?);
    let limit = sending.options().max_body.min(16 << 20);
    let sender = probe.with_options(&sending, |options| options.max_body = limit)?.sender();
    // A prime period, so that chunks in the wrong order differ.
    let over = jcoupling_core::Bytes::from(Vec::from_iter(0..251_u8).repeat(limit / 251 + 1)).slice(..=limit);
    let channel = probe.destination(Space::Channel)?;
    too_large(sender.send(&channel, over.clone()).await, "max_body")?;
    sender.send(&channel, over.slice(..limit)).await?;
    let delivery = receiving.receiver(&channel).await?.receive().timeout(probe.patience()).await?;
    ensure!(
        *delivery.body() == over[..limit],
        "a body of {limit} bytes arrived altered, with {}",
        delivery.body().len()
    );
    probe.saw(format!("a body of {limit} bytes arrived whole, and one byte more was refused"));
    Ok(delivery.ack().await?)
}

async fn headers(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let padded = |length| Message::new("").with_header("padding", "x".repeat(length));
    let room = probe.sending.options().max_headers.saturating_sub(padded(0).size());
    too_large(probe.sender.send(&channel, padded(room + 1)).await, "max_headers")?;
    for time in TIMES {
        let request = probe.sender.request(&channel, padded(room)).time(time).start()?;
        let delivery = probe.expect(&receiver, "").await?;
        same("the size of the request", delivery.size(), padded(room).size())?;
        delivery.respond(padded(room)).await?;
        same("the size of the response", request.await?.size(), padded(room).size())?;
    }
    Ok(())
}

async fn name(probe: &Probe) -> Checked {
    let limit = probe.sending.options().max_name;
    let on = async |space| {
        let longest = format!("{:x<limit$}", probe.name() + ".");
        let over = async { probe.sender.send(&Destination::new(space, longest.clone() + "x")?, "refused").await };
        refused("a name over the limit", over.await, ErrorKind::TooLarge)?;
        let destination = probe.adopt(Destination::new(space, &longest)?);
        let open = probe.receiving.receiver(&destination);
        let receiver = if space == Space::Topic { open.subscription(&longest) } else { open }.await?;
        for time in TIMES {
            let send = probe.sender.send(&destination, "far").time(time).start()?;
            probe.consume(&receiver, ["far"]).await?;
            send.await?;
        }
        Checked::Ok(())
    };
    try_join_all(SPACES.map(on)).await.map(drop)
}

/// A channel with these limits and two messages of 1,000 bytes.
async fn fill(probe: &Probe, limit: impl FnOnce(&mut QueueLimits)) -> Checked<Destination> {
    let (channel, mut limits) = (probe.destination(Space::Channel)?, QueueLimits::default());
    limit(&mut limits);
    let declared = probe.sending.declare(&channel, limits).await;
    if !probe.sending.capabilities().queue_limits {
        return Err(unsupported(declared));
    }
    declared?;
    probe.store(&channel, ["0", "1"].map(kilobyte)).await?;
    Ok(channel)
}

fn kilobyte(digit: &str) -> String {
    digit.repeat(1000)
}

async fn makes_senders_wait(probe: &Probe, channel: Destination) -> Checked {
    let late = probe.sender.send(&channel, kilobyte("x")).timeout(probe.moment()).await;
    fell_short("a send to a full channel", late, ErrorKind::TimedOut, Outcome::NotDelivered)?;
    let send = probe.sender.send(&channel, kilobyte("2")).start()?;
    probe.quiet().await;
    ensure!(!send.is_finished(), "a send to a full channel did not wait");
    probe.consume(&probe.receiving.receiver(&channel).await?, ["0", "1", "2"].map(kilobyte)).await?;
    Ok(send.await.map(drop)?)
}

async fn depth(probe: &Probe) -> Checked {
    makes_senders_wait(probe, fill(probe, |limits| limits.max_depth = Some(2)).await?).await
}

async fn bytes(probe: &Probe) -> Checked {
    makes_senders_wait(probe, fill(probe, |limits| limits.max_bytes = Some(2000)).await?).await
}

async fn drop_oldest(probe: &Probe) -> Checked {
    let channel = fill(probe, |limits| (limits.max_depth, limits.overflow) = (Some(2), Overflow::DropOldest)).await?;
    probe.store(&channel, [kilobyte("2")]).await?;
    probe.dead_letter(&channel, &kilobyte("0"), DeadReason::Overflow).await?;
    probe.consume(&probe.receiving.receiver(&channel).await?, ["1", "2"].map(kilobyte)).await
}
