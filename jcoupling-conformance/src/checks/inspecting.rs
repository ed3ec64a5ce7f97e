//! Looking at destinations and subscriptions, and removing subscriptions.

use jcoupling_core::{DestinationInfo, ErrorKind, Space, SubscriptionInfo};

use super::topics::subscribe;
use super::{Check, SPACES, checks};
use crate::probe::{Checked, Probe, ensure, numbers, refused, same, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "inspect.counts": counts, "lookup shows a destination's depth and receivers";
        "inspect.subscriptions": subscriptions,
            "durable subscriptions are listed, and can be removed with their messages";
        "inspect.list": list, "every destination is listed until it is deleted";
    }
}

async fn counts(probe: &Probe) -> Checked {
    let depth_and_receivers = |info: DestinationInfo| (info.depth, info.receivers);
    for space in [Space::Address, Space::Channel] {
        let destination = probe.destination(space)?;
        probe.store(&destination, numbers(0..3)).await?;
        probe.expect_info(&destination, depth_and_receivers, (3, 0)).await?;
        let receiver = probe.receiving.receiver(&destination).await?;
        probe.consume(&receiver, numbers(0..3)).await?;
        probe.expect_info(&destination, depth_and_receivers, (0, 1)).await?;
        receiver.close().await?;
        probe.expect_info(&destination, depth_and_receivers, (0, 0)).await?;
    }
    Ok(())
}

async fn subscriptions(probe: &Probe) -> Checked {
    let durable = |info: DestinationInfo| {
        let describe = |it: SubscriptionInfo| format!("{}: depth {}, receivers {}", it.name, it.depth, it.receivers);
        let mut lines: Vec<_> =
            info.subscriptions.into_iter().filter(SubscriptionInfo::is_durable).map(describe).collect();
        lines.sort();
        lines.join("; ")
    };
    let (topic, _unnamed) = probe.open(Space::Topic).await?;
    subscribe(probe, &topic, "away").await?.close().await?;
    let here = subscribe(probe, &topic, "here").await?;
    probe.store(&topic, numbers(0..2)).await?;
    probe.consume(&here, numbers(0..2)).await?;
    probe.expect_info(&topic, durable, "away: depth 2, receivers 0; here: depth 0, receivers 1".into()).await?;

    let waiting = here.receive().start();
    for name in ["away", "here"] {
        probe.sending.unsubscribe(&topic, name).await?;
    }
    refused(
        "a receive from a removed subscription",
        probe.soon("the receive to end", waiting).await?,
        ErrorKind::NotFound,
    )?;
    refused("removing it again", probe.sending.unsubscribe(&topic, "away").await, ErrorKind::NotFound)?;
    probe.expect_info(&topic, durable, String::new()).await?;
    same("the recipients that are left", probe.sender.send(&topic, "unnamed only").await?.recipients(), 1)?;
    probe.expect_no_more(&subscribe(probe, &topic, "away").await?).await
}

async fn list(probe: &Probe) -> Checked {
    if !probe.sending.capabilities().listing {
        return Err(unsupported(probe.sending.destinations().await));
    }
    for space in SPACES {
        let destination = probe.destination(space)?;
        let is_listed = |all: Vec<DestinationInfo>| all.iter().any(|info| info.destination == destination);
        probe.sending.declare(&destination, None).await?;
        ensure!(is_listed(probe.sending.destinations().await?), "a declared {space} is not listed");
        probe.sending.delete(&destination).await?;
        ensure!(!is_listed(probe.sending.destinations().await?), "a deleted {space} is still listed");
    }
    Ok(())
}
