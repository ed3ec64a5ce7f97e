//! Buses to run the suite on.

use std::sync::Arc;

use jcoupling_core::transport::{
    Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Settlement, Sink, Tag, async_trait,
};
use jcoupling_core::{Bus, Capabilities, Destination, DestinationInfo, Message, Options, QueueLimits, Result};

pub async fn connect(url: &str) -> Bus {
    on(jcoupling_local::connect(url.parse().unwrap(), Options::default()).await.unwrap())
}

pub async fn local() -> Bus {
    connect("local://").await
}

pub fn on(integrator: Arc<dyn Integrator>) -> Bus {
    Bus::new(integrator, Options::default()).unwrap()
}

/// Every destination, as `kind:name (depth)`.
pub async fn contents(bus: &Bus) -> Vec<String> {
    bus.destinations().await.unwrap().iter().map(|info| format!("{} ({})", info.destination, info.depth)).collect()
}

/// The least that a transport can be: no capability, one connection, no optional method. Its
/// receivers fetch ahead, as over a network.
pub struct Minimal {
    pub inner: Arc<dyn Integrator>,
    /// Whether opening a receiver on an address never ends.
    pub hangs: bool,
}

#[async_trait]
impl Integrator for Minimal {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        self.inner.open_sender(follower)
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        if self.hangs && spec.destination.space() == jcoupling_core::Space::Address {
            std::future::pending::<()>().await;
        }
        Ok(Box::new(Distant(self.inner.open_receiver(spec, sink).await?)))
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        self.inner.declare(destination, limits).await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.inner.lookup(destination).await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.inner.delete(destination, subscription).await
    }

    async fn close(&self) -> Result<()> {
        self.inner.close().await
    }
}

struct Distant(Box<dyn ReceiveLink>);

#[async_trait]
impl ReceiveLink for Distant {
    async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.0.settle(tag, settlement)
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.0.respond_partly(tag, response)
    }

    fn taken(&self, tag: Tag) {
        self.0.taken(tag);
    }

    fn refresh(&self) {
        self.0.refresh();
    }

    fn abort(&self) {
        self.0.abort();
    }

    fn close(&self) {
        self.0.close();
    }
}
