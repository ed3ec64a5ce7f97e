//! Private servers on loopback, each a process of its own that ends when its value is dropped.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::places;

/// A hub with a large backlog may have much to check before it listens.
const PATIENCE: Duration = Duration::from_secs(600);
const GLANCE: Duration = Duration::from_millis(2);

struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    fn start(command: &mut Command, folder: &Path) -> Result<Self> {
        let log = folder.join("output");
        let output = File::create(&log)?;
        let child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn();
        Ok(Self { child: child.with_context(|| format!("starting {}", command.get_program().display()))?, log })
    }

    fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Waits until `find` has an answer, or the process has ended.
    async fn wait_for<T>(&mut self, find: impl Fn(&Self) -> Option<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            if let Some(found) = find(self) {
                return Ok(found);
            } else if self.child.try_wait()?.is_some() || start.elapsed() > PATIENCE {
                bail!("a server did not start:\n{}", self.output());
            }
            tokio::time::sleep(GLANCE).await;
        }
    }

    async fn succeed(&mut self) -> Result<()> {
        let start = Instant::now();
        while self.child.try_wait()?.is_none() {
            ensure!(start.elapsed() < PATIENCE, "a process did not end:\n{}", self.output());
            tokio::time::sleep(GLANCE).await;
        }
        ensure!(self.child.wait()?.success(), "a process failed:\n{}", self.output());
        Ok(())
    }

    fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Store {
    Memory,
    Disk,
}

/// `jcoupling hub`, with its default settings.
pub struct Hub {
    pub url: String,
    process: Process,
    store: Store,
    folder: TempDir,
}

impl Hub {
    pub async fn start(store: Store) -> Result<Self> {
        let folder = places::scratch()?;
        let (process, url) = Self::launch(store, folder.path()).await?;
        Ok(Self { url, process, store, folder })
    }

    async fn launch(store: Store, folder: &Path) -> Result<(Process, String)> {
        let (mut command, data) = (Command::new(places::jcoupling()?), folder.join("data"));
        command.args(["hub", "--listen", "127.0.0.1:0", "--data"]).arg(&data).env_remove("JCOUPLING_BACKEND");
        if store == Store::Memory {
            command.args(["--backend", "local://"]);
        }
        let mut process = Process::start(&mut command, folder)?;
        let read_url = |_: &_| Some(fs::read_to_string(data.join("url")).ok()?.strip_suffix('\n')?.to_owned());
        let url = process.wait_for(read_url).await?;
        Ok((process, url))
    }

    pub fn process_id(&self) -> u32 {
        self.process.child.id()
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// Stops it with SIGTERM.
    pub async fn stop(&mut self) -> Result<()> {
        Command::new("sh").args(["-c", "kill -TERM $0", &self.process_id().to_string()]).status()?;
        self.process.succeed().await
    }

    /// Stops it with SIGKILL.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts a stopped hub on the same data.
    pub async fn start_again(&mut self) -> Result<()> {
        fs::remove_file(self.data().join("url"))?;
        (self.process, self.url) = Self::launch(self.store, self.folder.path()).await?;
        Ok(())
    }
}

/// `nats-server`, with JetStream if it is to use the disk.
pub struct Nats {
    pub address: String,
    _process: Process,
    _folder: TempDir,
}

impl Nats {
    pub async fn start(store: Store) -> Result<Self> {
        let (mut command, folder) = (Command::new("nats-server"), places::scratch()?);
        command.args(["--addr", "127.0.0.1", "--port", "-1"]);
        if store == Store::Disk {
            command.args(["--jetstream", "--store_dir"]).arg(folder.path());
        }
        let mut process = Process::start(&mut command, folder.path())?;
        let read_address = |process: &Process| {
            let output = process.output();
            Some(output.split_once("Listening for client connections on ")?.1.split_once('\n')?.0.to_owned())
        };
        Ok(Self { address: process.wait_for(read_address).await?, _process: process, _folder: folder })
    }
}

/// A RabbitMQ node, run by `scripts/rabbitmq-node`.
pub struct RabbitMq {
    pub url: String,
    folder: TempDir,
}

impl RabbitMq {
    pub async fn start() -> Result<Self> {
        let mut node = Self { url: String::new(), folder: places::scratch()? };
        Process::start(&mut node.script("start"), node.folder.path())?.succeed().await?;
        node.url = fs::read_to_string(node.folder.path().join("node/url"))?.trim().to_owned();
        Ok(node)
    }

    fn script(&self, verb: &str) -> Command {
        let mut command = Command::new(places::in_repository("scripts/rabbitmq-node"));
        command.arg(verb).arg(self.folder.path().join("node")).env_remove("JCOUPLING_CLUSTER_DIR");
        command
    }
}

impl Drop for RabbitMq {
    fn drop(&mut self) {
        let _ = self.script("stop").status();
    }
}
