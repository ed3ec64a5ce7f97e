//! C1 to C24: one story, whose every turn goes differently in a neighbouring pattern.
//!
//! First the receivers wait and then a message comes, which shows the receivers' thread coupling and
//! the space. Then a message waits for the receivers, which shows the sender's thread coupling. Last,
//! one end is absent, which shows the time coupling. Each act uses another form of receive.

use jcoupling_core::{Bus, Delivery, ErrorKind, Outcome, Pattern, Receiver, Space, Stage, Thread, Time};

use super::Check;
use super::calls::{Caller, Receiving, Sending};
use crate::probe::{Checked, Probe, ensure, fail, fell_short, same};
use crate::trace::{Event, Settling};

pub(super) fn checks() -> Vec<Check> {
    let check = |pattern: Pattern| {
        let (send, receive) = (pattern.send(), pattern.receive());
        let title = format!("{send} send, {receive} receive, time-{}, {}", pattern.time(), pattern.space());
        let check = Check::new(pattern.to_string(), title, move |probe| Box::pin(run(probe, pattern)));
        Check { pattern: Some(pattern), ..check }
    };
    Pattern::ALL.map(check).into()
}

async fn run(probe: &Probe, pattern: Pattern) -> Checked {
    let sending = match pattern.time() {
        Time::Coupled => probe.sending.clone(),
        Time::Decoupled => probe.connect(&probe.sending).await?,
    };
    let (destination, trace) = (probe.destination(pattern.space())?, probe.trace.clone());
    let calls = Caller { probe, pattern, sender: sending.sender(), destination, trace };
    let mut story = Story { calls, receivers: Vec::new(), sent: 0 };
    story.attach_both().await?;
    story.receivers_first().await?;
    story.calls.cancel_a_receive(1, &story.receivers[0]).await?;
    match pattern.time() {
        Time::Coupled => {
            story.offer_first().await?;
            story.nobody_takes().await?;
            story.close_sender(&sending).await?;
        }
        Time::Decoupled => {
            story.store_first().await?;
            story.never_together(&sending).await?;
        }
    }
    describe(pattern).into_iter().for_each(|note| probe.saw(note));
    Ok(())
}

fn describe(pattern: Pattern) -> [&'static str; 4] {
    [
        match pattern.send() {
            Thread::Blocking => "send held its caller",
            Thread::NonBlocking => "send returned, finished unpolled",
        },
        match pattern.receive() {
            Thread::Blocking => "receive held its caller",
            Thread::NonBlocking => "receive returned, filled unpolled",
        },
        match pattern.time() {
            Time::Coupled => "not done until taken",
            Time::Decoupled => "received after sender closed",
        },
        match pattern.space() {
            Space::Address => "second owner refused",
            Space::Channel => "1 of 2 receivers got it",
            Space::Topic => "2 of 2 subscribers got it",
        },
    ]
}

struct Story<'a> {
    calls: Caller<'a>,
    receivers: Vec<Receiver>,
    sent: u16,
}

