//! A jcoupling transport as the subject of probes.

use futures_util::FutureExt;
use jcoupling::calls::SendCall;
use jcoupling::{Bus, Bytes, Delivery, Destination, ErrorKind, Fault, Message, Outcome, Receipt, Receiver, Sender};

use super::subject::{ANSWER, BODY, COMPLAINT, Ended, Handle, Means, Seen, Settlement, Subject, Terms};
use crate::models::table::Row;

pub struct Transport {
    bus: Bus,
    sender: Sender,
}

impl Transport {
    pub fn new(bus: &Bus) -> Self {
        Self { bus: bus.clone(), sender: bus.sender() }
    }

    fn call<'a>(&'a self, to: &'a Destination, terms: Terms) -> SendCall<'a> {
        self.sender.send(to, message()).time(terms.time).until(terms.until).timeout(terms.timeout)
    }
}

fn message() -> Message {
    Message::new(Bytes::from_static(BODY))
}

fn ended(result: jcoupling::Result<Receipt>) -> Seen<Ended> {
    let is_answer = |reply: &jcoupling::Reply| reply.response().is_some_and(|answer| answer.body() == ANSWER);
    match result {
        Ok(receipt) if receipt.replies().iter().any(is_answer) => Ok(Ended::Answered),
        Ok(_) => Ok(Ended::Done),
        Err(error) if error.fault().is_some_and(|fault| fault.text() == COMPLAINT) => Ok(Ended::Faulted),
        Err(error) if error.kind() == ErrorKind::TimedOut && error.outcome() == Some(Outcome::NotDelivered) => {
            Ok(Ended::NotDelivered)
        }
        Err(error) => Err(error.into()),
    }
}

impl Subject for Transport {
    type Inbox = Receiver;
    type Taken = Delivery;

    /// A broker that has no rendezvous of its own also has no address owners and no word from receivers.
    fn means(&self, row: Row) -> Means {
        use Row::*;
        match row {
            BlockingSend | NonBlockingSend | BlockingReceive | NonBlockingReceive => Means::Native,
            TimeDecoupled | Channel | Topic => Means::Native,
            Multicast | Join => Means::Protocol,
            _ if self.bus.capabilities().native_time_coupling => Means::Native,
            _ => Means::Protocol,
        }
    }

    async fn declare(&self, destination: &Destination) -> Seen {
        Ok(self.bus.declare(destination, None).await?)
    }

    async fn remove(&self, destination: &Destination) -> Seen {
        match self.bus.delete(destination).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn open(&self, destination: &Destination) -> Seen<Option<Receiver>> {
        match self.bus.receiver(destination).await {
            Err(error) if error.kind() == ErrorKind::InUse => Ok(None),
            opened => Ok(Some(opened?)),
        }
    }

    async fn close(&self, inbox: Receiver) -> Seen {
        Ok(inbox.close().await?)
    }

    async fn send(&self, to: &Destination, terms: Terms) -> Seen<Ended> {
        ended(self.call(to, terms).await)
    }

    async fn start_send(&self, to: &Destination, terms: Terms) -> Seen<Handle<'_, Ended>> {
        Ok(self.call(to, terms).start()?.map(ended).boxed_local())
    }

    async fn send_and_leave(&self, to: &Destination) -> Seen {
        let visitor = self.bus.new_connection().await?;
        visitor.sender().send(to, message()).await?;
        Ok(visitor.close().await?)
    }

    async fn multicast(&self, to: &[Destination]) -> Seen {
        let results = self.sender.multicast(to, message()).await;
        Ok(results.into_iter().try_for_each(|result| result.map(drop))?)
    }

    async fn receive(&self, inbox: &Receiver) -> Seen<Delivery> {
        Ok(inbox.receive().await?)
    }

    fn start_receive<'a>(&'a self, inbox: &'a Receiver) -> Handle<'a, Delivery> {
        inbox.receive().start().map(|taken| Ok(taken?)).boxed_local()
    }

    async fn join(&self, inboxes: &[Receiver]) -> Seen<Vec<Delivery>> {
        Ok(Receiver::join(inboxes).await?)
    }

    async fn settle(&self, taken: Delivery, how: Settlement) -> Seen {
        let settled = match how {
            Settlement::Ack => taken.ack(),
            Settlement::Answer => taken.respond(ANSWER),
            Settlement::Complain => taken.fault(Fault::new("probe", COMPLAINT)),
        };
        Ok(settled.await?)
    }
}
