//! The stream of one connection, which lapin and the transport both write whole frames to.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use jcoupling_core::transport::internal::Lookout;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::Handle;

use super::sorter::Sorter;

/// After a pause this long, a message is written by the thread that makes it. Otherwise it waits for company.
const LULL: Duration = Duration::from_micros(50);
const BUFFER_BYTES: usize = 64 << 10;
/// An empty buffer keeps no more than this.
const SPARE_BYTES: usize = 1 << 20;

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Of its two locks, `sorter` is taken first.
pub struct Wire {
    pub sorter: Mutex<Sorter>,
    pub spool: Mutex<Spool>,
}

/// The stream, and the frames that wait for it. A position counts the bytes of all frames so far.
pub struct Spool {
    stream: Box<dyn Duplex>,
    /// The task that reads, and that goes on with a write which had to wait. It alone is woken by the stream.
    pump: Waker,
    /// Has lapin's thread write what waits for company. A task could be stuck behind the one that woke it.
    pub scribe: Waker,
    unwritten: VecDeque<u8>,
    written: u64,
    last_write: Instant,
    /// TLS may keep back what it has accepted, so only what is before this has left.
    flushed: u64,
    /// Who waits for which position to be flushed.
    waiters: BTreeMap<u64, Waker>,
    /// The broker has stopped reading. Meanwhile a write is tried only for what is before `urgent`.
    is_blocked: bool,
    urgent: u64,
    failure: Option<io::Error>,
    is_abandoned: bool,
}

impl Wire {
    /// Spawns the task that reads the stream until `Spool::abandon`.
    pub fn open(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Arc<Self> {
        let spool = Spool {
            stream: Box::new(stream),
            pump: Waker::noop().clone(),
            scribe: Waker::noop().clone(),
            unwritten: VecDeque::new(),
            written: 0,
            last_write: Instant::now(),
            flushed: 0,
            waiters: BTreeMap::new(),
            is_blocked: false,
            urgent: 0,
            failure: None,
            is_abandoned: false,
        };
        let wire = Arc::new(Self { sorter: Mutex::default(), spool: Mutex::new(spool) });
        let scratch = vec![0; BUFFER_BYTES].into();
        let lookout = Lookout::new(Handle::current());
        let mut pump = Pump { wire: wire.clone(), lookout, scratch, partial: BytesMut::new(), is_reading: true };
        tokio::spawn(std::future::poll_fn(move |cx| pump.poll(cx)));
        wire
    }
}

impl Spool {
    /// Adds whole frames, and returns the position of their end.
    pub fn add(&mut self, frames: impl FnOnce(&mut VecDeque<u8>)) -> u64 {
        let is_first = self.unwritten.is_empty();
        frames(&mut self.unwritten);
        let end = self.written + self.unwritten.len() as u64;
        if self.failure.is_some() || is_first && self.last_write.elapsed() >= LULL {
            self.write();
        }
        if is_first && self.flushed < end {
            self.scribe.wake_by_ref();
        }
        end
    }

    /// The same for frames that wait neither for company nor for a blocked broker.
    pub fn add_urgently(&mut self, frames: &[u8]) -> u64 {
        self.unwritten.extend(frames);
        self.urgent = self.written + self.unwritten.len() as u64;
        self.write();
        self.urgent
    }

    /// Ready once all before this position has left the process, or never will.
    pub fn poll_written(&mut self, cx: &mut Context<'_>, position: u64) -> Poll<io::Result<()>> {
        match &self.failure {
            _ if self.flushed >= position => Poll::Ready(Ok(())),
            Some(failure) => Poll::Ready(Err(io::Error::new(failure.kind(), failure.to_string()))),
            None => {
                self.waiters.insert(position, cx.waker().clone());
                Poll::Pending
            }
        }
    }

    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.abandon();
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }

    /// Nothing more is read or written.
    pub fn abandon(&mut self) {
        self.is_abandoned = true;
        self.failure.get_or_insert_with(|| io::ErrorKind::ConnectionAborted.into());
        self.write();
        self.pump.wake_by_ref();
    }

    /// Writes as much as the stream takes now.
    pub fn write(&mut self) {
        if self.failure.is_none()
            && let Poll::Ready(Err(error)) = self.poll_write()
        {
            self.failure = Some(error);
        }
        if self.failure.is_some() {
            self.unwritten.clear();
        }
        if self.unwritten.is_empty() {
            self.unwritten.shrink_to(SPARE_BYTES);
        }
        let through = if self.failure.is_some() { u64::MAX } else { self.flushed };
        while let Some(waiter) = self.waiters.first_entry().filter(|waiter| *waiter.key() <= through) {
            waiter.remove().wake();
        }
    }

    fn poll_write(&mut self) -> Poll<io::Result<()>> {
        let cx = &mut Context::from_waker(&self.pump);
        loop {
            if self.flushed < self.written {
                std::task::ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
                self.flushed = self.written;
            }
            if self.unwritten.is_empty() || self.is_blocked && self.written >= self.urgent {
                return Poll::Ready(Ok(()));
            }
            let count = std::task::ready!(Pin::new(&mut self.stream).poll_write(cx, self.unwritten.as_slices().0))?;
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.unwritten.drain(..count);
            (self.written, self.last_write) = (self.written + count as u64, Instant::now());
        }
    }
}

struct Pump {
    wire: Arc<Wire>,
    lookout: Lookout,
    scratch: Box<[u8]>,
    /// The start of a frame.
    partial: BytesMut,
    is_reading: bool,
}

impl Pump {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.lookout.watch();
        loop {
            let mut spool = self.wire.spool.lock();
            if spool.is_abandoned {
                return Poll::Ready(());
            }
            spool.pump.clone_from(cx.waker());
            spool.write();
            if !tokio::task::coop::has_budget_remaining() {
                // Tokio would keep the wake-up on this thread, which an application's task may take next.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if !self.is_reading {
                return Poll::Pending;
            }
            let mut read = ReadBuf::new(&mut self.scratch);
            let result = std::task::ready!(Pin::new(&mut spool.stream).poll_read(cx, &mut read));
            drop(spool);

            self.partial.extend_from_slice(read.filled());
            let mut sorter = self.wire.sorter.lock();
            let was_blocked = sorter.is_blocked;
            let result = result.and_then(|()| sorter.sort(&mut self.partial));
            if sorter.is_blocked != was_blocked {
                self.wire.spool.lock().is_blocked = sorter.is_blocked;
            }
            if result.is_err() || read.filled().is_empty() {
                self.is_reading = false;
                sorter.break_off(result.err());
            }
        }
    }
}

impl Drop for Pump {
    /// Also when its runtime ends.
    fn drop(&mut self) {
        self.wire.sorter.lock().end();
        self.wire.spool.lock().abandon();
    }
}
