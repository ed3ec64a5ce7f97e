//! The processes of a campaign: a server, and senders and receivers that each reach it through a relay.

mod client;
mod faults;
mod relay;
mod server;

use std::fs::File;
use std::path::{Path, PathBuf};

use futures_util::future::try_join_all;

use self::client::Client;
pub use self::faults::Progress;
use self::server::Server;
pub use self::server::Transport;
use crate::Result;
use crate::history::{Recorder, Role};
use crate::route::{Route, SLOTS, SUBSCRIPTIONS, Shape};
use crate::worker::Orders;

#[derive(Clone, Debug, clap::Args)]
pub struct Programs {
    /// The command line, for its hub.
    #[arg(long, env = "JCOUPLING_CHAOS_CLI", hide = true)]
    jcoupling: PathBuf,
    /// The script that runs a RabbitMQ node.
    #[arg(long, env = "JCOUPLING_CHAOS_NODE", hide = true)]
    rabbitmq_node: PathBuf,
}

/// What the clients do.
#[derive(Clone, Copy)]
pub struct Load {
    pub seed: u64,
    pub rate: u32,
    pub churns: bool,
    pub flaw: Option<usize>,
}

/// Dropping it ends every process.
pub struct Stage {
    clients: Vec<Client>,
    server: Server,
    history: Recorder,
}

impl Stage {
    pub async fn set_up(transport: Transport, programs: &Programs, history: &Path, load: Load) -> Result<Self> {
        let mut server = Server::new(transport, programs.clone(), history.parent().ok_or("no folder")?);
        server.start().await?;
        let (_relay, url) = server.relay().await?;
        // No fault has begun, but on a slow machine the short time-outs can break a link.
        let mut tries = 0..5;
        while let Err(error) = subscribe(&url).await {
            tries.next().ok_or(error)?;
        }
        let (mut clients, mut random) = (Vec::new(), fastrand::Rng::with_seed(!load.seed));
        for (role, slot) in [Role::Receiver, Role::Sender].into_iter().flat_map(|it| (0..SLOTS).map(move |n| (it, n))) {
            let ((relay, url), Load { rate, churns, flaw, .. }) = (server.relay().await?, load);
            let (history, process, seed) = (history.into(), clients.len() as u16 + 1, random.u64(..));
            let orders = Orders { url, history, role, slot, process, seed, rate, churns, flaw };
            clients.push(Client::start(relay, orders)?);
        }
        Ok(Self { clients, server, history: Recorder::open(history, 0)? })
    }

    /// Winds down the processes that have this role.
    pub async fn finish(&mut self, role: Role) -> Result<()> {
        try_join_all(self.clients.iter_mut().filter(|client| client.target().role == role).map(Client::finish)).await?;
        self.server.check()
    }

    /// The name and id of each process.
    pub fn processes(&self) -> Result<Vec<(String, u32)>> {
        let name = |client: &Client| format!("{:?} {}", client.target().role, client.target().slot).to_lowercase();
        let clients = self.clients.iter().map(|client| Ok((name(client), client.pid()?)));
        std::iter::once(self.server.pid().map(|pid| ("server".into(), pid))).chain(clients).collect()
    }
}

/// The subscriptions exist before the first message, so each must get all.
async fn subscribe(url: &str) -> jcoupling::Result<()> {
    let bus = jcoupling::connect(url).await?;
    for route in Route::all().filter(|route| route.shape() == Shape::Topic) {
        for name in SUBSCRIPTIONS {
            bus.receiver(&route.destination()).subscription(name).await?.close().await?;
        }
    }
    bus.close().await
}

fn log_file(stem: &Path) -> std::io::Result<File> {
    File::options().create(true).append(true).open(stem.with_extension("log"))
}
