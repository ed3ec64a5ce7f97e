//! Sorts the broker's frames. The transport takes its deliveries and confirmations, and lapin gets the rest.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use amq_protocol::frame::{AMQPFrame, parse_frame};
use amq_protocol::protocol::{AMQPClass, AMQPError, basic, channel, connection};
use bytes::{Buf, BytesMut};
use lapin::BasicProperties;
use lapin::types::ShortString;
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::UnboundedSender;

use super::frames::{BASIC_CANCEL_OK, BASIC_DELIVER, BODY, FRAME_END, FRAME_HEAD, HEADER, HEARTBEAT, METHOD};
use super::repair;

/// The broker's frames are 128 KiB unless it is set otherwise; anything far larger is not AMQP.
const LARGEST_FRAME: usize = 128 << 20;
const REMEMBERED_CANCELS: usize = 256;
/// A busy broker sends no heartbeats, so lapin is given one this often while the transport takes all frames.
const SIGN_OF_LIFE: Duration = Duration::from_millis(100);

/// A delivery.
pub struct Arrival {
    pub tag: u64,
    pub is_redelivered: bool,
    pub properties: Box<BasicProperties>,
    pub body: Vec<u8>,
}

/// What the broker says of the messages on a channel, which count from 1.
pub enum Verdict {
    /// On this message, or on it and all before it.
    Settled { number: u64, is_multiple: bool, is_accepted: bool },
    /// No queue took this message. Its confirmation follows.
    Returned { routing_key: ShortString, id: Option<ShortString> },
    /// The broker closed the channel, over a message that it had not confirmed.
    Closed(lapin::Error),
    /// The connection has ended.
    Cut(lapin::Error),
}

/// A channel that the transport publishes on.
pub struct Outbound {
    /// Cleared before lapin can answer a close, after which a frame on the channel would end the connection.
    pub is_open: Arc<AtomicBool>,
    pub verdicts: UnboundedSender<Verdict>,
}

impl Outbound {
    fn close(self, last: Verdict) {
        self.is_open.store(false, Ordering::Relaxed);
        let _ = self.verdicts.send(last);
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        self.is_open.store(false, Ordering::Relaxed);
    }
}

/// A message of which frames are still to come.
struct Assembly {
    purpose: Purpose,
    /// With the size of the body.
    header: Option<(Box<BasicProperties>, usize)>,
    body: Vec<u8>,
}

enum Purpose {
    Delivery { to: UnboundedSender<Arrival>, tag: u64, is_redelivered: bool },
    Return { routing_key: ShortString },
}

#[derive(Default)]
pub struct Sorter {
    pub is_blocked: bool,
    /// By a consumer tag that is unique on the connection.
    pub consumers: FxHashMap<Box<[u8]>, UnboundedSender<Arrival>>,
    outbound: FxHashMap<u16, Outbound>,
    assemblies: FxHashMap<u16, Assembly>,
    /// The latest answers to cancels.
    cancelled: VecDeque<Vec<u8>>,
    for_lapin: BytesMut,
    lapin: Option<Waker>,
    lapin_heard: Option<Instant>,
    has_ended: bool,
    failure: Option<io::Error>,
}

impl Sorter {
    pub fn add_outbound(&mut self, channel: u16, outbound: Outbound) {
        if !self.has_ended {
            self.outbound.insert(channel, outbound);
        }
    }

