//! The place of one sending or receiving process, which is filled again after a kill.

use std::process::Stdio;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::process::{Child, ChildStdin, Command};

use super::log_file;
use super::relay::Relay;
use crate::Result;
use crate::history::{Event, Recorder, Target};
use crate::route::SLOTS;
use crate::worker::Orders;

pub struct Client {
    pub relay: Arc<Relay>,
    orders: Orders,
    child: Child,
    input: ChildStdin,
}

impl Client {
    pub fn start(relay: Relay, orders: Orders) -> Result<Self> {
        let (child, input) = spawn(&orders)?;
        Ok(Self { relay: Arc::new(relay), orders, child, input })
    }

    pub fn target(&self) -> Target {
        Target { role: self.orders.role, slot: self.orders.slot }
    }

    pub fn pid(&self) -> Result<u32> {
        Ok(self.child.id().ok_or("the process is gone")?)
    }

    /// Fails if it has ended by itself.
    pub fn check(&mut self) -> Result<()> {
        self.child.try_wait()?.map_or(Ok(()), |status| Err(self.complaint(status).into()))
    }

    pub async fn kill(&mut self, history: &Recorder) -> Result<()> {
        self.check()?;
        self.child.kill().await?;
        history.record(Event::Killed { process: self.orders.process });
        Ok(())
    }

    pub fn restart(&mut self) -> Result<()> {
        self.orders.process += 2 * u16::from(SLOTS);
        self.orders.seed = fastrand::Rng::with_seed(self.orders.seed).u64(..);
        (self.child, self.input) = spawn(&self.orders)?;
        Ok(())
    }

    /// Asks it to wind down, and waits until it has.
    pub async fn finish(&mut self) -> Result<()> {
        self.check()?;
        self.input.write_all(b"\n").await?;
        let status = self.child.wait().await?;
        if status.success() { Ok(()) } else { Err(self.complaint(status).into()) }
    }

    fn complaint(&self, status: std::process::ExitStatus) -> String {
        format!("process {0} ended with {status}: see {0}.log", self.orders.process)
    }
}

fn spawn(orders: &Orders) -> Result<(Child, ChildStdin)> {
    let target = Target { role: orders.role, slot: orders.slot };
    Recorder::open(&orders.history, orders.process)?.record(Event::Started { target });
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("worker").env(Orders::VARIABLE, serde_json::to_string(orders)?).kill_on_drop(true);
    command.stdin(Stdio::piped()).stderr(log_file(&orders.history.with_file_name(orders.process.to_string()))?);
    let mut child = command.spawn()?;
    let input = child.stdin.take().ok_or("the process has no input")?;
    Ok((child, input))
}
