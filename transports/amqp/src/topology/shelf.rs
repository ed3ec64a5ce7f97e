//! Reading all of a small queue without consuming it, while others may be doing the same.
//!
//! A reader is a consumer for as long as it holds any message. So one that finds itself the only
//! consumer of an empty queue holds them all, and a count is true if it comes with no consumers.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use jcoupling_core::Result;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicConsumeOptions};
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::types::FieldTable;
use lapin::{Channel, Consumer};

use super::Counts;
use crate::line::fire;
use crate::session::Session;

/// How long to wait for a counted message, before deciding that another reader removed it.
const PATIENCE: Duration = Duration::from_secs(1);

/// All the messages of a queue, hidden from other readers until it is closed.
pub struct Shelf {
    pub messages: Vec<Delivery>,
    channel: Channel,
    consumer: Consumer,
}

impl Shelf {
    pub fn remove(&self, message: &Delivery) {
        fire(self.channel.basic_ack(message.delivery_tag, BasicAckOptions::default()));
    }

    /// Ends the consumer and returns its messages in one step.
    pub async fn close(self) {
        // A channel that cannot be closed has ended already.
        let _ = self.channel.close(REPLY_SUCCESS, "read".into()).await;
    }

    /// Returns whether it holds every message.
    async fn fill(&mut self, session: &Session, queue: &str, at_least: u64) -> Result<bool> {
        let mut wanted = at_least as usize;
        loop {
            while self.messages.len() < wanted {
                let Ok(Some(Ok(message))) = tokio::time::timeout(PATIENCE, self.consumer.next()).await else {
                    return Ok(false);
                };
                self.messages.push(message);
            }
            let counts = session.count(queue).await?;
            if counts.consumers != 1 {
                return Ok(false);
            }
            if counts.messages == 0 {
                // What the queue had sent by then comes before the answer to this.
                self.channel.basic_qos(0, Default::default()).await.map_err(|error| session.error(&error))?;
                while let Some(Some(Ok(message))) = self.consumer.next().now_or_never() {
                    self.messages.push(message);
                }
                return Ok(true);
            }
            wanted += 1;
        }
    }
}

impl Session {
    /// Waits until nobody is reading the queue.
    pub async fn count_at_rest(&self, queue: &str) -> Result<Counts> {
        for round in 0.. {
            match self.count(queue).await? {
                counts if counts.consumers == 0 => return Ok(counts),
                _ => stand_back(round).await,
            }
        }
        Ok(Counts::default())
    }

    pub async fn open_shelf(&self, queue: &str) -> Result<Shelf> {
        let mut round = 0;
        loop {
            let channel = self.channel(&self.inward).await?;
            let counts = self.count_at_rest(queue).await?;
            let options = BasicConsumeOptions::default();
            let consumer = channel.basic_consume(queue.into(), "reader".into(), options, FieldTable::default()).await;
            let consumer = consumer.map_err(|error| self.error(&error))?;
            let mut shelf = Shelf { messages: Vec::new(), channel, consumer };
            let filled = shelf.fill(self, queue, counts.messages).await;
            if matches!(filled, Ok(true)) {
                return Ok(shelf);
            }
            shelf.close().await;
            filled?;
            round += 1;
            stand_back(round).await;
        }
    }
}

/// At random, so that readers who met do not meet again.
async fn stand_back(round: u32) {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(1..=2 << round.min(7)))).await;
}
