//! Counting the attempts that ended in the death of a receiver.
//!
//! The broker marks all that a dead receiver had as redelivered, taken or only prefetched. So before an
//! application takes a marked message, its connection sends itself a note of that, and holds the note
//! unacknowledged. If the connection dies, the note expires into a queue that all receivers read.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use jcoupling_core::{Bytes, Message, Result};
use lapin::options::{BasicAckOptions, BasicConsumeOptions};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Channel, Consumer};

use crate::errors::closed;
use crate::line::fire;
use crate::mapping::{self, ATTEMPTS};
use crate::names::{self, CRASH_NOTES};
use crate::session::Session;
use crate::topology::{Lifetime, long, table, word};

/// Beyond this, the message is handed over without a note.
const PATIENCE: Duration = Duration::from_secs(5);
const KEPT_NOTES: u64 = 1000;
const KEPT_MILLIS: u64 = 60 * 60 * 1000;
/// How long a dead connection's queue of notes stays.
const WILL_MILLIS: u64 = 10_000;

#[derive(Default)]
pub struct Crashes {
    will: Option<Will>,
    /// The number of notes for each message, and when reading them began.
    counts: HashMap<String, u32>,
    read: Option<Instant>,
}

struct Will {
    queue: std::sync::Arc<str>,
    channel: Channel,
    consumer: Consumer,
}

/// Withdrawn when dropped.
pub struct Note {
    channel: Channel,
    tag: u64,
}

impl Drop for Note {
    fn drop(&mut self) {
        fire(self.channel.basic_ack(self.tag, BasicAckOptions::default()));
    }
}

/// The same for each delivery of one stored message, and different once it is sent or stored again.
pub fn key(queue: &str, properties: &BasicProperties, message: &Message) -> String {
    let id = properties.message_id().as_ref().map_or(&message.body()[..], |id| id.as_str().as_bytes());
    let version = format!("\0{:?} {:?}\0", message.sent_at(), mapping::number(properties, ATTEMPTS));
    names::digest(&[queue.as_bytes(), version.as_bytes(), id])
}

/// Returns how many receivers died with this message, and the note that it is being taken again.
pub async fn note(session: &Session, key: &str, arrived: Instant) -> (u32, Option<Note>) {
    let mut crashes = session.crashes.lock().await;
    if crashes.read.is_none_or(|read| read < arrived)
        && let Ok(Err(error)) = tokio::time::timeout(PATIENCE, crashes.read_notes(session)).await
    {
        tracing::warn!(%error, "attempts that ended in a crash cannot be read");
    }
    let count = crashes.counts.get(key).copied().unwrap_or(0);
    let written = tokio::time::timeout(PATIENCE, crashes.write_note(session, key));
    tokio::select! {
        biased;
        // Receiving must go on while the broker accepts no messages.
        () = blocked(session) => (count, None),
        written = written => (count, written.ok().and_then(Result::ok)),
    }
}

async fn blocked(session: &Session) {
    while !session.outward.is_blocked() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

impl Crashes {
    async fn read_notes(&mut self, session: &Session) -> Result<()> {
        self.read = Some(Instant::now());
        let arguments = table([("x-max-length", long(KEPT_NOTES)), ("x-message-ttl", long(KEPT_MILLIS))]);
        session.provide(CRASH_NOTES, Lifetime::Stored, arguments).await?;
        self.counts.clear();
        if session.count_at_rest(CRASH_NOTES).await?.messages > 0 {
            let shelf = session.open_shelf(CRASH_NOTES).await?;
            for key in shelf.messages.iter().filter_map(|note| note.properties.message_id().as_ref()) {
                *self.counts.entry(key.to_string()).or_default() += 1;
            }
            shelf.close().await;
        }
        Ok(())
    }

    async fn write_note(&mut self, session: &Session, key: &str) -> Result<Note> {
        let will = match &mut self.will {
            Some(will) if will.channel.status().connected() => will,
            slot => slot.insert(Will::open(session).await?),
        };
        let properties = BasicProperties::default().with_message_id(key.into()).with_delivery_mode(1);
        session.post(&will.queue, properties, Bytes::new());
        loop {
            let arrived = will.consumer.next().await.ok_or_else(closed)?.map_err(|error| session.error(&error))?;
            let note = Note { channel: will.channel.clone(), tag: arrived.delivery_tag };
            // Another is one that was given up on.
            if arrived.properties.message_id().as_ref().is_some_and(|id| id.as_str() == key) {
                return Ok(note);
            }
        }
    }

    /// Removes this connection's queue of notes, with any that it still holds.
    pub async fn clear_up(&mut self, session: &Session) {
        if let Some(will) = self.will.take() {
            // It expires by itself otherwise.
            let _ = session.delete(&will.queue).await;
        }
    }
}

impl Will {
    async fn open(session: &Session) -> Result<Self> {
        let queue = names::unique("jc.will.");
        // Not exclusive: the messages of a queue that is deleted are not dead-lettered.
        let arguments = table([
            ("x-expires", long(WILL_MILLIS)),
            ("x-message-ttl", long(0)),
            ("x-dead-letter-exchange", word("")),
            ("x-dead-letter-routing-key", word(CRASH_NOTES)),
        ]);
        session.declare(&queue, Lifetime::Node, arguments).await?;
        let channel = session.channel(&session.inward).await?;
        let options = BasicConsumeOptions::default();
        let consumer = channel.basic_consume((*queue).into(), "will".into(), options, FieldTable::default()).await;
        Ok(Self { queue, channel, consumer: consumer.map_err(|error| session.error(&error))? })
    }
}
