//! The message sequence: a stream of any length as numbered chunks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use jcoupling_core::{Delivery, Error, ErrorKind, Message, MessageId, Receiver, Result, Sender, Stage};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::error::unreadable;
use crate::headers::{Place, count, derived_id, number};
use crate::hop::{Deadline, Hop};

const OFFSET: &str = "jc.sequence.offset";
const CHUNKS_IN_FLIGHT: usize = 8;
const MAX_CHUNKS_AHEAD: usize = 64;

/// Sends a stream of bytes as a sequence of messages, with 8 in flight at most.
///
/// The intermediary holds what is not yet received, unless the hop is coupled or follows each chunk until
/// it is processed.
#[derive(Debug)]
#[must_use]
pub struct StreamSender {
    sender: Sender,
    hop: Hop,
    chunk_size: usize,
}

impl StreamSender {
    /// A sender over this hop.
    pub fn new(sender: &Sender, hop: impl Into<Hop>) -> Self {
        Self { sender: sender.clone(), hop: hop.into(), chunk_size: 256 << 10 }
    }

    /// Sets the bytes in each message. Default: 256 KiB.
    pub fn chunk_size(self, bytes: usize) -> Self {
        Self { chunk_size: bytes.max(1), ..self }
    }

    /// Sends all that `reader` holds, and yields how many bytes that was. After an error, or after
    /// cancelling, the sequence has no end, so no receiver takes it for complete.
    pub async fn send(&self, mut reader: impl AsyncRead + Unpin) -> Result<u64> {
        let (sequence, mut offset, mut in_flight) = (MessageId::generate(), 0, VecDeque::new());
        for position in 0.. {
            let mut chunk = Vec::with_capacity(self.chunk_size.min(16 << 20));
            let read = (&mut reader).take(self.chunk_size as u64).read_to_end(&mut chunk).await;
            let length = read.map_err(|cause| io_error("read", cause))?;
            let size = (length < self.chunk_size).then_some(position + 1);
            let message = Message::new(chunk).with_id(derived_id(&sequence, position));
            let message = Place { sequence: sequence.to_string(), position, size }.write(message);
            let message = message.with_header(OFFSET, number(offset));
            in_flight.push_back(self.hop.start(&self.sender, message, Stage::Sent, Deadline::OfTheBus));
            offset += length as u64;
            let allowed = if size.is_some() { 0 } else { CHUNKS_IN_FLIGHT - 1 };
            while in_flight.len() > allowed
                && let Some(oldest) = in_flight.pop_front()
            {
                oldest.finish().await?;
            }
            if size.is_some() {
                break;
            }
        }
        Ok(offset)
    }
}

/// Puts a [`StreamSender`]'s stream together again. The destination carries one stream at a time.
///
/// A chunk is acknowledged once it is written and flushed. Repeated chunks are skipped, and up to 64
/// that come early are held.
#[derive(Debug)]
#[must_use]
pub struct StreamReceiver {
    receiver: Receiver,
    written: u64,
    inactivity: Duration,
}

struct Chunk {
    delivery: Delivery,
    is_last: bool,
}

impl StreamReceiver {
    /// A receiver of the next stream.
    pub fn new(receiver: &Receiver) -> Self {
        Self { receiver: receiver.clone(), written: 0, inactivity: Duration::from_secs(60) }
    }

    /// Continues a stream of which the writer has this many bytes already, as after a crash.
    pub fn resume_at(self, bytes: u64) -> Self {
        Self { written: bytes, ..self }
    }

    /// Gives up, as [`ErrorKind::TimedOut`], if the stream has begun and nothing comes for this long.
    /// Default: one minute.
    pub fn inactivity(self, inactivity: Duration) -> Self {
        Self { inactivity, ..self }
    }

    /// Writes the stream, and yields its length once it is complete. If another stream begins first, that
    /// is an error, and the other stream is left for the next call. After cancelling, the chunks not yet
    /// written are redelivered, and the stream can be resumed.
    pub async fn write_to(mut self, mut writer: impl AsyncWrite + Unpin) -> Result<u64> {
        let mut ahead = BTreeMap::new();
        let result = self.assemble(&mut writer, &mut ahead).await;
        for Chunk { delivery, .. } in ahead.into_values() {
            match &result {
                Err(error) if error.kind() != ErrorKind::Codec => delivery.release(),
                _ => delivery.reject("the chunk's stream cannot be completed").await?,
            }
        }
        result
    }

    async fn assemble(
        &mut self,
        writer: &mut (impl AsyncWrite + Unpin),
        ahead: &mut BTreeMap<u64, Chunk>,
    ) -> Result<u64> {
        let mut sequence: Option<String> = None;
        loop {
            let delivery = self.receive(sequence.is_some()).await?;
            let (Ok(place), Some(offset)) = (Place::of(&delivery), count(&delivery, OFFSET)) else {
                delivery.reject("the message is no chunk of a stream").await?;
                continue;
            };
            if *sequence.get_or_insert_with(|| place.sequence.clone()) != place.sequence {
                delivery.release();
                return Err(unreadable(format!(
                    "the stream broke off after {} bytes, and another began",
                    self.written
                )));
            }
            if let Some(repeated) = ahead.insert(offset, Chunk { delivery, is_last: place.size.is_some() }) {
                repeated.delivery.ack().await?;
            }
            while let Some(next) = ahead.first_entry().filter(|next| *next.key() <= self.written) {
                let known = usize::try_from(self.written - next.key()).unwrap_or(usize::MAX);
                let new = next.get().delivery.body().get(known..).unwrap_or_default();
                writer.write_all(new).await.map_err(|cause| io_error("written", cause))?;
                writer.flush().await.map_err(|cause| io_error("written", cause))?;
                self.written += new.len() as u64;
                let Chunk { delivery, is_last } = next.remove();
                if is_last {
                    return delivery.ack().confirmed().await.map(|()| self.written);
                }
                delivery.ack().await?;
            }
            if ahead.len() > MAX_CHUNKS_AHEAD {
                return Err(unreadable(format!("the stream has a gap after {} bytes", self.written)));
            }
        }
    }

    async fn receive(&self, has_begun: bool) -> Result<Delivery> {
        let limit = if has_begun { self.inactivity } else { Duration::MAX };
        let silence =
            || Error::new(ErrorKind::TimedOut, format!("the stream fell silent after {} bytes", self.written));
        tokio::time::timeout(limit, self.receiver.receive()).await.unwrap_or_else(|_| Err(silence()))
    }
}

fn io_error(verb: &str, cause: std::io::Error) -> Error {
    Error::new(ErrorKind::Storage, format!("the stream cannot be {verb}: {cause}"))
}
