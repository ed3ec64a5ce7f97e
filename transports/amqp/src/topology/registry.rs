//! A topic's subscriptions. AMQP cannot list bindings, so each has a message in the topic's registry queue.
//!
//! An entry counts while its roster queue exists, and is removed only after that has gone. So a list
//! that was read earlier still holds if the registry's length is the same and all its rosters exist.

use std::sync::Arc;

use jcoupling_core::transport::any_destination;
use jcoupling_core::{Destination, Error, ErrorKind, Message, Result, Selector, Space};
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, ExchangeKind};

use super::Lifetime;
use super::delay::matching;
use crate::errors::deleted;
use crate::mapping::Envelope;
use crate::names::{self, TOPIC_EXCHANGE};
use crate::session::Session;

const ENTRY_TYPE: &str = "jc.1.subscription";
/// An exchange with no bindings.
const NOWHERE: &str = "jc.nowhere";
const REMEMBERED_TOPICS: usize = 4096;

#[derive(Clone, Debug)]
pub struct Registration {
    pub name: Arc<str>,
    pub selector: Option<Selector>,
    pub queue: Arc<str>,
    pub roster: Arc<str>,
}

#[derive(Clone, Debug)]
pub struct Subscriber {
    pub registration: Registration,
    pub receivers: u64,
}

impl Registration {
    pub fn new(topic: &Destination, name: Arc<str>, selector: Option<Selector>) -> Self {
        let roster = names::subscription_roster(topic, &name, selector.as_ref());
        Self { queue: names::subscription(topic, &name), roster, name, selector }
    }

    pub fn is_durable(&self) -> bool {
        !self.name.starts_with("jc.")
    }

    pub fn wants(&self, message: &Message) -> bool {
        self.selector.as_ref().is_none_or(|selector| selector.matches(message))
    }

    /// Keeps a message out of the queue of a durable subscription whose selector it does not match.
    pub fn steer(&self, message: &Message, envelope: &mut Envelope) {
        if self.is_durable() && !self.wants(message) {
            envelope.set(&self.skip_header(), AMQPValue::Boolean(true));
        }
    }

    fn skip_header(&self) -> String {
        format!("jc.amqp.skip.{}", &names::digest(&[self.queue.as_bytes()])[..16])
    }

    /// The exchange that drops what has the skip header, and the one that it gives the rest to.
    fn filters(&self) -> [String; 2] {
        ["skip", "keep"].map(|role| format!("jc.{role}.{}", names::digest(&[self.queue.as_bytes()])))
    }

    fn read(topic: &Destination, entry: &Delivery) -> Option<Self> {
        entry.properties.kind().as_ref().filter(|kind| kind.as_str() == ENTRY_TYPE)?;
        let name = any_destination(Space::Topic, entry.properties.message_id().as_ref()?.as_str()).ok()?;
        let text = std::str::from_utf8(&entry.data).ok()?;
        let selector = if text.is_empty() { None } else { Some(Selector::parse(text).ok()?) };
        Some(Self::new(topic, name.name().into(), selector))
    }
}

impl Session {
    /// The subscriptions at some moment during this call, by name.
    pub async fn subscribers(&self, topic: &Destination) -> Result<Vec<Subscriber>> {
        let registry = names::queue(topic);
        let length = self.count_at_rest(&registry).await?.messages;
        let known = self.registries.lock().get(&registry).cloned().filter(|_| length > 0).unwrap_or_default();
        let mut found = Vec::new();
        if known.len() as u64 == length {
            for registration in known.iter() {
                found.extend(self.subscriber(registration).await?);
            }
        }
        if found.len() as u64 != length {
            found = self.read_registry(topic).await?;
        }
        found.retain(|subscriber| subscriber.registration.is_durable() || subscriber.receivers > 0);
        Ok(found)
    }

    async fn subscriber(&self, registration: &Registration) -> Result<Option<Subscriber>> {
        let counts = match self.count_if_any(&registration.roster).await {
            // It ended with its connection, on the node that is down.
            Err(_) if !registration.is_durable() && self.is_up() => None,
            counts => counts?,
        };
        Ok(counts.map(|counts| Subscriber { registration: registration.clone(), receivers: counts.consumers }))
    }

