//! An integrator that passes every call on to another, but for what a [`Layer`] changes.

use std::sync::Arc;

use jcoupling_core::transport::{
    Batch, Failure, Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait,
};
use jcoupling_core::{Capabilities, ConnectionState, Destination, DestinationInfo, QueueLimits, Result};
use tokio::sync::watch;

#[async_trait]
pub(crate) trait Layer: Copy + Send + Sync + 'static {
    /// Whether closing the wrapper closes what it wraps. If not, new connections are not wrapped.
    const OWNS_CONNECTION: bool;

    fn rename(self, destination: &Destination) -> Destination {
        destination.clone()
    }

    fn open_sender(self, inner: &dyn Integrator, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        inner.open_sender(follower)
    }

    async fn open_receiver(
        self,
        inner: &dyn Integrator,
        spec: ReceiverSpec,
        sink: Arc<dyn Sink>,
    ) -> Result<Box<dyn ReceiveLink>> {
        inner.open_receiver(spec, sink).await
    }
}

/// Lets a bus be closed while the connection under it stays open for others.
#[derive(Clone, Copy)]
pub(crate) struct Borrowed;

impl Layer for Borrowed {
    const OWNS_CONNECTION: bool = false;
}

pub(crate) fn wrap(inner: Arc<dyn Integrator>, layer: impl Layer) -> Arc<dyn Integrator> {
    Arc::new(Wrapper { inner, layer })
}

struct Wrapper<L> {
    inner: Arc<dyn Integrator>,
    layer: L,
}

#[async_trait]
impl<L: Layer> Integrator for Wrapper<L> {
    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        self.layer.open_sender(&*self.inner, follower)
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        self.layer.open_receiver(&*self.inner, spec, sink).await
    }

    async fn commit(&self, mut batch: Batch) -> Result<(), Failure> {
        batch.sends.iter_mut().for_each(|send| send.destination = self.layer.rename(&send.destination));
        self.inner.commit(batch).await
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        self.inner.declare(&self.layer.rename(destination), limits).await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.inner.lookup(&self.layer.rename(destination)).await
    }

    async fn list(&self) -> Result<Vec<DestinationInfo>> {
        self.inner.list().await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.inner.delete(&self.layer.rename(destination), subscription).await
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        let inner = self.inner.new_connection().await?;
        Ok(if L::OWNS_CONNECTION { wrap(inner, self.layer) } else { inner })
    }

    fn connection(&self) -> watch::Receiver<ConnectionState> {
        self.inner.connection()
    }

    async fn close(&self) -> Result<()> {
        if L::OWNS_CONNECTION { self.inner.close().await } else { Ok(()) }
    }
}
