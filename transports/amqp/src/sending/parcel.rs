//! A message with its way to the broker: what must be declared for it, and how it is published.

use std::sync::Arc;

use jcoupling_core::transport::Outgoing;
use jcoupling_core::{Destination, Error, ErrorKind, Result, Space};
use lapin::BasicProperties;
use lapin::types::ShortString;

use crate::control::Reference;
use crate::line::Publication;
use crate::mapping::{self, ATTEMPTS, Envelope, REFERENCE};
use crate::names::{self, DIRECT_REPLY_PREFIX, TOPIC_EXCHANGE};
use crate::session::Session;
use crate::topology::{Delay, Subscriber, Traits, long, ticket_life};

/// Where messages go in one order.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Target {
    To(Destination),
    /// A queue that is never created for a message: a subscription's, or another client's.
    Existing(Arc<str>),
}

impl Target {
    pub fn queue(&self) -> Arc<str> {
        match self {
            Self::To(destination) => names::queue(destination),
            Self::Existing(queue) => queue.clone(),
        }
    }

    pub fn topic(&self) -> Option<&Destination> {
        match self {
            Self::To(topic) if topic.space() == Space::Topic => Some(topic),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Parcel {
    pub outgoing: Outgoing,
    pub target: Target,
    /// Set for a message that was received, and is being stored again.
    pub past: Option<Arc<Past>>,
}

pub struct Past {
    pub properties: BasicProperties,
    pub attempts: u32,
    pub follower: Option<Reference>,
}

/// What a send needs to know of its target.
#[derive(Default)]
pub struct Prepared {
    pub traits: Traits,
    pub subscribers: Vec<Subscriber>,
}

impl Parcel {
    pub fn new(outgoing: Outgoing) -> Self {
        let Outgoing { destination, subscription, .. } = &outgoing;
        let target = match subscription {
            Some(name) => Target::Existing(names::subscription(destination, name)),
            None if destination.space() == Space::Channel && destination.name().starts_with("amq.") => {
                Target::Existing(destination.name().into())
            }
            None => Target::To(destination.clone()),
        };
        Self { outgoing, target, past: None }
    }

    pub fn with_past(self, properties: BasicProperties, attempts: u32, follower: Option<Reference>) -> Self {
        Self { past: Some(Arc::new(Past { properties, attempts, follower })), ..self }
    }

    pub fn delay(&self) -> Result<Option<Delay>> {
        Delay::until(self.outgoing.message.deliver_at())
    }

    /// The persistent message for a decoupled send. `follow` adds what a following sender needs.
    pub fn publication(
        &self,
        session: &Session,
        prepared: &Prepared,
        follow: impl FnOnce(&mut Envelope),
    ) -> Result<Publication> {
        let (message, delay) = (&self.outgoing.message, self.delay()?);
        let mut envelope = Envelope::of(message);
        if let Some(past) = &self.past {
            envelope.restore(&past.properties);
            past.follower.iter().for_each(|follower| envelope.set(REFERENCE, follower.to_value()));
            if past.attempts > 0 {
                envelope.set(ATTEMPTS, long(past.attempts.into()));
            }
        } else {
            mapping::check(message, session.frame_max)?;
        }
        follow(&mut envelope);
        prepared.subscribers.iter().for_each(|subscriber| subscriber.registration.steer(message, &mut envelope));
        let (exchange, routing_key) = match self.target.topic() {
            Some(topic) => (TOPIC_EXCHANGE, topic.name().into()),
            None => ("", self.target.queue()),
        };
        let exchange = match delay {
            Some(_) if prepared.traits.limited => {
                let cause = "a delayed message that found this queue at its limit would hold up all others";
                return Err(Error::new(ErrorKind::Unsupported, cause));
            }
            Some(delay) => delay.steer(&mut envelope, !exchange.is_empty()).into(),
            None => ShortString::from(exchange),
        };
        let mut properties = envelope.finish().with_delivery_mode(2);
        if let Some(millis) = ticket_life(&self.outgoing.destination)? {
            properties = properties.with_expiration(millis.to_string().into());
        }
        if mapping::size(&properties) > session.frame_max {
            return Err(Error::new(ErrorKind::TooLarge, "the headers are over the broker's frame_max"));
        }
        let mandatory = exchange.is_empty() && !routing_key.starts_with(DIRECT_REPLY_PREFIX);
        let (routing_key, body) = (ShortString::truncated(&*routing_key), message.body().clone());
        Ok(Publication { exchange, routing_key, properties, body, mandatory })
    }
}

/// Declares what sends to a target need, unless `known` says that it exists, and lists a topic's subscribers.
pub async fn prepare(
    session: &Session,
    target: &Target,
    create: bool,
    known: bool,
    delay: Option<Delay>,
) -> Result<Prepared> {
    let mut prepared = Prepared::default();
    match target {
        Target::To(topic) if topic.space() == Space::Topic => {
            let listed = if known { session.subscribers(topic).await.ok() } else { None };
            prepared.subscribers = match listed {
                Some(subscribers) => subscribers,
                None => {
                    session.ensure(topic, create).await?;
                    session.subscribers(topic).await?
                }
            };
        }
        Target::To(destination) => prepared.traits = session.ensure(destination, create).await?,
        Target::Existing(_) => {}
    }
    // A queue with a limit takes no delayed messages.
    if let Some(delay) = delay.filter(|_| !prepared.traits.limited) {
        session.ensure_delay(delay, target.topic().is_none().then(|| target.queue()).as_deref()).await?;
    }
    Ok(prepared)
}
