//! A relay on loopback between one client and the server, which can cut either direction.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

pub const ANY_PORT: &str = "127.0.0.1:0";
const BUFFER: usize = 1 << 16;
/// A client's UDP port is forgotten once the server has had nothing for it for this long.
const SILENCE: Duration = Duration::from_secs(15);

/// Where the server listens; `None` while it is dead, as its port may then be anybody's.
pub type Upstream = watch::Receiver<Option<SocketAddr>>;

#[derive(Clone, Copy, Debug)]
pub struct Cut {
    up: bool,
    down: bool,
    /// Whether TCP connections end with it, without what was held back. Otherwise that arrives late.
    resets: bool,
}

#[derive(Clone, Copy, Default)]
struct Gates {
    /// How many cuts hold each direction.
    up: u32,
    down: u32,
    resets: u32,
}

pub struct Relay {
    pub address: SocketAddr,
    gates: watch::Sender<Gates>,
    task: JoinHandle<io::Result<()>>,
}

impl Cut {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let (up, down) = [(true, true), (true, true), (true, false), (false, true)][random.usize(..4)];
        Self { up, down, resets: random.bool() }
    }
}

impl Relay {
    pub async fn udp(upstream: Upstream) -> io::Result<Self> {
        let (front, (gates, view)) = (UdpSocket::bind(ANY_PORT).await?, watch::channel(Gates::default()));
        Ok(Self { address: front.local_addr()?, gates, task: tokio::spawn(relay_udp(front.into(), upstream, view)) })
    }

    pub async fn tcp(upstream: Upstream) -> io::Result<Self> {
        let (front, (gates, view)) = (TcpListener::bind(ANY_PORT).await?, watch::channel(Gates::default()));
        Ok(Self { address: front.local_addr()?, gates, task: tokio::spawn(relay_tcp(front, upstream, view)) })
    }

    pub fn cut(&self, cut: Cut) {
        self.gates.send_modify(|gates| {
            gates.up += u32::from(cut.up);
            gates.down += u32::from(cut.down);
        });
    }

    pub fn heal(&self, cut: Cut) {
        self.gates.send_modify(|gates| {
            gates.up -= u32::from(cut.up);
            gates.down -= u32::from(cut.down);
            gates.resets += u32::from(cut.resets);
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay_udp(front: Arc<UdpSocket>, upstream: Upstream, gates: watch::Receiver<Gates>) -> io::Result<()> {
    let (mut backs, mut returns, mut buffer) = (HashMap::new(), JoinSet::new(), vec![0; BUFFER]);
    loop {
        let (size, client) = front.recv_from(&mut buffer).await?;
        while let Some(Ok(silent)) = returns.try_join_next() {
            backs.remove(&silent);
        }
        let Some(server) = upstream.borrow().filter(|_| gates.borrow().up == 0) else { continue };
        if let std::collections::hash_map::Entry::Vacant(entry) = backs.entry(client) {
            let back = entry.insert(Arc::new(UdpSocket::bind(ANY_PORT).await?));
            returns.spawn(return_udp(back.clone(), front.clone(), client, gates.clone()));
        }
        // A datagram that cannot be sent is one more that the network lost.
        let _ = backs[&client].send_to(&buffer[..size], server).await;
    }
}

async fn return_udp(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    client: SocketAddr,
    gates: watch::Receiver<Gates>,
) -> SocketAddr {
    let mut buffer = vec![0; BUFFER];
    while let Ok(Ok(size)) = tokio::time::timeout(SILENCE, back.recv(&mut buffer)).await {
        if gates.borrow().down == 0 {
            let _ = front.send_to(&buffer[..size], client).await;
        }
    }
    client
}

async fn relay_tcp(front: TcpListener, upstream: Upstream, gates: watch::Receiver<Gates>) -> io::Result<()> {
    let mut connections = JoinSet::new();
    loop {
        let (client, _) = front.accept().await?;
        while connections.try_join_next().is_some() {}
        if let Some(server) = *upstream.borrow() {
            connections.spawn(join_tcp(client, server, gates.clone()));
        }
    }
}

async fn join_tcp(mut client: TcpStream, server: SocketAddr, mut gates: watch::Receiver<Gates>) -> io::Result<()> {
    let resets = gates.borrow().resets;
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let up = copy_tcp(from_client, to_server, gates.clone(), |gates| gates.up == 0);
    let down = copy_tcp(from_server, to_client, gates.clone(), |gates| gates.down == 0);
    tokio::select! {
        biased;
        _ = gates.wait_for(|gates| gates.resets != resets) => {}
        _ = futures_util::future::join(up, down) => {}
    }
    Ok(())
}

/// The end of a stream is held back like its bytes.
async fn copy_tcp(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut gates: watch::Receiver<Gates>,
    is_open: fn(&Gates) -> bool,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    loop {
        let size = from.read(&mut buffer).await.unwrap_or(0);
        if gates.wait_for(is_open).await.is_err() || size == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..size]).await?;
    }
}
