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
const SERVER_RARITY: u32 = 2;
/// How many coupled sends must succeed between two faults of a client. So a slow machine gets its faults more
/// slowly, and each of them has traffic to disturb.
const SUCCESSES_BETWEEN: u32 = 15;

/// What the history has shown so far.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub coupled_successes: u64,
    pub is_enough: bool,
}

enum Victim<'a> {
    Server(&'a mut Server),
    Client(&'a mut Client),
}

struct Series<'a> {
    victim: Victim<'a>,
    relays: Vec<Arc<Relay>>,
    rarity: u32,
    random: fastrand::Rng,
}

impl Stage {
    /// Returns once there has been enough and all is healed. `calm` is the mean time between two faults of a client.
    pub async fn inflict(&mut self, seed: u64, calm: Duration, progress: watch::Receiver<Progress>) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut series = |victim, relays, rarity| {
            Series { victim, relays, rarity, random: random.fork() }.run(&self.history, calm, progress.clone())
        };
        let relays = self.clients.iter().map(|client| client.relay.clone()).collect();
        let server = series(Victim::Server(&mut self.server), relays, SERVER_RARITY);
        let clients = self.clients.iter_mut().map(|client| {
            let relays = vec![client.relay.clone()];
            series(Victim::Client(client), relays, 1)
        });
        try_join(server, try_join_all(clients)).await.map(drop)
    }
}

impl Series<'_> {
    async fn run(mut self, history: &Recorder, calm: Duration, mut progress: watch::Receiver<Progress>) -> Result<()> {
        let target = match &self.victim {
            Victim::Server(_) => Target { role: Role::Server, slot: 0 },
            Victim::Client(client) => client.target(),
        };
        loop {
            let mut kinds = FaultKind::ALL;
            self.random.shuffle(&mut kinds);
            for kind in kinds {
                let wanted = progress.borrow().coupled_successes + u64::from(SUCCESSES_BETWEEN * self.rarity);
                // Half of the calm comes afterwards, or all that wait for the same successes would strike together.
                let calm = (calm * self.rarity).mul_f64(0.125 + 0.75 * self.random.f64());
                sleep(calm).await;
                progress.wait_for(|now| now.is_enough || now.coupled_successes >= wanted).await?;
                if timeout(calm, progress.wait_for(|now| now.is_enough)).await.is_ok() {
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
