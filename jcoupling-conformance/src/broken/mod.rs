//! Transports that are wrong on purpose, to show that a test can fail.
//!
//! ```
//! # use jcoupling_core::Options;
//! use jcoupling_conformance::Suite;
//! use jcoupling_conformance::broken::Flaw;
//!
//! # #[tokio::main] async fn main() -> jcoupling_core::Result<()> {
//! # let sound = jcoupling_local::connect("local://".parse()?, Options::default()).await?;
//! let report = Suite::for_integrator(Flaw::SharesAddresses.wrap(sound)).only(["C1"])?.await;
//! assert_eq!(report.results()[0].observed, "the address accepted a second receiver");
//! # Ok(()) }
//! ```

mod receiving;
mod sending;

use std::sync::Arc;

use jcoupling_core::transport::{Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait};
use jcoupling_core::{Destination, Pattern, Result, Space};

use crate::wrapper::{Layer, wrap};

/// One way to break the contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flaw {
    /// Stores a coupled message, and calls it sent.
    BuffersCoupled,
    /// Reports a message as processed as soon as it is received.
    AcksEarly,
    /// Stores every decoupled message twice.
    Duplicates,
    /// Hands a message to a receive that was cancelled, and so loses it.
    DropsOnCancel,
    /// Lets a stored message overtake the one before it.
    Reorders,
    /// Lets an address have a second receiver.
    SharesAddresses,
    /// Gives a topic's message to only one subscriber.
    TopicAsChannel,
    /// Gives a channel's message to every receiver.
    ChannelAsTopic,
    /// Reports a withdrawn message as not delivered, and then delivers it.
    FalseNotDelivered,
    /// Treats a dropped delivery as acknowledged.
    ForgetsUnsettled,
}

impl Flaw {
    /// Every flaw.
    pub const ALL: &[Self] = &[
        Self::BuffersCoupled,
        Self::AcksEarly,
        Self::Duplicates,
        Self::DropsOnCancel,
        Self::Reorders,
        Self::SharesAddresses,
        Self::TopicAsChannel,
        Self::ChannelAsTopic,
        Self::FalseNotDelivered,
        Self::ForgetsUnsettled,
    ];

    /// A transport that is `sound` but for this flaw. So are its further connections.
    pub fn wrap(self, sound: Arc<dyn Integrator>) -> Arc<dyn Integrator> {
        wrap(sound, self)
    }

    /// A pattern whose check fails on this flaw, with a trace that shows it.
    ///
    /// A check notices that a message is lost only when its [`patience`](crate::Suite::patience) runs
    /// out, as for `TopicAsChannel` and `ForgetsUnsettled`.
    pub const fn caught_by(self) -> Pattern {
        match self {
            Self::BuffersCoupled => Pattern::C1,
            Self::SharesAddresses => Pattern::C2,
            Self::DropsOnCancel => Pattern::C4,
            Self::Duplicates => Pattern::C5,
            Self::Reorders => Pattern::C6,
            Self::ForgetsUnsettled => Pattern::C7,
            Self::FalseNotDelivered => Pattern::C9,
            Self::AcksEarly => Pattern::C13,
            Self::ChannelAsTopic => Pattern::C14,
            Self::TopicAsChannel => Pattern::C21,
        }
    }
}

#[async_trait]
impl Layer for Flaw {
    const OWNS_CONNECTION: bool = true;

    fn rename(self, destination: &Destination) -> Destination {
        let space = match (self, destination.space()) {
            (Self::SharesAddresses, Space::Address) | (Self::TopicAsChannel, Space::Topic) => Space::Channel,
            (Self::ChannelAsTopic, Space::Channel) => Space::Topic,
            _ => return destination.clone(),
        };
        // The library's own channels are refused under another kind, and stay as they are.
        Destination::new(space, destination.name()).unwrap_or_else(|_| destination.clone())
    }

    fn open_sender(self, inner: &dyn Integrator, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        sending::open(self, inner, follower)
    }

    async fn open_receiver(
        self,
        inner: &dyn Integrator,
        mut spec: ReceiverSpec,
        sink: Arc<dyn Sink>,
    ) -> Result<Box<dyn ReceiveLink>> {
        spec.destination = self.rename(&spec.destination);
        if spec.destination.space() != Space::Topic {
            (spec.subscription, spec.limits) = (None, None);
        }
        let sink = if self == Self::DropsOnCancel { receiving::haunt(sink) } else { sink };
        let link = inner.open_receiver(spec, sink).await?;
        Ok(if self == Self::ForgetsUnsettled { Box::new(receiving::Forgetful(link)) } else { link })
    }
}
