//! One AMQP connection, on a socket of our own.
//!
//! lapin opens it and makes the calls. Owning the socket lets us pick the TLS provider, cut a connection
//! that the broker has blocked, repair frames that lapin cannot parse, and carry the messages ourselves.

mod direct;
mod frames;
mod repair;
mod socket;
mod sorter;
#[cfg(test)]
mod tests;
pub mod tls;
mod wire;

use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use async_rs::util::RuntimeParts;
use futures_util::future::{Either, ready};
use jcoupling_core::{Error, ErrorKind, Result};
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::types::ShortString;
use lapin::uri::{AMQPAuthority, AMQPQueryString, AMQPScheme, AMQPUri, AMQPUserInfo};
use lapin::{AsyncTcpStream, Channel, Connection, ConnectionProperties};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::mpsc;

pub use self::direct::{Diversion, Feed, Publication, Publisher};
use self::socket::{Socket, Timers};
pub use self::sorter::{Arrival, Verdict};
use self::wire::Wire;
use crate::errors::translate;
use crate::settings::{Host, Settings};

/// How long the broker has to answer a goodbye.
const GOODBYE: Duration = Duration::from_secs(2);

pub struct Line {
    pub connection: Connection,
    wire: Arc<Wire>,
    plug: Plug,
}

/// Ends the connection when dropped, whatever lapin's thread is waiting for.
struct Plug(Option<std::net::TcpStream>);

impl Plug {
    fn pull(&self) {
        // It fails only if the connection has ended already.
        let _ = self.0.as_ref().map(|stream| stream.shutdown(Shutdown::Both));
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        self.pull();
    }
}

impl Line {
    pub async fn open(settings: &Settings, host: &Host, purpose: &str) -> Result<Self> {
        let broker = settings.describe(host);
        let dialled = dial(settings, host).await;
        let (wire, plug) =
            dialled.map_err(|cause| Error::new(ErrorKind::Disconnected, format!("{broker}: {cause}")))?;
        let userinfo = AMQPUserInfo { username: settings.user.clone(), password: settings.password.clone() };
        let uri = AMQPUri {
            scheme: AMQPScheme::AMQP,
            authority: AMQPAuthority { userinfo, host: host.name.clone(), port: host.port },
            vhost: settings.vhost.clone(),
            query: AMQPQueryString {
                heartbeat: Some(settings.heartbeat_seconds),
                auth_mechanism: settings.external_login.then_some(lapin::uri::SASLMechanism::External),
                ..AMQPQueryString::default()
            },
        };
        let tokio = async_rs::Tokio::current();
        let runtime = async_rs::Runtime::new(RuntimeParts::new(tokio.clone(), Timers(tokio)));
        let socket = Mutex::new(Some(Socket::new(wire.clone())));
        let hand_over = move |_, _| {
            let socket = socket.lock().take().ok_or_else(|| std::io::Error::other("the broker hung up"));
            ready(socket.map(AsyncTcpStream::Plain).map_err(lapin::Error::from))
        };
        let properties = ConnectionProperties::default().with_connection_name(format!("jcoupling {purpose}").into());
        let connection = Connection::connector(uri, runtime, hand_over, properties).await;
        let connection = connection.map_err(|error| match translate(&broker, &error) {
            // The broker hangs up without a word on a mechanism that it does not offer.
            error if settings.external_login && error.kind() == ErrorKind::Disconnected => {
                let advice = "check that it trusts the certificate, and has EXTERNAL among its auth_mechanisms";
                Error::new(error.kind(), format!("{}; {advice}", error.cause()))
            }
            error => error,
        })?;
        Ok(Self { connection, wire, plug })
    }

    pub fn into_connection(mut self) -> Connection {
        self.plug.0 = None;
        self.connection
    }

    pub fn frame_max(&self) -> usize {
        self.connection.configuration().frame_max().try_into().unwrap_or(usize::MAX)
    }

    /// Takes over a channel on which nothing has been published. The verdicts end when it has closed.
    pub fn publisher(&self, channel: Channel) -> (Publisher, mpsc::UnboundedReceiver<Verdict>) {
        let (publisher, verdicts) = Publisher::new(self.wire.clone(), channel.id(), self.frame_max());
        (publisher.keeping(channel), verdicts)
    }

    /// Prepares for a consumer with a tag that no other on this connection has.
    pub fn divert(&self, tag: ShortString) -> Diversion {
        Diversion::new(self.wire.clone(), tag)
    }

    /// Writes what is waiting for company. It needs no runtime.
    pub fn hurry(&self) {
        self.wire.spool.lock().write();
    }

    /// Whether the broker has stopped reading, because it is short of memory or disk.
    pub fn is_blocked(&self) -> bool {
        self.connection.status().blocked()
    }

    pub fn cut(&self) {
        self.plug.pull();
    }

    /// Says goodbye after all that was written.
    pub async fn close(&self) {
        let goodbye = tokio::time::timeout(GOODBYE, self.connection.close(REPLY_SUCCESS, "closed".into()));
        if self.is_blocked() || !matches!(goodbye.await, Ok(Ok(()))) {
            self.cut();
        }
    }
}

async fn dial(settings: &Settings, host: &Host) -> std::io::Result<(Arc<Wire>, Plug)> {
    let stream = TcpStream::connect((host.name.as_str(), host.port)).await?.into_std()?;
    stream.set_nodelay(true)?;
    let plug = Plug(Some(stream.try_clone()?));
    let stream = TcpStream::from_std(stream)?;
    let Some(config) = &settings.tls else { return Ok((Wire::open(stream), plug)) };
    let name = host.name.clone().try_into().map_err(std::io::Error::other)?;
    let secured = tokio_rustls::TlsConnector::from(config.clone()).connect(name, stream).await;
    Ok((Wire::open(secured.map_err(tls::explain)?), plug))
}

/// Queues a lapin call's frames now, in order with all others; the result can be awaited or dropped.
pub fn begin<F: Future>(call: F) -> Either<futures_util::future::Ready<F::Output>, Pin<Box<F>>> {
    let mut call = Box::pin(call);
    match call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Either::Left(ready(output)),
        Poll::Pending => Either::Right(call),
    }
}

/// The same for a call whose failure will show as a closed channel.
pub fn fire(call: impl Future) {
    let _ = std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop()));
}
