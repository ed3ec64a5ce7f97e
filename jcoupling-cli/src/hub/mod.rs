//! The command that runs a QUIC hub.

mod metrics;

use std::fmt;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use jcoupling::local::{Settings, open_durable, open_memory};
use jcoupling::quic::{Hub, HubConfig};
use jcoupling::{Bus, ConnectionState, Options};
use tokio::net::TcpListener;

use crate::connection::closing;
use crate::exit::{Failure, note};
use crate::signals::Interrupts;

const EXAMPLES: &str = "\
Examples:
  jcoupling hub --data /var/tmp/hub
  export JCOUPLING_URL=$(cat /var/tmp/hub/url)
  jcoupling hub --listen 0.0.0.0:4747 --advertise hub.example.com --data hub --config hub.toml
  jcoupling hub --data hub --backend amqp://localhost --metrics 127.0.0.1:9747

Ctrl-C or SIGTERM drains the hub; a second one stops it at once.";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Serve a bus over QUIC, to the clients that have its URL.
    #[command(after_help = EXAMPLES)]
    Hub(Arguments),
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to listen; port 0 picks a free one [default: 127.0.0.1:4747]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Keep messages, certificate and token in this folder, and write the URL to DIR/url. Without it all
    /// is in memory, and the URL is printed.
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// A TOML file of settings and users. Options given here win.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serve this intermediary, and store no messages here [env: JCOUPLING_BACKEND]
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// The name by which clients reach the hub, for its URL.
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<String>,
    /// Serve /metrics for Prometheus and /health over plain HTTP here.
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// How many threads serve clients, up to 1024 [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

/// The backend's URL may hold a password.
impl fmt::Debug for Arguments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arguments").field("listen", &self.listen).field("data", &self.data).finish_non_exhaustive()
    }
}

const BUSY_POLL: Duration = Duration::from_micros(100);

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Command {
    /// The kernel and the store's thread need cores too, and threads that share one only hand work to and fro.
    pub fn threads(&self) -> usize {
        let Self::Hub(arguments) = self;
        arguments.threads.map_or(cores().div_ceil(2), usize::from)
    }

    pub async fn run(self) -> Result<(), Failure> {
        let Self::Hub(Arguments { listen, data, config, backend, advertise, metrics, .. }) = self;
        let mut config = config.map(HubConfig::from_file).transpose()?.unwrap_or_default();
        config.listen = listen.unwrap_or(config.listen);
        config.data = data.or(config.data);
        config.advertise = advertise.or(config.advertise);
        config.busy_poll = config.busy_poll.or((cores() > 1).then_some(BUSY_POLL));
        let listener = match &metrics {
            Some(address) => Some(metrics::listen(address).await?),
            None => None,
        };
        let backend = backend.or_else(|| std::env::var("JCOUPLING_BACKEND").ok().filter(|url| !url.is_empty()));
        let bus = open_backend(backend, config.data.as_deref()).await?;
        let served = serve(&bus, config, listener).await;
        closing(&bus, served).await
    }
}

async fn open_backend(url: Option<String>, data: Option<&Path>) -> Result<Bus, Failure> {
    let engine = match (url, data) {
        (Some(url), _) => return jcoupling::connect(url).await.map_err(Failure::of_intermediary),
        (None, Some(data)) => {
            create_private_folder(data).map_err(|cause| Failure::error(format!("{}: {cause}", data.display())))?;
            open_durable(data.join("store"), Settings::default())?
        }
        (None, None) => open_memory(Settings::default()),
    };
    Ok(Bus::new(engine, Options::default())?)
}

fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut folders = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
    folders.recursive(true).create(path)
}

async fn serve(bus: &Bus, config: HubConfig, listener: Option<TcpListener>) -> Result<(), Failure> {
    let (mut interrupts, data) = (Interrupts::listen()?, config.data.clone());
    let hub = Hub::start(bus, config).await?;
    if let Some(listener) = &listener {
        note(format_args!("metrics are at http://{}/metrics", listener.local_addr()?));
    }
    match data {
        Some(data) => {
            note(format_args!("listening on {}; the URL is in {}", hub.local_addr(), data.join("url").display()))
        }
        None => {
            writeln!(io::stdout(), "{}", hub.url())?;
            note(format_args!("listening on {}, with nothing on disk", hub.local_addr()));
        }
    }
    let ended = tokio::select! {
        () = interrupts.next() => Ok(()),
        why = backend_closed(bus) => Err(Failure::error(format!("the backend has closed: {why}"))),
        never = metrics::serve(listener, &hub, bus) => match never {},
    };
    note("draining");
    tokio::select! {
        drained = hub.shutdown() => ended.and(drained.map_err(Into::into)),
        () = interrupts.next() => Err(Failure::error("interrupted while draining")),
    }
}

async fn backend_closed(bus: &Bus) -> jcoupling::Error {
    let mut connection = bus.connection();
    let mut state = connection.state();
    loop {
        if let ConnectionState::Closed(why) = state {
            return why;
        }
        state = connection.changed().await.unwrap_or_else(ConnectionState::Closed);
    }
}
