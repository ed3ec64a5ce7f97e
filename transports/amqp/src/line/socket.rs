//! The stream as lapin sees it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use amq_protocol::frame::frame_len;
use async_rs::Tokio;
use async_rs::traits::Reactor;
use futures_util::Stream;

use super::wire::Wire;

pub struct Socket {
    wire: Arc<Wire>,
    /// The start of a frame, which is kept back so that the transport's frames do not land inside it.
    partial: Vec<u8>,
    /// The position that an unfinished write waits for, and how many bytes it took.
    owed: Option<(u64, usize)>,
}

impl Socket {
    pub fn new(wire: Arc<Wire>) -> Self {
        Self { wire, partial: Vec::new(), owed: None }
    }

    /// Passes on the whole frames, and returns the position of their end.
    fn accept(&mut self, bytes: &[u8]) -> u64 {
        self.partial.extend_from_slice(bytes);
        let mut whole = 0;
        while let Ok(length) = frame_len(&self.partial[whole..])
            && length <= (self.partial.len() - whole) as u64
        {
            whole += length as usize;
        }
        let position = if whole == 0 { 0 } else { self.wire.spool.lock().add_urgently(&self.partial[..whole]) };
        self.partial.drain(..whole);
        position
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.wire.spool.lock().abandon();
    }
}

impl futures_util::AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        // lapin's thread is always reading, so this is where it can be woken to write.
        let mut spool = self.wire.spool.lock();
        spool.scribe.clone_from(cx.waker());
        spool.write();
        drop(spool);
        self.wire.sorter.lock().poll_read(cx, into)
    }
}

impl futures_util::AsyncWrite for Socket {
    /// Ready only once the bytes have left, as lapin takes that to mean. It offers the same ones until then.
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let (position, count) = self.owed.unwrap_or_else(|| (self.accept(bytes), bytes.len()));
        self.owed = Some((position, count));
        let written = ready!(self.wire.spool.lock().poll_written(cx, position));
        self.owed = None;
        Poll::Ready(written.map(|()| count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.wire.spool.lock().poll_shutdown(cx)
    }
}

/// Tokio's timers, as a reactor whose stream is a [`Socket`]. lapin is handed its socket, and opens none.
#[derive(Clone, Debug)]
pub struct Timers(pub Tokio);

impl Reactor for Timers {
    type TcpStream = Socket;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H>(
        &self,
        _: H,
    ) -> io::Result<impl futures_util::AsyncRead + futures_util::AsyncWrite + Send + Unpin + 'static> {
        Err::<Socket, _>(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, period: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(&self, _: SocketAddr) -> impl Future<Output = io::Result<Socket>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
