//! Numbered messages, each of which must arrive once and in order.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use jcoupling::{Bus, Destination, Receiver};

use super::usage::cpu_seconds;
use crate::servers::Hub;
use crate::task::Task;
use crate::window::Window;

const STALLED: Duration = Duration::from_secs(1800);

fn body(number: u64) -> [u8; 64] {
    let mut body = [b'm'; 64];
    body[..8].copy_from_slice(&number.to_be_bytes());
    body
}

/// Sends each number to each destination in turn.
pub fn send(bus: &Bus, destinations: Vec<Destination>, numbers: Range<u64>, in_flight: usize) -> Task<()> {
    let sender = bus.sender();
    Task::spawn(async move {
        let mut window = Window::new(in_flight);
        for number in numbers {
            for destination in &destinations {
                let pending = sender.send(destination, &body(number)).start()?;
                window.add(pending).await?;
            }
        }
        window.drain().await
    })
}

pub fn receive(receiver: &Receiver, numbers: Range<u64>) -> Task<()> {
    let receiver = receiver.clone();
    Task::spawn(async move {
        for number in numbers {
            let delivery = receiver.receive().await?;
            ensure!(
                delivery.body()[..] == body(number),
                "{} did not get message {number} next",
                delivery.destination()
            );
            delivery.ack().await?;
        }
        Ok(receiver.flush().await?)
    })
}

/// What some traffic took, in seconds.
pub struct Cost {
    pub elapsed: f64,
    pub hub_cpu: f64,
    pub client_cpu: f64,
}

/// Starts tasks, and waits for them all.
pub async fn cost(hub: &Hub, start: impl FnOnce() -> Vec<Task<()>>) -> Result<Cost> {
    let cpu = || anyhow::Ok((cpu_seconds(hub.process_id())?, cpu_seconds(std::process::id())?));
    let (before, began) = (cpu()?, Instant::now());
    let tasks = try_join_all(start().into_iter().map(Task::join));
    tokio::time::timeout(STALLED, tasks).await.context("the traffic stalled, or lost a message")??;
    let (elapsed, after) = (began.elapsed().as_secs_f64(), cpu()?);
    Ok(Cost { elapsed, hub_cpu: after.0 - before.0, client_cpu: after.1 - before.1 })
}

pub async fn connect_many(hub: &Hub, count: u64) -> Result<Vec<Bus>> {
    let mut buses = Vec::new();
    for _ in 0..count {
        buses.push(jcoupling::connect(&hub.url).await?);
    }
    Ok(buses)
}

pub async fn close_all(buses: &[Bus]) -> Result<()> {
    try_join_all(buses.iter().map(Bus::close)).await?;
    Ok(())
}

pub fn channels(count: u64) -> Result<Vec<Destination>> {
    (0..count).map(|number| Ok(Destination::channel(format!("growth-{number}"))?)).collect()
}
