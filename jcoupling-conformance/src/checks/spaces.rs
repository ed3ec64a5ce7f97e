//! Addresses and channels, and how destinations come and go.

use futures_util::future::try_join_all;
use jcoupling_core::{Destination, ErrorKind, Outcome, Receiver, Space, Stage};

use super::{Check, SPACES, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, fell_short, numbers, refused, same, text};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "space.address": address, "an address is owned across connections, and is free when its owner goes";
        "space.fair": fair, "a channel shares its messages among waiting receivers, one copy each";
        "space.no-hoarding": no_hoarding, "a receiver that goes idle leaves the backlog to others";
        "space.names": names, "destinations that differ in kind, letter case or a suffix are different";
        "space.create": create, "first use creates a destination unless policy forbids it, and lookup never does";
        "space.delete": delete, "deleting a destination ends its receivers and removes its messages";
    }
}

/// Opens an address whose owner has gone; the intermediary may take a while to notice.
pub(super) async fn take_over(probe: &Probe, address: &Destination) -> Checked<Receiver> {
    let mut pauses = probe.pauses("the address to be free");
    loop {
        match probe.receiving.receiver(address).await {
            Err(error) if error.kind() == ErrorKind::InUse => pauses.next().await?,
            opened => return Ok(opened?),
        }
    }
}

async fn address(probe: &Probe) -> Checked {
    let (address, owner) = probe.open(Space::Address).await?;
    let elsewhere = probe.connect(&probe.sending).await?;
    refused("a second receiver, on another connection,", elsewhere.receiver(&address).await, ErrorKind::InUse)?;
    probe.expect_no_more(&owner).await?;
    owner.close().await?;
    let _second_owner = elsewhere.receiver(&address).await?;
    refused("the first owner's return", probe.receiving.receiver(&address).await, ErrorKind::InUse)?;
    elsewhere.close().await?;
    drop(take_over(probe, &address).await?);
    probe.expect_no_more(&probe.receiving.receiver(&address).await?).await
}

async fn fair(probe: &Probe) -> Checked {
    const MESSAGES: usize = 30;
    let with = async |time| {
        let (channel, first) = probe.open(Space::Channel).await?;
        let receivers = [first, probe.receiving.receiver(&channel).await?, probe.receiving.receiver(&channel).await?];
        // Each wants them all, so only the channel decides who gets one.
        let wanting = |receiver: &Receiver| Vec::from_iter((0..MESSAGES).map(|_| receiver.receive().start()));
        let handles = receivers.each_ref().map(wanting);
        try_join_all(receivers.iter().map(Receiver::flush)).await?;
        probe.quiet().await;
        for body in numbers(0..MESSAGES) {
            probe.sender.send(&channel, body).time(time).until(Stage::Received).await?;
        }
        let (mut shares, mut bodies) = ([0; 3], Vec::new());
        for (share, handles) in shares.iter_mut().zip(handles) {
            for handle in handles.into_iter().filter(|handle| handle.is_finished()) {
                let delivery = handle.await?;
                *share += 1;
                bodies.push(text(&delivery));
                delivery.ack().await?;
            }
        }
        bodies.sort_by_key(|body| body.parse::<usize>().ok());
        same("the messages received", bodies, numbers(0..MESSAGES))?;
        ensure!(
            shares.iter().all(|share| *share >= MESSAGES / 10),
            "three waiting receivers got {shares:?} {time} messages"
        );
        probe.saw(format!("three receivers got {shares:?} {time} messages"));
        Checked::Ok(())
    };
    try_join_all(TIMES.map(with)).await.map(drop)
}

async fn no_hoarding(probe: &Probe) -> Checked {
    let (channel, idler) = probe.open(Space::Channel).await?;
    probe.store(&channel, numbers(0..50)).await?;
    probe.consume(&idler, numbers(0..20)).await?;
    let worker = probe.receiving.receiver(&channel).await?;
    let mut bodies = Vec::new();
    for delivery in probe.soon("the rest of the backlog", worker.receive_many(30).into_future()).await?? {
        same("the attempt of a message that was only prefetched", delivery.attempt(), 1)?;
        bodies.push(text(&delivery));
        delivery.ack().await?;
    }
    bodies.sort();
    same("the rest of the backlog", bodies, numbers(20..50))
}

async fn names(probe: &Probe) -> Checked {
    let (stem, mut receivers) = (probe.name(), Vec::new());
    for space in SPACES {
        for suffix in [".a", ".A", ".a.b", ".é €/:%20"] {
            let destination = probe.adopt(Destination::new(space, format!("{stem}{suffix}"))?);
            receivers.push(probe.receiving.receiver(&destination).into_future());
        }
    }
    let receivers = try_join_all(receivers).await?;
    let send = |(receiver, body)| probe.sender.send(Receiver::destination(receiver), body).into_future();
    try_join_all(receivers.iter().zip(numbers(0..receivers.len())).map(send)).await?;
    let only_its_own = async |(receiver, body): (&Receiver, String)| {
        probe.consume(receiver, [body]).await?;
        probe.expect_no_more(receiver).await
    };
    let all: Vec<_> = receivers.iter().zip(numbers(0..receivers.len())).map(only_its_own).collect();
    try_join_all(all).await.map(drop)
}

async fn create(probe: &Probe) -> Checked {
    let strict = probe.with_options(&probe.sending, |options| options.create = false)?;
    let on = async |space| {
        let (missing, sender) = (probe.destination(space)?, strict.sender());
        refused("looking up an unused name", probe.sending.lookup(&missing).await, ErrorKind::NotFound)?;
        for time in TIMES {
            let sent = sender.send(&missing, "refused").time(time).await;
            fell_short("a send that may not create", sent, ErrorKind::NotFound, Outcome::NotDelivered)?;
        }
        refused("a receiver that may not create", strict.receiver(&missing).await, ErrorKind::NotFound)?;
        refused("looking it up again", probe.sending.lookup(&missing).await, ErrorKind::NotFound)?;
        strict.declare(&missing, None).await?;
        let receiver = strict.receiver(&missing).await?;
        sender.send(&missing, "declared").await?;
        probe.consume(&receiver, ["declared"]).await?;

        let fresh = probe.destination(space)?;
        probe.sender.send(&fresh, "first use").await?;
        same("the destination looked up", probe.sending.lookup(&fresh).await?.destination, fresh)
    };
    try_join_all(SPACES.map(on)).await.map(drop)
}

async fn delete(probe: &Probe) -> Checked {
    let on = async |space| {
        let (destination, receiver) = probe.open(space).await?;
        let waiting = receiver.receive().start();
        probe.receiving.delete(&destination).await?;
        refused("a receive from it", probe.soon("the receive to end", waiting).await?, ErrorKind::NotFound)?;
        refused("looking it up", probe.receiving.lookup(&destination).await, ErrorKind::NotFound)?;
        refused("deleting it again", probe.receiving.delete(&destination).await, ErrorKind::NotFound)?;
        receiver.close().await.ok();

        probe.store(&destination, ["removed"]).await?;
        probe.sending.delete(&destination).await?;
        probe.expect_no_more(&take_over(probe, &destination).await?).await
    };
    try_join_all(SPACES.map(on)).await.map(drop)
}