    /// Takes the whole frames from the front of `bytes`.
    pub fn sort(&mut self, bytes: &mut BytesMut) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        while let Some(&[kind, high, low, a, b, c, d]) = bytes.first_chunk::<FRAME_HEAD>() {
            let payload = u32::from_be_bytes([a, b, c, d]) as usize;
            if !matches!(kind, 1..=3 | 8) || payload > LARGEST_FRAME {
                return Err(io::Error::other("the answer is not AMQP 0-9-1; check the port, and amqp or amqps"));
            }
            let Some(frame) = bytes.get(..FRAME_HEAD + payload + 1) else { break };
            if !self.take(u16::from_be_bytes([high, low]), frame).ok_or_else(malformed)? {
                self.for_lapin.extend_from_slice(&repair::frame(frame));
            }
            bytes.advance(frame.len());
        }
        let is_overdue = self.lapin_heard.is_some_and(|heard| heard.elapsed() >= SIGN_OF_LIFE);
        if self.for_lapin.is_empty() && is_overdue {
            self.for_lapin.extend_from_slice(&HEARTBEAT);
        }
        if !self.for_lapin.is_empty() {
            self.lapin_heard = Some(Instant::now());
            self.lapin.take().into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    /// Reads the frames that are for lapin.
    pub fn poll_read(&mut self, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        if !self.for_lapin.is_empty() {
            let count = self.for_lapin.len().min(into.len());
            self.for_lapin.copy_to_slice(&mut into[..count]);
            Poll::Ready(Ok(count))
        } else if self.has_ended {
            Poll::Ready(self.failure.take().map_or(Ok(0), Err))
        } else {
            self.lapin = Some(cx.waker().clone());
            Poll::Pending
        }
    }

    /// The stream has ended, or failed.
    pub fn break_off(&mut self, failure: Option<io::Error>) {
        let aborted = || io::ErrorKind::ConnectionAborted.into();
        self.close_all(failure.as_ref().map_or_else(aborted, |it| io::Error::new(it.kind(), it.to_string())).into());
        self.failure = failure;
        self.end();
    }

    pub fn end(&mut self) {
        self.has_ended = true;
        self.outbound.clear();
        self.lapin.take().into_iter().for_each(Waker::wake);
    }

    fn close_all(&mut self, why: lapin::Error) {
        self.outbound.drain().for_each(|(_, outbound)| outbound.close(Verdict::Cut(why.clone())));
    }

    /// Returns whether the frame is kept from lapin, or `None` if it is malformed.
    fn take(&mut self, channel: u16, frame: &[u8]) -> Option<bool> {
        let payload = frame[FRAME_HEAD..].strip_suffix(&[FRAME_END])?;
        match frame[0] {
            METHOD if let Some(fields) = payload.strip_prefix(&BASIC_DELIVER) => self.deliver(channel, fields),
            METHOD if let Some(fields) = payload.strip_prefix(&BASIC_CANCEL_OK) => {
                Some(self.is_repeated_cancel(fields, frame))
            }
            METHOD if channel == 0 || self.outbound.contains_key(&channel) => match parse_frame(frame).ok()?.1 {
                AMQPFrame::Method(_, method) => Some(self.method(channel, method)),
                _ => None,
            },
            HEADER | BODY if let Some(assembly) = self.assemblies.get_mut(&channel) => {
                if assembly.add(frame, payload)? {
                    self.finish(channel);
                }
                Some(true)
            }
            _ => Some(false),
        }
    }

    fn deliver(&mut self, channel: u16, fields: &[u8]) -> Option<bool> {
        let (length, rest) = fields.split_first()?;
        let (consumer, rest) = rest.split_at_checked((*length).into())?;
        let Some(to) = self.consumers.get(consumer).cloned() else { return Some(false) };
        let (tag, rest) = rest.split_first_chunk()?;
        self.begin(
            channel,
            Purpose::Delivery { to, tag: u64::from_be_bytes(*tag), is_redelivered: rest.first()? & 1 == 1 },
        );
        Some(true)
    }

    fn method(&mut self, channel: u16, method: AMQPClass) -> bool {
        let refusal = |error: Result<AMQPError, String>| match error {
            Ok(error) => lapin::ErrorKind::ProtocolError(error).into(),
            Err(cause) => lapin::Error::from(io::Error::other(cause)),
        };
        let mut is_taken = false;
        let mut settle = |number, is_multiple, is_accepted| {
            is_taken = true;
            self.tell(channel, Verdict::Settled { number, is_multiple, is_accepted });
        };
        match method {
            AMQPClass::Basic(basic::AMQPMethod::Ack(ack)) => settle(ack.delivery_tag, ack.multiple, true),
            AMQPClass::Basic(basic::AMQPMethod::Nack(nack)) => settle(nack.delivery_tag, nack.multiple, false),
            AMQPClass::Basic(basic::AMQPMethod::Return(basic::Return { routing_key, .. })) => {
                is_taken = true;
                self.begin(channel, Purpose::Return { routing_key });
            }
            AMQPClass::Channel(channel::AMQPMethod::Close(close)) => {
                if let Some(outbound) = self.outbound.remove(&channel) {
                    outbound.close(Verdict::Closed(refusal(close.try_into())));
                }
            }
            AMQPClass::Channel(channel::AMQPMethod::CloseOk(_)) => drop(self.outbound.remove(&channel)),
            AMQPClass::Connection(connection::AMQPMethod::Close(close)) => self.close_all(refusal(close.try_into())),
            AMQPClass::Connection(connection::AMQPMethod::Blocked(_)) => self.is_blocked = true,
            AMQPClass::Connection(connection::AMQPMethod::Unblocked(_)) => self.is_blocked = false,
            _ => {}
        }
        is_taken
    }

    fn begin(&mut self, channel: u16, purpose: Purpose) {
        self.assemblies.insert(channel, Assembly { purpose, header: None, body: Vec::new() });
    }

    fn finish(&mut self, channel: u16) {
        let Some(Assembly { purpose, header: Some((properties, _)), body }) = self.assemblies.remove(&channel) else {
            return;
        };
        match purpose {
            Purpose::Delivery { to, tag, is_redelivered } => {
                drop(to.send(Arrival { tag, is_redelivered, properties, body }));
            }
            Purpose::Return { routing_key } => {
                self.tell(channel, Verdict::Returned { routing_key, id: properties.message_id().clone() });
            }
        }
    }

    fn tell(&self, channel: u16, verdict: Verdict) {
        self.outbound.get(&channel).map(|outbound| outbound.verdicts.send(verdict));
    }

    /// RabbitMQ answers a cancel twice if its quorum queue is being deleted, and lapin would end the connection.
    fn is_repeated_cancel(&mut self, fields: &[u8], frame: &[u8]) -> bool {
        // Only the tags with this prefix are never used twice.
        if !fields.get(1..).is_some_and(|tag| tag.starts_with(b"jc.")) {
            return false;
        }
        let is_repeat = self.cancelled.iter().any(|answer| answer == frame);
        self.cancelled.truncate(REMEMBERED_CANCELS);
        self.cancelled.push_front(frame.into());
        is_repeat
    }
}

impl Assembly {
    /// Returns whether the message is whole now, or `None` if the frame is out of place.
    fn add(&mut self, frame: &[u8], payload: &[u8]) -> Option<bool> {
        match (frame[0], &self.header) {
            (HEADER, None) => {
                let AMQPFrame::Header(_, header) = parse_frame(&*repair::frame(frame)).ok()?.1 else { return None };
                let size = usize::try_from(header.body_size).ok()?;
                self.body.reserve_exact(size.min(LARGEST_FRAME));
                self.header = Some((Box::new(header.properties), size));
            }
            (BODY, Some(_)) => self.body.extend_from_slice(payload),
            _ => return None,
        }
        Some(self.header.as_ref()?.1.checked_sub(self.body.len())? == 0)
    }
}

fn malformed() -> io::Error {
    io::Error::other("the broker sent a malformed frame")
}