    /// Reads the registry afresh, and clears it of what has ended.
    pub async fn read_registry(&self, topic: &Destination) -> Result<Vec<Subscriber>> {
        let registry = names::queue(topic);
        let shelf = self.open_shelf(&registry).await?;
        let mut found: Vec<Subscriber> = Vec::new();
        let read = async {
            for entry in &shelf.messages {
                let Some(registration) = Registration::read(topic, entry) else { continue };
                let is_repeat = found.iter().any(|earlier| earlier.registration.roster == registration.roster);
                match self.subscriber(&registration).await?.filter(|_| !is_repeat) {
                    Some(subscriber) => found.push(subscriber),
                    None => shelf.remove(entry),
                }
            }
            Ok::<(), Error>(())
        };
        let read = read.await;
        shelf.close().await;
        read?;
        found.sort_by(|a, b| a.registration.name.cmp(&b.registration.name));
        let mut registries = self.registries.lock();
        if registries.len() >= REMEMBERED_TOPICS {
            registries.clear();
        }
        registries.insert(registry, found.iter().map(|subscriber| subscriber.registration.clone()).collect());
        Ok(found)
    }

    /// Declares and binds a subscription's queue. A durable one takes the place of one with another selector.
    pub async fn subscribe(&self, topic: &Destination, new: &Registration) -> Result<()> {
        if !new.is_durable() {
            self.declare(&new.queue, Lifetime::Connection, FieldTable::default()).await?;
            return self.bind(&new.queue, TOPIC_EXCHANGE, topic.name(), FieldTable::default()).await;
        }
        let mut replaced = self.subscribers(topic).await?;
        replaced.retain(|old| old.registration.name == new.name && old.registration.roster != new.roster);
        if replaced.iter().any(|old| old.receivers > 0) {
            let cause = format!("the subscription {:?} of {topic} has a receiver with another selector", new.name);
            return Err(Error::new(ErrorKind::InUse, cause));
        }
        self.provide(&new.queue, Lifetime::Stored, FieldTable::default()).await?;
        if new.selector.is_some() {
            let [skip, keep] = new.filters();
            self.declare_exchange(NOWHERE, ExchangeKind::Fanout, None).await?;
            self.declare_exchange(&keep, ExchangeKind::Fanout, None).await?;
            self.declare_exchange(&skip, ExchangeKind::Headers, Some(&keep)).await?;
            self.bind(&new.queue, &keep, "", FieldTable::default()).await?;
            self.bind_exchange(NOWHERE, &skip, "", matching(&new.skip_header(), AMQPValue::Boolean(true))).await?;
            self.bind_exchange(&skip, TOPIC_EXCHANGE, topic.name(), FieldTable::default()).await?;
        } else {
            self.bind(&new.queue, TOPIC_EXCHANGE, topic.name(), FieldTable::default()).await?;
        }
        for old in replaced.iter().map(|old| &old.registration) {
            match (&old.selector, &new.selector) {
                (Some(_), None) => self.delete_filters(old).await?,
                (None, _) => {
                    let (queue, exchange, key) = ((*old.queue).into(), TOPIC_EXCHANGE.into(), topic.name().into());
                    self.call("", async |channel| channel.queue_unbind(queue, exchange, key, Default::default()).await)
                        .await?;
                }
                _ => {}
            }
            self.delete(&old.roster).await?;
        }
        Ok(())
    }

    /// Lists a subscription whose roster exists, unless it is listed.
    pub async fn register(&self, topic: &Destination, new: &Registration) -> Result<()> {
        // Reading now and then keeps a topic that nobody sends to from filling up with ended subscriptions.
        let must_read = new.is_durable() || self.count(&names::queue(topic)).await?.messages % 16 == 15;
        if must_read && self.read_registry(topic).await?.iter().any(|old| old.registration.roster == new.roster) {
            return Ok(());
        }
        let entry = BasicProperties::default()
            .with_type(ENTRY_TYPE.into())
            .with_message_id((*new.name).into())
            .with_delivery_mode(2);
        let selector = new.selector.as_ref().map_or("", Selector::as_str);
        if self.put(&names::queue(topic), entry, selector.as_bytes()).await? { Ok(()) } else { Err(deleted()) }
    }

    /// Removes all that was declared for a subscription but its entry, which the next reader removes.
    pub async fn unsubscribe(&self, registration: &Registration) -> Result<()> {
        self.delete(&registration.roster).await?;
        self.delete(&registration.queue).await?;
        if registration.is_durable() && registration.selector.is_some() {
            self.delete_filters(registration).await?;
        }
        Ok(())
    }

    async fn delete_filters(&self, registration: &Registration) -> Result<()> {
        for exchange in registration.filters() {
            self.call("", async |channel| channel.exchange_delete(exchange.into(), Default::default()).await).await?;
        }
        Ok(())
    }
}
