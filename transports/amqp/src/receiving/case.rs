//! The settlements that take several steps. Each stores or tells first, and the message is acknowledged last.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jcoupling_core::transport::{Answer, Failure, Outgoing};
use jcoupling_core::{DeadLetter, DeadReason, Destination, ErrorKind, Fault, Message, Result, Stage};
use lapin::BasicProperties;
use tokio::sync::oneshot;

use super::desk::Peer;
use super::link::{Item, Link};
use crate::broker::Broker;
use crate::control::{self, Reference, Signal};
use crate::sending::{self, Parcel, Target};
use crate::topology::Delay;
use crate::{mapping, names};

/// How long a sender has to say that it heard a fault, before that becomes a dead letter as well.
const HEARING: Duration = Duration::from_secs(5);
const PING_PERIOD: Duration = Duration::from_millis(100);
/// The pause after the broker has refused to store something, so that the message does not spin.
const SETBACK: Duration = Duration::from_secs(1);

/// What an errand needs to know of a message.
pub struct Case {
    /// The end of the answer before this one.
    pub after: Option<oneshot::Receiver<()>>,
    link: u64,
    origin: Destination,
    subscriber: Option<Arc<str>>,
    message: Message,
    properties: BasicProperties,
    follower: Option<Reference>,
    attempts: u32,
    is_coupled: bool,
}

/// A case whose turn has come. Its methods return whether the message may be acknowledged.
pub struct Open {
    broker: Arc<Broker>,
    case: Case,
}

impl Case {
    pub fn new(link: &Link, item: &Item) -> Self {
        Self {
            after: None,
            link: link.id,
            origin: link.spec.destination.clone(),
            subscriber: link.subscriber.clone(),
            message: item.message.clone(),
            properties: if item.is_coupled() { BasicProperties::default() } else { (*item.properties).clone() },
            follower: item.follower.clone(),
            attempts: item.attempts,
            is_coupled: item.is_coupled(),
        }
    }

    pub async fn begin(mut self, broker: Arc<Broker>) -> Open {
        if let Some(previous) = self.after.take() {
            let _ = previous.await;
        }
        Open { broker, case: self }
    }

    /// The answer as a message to the reply-to, if the request asks for one.
    pub fn reply(&self, answer: &Answer) -> Option<Parcel> {
        let (to, reply) = answer.to_reply(&self.message, self.subscriber.as_deref())?;
        let mut parcel = Parcel::new(Outgoing::new(to, reply));
        if mapping::is_foreign_request(&self.properties) {
            parcel.target = Target::Existing(names::queue(&parcel.outgoing.destination));
        }
        Some(parcel)
    }

    pub fn dead_letter(&self, reason: DeadReason, detail: &str, attempts: u32) -> Parcel {
        self.letter_of(self.message.clone(), reason, detail, attempts).with_past(self.properties.clone(), 0, None)
    }

    fn letter_of(&self, message: Message, reason: DeadReason, detail: &str, attempts: u32) -> Parcel {
        let mut letter = DeadLetter::new(message, self.origin.clone(), reason, detail);
        (letter.subscription, letter.attempts) = (self.subscriber.as_deref().map(Into::into), attempts);
        Parcel::new(Outgoing::new(Destination::dead_letters(), letter.into_message()))
    }

    pub fn is_followed(&self) -> bool {
        self.follower.is_some()
    }
}

