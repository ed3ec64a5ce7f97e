//! The links of a connection: each call is one step of the engine.

use std::sync::Arc;

use jcoupling_core::transport::{
    Incoming, Origin, Outgoing, ReceiveLink, SendId, SendLink, Settlement, Tag, async_trait,
};
use jcoupling_core::{Destination, Message, Result};

use crate::broker::Broker;
use crate::engine::{LinkKey, SenderKey};

pub struct Sending {
    pub broker: Arc<Broker>,
    pub key: SenderKey,
}

impl SendLink for Sending {
    fn send(&self, id: SendId, outgoing: Outgoing) {
        self.broker.with(|engine| engine.send(self.key, id, outgoing));
    }

    fn cancel(&self, id: SendId) {
        self.broker.with(|engine| engine.cancel(self.key, id));
    }

    fn try_store(&self, destination: &Destination, message: Message) -> Result<(), Message> {
        self.broker.try_store(self.key, destination, message)
    }

    fn try_store_all(&self, destination: &Destination, messages: &mut Vec<Message>, first: Origin) {
        self.broker.with(|engine| engine.try_store_all(self.key, destination, messages, first));
    }

    fn end_stream(&self, stream: u128) {
        self.broker.with(|engine| engine.end_stream(stream));
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        // The follower is dropped here, outside the lock.
        self.broker.with(|engine| engine.remove_sender(self.key));
    }
}

pub struct Receiving {
    pub broker: Arc<Broker>,
    pub key: LinkKey,
}

#[async_trait]
impl ReceiveLink for Receiving {
    fn refresh(&self) {
        self.broker.with(|engine| engine.refresh(self.key));
    }

    fn taken(&self, tag: Tag) {
        self.broker.with(|engine| engine.taken(self.key, tag));
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.broker.with(|engine| engine.respond_partly(self.key, tag, response))
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.broker.settle(self.key, tag, settlement)
    }

    async fn flush(&self) -> Result<()> {
        self.broker.flush().await
    }

    fn close(&self) {
        self.broker.with(|engine| engine.close_link(self.key));
    }

    fn abort(&self) {
        self.broker.with(|engine| engine.abort_link(self.key));
    }

    fn is_immediate(&self) -> bool {
        true
    }

    fn try_take(&self) -> Option<Incoming> {
        self.broker.try_take(self.key)
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        // The sink is dropped here, outside the lock.
        self.broker.with(|engine| engine.remove_link(self.key));
    }
}
