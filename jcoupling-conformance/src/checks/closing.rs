//! Closing receivers and buses.

use jcoupling_core::{ErrorKind, Outcome, Space, Stage};

use super::{Check, checks};
use crate::probe::{Checked, Probe, Task, ensure, fell_short, numbers, refused, same, text};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "close.receiver": receiver, "closing a receiver ends its receives, and what it holds can still be settled";
        "close.bus": bus, "closing a bus stores started sends, withdraws coupled ones, and refuses further calls";
        "close.drain": drain, "a handler that awaits its own request while its bus closes still gets the response";
    }
}

async fn receiver(probe: &Probe) -> Checked {
    let (channel, receiver) = probe.open(Space::Channel).await?;
    let send = probe.sender.send(&channel, "held").until(Stage::Processed).start()?;
    let held = probe.expect(&receiver, "held").await?;
    let waiting = receiver.receive().start();
    receiver.close().await?;
    refused("a receive that was waiting", probe.soon("the receive to end", waiting).await?, ErrorKind::Closed)?;
    refused("a poll after the close", receiver.try_receive(), ErrorKind::Closed)?;
    held.ack().confirmed().await?;
    send.await?;
    probe.expect_no_more(&probe.receiving.receiver(&channel).await?).await
}

async fn bus(probe: &Probe) -> Checked {
    let (channel, bus) = (probe.destination(Space::Channel)?, probe.connect(&probe.sending).await?);
    let sender = bus.sender();
    let coupled = sender.send(&channel, "unwanted").coupled().start()?;
    numbers(0..50).into_iter().try_for_each(|body| sender.send(&channel, body).start().map(drop))?;
    bus.close().await?;
    fell_short("a coupled send at the close", coupled.await, ErrorKind::Closed, Outcome::NotDelivered)?;
    fell_short(
        "a send after the close",
        sender.send(&channel, "late").await,
        ErrorKind::Closed,
        Outcome::NotDelivered,
    )?;
    refused("a receiver after the close", bus.receiver(&channel).await, ErrorKind::Closed)?;
    let receiver = probe.receiving.receiver(&channel).await?;
    probe.consume(&receiver, numbers(0..50)).await?;
    probe.expect_no_more(&receiver).await
}

async fn drain(probe: &Probe) -> Checked {
    let (front, bus) = (probe.destination(Space::Channel)?, probe.connect(&probe.receiving).await?);
    let ((back, specialist), sender) = (probe.open(Space::Channel).await?, bus.sender());
    let consult = move |_| {
        let (sender, back) = (sender.clone(), back.clone());
        async move { Ok(sender.request(&back, "advice?").await?) }
    };
    let _service = bus.receiver(&front).await?.serve(consult).start();
    let request = probe.sender.request(&front, "question").start()?;
    let consulted = probe.expect(&specialist, "advice?").await?;
    let closing = Task::spawn(async move { bus.close().await }).await;
    probe.quiet().await;
    ensure!(!closing.is_finished(), "the bus closed while its handler was running");
    consulted.respond("advice").await?;
    same("the response", text(&*request.await?), "advice")?;
    Ok(probe.soon("the bus to close", closing.join()).await???)
}
