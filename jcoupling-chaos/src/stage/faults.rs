//! The faults. Each process has a seeded series of its own, so faults of different processes overlap.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use tokio::process::Command;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Stage;
use super::client::Client;
use super::relay::{Cut, Relay};
use super::server::Server;
use crate::Result;
use crate::history::{Event, FaultKind, Recorder, Role, Target};

/// A fault of the server stops everybody, so it is rarer.
const SERVER_CALM: u32 = 2;

enum Victim<'a> {
    Server(&'a mut Server),
    Client(&'a mut Client),
}

struct Series<'a> {
    victim: Victim<'a>,
    relays: Vec<Arc<Relay>>,
    calm: Duration,
    random: fastrand::Rng,
}

impl Stage {
    /// Returns once `stop` is true and all is healed. Between two faults a client is left alone for `calm` on average.
    pub async fn inflict(&mut self, seed: u64, calm: Duration, stop: watch::Receiver<bool>) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(seed);
        let relays = self.clients.iter().map(|client| client.relay.clone()).collect();
        let server = Series {
            victim: Victim::Server(&mut self.server),
            relays,
            calm: calm * SERVER_CALM,
            random: random.fork(),
        };
        let clients = self.clients.iter_mut().map(|client| {
            let relays = vec![client.relay.clone()];
            Series { victim: Victim::Client(client), relays, calm, random: random.fork() }
                .run(&self.history, stop.clone())
        });
        try_join(server.run(&self.history, stop.clone()), try_join_all(clients)).await.map(drop)
    }
}

impl Series<'_> {
    async fn run(mut self, history: &Recorder, mut stop: watch::Receiver<bool>) -> Result<()> {
        let target = match &self.victim {
            Victim::Server(_) => Target { role: Role::Server, slot: 0 },
            Victim::Client(client) => client.target(),
        };
        loop {
            let mut kinds = FaultKind::ALL;
            self.random.shuffle(&mut kinds);
            for kind in kinds {
                let calm = self.calm.mul_f64(0.25 + 1.5 * self.random.f64());
                if timeout(calm, stop.wait_for(|stop| *stop)).await.is_ok() {
                    return Ok(());
                }
                history.record(Event::FaultBegan { kind, target });
                self.inflict(kind, history).await?;
                history.record(Event::FaultEnded { kind, target });
            }
        }
    }

    async fn inflict(&mut self, kind: FaultKind, history: &Recorder) -> Result<()> {
        // The long ones outlast the time after which a silent peer counts as dead.
        let is_long = self.random.u8(..3) == 0;
        let length = Duration::from_millis(self.random.u64(if is_long { 2000..6000 } else { 50..1000 }));
        match (kind, &mut self.victim) {
            (FaultKind::Kill, Victim::Server(server)) => {
                server.kill().await?;
                sleep(length / 4).await;
                server.start().await
            }
            (FaultKind::Kill, Victim::Client(client)) => {
                client.kill(history).await?;
                sleep(length / 4).await;
                client.restart()
            }
            (FaultKind::Freeze, Victim::Server(server)) => freeze(server.pid()?, length).await,
            (FaultKind::Freeze, Victim::Client(client)) => freeze(client.pid()?, length).await,
            (FaultKind::Partition, _) => {
                let cut = Cut::random(&mut self.random);
                self.relays.iter().for_each(|relay| relay.cut(cut));
                sleep(length).await;
                self.relays.iter().for_each(|relay| relay.heal(cut));
                Ok(())
            }
        }
    }
}

async fn freeze(pid: u32, length: Duration) -> Result<()> {
    signal("STOP", pid).await?;
    sleep(length).await;
    signal("CONT", pid).await
}

/// The shell has `kill` built in, while the program may be missing.
async fn signal(name: &str, pid: u32) -> Result<()> {
    let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {pid}")).status().await?;
    if status.success() { Ok(()) } else { Err(format!("the process with id {pid} is gone").into()) }
}
