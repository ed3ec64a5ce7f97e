//! Declaring, counting and deleting queues.

mod delay;
mod registry;
mod shelf;

use std::time::{Duration, Instant};

use jcoupling_core::transport::{Timestamp, ticket_expiry};
use jcoupling_core::{Destination, Error, ErrorKind, Overflow, QueueLimits, Result};
use lapin::ExchangeKind;
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions, QueueDeleteOptions};
use lapin::types::{AMQPValue, FieldTable};

pub use self::delay::Delay;
pub use self::registry::{Registration, Subscriber};
use crate::errors::unless;
use crate::names;
use crate::session::Session;
use crate::settings::QueueType;

/// RabbitMQ refuses a longer time to live than ten years.
pub const LONGEST_MILLIS: u64 = 315_360_000_000;
/// How long to wait for another connection to finish creating or deleting a quorum queue.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// From RabbitMQ 4.3 a queue is either durable or exclusive, so there is no third choice here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    /// Durable, and of the type that the URL chose.
    Stored,
    /// Durable and classic.
    Node,
    /// The same, but deleted when its last consumer goes.
    Consumer,
    /// Durable and quorum.
    Replicated,
    /// Exclusive.
    Connection,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub messages: u64,
    pub consumers: u64,
}

/// What is known of a queue that exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// It was declared with a limit, so it may refuse a message.
    pub limited: bool,
}

pub fn table<const N: usize>(fields: [(&str, AMQPValue); N]) -> FieldTable {
    std::collections::BTreeMap::from(fields.map(|(name, value)| (name.into(), value))).into()
}

pub fn long(number: u64) -> AMQPValue {
    AMQPValue::LongLongInt(number.try_into().unwrap_or(i64::MAX))
}

