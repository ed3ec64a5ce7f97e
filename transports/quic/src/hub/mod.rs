//! The hub: any bus, served over QUIC.

mod accept;
mod access;
mod busy_poll;
mod calls;
mod config;
mod feeds;
mod following;
mod identity;
mod metrics;
mod peer;
mod receiving;
mod sending;
mod sessions;
mod shared;
#[cfg(test)]
mod tests;
mod users;

use std::fmt;
use std::io::ErrorKind as IoErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use jcoupling_core::calls::Call;
use jcoupling_core::transport::{Failure, Follower, Interest, Outgoing, Report, SendId, SendLink, Wakeups};
use jcoupling_core::{Bus, Error, ErrorKind, Result};
use quinn::Endpoint;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::access::Access;
use self::busy_poll::Exchanges;
pub use self::config::HubConfig;
use self::identity::{Identity, write_secret};
use self::metrics::Counters;
pub use self::metrics::HubMetrics;
use self::sessions::Sessions;
pub use self::users::{DestinationPattern, Token, User};
use crate::limits::Limits;
use crate::net::{self, DEFAULT_PORT, Host, invalid};
use crate::wire::{Terms, code};

/// How many of one client's sends may wait at the hub.
const WINDOW: u64 = 1 << 16;
/// Admits a transaction as large as a default sender's buffer, with the heads of its frames.
const MAX_TRANSACTION: usize = 96 << 20;
/// How long clients get to hear the last word, and then the packets that close their connections.
const FAREWELL: Duration = Duration::from_secs(5);
const LAST_PACKETS: Duration = Duration::from_millis(500);
/// How long a new hub waits for one that was just stopped to let go of the port.
const PORT_RELEASE: Duration = Duration::from_secs(3);

/// Serves a bus over QUIC.
///
/// With the local transport behind it, it is a broker. Inside an application, it lets others reach that
/// application's own receivers in one hop. Dropping it cuts its clients off; [`shutdown`](Self::shutdown)
/// lets them finish. Neither closes the bus.
///
/// ```
/// # use jcoupling_core::{Bus, Destination, Options};
/// # mod jcoupling { pub use jcoupling_quic as quic; }
/// use jcoupling::quic::{Hub, HubConfig};
///
/// # #[tokio::main] async fn main() -> jcoupling_core::Result<()> {
/// # let bus = Bus::new(jcoupling_local::connect("local://".parse()?, Options::default()).await?, Options::default())?;
/// # let connect = async |url: &str| {
/// #     Bus::new(jcoupling_quic::connect(url.parse()?, Options::default()).await?, Options::default())
/// # };
/// let mut config = HubConfig::default();
/// config.listen = "127.0.0.1:0".into();
/// let hub = Hub::start(&bus, config).await?;
///
/// let (remote, orders) = (connect(hub.url()).await?, Destination::channel("orders")?);
/// remote.sender().send(&orders, "hello").await?;
/// assert_eq!(bus.lookup(&orders).await?.depth, 1);
/// hub.shutdown().await
/// # }
/// ```
pub struct Hub {
    core: Arc<Core>,
    runtime: Handle,
    endpoint: Endpoint,
    address: SocketAddr,
    url: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Serving,
    /// No new clients and no new deliveries.
    Draining,
    Stopping,
}

/// What all of a hub's connections share.
struct Core {
    bus: Bus,
    config: HubConfig,
    terms: Terms,
    limits: Limits,
    access: Access,
    sessions: Sessions,
    counters: Counters,
    exchanges: Arc<Exchanges>,
    phase: watch::Sender<Phase>,
    /// A connection holds a receiver of the first until it has drained, and of the second until it is gone.
    busy: watch::Sender<()>,
    present: watch::Sender<()>,
    salvage_link: Box<dyn SendLink>,
    salvaged: AtomicU64,
}

