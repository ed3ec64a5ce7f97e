//! A hub with nothing to do.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use tokio::time::sleep;

use super::traffic::{self, channels, close_all, connect_many};
use super::usage::peak_mib;
use crate::rounded;
use crate::servers::{Hub, Store};
use crate::task::Task;

#[derive(Serialize)]
pub struct Figures {
    connections: u64,
    seconds: f64,
    /// Of one core.
    hub_cpu_percent: f64,
    hub_peak_mib: f64,
}

/// Each connection has a receive outstanding on its own channel.
pub async fn measure(store: Store, connections: u64, seconds: f64) -> Result<Figures> {
    let (hub, duration) = (Hub::start(store).await?, Duration::from_secs_f64(seconds));
    let (buses, mut waiting) = (connect_many(&hub, connections).await?, Vec::new());
    for (bus, channel) in buses.iter().zip(channels(connections)?) {
        waiting.push(traffic::receive(&bus.receiver(&channel).await?, 0..1));
    }
    // New connections are still finding their packet size.
    sleep(duration / 5).await;
    let nothing = Task::spawn(async move {
        sleep(duration).await;
        Ok(())
    });
    let cost = traffic::cost(&hub, || vec![nothing]).await?;
    ensure!(buses.iter().all(|bus| bus.connection().state().is_connected()), "an idle connection was lost");
    let hub_peak_mib = peak_mib(hub.process_id())?;
    drop(waiting);
    close_all(&buses).await?;
    let hub_cpu_percent = rounded(100.0 * cost.hub_cpu / cost.elapsed);
    Ok(Figures { connections, seconds: rounded(cost.elapsed), hub_cpu_percent, hub_peak_mib })
}
