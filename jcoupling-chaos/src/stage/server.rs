//! The intermediary: a durable hub, or a private RabbitMQ node.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::relay::{ANY_PORT, Relay};
use super::{Programs, log_file};
use crate::Result;

const STARTING: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    Quic,
    Amqp,
}

pub struct Server {
    transport: Transport,
    programs: Programs,
    folder: PathBuf,
    hub: Option<Child>,
    address: watch::Sender<Option<SocketAddr>>,
    /// What stands before and after the address in its URL.
    url: (String, String),
}

impl Server {
    pub fn new(transport: Transport, programs: Programs, folder: &Path) -> Self {
        let (folder, address) = (folder.join("server"), watch::Sender::new(None));
        Self { transport, programs, folder, hub: None, address, url: Default::default() }
    }

    /// Starts it, on the data that it had, and waits until it listens.
    pub async fn start(&mut self) -> Result<()> {
        match self.transport {
            Transport::Quic => self.start_hub().await?,
            Transport::Amqp => self.node("start").await?,
        }
        let url = std::fs::read_to_string(self.folder.join("url"))?;
        let (before, rest) = url.trim().split_at(url.find("127.0.0.1:").ok_or("the server is not on loopback")?);
        let (address, after) = rest.split_at(rest.find(['?', '/']).unwrap_or(rest.len()));
        self.address.send_replace(Some(address.parse()?));
        self.url = (before.into(), after.into());
        Ok(())
    }

    async fn start_hub(&mut self) -> Result<()> {
        let (url, config) = (self.folder.join("url"), self.folder.with_extension("toml"));
        // Shorter than most freezes and partitions, and longer than some.
        std::fs::write(&config, "idle_timeout = \"2s\"\n")?;
        if url.exists() {
            std::fs::remove_file(&url)?;
        }
        let mut command = Command::new(&self.programs.jcoupling);
        command.args(["hub", "--listen", ANY_PORT, "--data"]).arg(&self.folder).arg("--config").arg(config);
        command.env_remove("JCOUPLING_BACKEND").stdin(Stdio::null()).stderr(log_file(&self.folder)?);
        let (hub, deadline) = (self.hub.insert(command.kill_on_drop(true).spawn()?), Instant::now() + STARTING);
        while !std::fs::read_to_string(&url).is_ok_and(|url| url.ends_with('\n')) {
            if hub.try_wait()?.is_some() || Instant::now() > deadline {
                return Err("the hub did not start: see server.log".into());
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    pub async fn kill(&mut self) -> Result<()> {
        self.check()?;
        self.address.send_replace(None);
        match &mut self.hub {
            Some(hub) => Ok(hub.kill().await?),
            None => self.node("kill").await,
        }
    }

    /// Fails if the hub has ended by itself.
    pub fn check(&mut self) -> Result<()> {
        match self.hub.as_mut().map(Child::try_wait).transpose()?.flatten() {
            Some(status) => Err(format!("the hub ended by itself, with {status}: see server.log").into()),
            None => Ok(()),
        }
    }

    pub fn pid(&self) -> Result<u32> {
        match &self.hub {
            Some(hub) => Ok(hub.id().ok_or("the hub is gone")?),
            None => Ok(std::fs::read_to_string(self.folder.join("pid"))?.trim().parse()?),
        }
    }

    /// A new way to the server, and its URL.
    pub async fn relay(&self) -> Result<(Relay, String)> {
        let (relay, settings) = match self.transport {
            Transport::Quic => (Relay::udp(self.address.subscribe()).await?, "&connect_timeout=2s"),
            Transport::Amqp => (Relay::tcp(self.address.subscribe()).await?, "?heartbeat=2"),
        };
        let url = format!("{}{}{}{settings}", self.url.0, relay.address, self.url.1);
        Ok((relay, url))
    }

    async fn node(&self, verb: &str) -> Result<()> {
        let status = Command::from(self.node_command(verb)).kill_on_drop(true).status().await?;
        if status.success() { Ok(()) } else { Err(format!("rabbitmq-node {verb} ended with {status}").into()) }
    }

    fn node_command(&self, verb: &str) -> std::process::Command {
        let mut command = std::process::Command::new(&self.programs.rabbitmq_node);
        command.arg(verb).arg(&self.folder).env_remove("JCOUPLING_CLUSTER_DIR").stdin(Stdio::null());
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.transport == Transport::Amqp && !self.node_command("stop").status().is_ok_and(|end| end.success()) {
            eprintln!("the RabbitMQ node in {} may still be running", self.folder.display());
        }
    }
}
