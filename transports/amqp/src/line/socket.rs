//! The stream that lapin reads and writes.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use async_rs::Tokio;
use async_rs::traits::Reactor;
use bytes::{Buf, BytesMut};
use futures_util::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::repair::{self, FRAME_HEAD};

/// The broker's frames are 128 KiB unless it is set otherwise; anything far larger is not AMQP.
const LARGEST_FRAME: usize = 128 << 20;

const BASIC_CANCEL_OK: [u8; 4] = [0, 60, 0, 31];
const REMEMBERED_CANCELS: usize = 256;

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Passes on whole frames only, each of them repaired if need be.
pub struct Socket {
    stream: Box<dyn Duplex>,
    scratch: Box<[u8]>,
    partial: BytesMut,
    checked: BytesMut,
    /// The latest answers to cancels.
    cancelled: VecDeque<Vec<u8>>,
}

impl Socket {
    pub fn new(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Self {
        let scratch = vec![0; 64 << 10].into();
        Self {
            stream: Box::new(stream),
            scratch,
            partial: BytesMut::new(),
            checked: BytesMut::new(),
            cancelled: VecDeque::new(),
        }
    }

    fn check_frames(&mut self) -> io::Result<()> {
        while let Some(&[kind, _, _, a, b, c, d]) = self.partial.first_chunk::<FRAME_HEAD>() {
            let payload = u32::from_be_bytes([a, b, c, d]) as usize;
            if !matches!(kind, 1..=3 | 8) || payload > LARGEST_FRAME {
                return Err(io::Error::other("the answer is not AMQP 0-9-1; check the port, and amqp or amqps"));
            }
            let Some(frame) = self.partial.get(..FRAME_HEAD + payload + 1) else { break };
            if !is_repeated_cancel(&mut self.cancelled, frame) {
                self.checked.extend_from_slice(&repair::frame(frame));
            }
            self.partial.advance(frame.len());
        }
        Ok(())
    }
}

/// RabbitMQ answers a cancel twice if its quorum queue is being deleted, and lapin would end the connection.
fn is_repeated_cancel(earlier: &mut VecDeque<Vec<u8>>, frame: &[u8]) -> bool {
    // Only the tags with this prefix are never used twice.
    let tag = frame[FRAME_HEAD..].strip_prefix(&BASIC_CANCEL_OK).and_then(|rest| rest.get(1..));
    if frame[0] != 1 || !tag.is_some_and(|tag| tag.starts_with(b"jc.")) {
        return false;
    }
    let is_repeat = earlier.iter().any(|answer| answer == frame);
    earlier.truncate(REMEMBERED_CANCELS);
    earlier.push_front(frame.into());
    is_repeat
}

impl futures_util::AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        while this.checked.is_empty() {
            let mut read = ReadBuf::new(&mut this.scratch);
            ready!(Pin::new(&mut this.stream).poll_read(cx, &mut read))?;
            if read.filled().is_empty() {
                return Poll::Ready(Ok(0));
            }
            this.partial.extend_from_slice(read.filled());
            this.check_frames()?;
        }
        let count = this.checked.len().min(into.len());
        this.checked.copy_to_slice(&mut into[..count]);
        Poll::Ready(Ok(count))
    }
}

impl futures_util::AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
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
