//! One observation for each row, and the exchange whose latency stands for it. Every subject gets the same.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{select, try_join, try_join_all};
use jcoupling::{Destination, Stage, Time};

use super::subject::{Ended, Seen, Settlement, Subject, Terms};
use crate::models::table::Row;

/// How long nothing must happen, after a full round trip, before a probe believes that nothing will.
const PAUSE: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(20);

const STORED: Terms = Terms { time: Time::Decoupled, until: Stage::Sent, timeout: PATIENCE };

/// The destinations and receivers for one row.
pub struct Bench<'a, S: Subject> {
    pub subject: &'a S,
    pub row: Row,
    pub destinations: &'a [Destination],
    /// A channel whose only use is to be sent to.
    pub barrier: &'a Destination,
    pub inboxes: Vec<S::Inbox>,
}

fn require(condition: bool, otherwise: &str) -> Seen {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

pub async fn in_time<T>(what: &str, work: impl Future<Output = Seen<T>>) -> Seen<T> {
    let late = |_| format!("{what} did not end in {} s", PATIENCE.as_secs());
    tokio::time::timeout(PATIENCE, work).await.map_err(late)?
}

impl<S: Subject> Bench<'_, S> {
    /// Checks what is special about the row. It leaves the receivers open and the destinations empty.
    pub async fn observe(&mut self) -> Seen {
        let (subject, to) = (self.subject, &self.destinations[0]);
        if self.row == Row::TimeDecoupled {
            subject.send_and_leave(to).await?;
        }
        for destination in self.destinations {
            self.open(destination).await?;
        }
        match self.row {
            Row::TimeDecoupled => self.consume(0).await,
            Row::BlockingReceive => {
                let mut receive = pin!(self.consume(0));
                self.stays(&mut receive, "the receive returned with no message").await?;
                try_join(subject.send(to, STORED), receive).await.map(drop)
            }
            Row::TimeCoupled => self.rendezvous().await,
            Row::Address => match subject.open(to).await? {
                Some(second) => subject.close(second).await.and(Err("a second receiver was let in".into())),
                None => Ok(()),
            },
            Row::Channel => {
                self.open(to).await?;
                self.round().await?;
                self.stays(&mut pin!(self.consume_any()), "a message came twice").await
            }
            Row::Topic => self.open(to).await,
            Row::Join => {
                let mut join = pin!(self.join());
                subject.send(to, STORED).await?;
                self.stays(&mut join, "the join ended with one message of two").await?;
                try_join(subject.send(&self.destinations[1], STORED), join).await.map(drop)
            }
            _ if self.plan().0.until > Stage::Sent => self.follow().await,
            // For the other rows, the order of a round's steps is the observation.
            _ => Ok(()),
        }
    }

    /// Makes one exchange, and gives the time of the part that the row is about.
    pub async fn round(&self) -> Seen<Duration> {
        let (subject, to) = (self.subject, &self.destinations[0]);
        let start = Instant::now();
        match self.row {
            Row::BlockingSend => {
                self.expect(subject.send(to, STORED).await?)?;
                let took = start.elapsed();
                return self.consume(0).await.and(Ok(took));
            }
            Row::NonBlockingSend => {
                let unpolled = subject.start_send(to, STORED).await?;
                let took = start.elapsed();
                self.consume(0).await?;
                return self.expect(unpolled.await?).and(Ok(took));
            }
            Row::NonBlockingReceive => {
                let unpolled = subject.start_receive(&self.inboxes[0]);
                subject.send(to, STORED).await?;
                subject.settle(unpolled.await?, Settlement::Ack).await?;
            }
            Row::Channel => drop(try_join(self.send(), self.consume_any()).await?),
            Row::Topic => drop(try_join(self.send(), self.consume_each()).await?),
            Row::Multicast => drop(try_join(subject.multicast(self.destinations), self.consume_each()).await?),
            Row::Join => {
                let sends = self.destinations.iter().map(|to| subject.send(to, STORED));
                try_join(try_join_all(sends), self.join()).await?;
            }
            Row::NonBlockingReply => {
                let unpolled = subject.start_send(to, self.plan().0).await?;
                self.consume(0).await?;
                self.expect(unpolled.await?)?;
            }
            _ => drop(try_join(self.send(), self.consume(0)).await?),
        }
        Ok(start.elapsed())
    }

    /// How the row's messages are sent and settled, and how their sends must end.
    fn plan(&self) -> (Terms, Settlement, Ended) {
        let until = |until| Terms { until, ..STORED };
        match self.row {
            Row::TimeCoupled => (Terms { time: Time::Coupled, ..STORED }, Settlement::Ack, Ended::Done),
            Row::AckReceived => (until(Stage::Received), Settlement::Ack, Ended::Done),
            Row::AckProcessed => (until(Stage::Processed), Settlement::Ack, Ended::Done),
            Row::Fault => (until(Stage::Processed), Settlement::Complain, Ended::Faulted),
            Row::Response | Row::BlockingReply | Row::NonBlockingReply => {
                (until(Stage::Response), Settlement::Answer, Ended::Answered)
            }
            _ => (STORED, Settlement::Ack, Ended::Done),
        }
    }

    async fn rendezvous(&self) -> Seen {
        let mut send = pin!(self.send());
        self.stays(&mut send, "the send was done though no application had taken the message").await?;
        try_join(send, self.consume(0)).await?;
        let brief = Terms { timeout: PAUSE, ..self.plan().0 };
        let ended = self.subject.send(&self.destinations[0], brief).await?;
        require(ended == Ended::NotDelivered, "a send that nobody took was not reported as undelivered")?;
        self.stays(&mut pin!(self.consume(0)), "a message came after its send had failed").await
    }

    /// The send must end at its stage, and no sooner.
    async fn follow(&self) -> Seen {
        let (terms, settlement, _) = self.plan();
        let mut send = pin!(self.send());
        if self.row == Row::Fault {
            return try_join(send, self.consume(0)).await.map(drop);
        }
        self.stays(&mut send, "the send was done before any application had the message").await?;
        let taken = self.subject.receive(&self.inboxes[0]).await?;
        if terms.until == Stage::Received {
            send.await?;
            return self.subject.settle(taken, settlement).await;
        }
        self.stays(&mut send, "the send was done before the message was processed").await?;
        try_join(send, self.subject.settle(taken, settlement)).await.map(drop)
    }

    /// Requires `work` to be still waiting after a round trip to the intermediary, and a pause.
    async fn stays(&self, work: &mut (impl Future<Output = Seen> + Unpin), otherwise: &str) -> Seen {
        let rest = async {
            self.subject.send(self.barrier, STORED).await?;
            tokio::time::sleep(PAUSE).await;
            Ok(())
        };
        tokio::select! {
            biased;
            ended = work => ended.and(Err(otherwise.into())),
            rested = rest => rested,
        }
    }

    async fn open(&mut self, destination: &Destination) -> Seen {
        let inbox = self.subject.open(destination).await?;
        self.inboxes.push(inbox.ok_or("a receiver was refused")?);
        Ok(())
    }

    async fn send(&self) -> Seen {
        self.expect(self.subject.send(&self.destinations[0], self.plan().0).await?)
    }

    fn expect(&self, ended: Ended) -> Seen {
        let wanted = self.plan().2;
        let otherwise = match wanted {
            Ended::Faulted => "the sender did not learn of the fault",
            Ended::Answered => "the sender did not get the response",
            _ => "the send failed",
        };
        require(ended == wanted, otherwise)
    }

    async fn consume(&self, inbox: usize) -> Seen {
        let taken = self.subject.receive(&self.inboxes[inbox]).await?;
        self.subject.settle(taken, self.plan().1).await
    }

    async fn consume_any(&self) -> Seen {
        let [first, second] = [0, 1].map(|inbox| Box::pin(self.subject.receive(&self.inboxes[inbox])));
        let taken = select(first, second).await.factor_first().0?;
        self.subject.settle(taken, Settlement::Ack).await
    }

    async fn consume_each(&self) -> Seen {
        try_join_all((0..self.inboxes.len()).map(|inbox| self.consume(inbox))).await.map(drop)
    }

    async fn join(&self) -> Seen {
        let batch = self.subject.join(&self.inboxes).await?;
        require(batch.len() == self.inboxes.len(), "the join was incomplete")?;
        try_join_all(batch.into_iter().map(|taken| self.subject.settle(taken, Settlement::Ack))).await.map(drop)
    }
}
