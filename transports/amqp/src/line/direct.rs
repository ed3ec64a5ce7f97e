//! Publishing and consuming on channels that lapin has opened, without passing through its thread.
//!
//! That saves three wake-ups of a thread for each message of a handshake, and most of the work for each of a stream.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use amq_protocol::frame::{AMQPContentHeader, AMQPFrame, gen_frame};
use amq_protocol::protocol::{AMQPClass, basic};
use futures_util::{Stream, StreamExt};
use jcoupling_core::{Bytes, Error, ErrorKind, Result};
use lapin::options::BasicConsumeOptions;
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Consumer};
use tokio::sync::mpsc;

use super::frames::{BASIC_CLASS, BODY, FRAME_END, FRAME_HEAD};
use super::sorter::{Arrival, Outbound, Verdict};
use super::wire::Wire;

/// The most deliveries that are handled under one lock.
const BATCH: usize = 256;
/// The least `frame_max` that AMQP allows.
const SMALLEST_FRAME_MAX: usize = 4096;

/// A message as it goes over the wire.
pub struct Publication {
    pub exchange: ShortString,
    pub routing_key: ShortString,
    pub properties: BasicProperties,
    pub body: Bytes,
    /// Whether the broker is to return it if no queue takes it.
    pub mandatory: bool,
}

/// The only one to publish on its channel.
pub struct Publisher {
    wire: Arc<Wire>,
    channel: u16,
    frame_max: usize,
    is_open: Arc<AtomicBool>,
    /// Dropping it closes the channel.
    _lapins: Option<Channel>,
}

impl Publisher {
    pub(super) fn new(wire: Arc<Wire>, channel: u16, frame_max: usize) -> (Self, mpsc::UnboundedReceiver<Verdict>) {
        let (is_open, (verdicts, heard)) = (Arc::new(AtomicBool::new(true)), mpsc::unbounded_channel());
        wire.sorter.lock().add_outbound(channel, Outbound { is_open: is_open.clone(), verdicts });
        (Self { wire, channel, frame_max: frame_max.max(SMALLEST_FRAME_MAX), is_open, _lapins: None }, heard)
    }

    pub(super) fn keeping(self, channel: Channel) -> Self {
        Self { _lapins: Some(channel), ..self }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    /// Queues a message, in order with all others, and returns its position; none if the channel has closed.
    pub fn publish(&self, publication: Publication) -> Result<Option<u64>> {
        let Publication { exchange, routing_key, properties, body, mandatory } = publication;
        let method = basic::AMQPMethod::Publish(basic::Publish { exchange, routing_key, mandatory, immediate: false });
        let header = AMQPContentHeader { class_id: BASIC_CLASS, body_size: body.len() as u64, properties };
        let heads = self.append(Vec::with_capacity(320), &AMQPFrame::Method(self.channel, AMQPClass::Basic(method)))?;
        let heads = self.append(heads, &AMQPFrame::Header(self.channel, header))?;
        let mut spool = self.wire.spool.lock();
        // Under the lock, so that nothing follows lapin's answer to a close.
        if !self.is_open() {
            return Ok(None);
        }
        Ok(Some(spool.add(|frames| {
            frames.extend(&heads);
            for part in body.chunks(self.frame_max - FRAME_HEAD - 1) {
                let ([high, low], [a, b, c, d]) = (self.channel.to_be_bytes(), (part.len() as u32).to_be_bytes());
                frames.extend(&[BODY, high, low, a, b, c, d]);
                frames.extend(part);
                frames.push_back(FRAME_END);
            }
        })))
    }

    /// Ends once the message at this position has left the process, or with an error when it never will.
    pub fn written(&self, position: u64) -> impl Future<Output = io::Result<()>> + Send + use<> {
        let wire = self.wire.clone();
        std::future::poll_fn(move |cx| wire.spool.lock().poll_written(cx, position))
    }

    fn append(&self, frames: Vec<u8>, frame: &AMQPFrame) -> Result<Vec<u8>> {
        let before = frames.len();
        match gen_frame(frame)(frames.into()).map(|context| context.write) {
            Ok(frames) if frames.len() - before <= self.frame_max => Ok(frames),
            Ok(_) => Err(Error::new(ErrorKind::TooLarge, "the headers are over the broker's frame_max")),
            Err(cause) => Err(Error::new(ErrorKind::Invalid, format!("AMQP cannot carry this: {cause}"))),
        }
    }
}

/// The deliveries to one consumer tag, for as long as this lives.
pub struct Diversion {
    wire: Arc<Wire>,
    tag: ShortString,
    pub(super) arrivals: mpsc::UnboundedReceiver<Arrival>,
}

impl Diversion {
    pub(super) fn new(wire: Arc<Wire>, tag: ShortString) -> Self {
        let (to, arrivals) = mpsc::unbounded_channel();
        wire.sorter.lock().consumers.insert(tag.as_str().as_bytes().into(), to);
        Self { wire, tag, arrivals }
    }

    pub async fn consume(
        self,
        channel: Channel,
        queue: ShortString,
        options: BasicConsumeOptions,
    ) -> lapin::Result<Feed> {
        let consumer = channel.basic_consume(queue, self.tag.clone(), options, FieldTable::default()).await?;
        Ok(Feed { diversion: self, consumer, ending: None })
    }
}

impl Drop for Diversion {
    fn drop(&mut self) {
        self.wire.sorter.lock().consumers.remove(self.tag.as_str().as_bytes());
    }
}

/// A consumer's deliveries in batches, and after the last of them its error, if it had one.
pub struct Feed {
    diversion: Diversion,
    /// It gets no deliveries, and says only how it ends.
    consumer: Consumer,
    ending: Option<Option<lapin::Error>>,
}

impl Stream for Feed {
    type Item = lapin::Result<Vec<Arrival>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { diversion: Diversion { arrivals, .. }, consumer, ending } = self.get_mut();
        // First, because all that came before the end is among the arrivals by then.
        if ending.is_none()
            && let Poll::Ready(end) = consumer.poll_next_unpin(cx)
        {
            *ending = Some(end.and_then(lapin::Result::err));
        }
        if let Some(error) = ending.take_if(|_| arrivals.is_empty()) {
            return Poll::Ready(error.map(Err));
        }
        let mut batch = Vec::new();
        arrivals.poll_recv_many(cx, &mut batch, BATCH).map(|count| (count > 0).then_some(Ok(batch)))
    }
}
