//! The three traits of a transport, each a thin way into the broker.

use std::sync::{Arc, Mutex, Weak};

use jcoupling::transport::{
    Alarm, Follower, Integrator, LinkId, Outgoing, ReceiveLink, ReceiverSpec, SendId, SendLink, Settlement, Sink, Tag,
    async_trait,
};
use jcoupling::{Capabilities, Destination, DestinationInfo, Message, QueueLimits, Result};

use crate::broker::Broker;

/// A connection to a fresh broker.
pub fn connect() -> Arc<dyn Integrator> {
    let shared = Arc::new_cyclic(|shared: &Weak<Shared>| {
        let shared = shared.clone();
        let alarm = Alarm::new(move || shared.upgrade().iter().for_each(|shared| shared.with(|_| ())));
        Shared { broker: Mutex::new(Broker::new()), alarm }
    });
    Arc::new(Connection { shared, links: Mutex::default() })
}

struct Shared {
    broker: Mutex<Broker>,
    alarm: Alarm,
}

impl Shared {
    /// Makes a change, moves every message that can move, and wakes tasks once the lock is free.
    fn with<T>(&self, change: impl FnOnce(&mut Broker) -> T) -> T {
        let mut broker = self.broker.lock().unwrap();
        let result = change(&mut broker);
        if let Some(time) = broker.advance() {
            self.alarm.ring_by(time);
        }
        let wakeups = std::mem::take(&mut broker.wakeups);
        drop(broker);
        drop(wakeups);
        result
    }
}

struct Connection {
    shared: Arc<Shared>,
    links: Mutex<Vec<LinkId>>,
}

#[async_trait]
impl Integrator for Connection {
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::default();
        capabilities.native_time_coupling = true;
        capabilities
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        let id = self.shared.with(|broker| broker.open_sender(follower));
        Box::new(Sending { shared: self.shared.clone(), id })
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        let id = spec.id;
        self.shared.with(|broker| broker.open_receiver(spec, sink))?;
        self.links.lock().unwrap().push(id);
        Ok(Box::new(Receiving { shared: self.shared.clone(), id }))
    }

    async fn declare(&self, destination: &Destination, _limits: Option<QueueLimits>) -> Result<()> {
        self.shared.with(|broker| broker.find(destination, true))
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.shared.with(|broker| broker.lookup(destination))
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.shared.with(|broker| broker.delete(destination, subscription))
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        Ok(Arc::new(Self { shared: self.shared.clone(), links: Mutex::default() }))
    }

    async fn close(&self) -> Result<()> {
        let links = std::mem::take(&mut *self.links.lock().unwrap());
        self.shared.with(|broker| links.into_iter().for_each(|link| broker.abort(link)));
        Ok(())
    }
}

struct Sending {
    shared: Arc<Shared>,
    id: u64,
}

impl SendLink for Sending {
    fn send(&self, id: SendId, outgoing: Outgoing) {
        self.shared.with(|broker| broker.send((self.id, id), outgoing));
    }

    fn cancel(&self, id: SendId) {
        self.shared.with(|broker| broker.cancel((self.id, id)));
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        self.shared.with(|broker| broker.close_sender(self.id));
    }
}

struct Receiving {
    shared: Arc<Shared>,
    id: LinkId,
}

#[async_trait]
impl ReceiveLink for Receiving {
    fn refresh(&self) {
        self.shared.with(|broker| broker.credit(self.id));
    }

    fn taken(&self, tag: Tag) {
        self.shared.with(|broker| broker.taken(self.id, tag));
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.shared.with(|broker| broker.respond_partly(self.id, tag, response))
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.shared.with(|broker| broker.settle(self.id, tag, settlement))
    }

    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn close(&self) {
        self.shared.with(|broker| broker.close(self.id));
    }

    fn abort(&self) {
        self.shared.with(|broker| broker.abort(self.id));
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        self.abort();
    }
}
