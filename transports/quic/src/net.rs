//! Sockets, addresses and the QUIC settings that both ends share.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{Error, ErrorKind, Result};
use quinn::{Endpoint, EndpointConfig, ServerConfig, TransportConfig, VarInt};
use socket2::{Domain, Protocol, Socket, Type};

pub(crate) const DEFAULT_PORT: u16 = 4747;
const STREAM_WINDOW: u32 = 4 << 20;
/// Enough for both streams, so that a full bulk stream leaves the main one room.
pub(crate) const CONNECTION_WINDOW: VarInt = VarInt::from_u32(3 * STREAM_WINDOW);
const SOCKET_BUFFER: usize = 4 << 20;

/// A host name or address, with a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub name: String,
    pub port: u16,
}

impl Host {
    /// Reads `HOST`, `HOST:PORT`, `[IPV6]` or `[IPV6]:PORT`. The error never repeats the text.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, &'static str> {
        let (name, port) = match text.strip_prefix('[') {
            Some(rest) => match rest.split_once(']').filter(|(name, _)| name.contains(':')) {
                Some((name, "")) => (name, None),
                Some((name, port)) => (name, Some(port.strip_prefix(':').unwrap_or("?"))),
                None => return Err("brackets hold an IPv6 address, as in [::1]:4747"),
            },
            None if text.matches(':').count() > 1 => return Err("an IPv6 address goes in brackets, as in [::1]:4747"),
            None => text.split_once(':').map_or((text, None), |(name, port)| (name, Some(port))),
        };
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c)) {
            return Err("expected a host name or address, then :PORT");
        }
        let port = port.map_or(Ok(default_port), str::parse).map_err(|_| "a port is a number up to 65535")?;
        Ok(Self { name: name.to_owned(), port })
    }

    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host((self.name.as_str(), self.port)).await?.collect())
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

/// Must be called inside the runtime.
pub(crate) fn bind(address: SocketAddr, config: EndpointConfig, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
    // The system may grant less, or lack IPv4 on an IPv6 socket; neither stops the socket from working.
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
    if address.is_ipv6() {
        let _ = socket.set_only_v6(false);
    }
    socket.bind(&address.into())?;
    Endpoint::new(config, server, UdpSocket::from(socket), Arc::new(crate::crew::Runtime))
}

pub(crate) fn transport(idle_timeout: Duration, keep_alive: Duration) -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(idle_timeout.try_into().ok())
        .keep_alive_interval(Some(keep_alive))
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(0u8.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW)
        .send_window(CONNECTION_WINDOW.into());
    config
}

pub(crate) fn check_idle_timeout(limit: Duration) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    if allowed.contains(&limit) { Ok(limit) } else { Err("idle_timeout must be from 100ms to 1h") }
}

pub(crate) fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, cause.to_string())
}

/// Runs work on the I/O runtime, for a caller that may have none. Cancelling stops the work.
pub(crate) async fn on_runtime<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    let mut tasks = tokio::task::JoinSet::new();
    tasks.spawn_on(work, &jcoupling_core::transport::runtime());
    match tasks.join_next().await {
        Some(Ok(result)) => result,
        _ => Err(runtime_gone()),
    }
}

pub(crate) fn runtime_gone() -> Error {
    Error::new(ErrorKind::Closed, "the tokio runtime has shut down")
}
