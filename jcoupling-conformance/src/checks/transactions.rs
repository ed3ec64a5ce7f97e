//! Sends and settlements that commit together or not at all.

use jcoupling_core::{Bus, DeadReason, ErrorKind, Outcome, Space, Transaction};

use super::{Check, checks};
use crate::probe::{Checked, Probe, ensure, fell_short, refused, same, text, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "transaction.commit": commit, "nothing shows before the commit, and every send and settlement after it";
        "transaction.rollback": rollback, "dropping a transaction sends nothing, and its deliveries come again";
        "transaction.refused": all_or_nothing, "if one send of a transaction is refused, none of it takes effect";
        "transaction.coupled": coupled, "a coupled send inside a transaction is refused";
    }
}

fn begin(bus: &Bus) -> Checked<Transaction> {
    if bus.capabilities().transactions { Ok(bus.transaction()?) } else { Err(unsupported(bus.transaction())) }
}

async fn commit(probe: &Probe) -> Checked {
    let mut transaction = begin(&probe.receiving)?;
    let (orders, worker) = probe.open(Space::Channel).await?;
    let (invoices, accountant) = probe.open(Space::Address).await?;
    let (news, reader) = probe.open(Space::Topic).await?;
    probe.store(&orders, ["good", "bad"]).await?;
    let request = probe.sender.request(&orders, "question").start()?;
    transaction.ack(probe.expect(&worker, "good").await?)?;
    transaction.reject(probe.expect(&worker, "bad").await?, "no such article")?;
    transaction.respond(probe.expect(&worker, "question").await?, "answer")?;
    for (destination, body) in [(&invoices, "first"), (&news, "sold"), (&invoices, "second")] {
        transaction.send(destination, body)?;
    }
    probe.expect_nothing(&accountant, "its transaction has not committed").await?;
    ensure!(!request.is_finished(), "a request ended before the transaction with its response had committed");
    transaction.commit().await?;
    probe.consume(&accountant, ["first", "second"]).await?;
    probe.consume(&reader, ["sold"]).await?;
    same("the response", text(&*request.await?), "answer")?;
    probe.dead_letter(&orders, "bad", DeadReason::Rejected).await?;
    worker.close().await?;
    probe.expect_no_more(&probe.receiving.receiver(&orders).await?).await
}

/// Takes an order and sends an invoice in a transaction, lets `end` end it, and expects neither to have happened.
async fn undone<F>(probe: &Probe, bus: &Bus, end: impl FnOnce(Transaction) -> F) -> Checked
where
    F: Future<Output = Checked>,
{
    let mut transaction = begin(bus)?;
    let (orders, (invoices, accountant)) = (probe.destination(Space::Channel)?, probe.open(Space::Channel).await?);
    probe.store(&orders, ["order"]).await?;
    let worker = bus.receiver(&orders).await?;
    transaction.ack(probe.expect(&worker, "order").await?)?;
    transaction.send(&invoices, "invoice")?;
    end(transaction).await?;
    let again = probe.expect(&worker, "order").await?;
    ensure!(again.is_redelivered(), "a delivery that was rolled back was not marked");
    again.ack().await?;
    probe.expect_no_more(&accountant).await
}

async fn rollback(probe: &Probe) -> Checked {
    let abandon = async |transaction| {
        drop(transaction);
        Ok(())
    };
    undone(probe, &probe.receiving, abandon).await
}

async fn all_or_nothing(probe: &Probe) -> Checked {
    let strict = probe.with_options(&probe.receiving, |options| options.create = false)?;
    let missing = probe.destination(Space::Channel)?;
    let overreach = async |mut transaction: Transaction| {
        transaction.send(&missing, "nowhere")?;
        let error = refused("a commit with a missing destination", transaction.commit().await, ErrorKind::NotFound)?;
        same("its outcome", error.outcome(), Some(Outcome::NotDelivered))
    };
    undone(probe, &strict, overreach).await
}

async fn coupled(probe: &Probe) -> Checked {
    let mut transaction = begin(&probe.sending)?;
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let added = probe.sender.send(&channel, "coupled").coupled().within(&mut transaction);
    fell_short("a coupled send in a transaction", added, ErrorKind::Invalid, Outcome::NotDelivered)?;
    probe.sender.send(&channel, "decoupled").within(&mut transaction)?;
    transaction.commit().await?;
    probe.consume(&receiver, ["decoupled"]).await
}
