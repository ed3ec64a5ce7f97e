//! Responses that are collected later, by somebody else.

use jcoupling_core::{Bus, Delivery, Destination, ErrorKind, Fault, Receiver, Space, Ticket};

use super::topics::{subscribe, summary};
use super::{Check, checks};
use crate::probe::{Checked, Probe, Stop, ensure, refused, same, text, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "ticket.collect": collect,
            "requester, responder and collector are never there together, and response and fault arrive";
        "ticket.topic": topic, "a ticket for a topic yields each subscriber's responses";
        "ticket.expiry": expiry, "waiting on a ticket ends when it expires";
    }
}

/// The ticket goes through text, as it would to another process.
async fn ask(bus: &Bus, destination: &Destination, body: &str) -> Checked<Ticket> {
    match bus.sender().gather(destination, body).ticket().await {
        refusal if !bus.capabilities().tickets => Err(unsupported(refusal)),
        Err(error) if error.kind() == ErrorKind::Expired => Err(Stop::Inconclusive("it expired on its way".into())),
        ticket => Ok(ticket?.to_string().parse()?),
    }
}

/// Receives a request, and has its ticket's channel removed after the check.
async fn hear(probe: &Probe, receiver: &Receiver, body: &str) -> Checked<Delivery> {
    let delivery = probe.expect(receiver, body).await?;
    if let Some(channel) = delivery.reply_to() {
        probe.adopt(channel.clone());
    }
    Ok(delivery)
}

async fn collect(probe: &Probe) -> Checked {
    let (channel, requester) = (probe.destination(Space::Channel)?, probe.connect(&probe.sending).await?);
    let (answered, faulted) = (ask(&requester, &channel, "price?").await?, ask(&requester, &channel, "stock?").await?);
    ensure!(answered != faulted, "two requests got the same ticket");
    requester.close().await?;

    let (responder, fault) =
        (probe.connect(&probe.receiving).await?, Fault::new("unknown", "ask later").with_body("7"));
    let receiver = responder.receiver(&channel).await?;
    hear(probe, &receiver, "price?").await?.respond("42").await?;
    hear(probe, &receiver, "stock?").await?.fault(fault.clone()).await?;
    responder.close().await?;

    let collect = |ticket| probe.sending.collect(ticket).timeout(probe.patience());
    let error = refused("collecting a fault", collect(&faulted).await, ErrorKind::Fault)?;
    same("the fault", error.fault(), Some(&fault))?;
    same("the response", text(&*collect(&answered).await?), "42")?;
    let twice = probe.sending.collect(&answered).timeout(probe.moment()).await;
    refused("collecting a response twice", twice, ErrorKind::TimedOut).map(drop)
}

async fn topic(probe: &Probe) -> Checked {
    let topic = probe.destination(Space::Topic)?;
    let (a, b) = (subscribe(probe, &topic, "a").await?, subscribe(probe, &topic, "b").await?);
    let ticket = ask(&probe.sending, &topic, "quote?").await?;
    same("the ticket's recipients", ticket.recipients(), 2)?;
    let delivery = hear(probe, &a, "quote?").await?;
    delivery.respond_partly("1 so far").await?;
    delivery.respond("2 in all").await?;
    probe.consume(&b, ["quote?"]).await?;
    let (mut collector, mut results) = (probe.sending.collector(&ticket).await?, Vec::new());
    while let Some(result) = collector.next().timeout(probe.patience()).await? {
        results.push(result);
    }
    same("the results", summary(&results), ["a: 1 so far", "a: 2 in all", "b: no-response"])
}

async fn expiry(probe: &Probe) -> Checked {
    let hasty = probe.with_options(&probe.sending, |options| options.ticket_ttl = probe.moment() * 3)?;
    let ticket = ask(&hasty, &probe.destination(Space::Channel)?, "unanswered").await?;
    for when in ["before", "after"] {
        let collected = hasty.collect(&ticket).timeout(probe.patience()).await;
        refused(&format!("collecting, begun {when} the ticket expired,"), collected, ErrorKind::Expired)?;
    }
    Ok(())
}