impl Story<'_> {
    async fn attach_both(&mut self) -> Checked {
        self.attach(1).await?;
        match (self.attach(2).await, self.space()) {
            (Ok(()), Space::Address) => fail!("the address accepted a second receiver"),
            (Err(error), Space::Address) if error.kind() == ErrorKind::InUse => Ok(()),
            (attached, _) => Ok(attached?),
        }
    }

    async fn receivers_first(&mut self) -> Checked {
        let mut waiting = Vec::new();
        for (by, receiver) in (1..).zip(&self.receivers) {
            waiting.push(self.calls.receive(by, receiver, 0).await);
        }
        self.calls.probe.quiet().await;
        let mut still_waiting = Vec::new();
        for receiving in waiting {
            still_waiting.push(self.calls.still_receiving(receiving, "before any was sent").await?);
        }
        self.send_to_the_end().await?;
        if self.space() == Space::Channel {
            still_waiting = self.only_one_gets_it(still_waiting).await?;
            self.send_to_the_end().await?;
        }
        self.acknowledge_all(still_waiting, self.sent).await
    }

    /// Returns the receive that goes on waiting.
    async fn only_one_gets_it(&self, mut waiting: Vec<Receiving>) -> Checked<Vec<Receiving>> {
        let one_has_it = || waiting.iter_mut().any(Receiving::is_finished);
        let arrived = self.calls.probe.until("message 1 at either receiver", one_has_it).await;
        arrived
            .inspect_err(|_| waiting.iter().for_each(|receiving| self.calls.trace.record(receiving.unfinished())))?;
        let winner = usize::from(!waiting[0].is_finished());
        self.acknowledge_all(vec![waiting.remove(winner)], 1).await?;
        self.calls.probe.quiet().await;
        let other = self.calls.still_receiving(waiting.remove(0), "too, though a channel gives one copy").await?;
        Ok(vec![other])
    }

    /// A coupled send waits for every recipient; one that is connected, or gave up a receive, has not taken it.
    async fn offer_first(&mut self) -> Checked {
        let mut sending = self.send(Stage::Sent).await?;
        let mut taken = Vec::new();
        for (by, receiver) in self.recipients() {
            sending = self.calls.still_sending(sending, &format!("before receiver {by} had taken it")).await?;
            let receiving = self.calls.receive(by, receiver, 1).await;
            taken.push((by, self.calls.received(receiving, self.sent).await?));
        }
        self.finish(sending).await?;
        taken.into_iter().try_for_each(|(by, delivery)| self.acknowledge(by, self.sent, delivery))
    }

    /// A coupled message that nobody takes in time is never delivered: the next one comes in its place.
    async fn nobody_takes(&mut self) -> Checked {
        self.sent += 1;
        let sending = self.calls.send(self.sent, Stage::Sent, Some(self.calls.probe.moment())).await?;
        let result = self.calls.sent(sending).await?;
        fell_short("a send that nobody took", result, ErrorKind::TimedOut, Outcome::NotDelivered)?;
        let sending = self.send(Stage::Sent).await?;
        self.acknowledge_all(self.receive_all(2).await, self.sent).await?;
        self.finish(sending).await
    }

    /// Storing ends too soon to show who waits for it, so this send is followed until it is processed.
    async fn store_first(&mut self) -> Checked {
        let sending = self.send(Stage::Processed).await?;
        let mut taken = Vec::new();
        for receiving in self.receive_all(1).await {
            taken.push((receiving.by, self.calls.received(receiving, self.sent).await?));
        }
        let sending = self.calls.still_sending(sending, "as processed before it was acknowledged").await?;
        taken.into_iter().try_for_each(|(by, delivery)| self.acknowledge(by, self.sent, delivery))?;
        self.finish(sending).await
    }

    /// Two messages are sent with no receiver there, and received in order with no sender there.
    async fn never_together(&mut self, sending: &Bus) -> Checked {
        let returning = self.recipients().count();
        for (by, receiver) in (1..).zip(std::mem::take(&mut self.receivers)) {
            self.calls.trace.record(Event::Closing(by));
            receiver.close().await?;
        }
        self.send_to_the_end().await?;
        self.send_to_the_end().await?;
        self.close_sender(sending).await?;
        for by in (1..).take(returning) {
            self.attach(by).await?;
        }
        self.acknowledge_all(self.receive_all(2).await, self.sent - 1).await?;
        for receiving in self.receive_all(0).await {
            let by = receiving.by;
            let delivery = self.calls.received(receiving, self.sent).await?;
            self.calls.trace.record(Event::Settling(by, self.sent, Settling::Drop));
            drop(delivery);
        }
        let again = self.acknowledge_all(self.receive_all(0).await, self.sent).await;
        again.map_err(|stop| stop.during("after a delivery was dropped"))
    }

    async fn attach(&mut self, by: u16) -> jcoupling_core::Result<()> {
        let mut open = self.calls.probe.receiving.receiver(&self.calls.destination);
        if self.space() == Space::Topic && self.calls.pattern.time() == Time::Decoupled {
            open = open.subscription(format!("subscriber-{by}"));
        }
        let opened = open.await;
        match &opened {
            Ok(_) => self.calls.trace.record(Event::Attached(by)),
            Err(error) if error.kind() == ErrorKind::InUse => self.calls.trace.record(Event::Refused(by)),
            Err(_) => {}
        }
        opened.map(|receiver| self.receivers.push(receiver))
    }

    async fn close_sender(&self, bus: &Bus) -> Checked {
        bus.close().await?;
        self.calls.trace.record(Event::SenderClosed);
        Ok(())
    }

    async fn send(&mut self, until: Stage) -> Checked<Sending> {
        self.sent += 1;
        self.calls.send(self.sent, until, None).await
    }

    async fn send_to_the_end(&mut self) -> Checked {
        let sending = self.send(Stage::Sent).await?;
        self.finish(sending).await
    }

    async fn finish(&self, sending: Sending) -> Checked {
        let receipt = self.calls.sent(sending).await??;
        // A wrong count is judged only after the receivers have shown what they got.
        if self.sent > 1 {
            same("the number of recipients", receipt.recipients(), if self.space() == Space::Topic { 2 } else { 1 })?;
        }
        Ok(())
    }

    /// The receivers that are to get the next message: all of a topic's, or else the first.
    fn recipients(&self) -> impl Iterator<Item = (u16, &Receiver)> {
        (1..).zip(&self.receivers).take(if self.space() == Space::Topic { 2 } else { 1 })
    }

    async fn receive_all(&self, turn: u16) -> Vec<Receiving> {
        let mut receives = Vec::new();
        for (by, receiver) in self.recipients() {
            receives.push(self.calls.receive(by, receiver, turn).await);
        }
        receives
    }

    async fn acknowledge_all(&self, receives: Vec<Receiving>, message: u16) -> Checked {
        for receiving in receives {
            let by = receiving.by;
            self.acknowledge(by, message, self.calls.received(receiving, message).await?)?;
        }
        Ok(())
    }

    fn acknowledge(&self, by: u16, message: u16, delivery: Delivery) -> Checked {
        let (time, is_marked) = (delivery.time(), delivery.is_redelivered());
        self.calls.trace.record(Event::Settling(by, message, Settling::Ack));
        delivery.ack().wait()?;
        // The label is judged only after the first act, so that wrong behaviour shows in the trace first.
        ensure!(message <= 2 || time == self.calls.pattern.time(), "message {message} arrived as {time}");
        ensure!(!is_marked || time == Time::Decoupled, "the coupled message {message} was marked as redelivered");
        Ok(())
    }

    fn space(&self) -> Space {
        self.calls.pattern.space()
    }
}
