//! Multicast and join.

use jcoupling_core::{Delivery, ErrorKind, Outcome, Receiver, Space, Time};

use super::{Check, checks};
use crate::probe::{Checked, Probe, ensure, fell_short, refused, same, text};

pub(super) fn matrix() -> Vec<Check> {
    checks! {
        "M1": multicast, "multicast";
        "M2": join, "join";
    }
}

async fn multicast(probe: &Probe) -> Checked {
    let (address, owner) = probe.open(Space::Address).await?;
    let (channel, worker) = probe.open(Space::Channel).await?;
    let (topic, subscriber) = probe.open(Space::Topic).await?;
    let receivers = [owner, worker, subscriber, probe.receiving.receiver(&topic).await?];
    let all = [&address, &channel, &topic];

    let receipts = probe.sender.multicast(all, "stored").await.into_iter().collect::<Result<Vec<_>, _>>()?;
    same("the recipients", receipts.iter().map(|receipt| receipt.recipients()).collect::<Vec<_>>(), [1, 1, 2])?;
    for receiver in &receivers {
        probe.consume(receiver, ["stored"]).await?;
    }
    probe.saw("one message reached an address, a channel and two subscribers");

    let deserted = probe.destination(Space::Channel)?;
    let pending =
        probe.sender.multicast([&deserted].into_iter().chain(all), "taken").coupled().timeout(None).start()?;
    for receiver in &receivers {
        probe.expect(receiver, "taken").await?.ack().confirmed().await?;
    }
    probe.quiet().await;
    ensure!(!pending.is_finished(), "a coupled multicast finished, though one destination had no receiver");
    pending.cancel();
    let mut results = pending.await.into_iter();
    for result in results.by_ref().take(1) {
        fell_short("the send to a deserted channel", result, ErrorKind::Cancelled, Outcome::NotDelivered)?;
    }
    for result in results {
        if result.as_ref().is_err_and(|error| error.outcome() == Some(Outcome::Unknown)) {
            return Err(crate::probe::Stop::Inconclusive(
                "a send that was taken ended with its outcome unknown".into(),
            ));
        }
        result?;
    }
    probe.saw("coupled, three took it and a fourth was reported not delivered");
    Ok(())
}

async fn join(probe: &Probe) -> Checked {
    let (orders, order) = probe.open(Space::Channel).await?;
    let (payments, payment) = probe.open(Space::Address).await?;
    let (stock, count) = probe.open(Space::Topic).await?;

    let joining = Receiver::join([&order, &payment, &count]).start();
    probe.sender.send(&stock, "count").await?;
    probe.sender.send(&payments, "payment").coupled().await?;
    probe.quiet().await;
    ensure!(!joining.is_finished(), "the join ended with one of its three messages not yet sent");
    probe.sender.send(&orders, "order").await?;
    same("the batch", settle(probe.soon("the join", joining).await??)?, ["order", "payment", "count"])?;
    probe.saw("one from each of three came as a batch");

    for body in ["a", "b", "c"] {
        probe.sender.send(&orders, body).await?;
    }
    let batch = probe.soon("two from one channel", order.receive_many(2).into_future()).await??;
    same("the batch from one channel", settle(batch)?, ["a", "b"])?;
    probe.saw("so did two from one");

    // Taken and put back, so that the join has both at once however short its time is.
    let pending = probe.sender.send(&payments, "coupled").coupled().start()?;
    probe.expect(&payment, "coupled").await?.release();
    pending.await?;
    let short = Receiver::join([&order, &payment, &count]).timeout(probe.moment()).await;
    let taken = refused("a join that lacked a message", short, ErrorKind::TimedOut)?.take_deliveries();
    ensure!(taken.iter().all(|delivery| delivery.time() == Time::Coupled), "a stored message came with the error");
    same("what came with the error", settle(taken)?, ["coupled"])?;
    let returned = probe.expect(&order, "c").await?;
    same("the attempt of a message that the join gave back", returned.attempt(), 1)?;
    returned.ack().await?;
    probe.saw("on time-out, stored went back and coupled came with the error");
    Ok(())
}

/// Acknowledges a batch, and returns its bodies.
fn settle(batch: Vec<Delivery>) -> Checked<Vec<String>> {
    let bodies = batch.iter().map(|delivery| text(delivery)).collect();
    batch.into_iter().try_for_each(|delivery| delivery.ack().wait())?;
    Ok(bodies)
}
