//! One connection to an intermediary.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::watch;

use super::{Follower, LinkId, Outgoing, ReceiveLink, ReceiverSpec, SendLink, Settlement, Sink, Tag};
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::management::{Capabilities, ConnectionState, DestinationInfo, QueueLimits};

/// One connection to an intermediary. [`Bus::new`](crate::Bus::new) builds the whole API on it.
///
/// The futures may be polled on any thread, with or without a tokio runtime, so do I/O in tasks on
/// [`runtime`](super::runtime). The core drops a future at its deadline; that must leak nothing.
/// Calls take effect in order: an address is free for `open_receiver` once its link's `close` was called.
#[async_trait]
pub trait Integrator: Send + Sync + 'static {
    /// The extras that this transport supports.
    fn capabilities(&self) -> Capabilities;

    /// Opens a link for sends, whose progress goes to `follower`. A bus opens one; a hub, one for each client.
    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink>;

    /// Attaches a receiver. Once this returns, an address is owned and a subscription gets messages.
    ///
    /// A second receiver on an address is refused as [`ErrorKind::InUse`].
    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>>;

    /// Applies all of a batch or none of it, and returns once that is durable.
    ///
    /// [`Failure::NotDelivered`](super::Failure::NotDelivered) promises that nothing was applied and
    /// that the deliveries are still unsettled; with [`ErrorKind::Full`], the core tries again.
    async fn commit(&self, batch: Batch) -> Result<(), super::Failure> {
        drop(batch);
        let error = Error::new(ErrorKind::Unsupported, "this transport has no transactions");
        Err(super::Failure::NotDelivered(error))
    }

    /// Creates a destination if it is missing, and sets its limits if any are given. A topic's
    /// limits are the default for its subscriptions.
    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()>;

    /// Describes a destination, or fails as [`ErrorKind::NotFound`]. Never creates it.
    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo>;

    /// Describes every destination but tickets' channels.
    async fn list(&self) -> Result<Vec<DestinationInfo>> {
        Err(Error::new(ErrorKind::Unsupported, "this transport cannot list destinations"))
    }

    /// Removes a destination, or only its named subscription, with the messages in it.
    ///
    /// Its receivers end, and its unfinished sends fail, as [`ErrorKind::NotFound`]; so does this
    /// call if there is nothing to remove.
    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()>;

    /// Opens another connection to the same intermediary, which closes independently of this one.
    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        Err(Error::new(ErrorKind::Unsupported, "this transport cannot open a second connection"))
    }

    /// The state of the connection, in tokio's `watch` channel. The default is connected for ever.
    fn connection(&self) -> watch::Receiver<ConnectionState> {
        watch::channel(ConnectionState::Connected).1
    }

    /// Flushes every settlement and ends the connection. Deliveries still unsettled are treated as
    /// by [`ReceiveLink::abort`]. Dropping an integrator does the same, as far as it can without waiting long.
    async fn close(&self) -> Result<()>;
}

/// The sends and settlements of one transaction.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Batch {
    /// Decoupled sends, in order, followed no further than the commit.
    pub sends: Vec<Outgoing>,
    /// Settlements of deliveries on this connection's links: `Ack`, `Respond` or `Reject`.
    pub settlements: Vec<(LinkId, Tag, Settlement)>,
}
