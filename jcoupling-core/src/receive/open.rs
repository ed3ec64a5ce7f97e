//! The builder of a receiver.

use super::{Endpoint, Receiver};
use crate::bus::{Bus, require, require_topic};
use crate::call::Call;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::management::QueueLimits;
use crate::pattern::Space;
use crate::selector::Selector;
use crate::transport::{ReceiverSpec, check_subscription_name, ticket_expiry};

/// A receiver being set up. Cancelling the call leaves no receiver, though it may leave a durable subscription.
#[must_use = "end the call with .await or .wait()"]
pub struct OpenReceiver {
    bus: Bus,
    spec: ReceiverSpec,
    refusal: Option<Error>,
}

impl OpenReceiver {
    pub(crate) fn new(bus: Bus, destination: Destination) -> Self {
        let (mut spec, options) = (ReceiverSpec::new(destination), bus.options());
        (spec.max_attempts, spec.prefetch, spec.create) = (options.max_attempts, options.prefetch, options.create);
        Self { bus, spec, refusal: None }
    }

    /// Names the subscription to a topic, which makes it durable: it stores messages while no receiver
    /// is there. Receivers that use the same name share its messages, as on a channel.
    pub fn subscription(mut self, name: impl AsRef<str>) -> Self {
        self.spec.subscription = Some(name.as_ref().into());
        self
    }

    /// Receives only the messages that match a [`Selector`], or the text of one. On an address or channel
    /// the others stay, in order, for other receivers; a subscription does not store them.
    pub fn selector(mut self, selector: impl TryInto<Selector, Error: Into<Error>>) -> Self {
        match selector.try_into() {
            Ok(selector) => self.spec.selector = Some(selector).filter(|selector| !selector.as_str().trim().is_empty()),
            Err(error) => self.refusal = Some(error.into()),
        }
        self
    }

    /// Sets how much the subscription to a topic holds, and what happens then. For an address or
    /// channel, use [`Bus::declare`].
    pub fn limits(mut self, limits: QueueLimits) -> Self {
        self.spec.limits = Some(limits);
        self
    }

    /// Overrides [`Options::max_attempts`](crate::Options::max_attempts).
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.spec.max_attempts = attempts;
        self
    }

    /// Overrides [`Options::prefetch`](crate::Options::prefetch).
    pub fn prefetch(mut self, messages: usize) -> Self {
        self.spec.prefetch = messages;
        self
    }

    wait_method!();

    fn check(&self) -> Result<()> {
        let (spec, capabilities) = (&self.spec, self.bus.capabilities());
        self.refusal.clone().map_or(Ok(()), Err)?;
        self.bus.check_open()?;
        self.bus.options().check_name(spec.destination.name())?;
        if spec.max_attempts == 0 {
            return Err(Error::new(ErrorKind::Invalid, "max_attempts must be at least 1"));
        }
        if let Some(name) = &spec.subscription {
            require_topic(&spec.destination, "subscriptions")?;
            check_subscription_name(name)?;
        }
        if spec.limits.is_some() {
            require_topic(&spec.destination, "limits that a receiver sets")?;
            self.bus.check_limits(&spec.destination, spec.limits)?;
        }
        match (&spec.selector, spec.destination.space()) {
            (None, _) => Ok(()),
            (Some(_), Space::Topic) => require(capabilities.topic_selectors, "selectors on topics"),
            (Some(_), _) => require(capabilities.queue_selectors, "selectors on addresses and channels"),
        }
    }
}

impl IntoFuture for OpenReceiver {
    type Output = Result<Receiver>;
    type IntoFuture = Call<'static, Receiver>;

    fn into_future(mut self) -> Self::IntoFuture {
        let limit = self.bus.options().send_timeout;
        self.spec.create |= self.spec.destination.is_dead_letters() || ticket_expiry(&self.spec.destination).is_some();
        let open = async move {
            self.check()?;
            Endpoint::open(self.bus, self.spec).await.map(Receiver::new)
        };
        Call::new("opening a receiver", open).timeout(limit)
    }
}

opaque_debug!(OpenReceiver);
