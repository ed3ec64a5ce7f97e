//! The two long-lived streams of a connection, driven by one task at either end.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use quinn::{Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, WriteError};

use crate::wire::{Decoder, Frame, Lane, MAX_HELLO, Malformed, Outbox, Payload, Tail, code};

/// How many rounds of reading and writing a task does before it lets others run.
const ROUNDS: usize = 8;
/// A write buffer that a burst has made larger than this is not kept.
const KEPT_CAPACITY: usize = 512 << 10;

/// Why a connection ended.
#[derive(Debug)]
pub(crate) enum Broken {
    Link(ConnectionError),
    Protocol(Malformed),
}

impl Broken {
    /// Closes the connection, and tells a peer that broke the protocol how.
    pub fn close(&self, connection: &Connection) {
        match self {
            Self::Link(_) => connection.close(code::DONE, b""),
            Self::Protocol(Malformed(cause)) => {
                connection.close(code::MALFORMED, &cause.as_bytes()[..cause.floor_char_boundary(500)]);
            }
        }
    }

    fn stream_ended() -> Self {
        Malformed::new("a stream ended before the connection").into()
    }
}

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Link(ConnectionError::ApplicationClosed(close)) if !close.reason.is_empty() => {
                f.write_str(&String::from_utf8_lossy(&close.reason).replace(char::is_control, " "))
            }
            Self::Link(ConnectionError::TimedOut) => f.write_str("the other end fell silent"),
            Self::Link(ConnectionError::Reset) => f.write_str("the other end was restarted"),
            Self::Link(error) => error.fmt(f),
            Self::Protocol(Malformed(cause)) => f.write_str(cause),
        }
    }
}

impl From<Malformed> for Broken {
    fn from(malformed: Malformed) -> Self {
        Self::Protocol(malformed)
    }
}

impl From<ConnectionError> for Broken {
    fn from(error: ConnectionError) -> Self {
        Self::Link(error)
    }
}

impl From<ReadError> for Broken {
    fn from(error: ReadError) -> Self {
        if let ReadError::ConnectionLost(error) = error { error.into() } else { Self::stream_ended() }
    }
}

impl From<ReadExactError> for Broken {
    fn from(error: ReadExactError) -> Self {
        if let ReadExactError::ReadError(error) = error { error.into() } else { Self::stream_ended() }
    }
}

impl From<WriteError> for Broken {
    fn from(error: WriteError) -> Self {
        if let WriteError::ConnectionLost(error) = error { error.into() } else { Self::stream_ended() }
    }
}

/// The client or the hub, as its pipe sees it.
pub(crate) trait End {
    fn handle(&mut self, frame: Frame<'_>, payload: Payload<'_>, cx: &mut Context<'_>) -> Result<(), Malformed>;

    fn with_outbox<T>(&mut self, act: impl FnOnce(&mut Outbox) -> T) -> T;

    /// Does what follows from the frames just handled, and calls `take` to collect what there is to
    /// write. Returns whether it has left something for another round.
    fn turn(&mut self, take: impl FnOnce(&mut Outbox), cx: &mut Context<'_>) -> bool;

    /// Whether to read more now. If not, the end must wake the task when that changes.
    fn wants_frames(&self) -> bool {
        true
    }
}

struct Writer {
    stream: SendStream,
    bytes: Vec<u8>,
    written: usize,
}

impl Writer {
    /// Returns whether it got rid of something, and so could take more.
    fn poll(&mut self, cx: &mut Context<'_>) -> Result<bool, Broken> {
        while self.written < self.bytes.len() {
            match Pin::new(&mut self.stream).poll_write(cx, &self.bytes[self.written..]) {
                Poll::Ready(count) => self.written += count?,
                Poll::Pending => return Ok(false),
            }
        }
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
        Ok(std::mem::take(&mut self.written) > 0)
    }
}

pub(crate) struct Pipe {
    main_in: RecvStream,
    bulk_in: RecvStream,
    main_out: Writer,
    bulk_out: Writer,
    decoder: Decoder,
}

impl Pipe {
    pub fn new(bulk: (SendStream, RecvStream), main: (SendStream, RecvStream), max_frame: usize) -> Self {
        let writer = |stream| Writer { stream, bytes: Vec::new(), written: 0 };
        let decoder = Decoder::new(max_frame);
        Self { main_in: main.1, bulk_in: bulk.1, main_out: writer(main.0), bulk_out: writer(bulk.0), decoder }
    }

    /// Writes `Hello` or `Welcome`.
    pub async fn greet(&mut self, frame: Frame<'_>) -> Result<(), Broken> {
        let mut bytes = Vec::new();
        frame.write(Tail::None, &mut bytes);
        Ok(self.main_out.stream.write_all(&bytes).await?)
    }

    /// Reads the first frame, with its length, and nothing after it.
    pub async fn greeting(&mut self) -> Result<Vec<u8>, Broken> {
        let mut length = [0; 4];
        self.main_in.read_exact(&mut length).await?;
        crate::wire::split_frame(&mut &length[..], MAX_HELLO)?;
        let mut bytes = length.to_vec();
        bytes.resize(4 + u32::from_le_bytes(length) as usize, 0);
        self.main_in.read_exact(&mut bytes[4..]).await?;
        Ok(bytes)
    }

    /// Reads and writes as far as it can, and arranges to be woken when it can do more.
    pub fn drive(&mut self, end: &mut impl End, cx: &mut Context<'_>) -> Result<(), Broken> {
        for _ in 0..ROUNDS {
            end.with_outbox(|outbox| outbox.set_writer(None));
            let was_reading = end.wants_frames();
            let mut again = was_reading && self.read(end, cx)?;
            let (main, bulk, waker) = (&mut self.main_out.bytes, &mut self.bulk_out.bytes, cx.waker().clone());
            let take = |outbox: &mut Outbox| {
                outbox.take(main, bulk);
                outbox.set_writer(Some(&waker));
            };
            again |= end.turn(take, cx);
            again |= self.main_out.poll(cx)? | self.bulk_out.poll(cx)?;
            if !again && was_reading == end.wants_frames() {
                return Ok(());
            }
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn read(&mut self, end: &mut impl End, cx: &mut Context<'_>) -> Result<bool, Broken> {
        let mut has_read = false;
        if let Some(count) = read_some(&mut self.main_in, self.decoder.main.space(), cx)? {
            self.decoder.main.advance(count);
            self.decoder.drain_main(|frame, payload| match frame {
                Frame::Arrived { blob } => end.with_outbox(|outbox| outbox.arrived(blob)),
                frame => end.handle(frame, payload, cx),
            })?;
            has_read = true;
        }
        if !self.decoder.is_stalled() {
            let Some(count) = read_some(&mut self.bulk_in, self.decoder.bulk.space(), cx)? else { return Ok(has_read) };
            self.decoder.bulk.advance(count);
            has_read = true;
        }
        self.decoder.drain_bulk(|blob| end.with_outbox(|outbox| outbox.say(Lane::None, Frame::Arrived { blob })))?;
        Ok(has_read)
    }
}

fn read_some(stream: &mut RecvStream, space: &mut [u8], cx: &mut Context<'_>) -> Result<Option<usize>, Broken> {
    match stream.poll_read(cx, space)? {
        Poll::Ready(0) => Err(Broken::stream_ended()),
        Poll::Ready(count) => Ok(Some(count)),
        Poll::Pending => Ok(None),
    }
}