impl Hub {
    /// Starts serving `bus`. Once this is done the hub is listening, and has written its URL if it has a
    /// data folder. Cancelling leaves no hub running.
    pub fn start(bus: &Bus, config: HubConfig) -> Call<'static, Self> {
        Call::new("starting the hub", net::on_runtime(Self::launch(bus.clone(), config)))
    }

    async fn launch(bus: Bus, mut config: HubConfig) -> Result<Self> {
        config.check()?;
        let read =
            |key, text: &str, port| Host::parse(text, port).map_err(|flaw| invalid(format_args!("{key}: {flaw}")));
        let listen = read("listen", &config.listen, DEFAULT_PORT)?;
        let identity = Identity::load(&config)?;
        let (endpoint, address) = bind(&listen, &identity, &config).await?;
        let host = match &config.advertise {
            Some(text) => read("advertise", text, address.port())?,
            None => Host { name: reachable(address).to_string(), port: address.port() },
        };
        let token = if config.owner { format!("&token={}", percent_encode(&identity.token)) } else { String::new() };
        let url = format!("quic://{host}?pin={}{token}", identity.pin());
        let terms = Terms {
            capabilities: Terms::bits(bus.capabilities()),
            max_body: config.max_body as u64,
            max_headers: config.max_headers as u64,
            max_frame: (config.max_body + (4 << 20)).max(MAX_TRANSACTION) as u64,
            window: WINDOW,
            window_bytes: config.max_client_bytes as u64,
        };
        let core = Arc::new(Core {
            terms,
            limits: Limits::new(config.max_body, config.max_headers),
            access: Access::new(config.owner.then(|| Token::of(&identity.token)), std::mem::take(&mut config.users)),
            sessions: Sessions::default(),
            counters: Counters::default(),
            exchanges: Arc::default(),
            phase: watch::Sender::new(Phase::Serving),
            busy: watch::Sender::new(()),
            present: watch::Sender::new(()),
            salvage_link: bus.integrator().open_sender(Arc::new(Salvager)),
            salvaged: AtomicU64::new(0),
            bus,
            config,
        });
        tokio::spawn(accept::accept(endpoint.clone(), core.clone()));
        let hub = Self { core, runtime: Handle::current(), endpoint, address, url };
        hub.core.config.data.iter().try_for_each(|folder| write_secret(folder, "url", &format!("{}\n", hub.url)))?;
        Ok(hub)
    }

    /// The URL to connect with. It is a secret: it carries the owner's token, if there is an owner.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The address that the hub listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// What the hub has done so far.
    pub fn metrics(&self) -> HubMetrics {
        self.core.counters.snapshot(self.core.sessions.connected() as u64)
    }

    /// Drains the hub and stops it: it takes no new client and makes no new delivery, waits up to
    /// [`drain_timeout`](HubConfig::drain_timeout) for deliveries to be settled, tells senders how their
    /// sends ended, and hangs up. Cancelling stops it at once.
    pub fn shutdown(self) -> Call<'static, ()> {
        let drain = async move {
            let Core { phase, busy, present, config, .. } = &*self.core;
            phase.send_replace(Phase::Draining);
            let _ = timeout(config.drain_timeout, busy.closed()).await;
            phase.send_replace(Phase::Stopping);
            let _ = timeout(FAREWELL, present.closed()).await;
            self.stop().await;
            Ok(())
        };
        Call::new("shutting the hub down", net::on_runtime(drain))
    }

    /// Cuts every client off now. The future lets go of the port once they have been told.
    fn stop(&self) -> impl Future<Output = ()> + use<> {
        self.endpoint.close(code::UNAVAILABLE, b"the hub has stopped");
        let (endpoint, aside) = (self.endpoint.clone(), (reachable(self.address), 0));
        async move {
            if timeout(LAST_PACKETS, endpoint.wait_idle()).await.is_err() {
                // A closed connection lingers for some round trips, which may be long. The endpoint keeps its
                // previous socket as well as its present one, so it has to move twice.
                (0..2).for_each(|_| drop(UdpSocket::bind(aside).and_then(|socket| endpoint.rebind(socket))));
            }
        }
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        self.runtime.spawn(self.stop());
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").field("address", &self.address).finish_non_exhaustive()
    }
}

async fn bind(listen: &Host, identity: &Identity, config: &HubConfig) -> Result<(Endpoint, SocketAddr)> {
    let failed = |cause: std::io::Error| {
        let kind = if cause.kind() == IoErrorKind::AddrInUse { ErrorKind::InUse } else { ErrorKind::Transport };
        Error::new(kind, format!("the hub cannot listen on {listen}: {cause}"))
    };
    let (addresses, server, began) =
        (listen.resolve().await.map_err(failed)?, identity.server_config(config)?, Instant::now());
    let mut last = IoErrorKind::AddrNotAvailable.into();
    for address in addresses {
        loop {
            match net::bind(address, identity.endpoint_config(), Some(server.clone())) {
                Ok(endpoint) => return endpoint.local_addr().map(|address| (endpoint, address)).map_err(failed),
                Err(cause) if cause.kind() != IoErrorKind::AddrInUse => break last = cause,
                Err(cause) if began.elapsed() > PORT_RELEASE => return Err(failed(cause)),
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
        }
    }
    Err(failed(last))
}

fn reachable(address: SocketAddr) -> std::net::IpAddr {
    match address {
        _ if !address.ip().is_unspecified() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    }
}

fn percent_encode(text: &str) -> impl fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}

impl Core {
    /// Sends the reply or dead letter for an answer whose sender died before it heard.
    fn salvage(&self, outgoing: Outgoing) {
        self.salvage_link.send(SendId(self.salvaged.fetch_add(1, Ordering::Relaxed)), outgoing);
    }
}

struct Salvager;

impl Follower for Salvager {
    fn report(&self, _: SendId, report: Report, _: &mut Wakeups) -> Interest {
        match report {
            Report::Routed(_) => return Interest::More,
            Report::Failed(Failure::NotDelivered(error) | Failure::Lost(error)) => {
                tracing::warn!(%error, "an answer whose sender had gone could not be passed on");
            }
            _ => {}
        }
        Interest::Last
    }
}