pub fn word(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

/// The milliseconds that a ticket's channel has left, or `None` for any other destination.
pub fn ticket_life(destination: &Destination) -> Result<Option<u64>> {
    let left = ticket_expiry(destination).map(|expiry| expiry.since(Timestamp::now()).as_millis());
    match left {
        Some(0) => Err(Error::new(ErrorKind::Expired, "the ticket has expired")),
        left => Ok(left.map(|left| left.min(LONGEST_MILLIS.into()) as u64)),
    }
}

impl Session {
    pub async fn declare(&self, queue: &str, lifetime: Lifetime, mut arguments: FieldTable) -> Result<Counts> {
        let is_quorum = lifetime == Lifetime::Replicated
            || lifetime == Lifetime::Stored && self.settings.queue_type == QueueType::Quorum;
        if is_quorum {
            arguments.insert("x-queue-type".into(), word("quorum"));
            // The broker counts every return, though most are no attempt. A limit also keeps returns in place.
            arguments.insert("x-delivery-limit".into(), long(i32::MAX as u64));
        } else if matches!(lifetime, Lifetime::Node | Lifetime::Consumer) {
            arguments.insert("x-queue-type".into(), word("classic"));
        }

        let auto_delete = lifetime == Lifetime::Consumer;
        let options = QueueDeclareOptions { durable: true, auto_delete, ..QueueDeclareOptions::default() };
        match lifetime {
            Lifetime::Connection => self.own(queue).await,
            _ if is_quorum => self.alone(queue, self.declare_with(queue, options, arguments)).await,
            _ => self.declare_with(queue, options, arguments).await,
        }
    }

    /// Creates or deletes a quorum queue while no other connection does. The broker lets a second
    /// declaration return before the queue works, and ends the connection that then uses it.
    async fn alone<T>(&self, queue: &str, change: impl Future<Output = Result<T>>) -> Result<T> {
        let digest = names::digest(&[queue.as_bytes()]);
        let stripe = digest.bytes().map(usize::from).sum::<usize>() % self.calls.turns.len();
        let _turn = self.calls.turns[stripe].lock().await;
        let (lock, began) = (format!("jc.lock.#{digest}"), Instant::now());
        let is_locked = loop {
            match self.own(&lock).await {
                Err(error) if error.kind() == ErrorKind::InUse && began.elapsed() < LOCK_PATIENCE => {
                    tokio::time::sleep(began.elapsed().clamp(LOCK_PATIENCE / 500, LOCK_PATIENCE / 50)).await;
                }
                locked => break locked.is_ok(),
            }
        };
        let result = change.await;
        if is_locked {
            // It goes with the connection otherwise.
            let _ = self.delete_now(&lock).await;
        }
        result
    }

    /// Declares an exclusive queue.
    async fn own(&self, queue: &str) -> Result<Counts> {
        let options = QueueDeclareOptions { exclusive: true, ..QueueDeclareOptions::default() };
        if self.is_worn() {
            // If it is another's, this is refused on a connection that can afford it.
            self.count_if_any(queue).await?;
        }
        self.calls.owned.lock().insert(queue.into());
        self.declare_with(queue, options, FieldTable::default()).await.inspect_err(|_| self.disown(queue))
    }

    fn disown(&self, queue: &str) {
        self.calls.owned.lock().remove(queue);
    }

    /// Fails as `NotFound` if there is no such queue, and as `InUse` if it is another connection's own.
    pub async fn count(&self, queue: &str) -> Result<Counts> {
        let passive = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
        self.declare_with(queue, passive, FieldTable::default()).await
    }

    pub async fn count_if_any(&self, queue: &str) -> Result<Option<Counts>> {
        unless(ErrorKind::NotFound, self.count(queue).await)
    }

    async fn declare_with(&self, queue: &str, options: QueueDeclareOptions, arguments: FieldTable) -> Result<Counts> {
        let declared =
            self.call(queue, async |channel| channel.queue_declare(queue.into(), options, arguments).await).await?;
        Ok(Counts { messages: declared.message_count().into(), consumers: declared.consumer_count().into() })
    }

    /// Whether a queue's count of consumers is true. A quorum queue's includes cancelled ones that hold messages.
    pub fn counts_consumers(&self) -> bool {
        self.settings.queue_type == QueueType::Classic
    }

    /// Declares a durable queue, or accepts the one that is there, whatever its arguments.
    pub async fn provide(&self, queue: &str, lifetime: Lifetime, arguments: FieldTable) -> Result<Traits> {
        let Err(error) = self.declare(queue, lifetime, arguments).await else { return Ok(Traits::default()) };
        match error.kind() {
            ErrorKind::InUse => Ok(Traits::default()),
            ErrorKind::Invalid if error.cause().contains("inequivalent arg") => {
                Ok(Traits { limited: error.cause().contains("'x-max-length") || error.cause().contains("'x-overflow") })
            }
            // Using a queue takes fewer rights than declaring it.
            ErrorKind::PermissionDenied => match unless(ErrorKind::InUse, self.count(queue).await) {
                Ok(_) => Ok(Traits::default()),
                Err(_) => Err(error),
            },
            _ => Err(error),
        }
    }

    /// Makes sure of the queue of an address or channel, or of the registry of a topic.
    pub async fn ensure(&self, destination: &Destination, create: bool) -> Result<Traits> {
        let queue = names::queue(destination);
        if let Some(millis) = ticket_life(destination)? {
            // Each declaration would differ from the last, so look first.
            if self.count_if_any(&queue).await?.is_none() {
                self.provide(&queue, Lifetime::Stored, table([("x-expires", long(millis))])).await?;
            }
            return Ok(Traits::default());
        }
        if !create && !destination.is_dead_letters() {
            self.require(destination).await?;
        }
        self.provide(&queue, Lifetime::Stored, FieldTable::default()).await
    }

    /// The counts of a destination's own queue; none can be had of another client's exclusive one.
    pub async fn require(&self, destination: &Destination) -> Result<Counts> {
        let counts = unless(ErrorKind::InUse, self.count_if_any(&names::queue(destination)).await)?;
        counts.unwrap_or(Some(Counts::default())).ok_or_else(|| self.missing(destination))
    }

    pub fn missing(&self, what: &dyn std::fmt::Display) -> Error {
        Error::new(ErrorKind::NotFound, format!("{what} does not exist on {}", self.broker))
    }

    pub async fn declare_limited(&self, destination: &Destination, limits: QueueLimits) -> Result<()> {
        let mut arguments = FieldTable::default();
        for (name, limit) in [("x-max-length", limits.max_depth), ("x-max-length-bytes", limits.max_bytes)] {
            if let Some(limit) = limit {
                arguments.insert(name.into(), long(limit));
            }
        }
        if limits.overflow == Overflow::DropOldest {
            let dead_letters = Destination::dead_letters();
            self.ensure(&dead_letters, true).await?;
            arguments.insert("x-dead-letter-exchange".into(), word(""));
            arguments.insert("x-dead-letter-routing-key".into(), word(dead_letters.name()));
        } else if !arguments.inner().is_empty() {
            arguments.insert("x-overflow".into(), word("reject-publish"));
        }
        match self.declare(&names::queue(destination), Lifetime::Stored, arguments).await {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                let cause = format!("a queue's limits are fixed when it is created, short of a policy; {error}");
                Err(Error::new(ErrorKind::Unsupported, cause))
            }
            result => result.map(drop),
        }
    }

    pub async fn declare_exchange(&self, name: &str, kind: ExchangeKind, otherwise: Option<&str>) -> Result<()> {
        let options = ExchangeDeclareOptions { durable: true, ..ExchangeDeclareOptions::default() };
        let arguments = otherwise.map(|name| table([("alternate-exchange", word(name))])).unwrap_or_default();
        self.call("", async |channel| channel.exchange_declare(name.into(), kind, options, arguments).await).await
    }

    pub async fn bind(&self, queue: &str, exchange: &str, key: &str, headers: FieldTable) -> Result<()> {
        let (name, exchange, key) = (queue.into(), exchange.into(), key.into());
        self.call(queue, async |channel| channel.queue_bind(name, exchange, key, Default::default(), headers).await)
            .await
    }

    pub async fn bind_exchange(&self, to: &str, from: &str, key: &str, headers: FieldTable) -> Result<()> {
        let (to, from, key) = (to.into(), from.into(), key.into());
        self.call("", async |channel| channel.exchange_bind(to, from, key, Default::default(), headers).await).await
    }

    /// Succeeds if there is no such queue.
    pub async fn delete(&self, queue: &str) -> Result<()> {
        let may_be_quorum = self.settings.queue_type == QueueType::Quorum && !self.calls.owned.lock().contains(queue);
        if may_be_quorum { self.alone(queue, self.delete_now(queue)).await } else { self.delete_now(queue).await }
    }

    async fn delete_now(&self, queue: &str) -> Result<()> {
        let deleted =
            self.call(queue, async |channel| channel.queue_delete(queue.into(), QueueDeleteOptions::default()).await);
        unless(ErrorKind::NotFound, deleted.await).map(|_| self.disown(queue))
    }
}
