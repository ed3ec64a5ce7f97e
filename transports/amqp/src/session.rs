//! The two connections to one broker, from connecting until either breaks.
//!
//! A broker that is short of memory stops reading from a connection that publishes. So all publishing
//! is on one, while the other consumes, acknowledges and declares.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use jcoupling_core::{Bytes, Error, ErrorKind, Message, Result};
use lapin::options::{BasicConsumeOptions, BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Channel, Confirmation, Consumer};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::calls::Calls;
use crate::control::{self, Reference, Signal};
use crate::errors::translate;
use crate::line::{Feed, Line, Publication, Publisher};
use crate::names;
use crate::receiving::Crashes;
use crate::settings::{Host, Settings};
use crate::topology::{Lifetime, Registration};

pub struct Session {
    /// The host and vhost, for errors.
    pub broker: String,
    pub settings: Arc<Settings>,
    pub host: Host,
    pub calls: Calls,
    pub inward: Line,
    pub outward: Line,
    pub inbox: Arc<str>,
    pub frame_max: usize,
    /// How many delay queues are known to exist.
    pub delay_levels: AtomicU32,
    /// Each topic's registry as it was last read, by the name of its queue.
    pub registries: Mutex<HashMap<Arc<str>, Arc<[Registration]>>>,
    pub crashes: tokio::sync::Mutex<Crashes>,
    /// Why it broke, once it has.
    pub broken: watch::Sender<Option<Error>>,
    /// For control messages, which need no confirmation.
    quick: Publisher,
    /// For one confirmed message at a time.
    sure: tokio::sync::Mutex<Option<Channel>>,
    /// For the receivers' consumers on their rosters.
    presence: tokio::sync::Mutex<Option<Channel>>,
}

impl Session {
    /// Returns the session with the consumer of its inbox.
    pub async fn open(settings: &Arc<Settings>, host: &Host) -> Result<(Self, Feed)> {
        let broker = settings.describe(host);
        let (inward, outward) =
            tokio::try_join!(Line::open(settings, host, "receiving"), Line::open(settings, host, "sending"))?;
        let channels = tokio::try_join!(inward.connection.create_channel(), outward.connection.create_channel());
        let (listening, quick) = channels.map_err(|error| translate(&broker, &error))?;
        let session = Self {
            broker,
            settings: settings.clone(),
            host: host.clone(),
            calls: Calls::default(),
            frame_max: outward.frame_max(),
            quick: outward.publisher(quick).0,
            inward,
            outward,
            inbox: names::unique(names::INBOX_PREFIX),
            delay_levels: AtomicU32::new(0),
            registries: Mutex::default(),
            crashes: tokio::sync::Mutex::default(),
            broken: watch::Sender::new(None),
            sure: tokio::sync::Mutex::default(),
            presence: tokio::sync::Mutex::default(),
        };
        session.declare(&session.inbox, Lifetime::Connection, FieldTable::default()).await?;
        let inbox = session.inward.divert("inbox".into()).consume(listening, (*session.inbox).into(), unacknowledged());
        let inbox = inbox.await.map_err(|error| session.error(&error))?;
        Ok((session, inbox))
    }

    pub fn error(&self, error: &lapin::Error) -> Error {
        translate(&self.broker, error)
    }

    /// Gives the session up, so that another takes its place.
    pub fn fail(&self, why: Error) {
        let why = Error::new(ErrorKind::Disconnected, why.cause().to_owned());
        self.broken.send_if_modified(|broken| broken.is_none() && broken.replace(why).is_none());
    }

    pub fn is_up(&self) -> bool {
        let connected = |line: &Line| line.connection.status().connected();
        self.broken.borrow().is_none() && connected(&self.inward) && connected(&self.outward)
    }