impl Open {
    /// An acknowledgement or response goes to the sender if it hears it, and else to the reply-to.
    pub async fn answer(self, answer: Answer) -> bool {
        let until = self.case.follower.as_ref().map(|follower| follower.until);
        let heard = match (&answer, until) {
            (Answer::Response(response), Some(Stage::Response)) => self.ask(Signal::Response, Some(response)).await,
            (Answer::Partial(response), Some(Stage::Response)) => self.ask(Signal::Partial, Some(response)).await,
            (Answer::Processed, Some(_)) => self.ask(Signal::Processed, None).await,
            (Answer::Response(_), Some(_)) => {
                self.tell(Signal::Processed, None, 0).await;
                false
            }
            _ => false,
        };
        match if heard { Ok(true) } else { self.reply(&answer).await } {
            Ok(_) => true,
            Err(error) if matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Closed) => false,
            Err(error) => self.bury(DeadReason::Fault, &format!("its answer could not be sent: {error}")).await,
        }
    }

    pub async fn fault(self, fault: Fault) -> bool {
        self.ask(Signal::Fault, Some(&control::write_fault(&fault))).await
            || matches!(self.reply(&Answer::Fault(fault.clone())).await, Ok(true))
            || self.bury(DeadReason::Fault, &fault.to_string()).await
    }

    pub async fn reject(self, reason: DeadReason, detail: String) -> bool {
        self.bury(reason, &detail).await && self.announce(reason, detail).await
    }

    /// Tells of a message that is a dead letter now.
    pub async fn announce(self, reason: DeadReason, detail: String) -> bool {
        let fault = reason.to_fault(&detail);
        let (signal, news) = match reason {
            DeadReason::Expired => (Signal::Expired, None),
            _ => (Signal::Fault, Some(control::write_fault(&fault))),
        };
        if self.case.message.reply_to().is_none() {
            self.tell(signal, news.as_ref(), 0).await;
        } else if !self.ask(signal, news.as_ref()).await {
            // The letter stands even if the news of it does not arrive.
            let _ = self.reply(&Answer::Fault(fault)).await;
        }
        true
    }

    /// The application died with a coupled message.
    pub async fn abandon(self) -> bool {
        self.ask(Signal::Gone, None).await
            || self.reject(DeadReason::Abandoned, "its receiver died before settling it".into()).await
    }

    pub async fn store_again(self, queue: Arc<str>, delay: Duration) -> bool {
        let Case { origin, message, properties, attempts, follower, .. } = &self.case;
        let due = SystemTime::now() + delay.min(Delay::LONGEST - Duration::from_secs(60));
        let message = if delay.is_zero() { message.clone() } else { message.clone().with_deliver_at(due) };
        let mut parcel = Parcel::new(Outgoing::new(origin.clone(), message));
        parcel.target = Target::Existing(queue);
        match self.store(parcel.with_past(properties.clone(), *attempts, follower.clone())).await {
            Ok(()) => true,
            // It would have been removed with the rest of its queue.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => true,
            Err(error) if error.kind() == ErrorKind::TooLarge => {
                self.reject(DeadReason::Exhausted, error.to_string()).await
            }
            Err(error) => setback("a retry", error).await,
        }
    }

    /// Returns whether there was anywhere to send it.
    async fn reply(&self, answer: &Answer) -> Result<bool> {
        let Some(parcel) = self.case.reply(answer) else { return Ok(false) };
        match self.store(parcel).await {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => Ok(false),
            stored => stored.map(|()| true),
        }
    }

    async fn bury(&self, reason: DeadReason, detail: &str) -> bool {
        let case = &self.case;
        let mut stored = self.store(case.dead_letter(reason, detail, case.attempts)).await;
        if stored.as_ref().is_err_and(|error| error.kind() == ErrorKind::TooLarge) {
            // Another client can fill a frame with headers, and leave no room for the letter's own.
            let bare = Message::new(case.message.body().clone()).with_id(case.message.id().clone());
            let detail = format!("its headers did not fit in this dead letter; {detail}");
            stored = self.store(case.letter_of(bare, reason, &detail, case.attempts)).await;
        }
        match stored {
            Ok(()) => true,
            Err(error) => setback("a dead letter", error).await,
        }
    }

    async fn store(&self, parcel: Parcel) -> Result<()> {
        loop {
            match sending::store(&self.broker, parcel.clone()).await {
                // A stored message comes again, but a coupled one has no other copy.
                Err(Failure::Lost(error)) if self.case.is_coupled && error.kind() == ErrorKind::Disconnected => {}
                Err(Failure::Lost(error) | Failure::NotDelivered(error)) => return Err(error),
                Ok(()) => return Ok(()),
            }
        }
    }

    async fn tell(&self, signal: Signal, message: Option<&Message>, turn: u64) {
        let Some(follower) = &self.case.follower else { return };
        let Ok(session) = self.broker.session().await else { return };
        let (link, inbox, subscriber) = (self.case.link, session.inbox.clone(), self.case.subscriber.clone());
        session.tell(&follower.inbox, signal, &Reference { link, turn, inbox, subscriber, ..*follower }, message);
    }

    /// Tells the sender, and returns whether it heard.
    async fn ask(&self, signal: Signal, message: Option<&Message>) -> bool {
        let Some(follower) = &self.case.follower else { return false };
        let Ok(session) = self.broker.session().await else { return false };
        let (asker, answer) = oneshot::channel();
        let turn = self.broker.receiving(|receiving| {
            let (turn, desk) = (receiving.desk.next_serial(), &mut receiving.desk);
            let is_gone = desk.peers.get(&follower.inbox).is_some_and(|(peer, _)| *peer == Peer::Gone);
            (!is_gone).then(|| desk.questions.insert(turn, asker)).map(|_| turn)
        });
        let Some(turn) = turn else { return false };
        self.tell(signal, message, turn).await;
        let has_left = async {
            let mut is_gone = false;
            while !is_gone {
                tokio::time::sleep(PING_PERIOD).await;
                is_gone = session.has_left(&follower.inbox).await;
            }
            // Its answer may be just behind.
            tokio::time::sleep(PING_PERIOD).await;
        };
        let heard = tokio::select! {
            biased;
            heard = answer => heard.unwrap_or(false),
            _ = tokio::time::timeout(HEARING, has_left) => false,
        };
        self.broker.receiving(|receiving| receiving.desk.questions.remove(&turn));
        heard
    }
}

async fn setback(what: &str, error: jcoupling_core::Error) -> bool {
    tracing::warn!(%error, "{what} could not be stored");
    if !matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Closed) {
        tokio::time::sleep(SETBACK).await;
    }
    false
}
