//! One connection to an engine.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jcoupling_core::transport::{
    Batch, Failure, Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait,
};
use jcoupling_core::{
    Capabilities, ConnectionState, Destination, DestinationInfo, Error, ErrorKind, QueueLimits, Result,
};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::broker::{Broker, Lease, wait_for};
use crate::engine::{ConnectionId, Engine};
use crate::links::{Receiving, Sending};

pub struct Connection {
    id: ConnectionId,
    broker: Arc<Broker>,
    durable: bool,
    /// `None` once closed. Held while the engine is stepped, so that nothing opens after the close.
    lease: Mutex<Option<Arc<Lease>>>,
    state: watch::Sender<ConnectionState>,
}

impl Connection {
    pub fn open(lease: Arc<Lease>) -> Arc<dyn Integrator> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: ConnectionId(NEXT.fetch_add(1, Ordering::Relaxed)),
            broker: lease.broker.clone(),
            durable: lease.is_durable(),
            lease: Mutex::new(Some(lease)),
            state: watch::Sender::new(ConnectionState::Connected),
        })
    }

    fn while_open<T>(&self, step: impl FnOnce(&mut Engine) -> Result<T>) -> Result<T> {
        let lease = self.lease.lock();
        lease.as_ref().ok_or_else(closed)?.broker.with(step)
    }

    fn disconnect(&self) -> Option<Arc<Lease>> {
        let lease = self.lease.lock().take()?;
        self.broker.with(|engine| engine.disconnect(self.id, &closed()));
        self.state.send_replace(ConnectionState::Closed(closed()));
        Some(lease)
    }
}

pub fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the bus is closed")
}

#[async_trait]
impl Integrator for Connection {
    fn capabilities(&self) -> Capabilities {
        let mut all = Capabilities::default();
        all.durable = self.durable;
        all.native_time_coupling = true;
        (all.queue_selectors, all.topic_selectors) = (true, true);
        (all.transactions, all.crash_atomic_transactions) = (true, true);
        (all.queue_limits, all.topic_limits) = (true, true);
        (all.delay, all.tickets, all.listing, all.deduplication) = (true, true, true, true);
        all
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        let lease = self.lease.lock();
        let key = self.broker.with(|engine| engine.add_sender(self.id, follower, lease.is_none().then(closed)));
        Box::new(Sending { broker: self.broker.clone(), key })
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        let (key, defined) = self.while_open(|engine| engine.attach(self.id, spec, &sink))?;
        let link = Receiving { broker: self.broker.clone(), key };
        if defined {
            self.broker.flush().await?;
        }
        Ok(Box::new(link))
    }

    async fn commit(&self, batch: Batch) -> Result<(), Failure> {
        match self.while_open(|engine| engine.commit(self.id, batch)).map_err(Failure::NotDelivered)? {
            Some(synced) => wait_for(synced).await.map_err(Failure::Lost),
            None => Ok(()),
        }
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        self.while_open(|engine| engine.declare(destination, limits))?;
        self.broker.flush().await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.while_open(|engine| engine.lookup(destination))
    }

    async fn list(&self) -> Result<Vec<DestinationInfo>> {
        self.while_open(|engine| Ok(engine.list()))
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.while_open(|engine| engine.delete(destination, subscription))?;
        self.broker.flush().await
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        self.lease.lock().clone().map(Self::open).ok_or_else(closed)
    }

    fn connection(&self) -> watch::Receiver<ConnectionState> {
        self.state.subscribe()
    }

    async fn close(&self) -> Result<()> {
        match self.disconnect() {
            Some(_until_flushed) => self.broker.flush().await,
            None => Ok(()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.disconnect();
    }
}
