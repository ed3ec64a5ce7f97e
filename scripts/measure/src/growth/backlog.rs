//! A backlog on disk: filled, restarted twice, drained and filled again.

use std::time::Instant;

use anyhow::{Result, ensure};
use jcoupling::{Bus, Destination};
use serde::Serialize;

use super::traffic::{self, cost};
use super::usage::{disk_mib, peak_mib};
use crate::rounded;
use crate::servers::{Hub, Store};

const IN_FLIGHT: usize = 4096;

#[derive(Serialize)]
pub struct Figures {
    messages: u64,
    /// To store a message and to deliver it.
    pub hub_cpu_us_per_message: f64,
    /// The most of any of the three hub processes.
    hub_peak_mib: f64,
    fill_per_second: f64,
    drain_per_second: f64,
    clean_restart_seconds: f64,
    kill_restart_seconds: f64,
    disk_full_mib: f64,
    disk_drained_mib: f64,
    /// About as much as when first full, if the space is reused.
    disk_refilled_mib: f64,
}

pub async fn measure(messages: u64) -> Result<Figures> {
    let (mut hub, channel) = (Hub::start(Store::Disk).await?, Destination::channel("backlog")?);
    let fill = |bus: &Bus| vec![traffic::send(bus, vec![channel.clone()], 0..messages, IN_FLIGHT)];

    let bus = jcoupling::connect(&hub.url).await?;
    eprintln!("  filling with {messages} messages");
    let filling = cost(&hub, || fill(&bus)).await?;
    let (disk_full_mib, first_peak) = (disk_mib(&hub.data())?, peak_mib(hub.process_id())?);
    bus.close().await?;
    hub.stop().await?;
    let (bus, clean_restart_seconds) = restart(&mut hub, &channel, messages).await?;

    // A store that has not been written to since a clean stop might need no recovery.
    bus.sender().send(&Destination::channel("other")?, "written before the crash").await?;
    let second_peak = peak_mib(hub.process_id())?;
    bus.close().await?;
    hub.kill();
    let (bus, kill_restart_seconds) = restart(&mut hub, &channel, messages).await?;

    let receiver = bus.receiver(&channel).await?;
    eprintln!("  draining");
    let draining = cost(&hub, || vec![traffic::receive(&receiver, 0..messages)]).await?;
    receiver.close().await?;
    check_depth(&bus, &channel, 0).await?;
    let disk_drained_mib = disk_mib(&hub.data())?;

    eprintln!("  filling again");
    cost(&hub, || fill(&bus)).await?;
    check_depth(&bus, &channel, messages).await?;
    bus.close().await?;
    Ok(Figures {
        messages,
        hub_cpu_us_per_message: rounded((filling.hub_cpu + draining.hub_cpu) * 1e6 / messages as f64),
        hub_peak_mib: peak_mib(hub.process_id())?.max(first_peak).max(second_peak),
        fill_per_second: (messages as f64 / filling.elapsed).round(),
        drain_per_second: (messages as f64 / draining.elapsed).round(),
        clean_restart_seconds,
        kill_restart_seconds,
        disk_full_mib,
        disk_drained_mib,
        disk_refilled_mib: disk_mib(&hub.data())?,
    })
}

/// Times a start, until the hub has told a client that the whole backlog is there.
async fn restart(hub: &mut Hub, channel: &Destination, messages: u64) -> Result<(Bus, f64)> {
    let began = Instant::now();
    hub.start_again().await?;
    let bus = jcoupling::connect(&hub.url).await?;
    check_depth(&bus, channel, messages).await?;
    Ok((bus, rounded(began.elapsed().as_secs_f64())))
}

async fn check_depth(bus: &Bus, channel: &Destination, expected: u64) -> Result<()> {
    let depth = bus.lookup(channel).await?.depth;
    ensure!(depth == expected, "the backlog has {depth} messages, not {expected}");
    Ok(())
}