    pub async fn channel(&self, line: &Line) -> Result<Channel> {
        let mut tries = line.connection.configuration().channel_max();
        loop {
            match line.connection.create_channel().await {
                Ok(channel) => return Ok(channel),
                // lapin fails a number that an earlier channel was refused on, with that refusal.
                Err(error) if error.is_amqp_soft_error() && line.connection.status().connected() && tries > 0 => {
                    tries -= 1
                }
                Err(error) => {
                    let why = Error::new(ErrorKind::Disconnected, self.error(&error).cause().to_owned());
                    if line.connection.status().connected() {
                        // The numbers have run out, and only a new connection has more.
                        self.fail(why.clone());
                    }
                    return Err(why);
                }
            }
        }
    }

    pub async fn confirming_channel(&self) -> Result<Channel> {
        let channel = self.channel(&self.outward).await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await.map_err(|error| self.error(&error))?;
        Ok(channel)
    }

    /// Counts as one consumer of a roster, until `leave` is called with the same tag.
    pub async fn attend(&self, roster: &str, tag: &str) -> Result<Consumer> {
        let mut presence = self.presence.lock().await;
        let channel = match presence.clone().filter(|channel| channel.status().connected()) {
            Some(channel) => channel,
            None => presence.insert(self.channel(&self.inward).await?).clone(),
        };
        let consumer = channel.basic_consume(roster.into(), tag.into(), unacknowledged(), FieldTable::default()).await;
        consumer.map_err(|error| self.error(&error))
    }

    pub async fn leave(&self, tag: &str) {
        if let Some(channel) = &*self.presence.lock().await {
            // If the channel has closed, the consumer has gone with it.
            let _ = channel.basic_cancel(tag.into(), Default::default()).await;
        }
    }

    /// Sends a control message, in order with all others.
    pub fn tell(&self, inbox: &str, signal: Signal, reference: &Reference, message: Option<&Message>) {
        let (properties, body) = control::write(signal, reference, message);
        self.post(inbox, properties, body);
    }

    /// Returns the message's position on the sending connection. If it cannot go, the session is given up.
    pub fn post(&self, queue: &str, properties: BasicProperties, body: Bytes) -> Option<u64> {
        let (exchange, routing_key) = ("".into(), queue.into());
        let cause = match self.quick.publish(Publication { exchange, routing_key, properties, body, mandatory: false })
        {
            Ok(Some(position)) => return Some(position),
            Ok(None) => "a control message was refused".into(),
            Err(error) => error.cause().to_owned(),
        };
        self.fail(Error::new(ErrorKind::Disconnected, format!("{}: {cause}", self.broker)));
        None
    }

    /// Like `tell`; the future ends once the message has left this process.
    pub fn tell_and_follow(
        &self,
        inbox: &str,
        signal: Signal,
        reference: &Reference,
        message: &Message,
    ) -> impl Future<Output = bool> + Send + use<> {
        let (properties, body) = control::write(signal, reference, Some(message));
        let written = self.post(inbox, properties, body).map(|position| self.quick.written(position));
        async move { if let Some(written) = written { written.await.is_ok() } else { false } }
    }

    /// Publishes one message to a queue and waits for the broker. False means that the queue is gone.
    pub async fn put(&self, queue: &str, properties: BasicProperties, body: &[u8]) -> Result<bool> {
        let mut sure = self.sure.lock().await;
        let channel = match sure.take() {
            Some(channel) => channel,
            None => self.confirming_channel().await?,
        };
        let mandatory = BasicPublishOptions { mandatory: true, immediate: false };
        let publish =
            async { channel.basic_publish("".into(), queue.into(), mandatory, body, properties).await?.await };
        let confirmation = publish.await.map_err(|error| self.error(&error))?;
        match confirmation {
            Confirmation::Ack(returned) => {
                *sure = Some(channel);
                Ok(returned.is_none())
            }
            _ => Err(Error::new(ErrorKind::Disconnected, format!("{}: {queue} refused a message", self.broker))),
        }
    }

    /// Whether the connection with this inbox is known to have ended.
    pub async fn has_left(&self, inbox: &str) -> bool {
        let ping = BasicProperties::default().with_type(Signal::Ping.word().into());
        matches!(self.put(inbox, ping, &[]).await, Ok(false))
    }
}

fn unacknowledged() -> BasicConsumeOptions {
    BasicConsumeOptions { no_ack: true, ..BasicConsumeOptions::default() }
}
