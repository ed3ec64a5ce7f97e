//! The same number of deliveries, spread over more destinations, connections or subscribers.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use jcoupling::{Bus, Destination, Receiver};
use serde::Serialize;

use super::traffic::{self, Cost, channels, close_all, connect_many};
use super::usage::peak_mib;
use crate::servers::{Hub, Store};
use crate::{median, rounded};

const IN_FLIGHT_OF_A_LONE_SENDER: usize = 4096;
const IN_FLIGHT_OF_EACH_CONNECTION: usize = 32;

#[derive(Clone, Copy)]
pub enum Spread {
    /// One connection sends to each channel in turn, and another has a receiver on each.
    Destinations,
    /// Each connection receives from its own channel, and sends to that of the next.
    Connections,
    /// One connection sends to a topic, and each named subscription has a connection.
    Subscribers,
}

#[derive(Serialize)]
pub struct Figures {
    size: u64,
    /// In each round.
    delivered: u64,
    delivered_per_second: f64,
    pub hub_cpu_us_per_message: f64,
    client_cpu_us_per_message: f64,
    hub_peak_mib: f64,
}

struct Parties {
    buses: Vec<Bus>,
    /// For each bus that sends, which come first, its destinations.
    targets: Vec<Vec<Destination>>,
    in_flight: usize,
    receivers: Vec<Receiver>,
}

impl Parties {
    async fn open(spread: Spread, size: u64, hub: &Hub) -> Result<Self> {
        let (buses, targets, opening): (_, _, Vec<_>);
        let mut in_flight = IN_FLIGHT_OF_A_LONE_SENDER;
        match spread {
            Spread::Destinations => {
                (buses, targets) = (connect_many(hub, 2).await?, vec![channels(size)?]);
                opening = targets[0].iter().map(|channel| buses[1].receiver(channel)).collect();
            }
            Spread::Connections => {
                let mut channels = channels(size)?;
                (buses, in_flight) = (connect_many(hub, size).await?, IN_FLIGHT_OF_EACH_CONNECTION);
                opening = buses.iter().zip(&channels).map(|(bus, channel)| bus.receiver(channel)).collect();
                channels.rotate_left(1);
                targets = channels.into_iter().map(|channel| vec![channel]).collect();
            }
            Spread::Subscribers => {
                let topic = Destination::topic("growth")?;
                buses = connect_many(hub, size + 1).await?;
                let subscribe = |number: usize| buses[number].receiver(&topic).subscription(format!("s{number}"));
                opening = (1..buses.len()).map(subscribe).collect();
                targets = vec![vec![topic]];
            }
        }
        let (mut opening, mut receivers) = (opening.into_iter(), Vec::new());
        while opening.len() > 0 {
            receivers.extend(try_join_all(opening.by_ref().take(64).map(IntoFuture::into_future)).await?);
        }
        Ok(Self { buses, targets, in_flight, receivers })
    }

    /// Delivers `each` messages to every receiver.
    async fn round(&self, hub: &Hub, each: u64) -> Result<Cost> {
        let receiving = self.receivers.iter().map(|receiver| traffic::receive(receiver, 0..each));
        let send = |(bus, targets): (_, &Vec<_>)| traffic::send(bus, targets.clone(), 0..each, self.in_flight);
        let sending = self.buses.iter().zip(&self.targets).map(send);
        traffic::cost(hub, || receiving.chain(sending).collect()).await
    }
}

pub async fn measure(spread: Spread, size: u64, store: Store, deliveries: u64, rounds: u32) -> Result<Figures> {
    let hub = Hub::start(store).await?;
    let (parties, each) = (Parties::open(spread, size, &hub).await?, deliveries.div_ceil(size));
    parties.round(&hub, each.div_ceil(10)).await?;
    let mut costs = Vec::new();
    for _ in 0..rounds {
        costs.push(parties.round(&hub, each).await?);
    }
    let hub_peak_mib = peak_mib(hub.process_id())?;
    close_all(&parties.buses).await?;

    let bus = jcoupling::connect(&hub.url).await?;
    let left: u64 = bus.destinations().await?.iter().map(|info| info.depth).sum();
    ensure!(left == 0, "{left} messages were left in the hub");
    bus.close().await?;

    let delivered = each * size;
    let per_message = |seconds: fn(&Cost) -> f64| median(costs.iter().map(seconds)) / delivered as f64;
    Ok(Figures {
        size,
        delivered,
        delivered_per_second: per_message(|cost| cost.elapsed).recip().round(),
        hub_cpu_us_per_message: rounded(per_message(|cost| cost.hub_cpu) * 1e6),
        client_cpu_us_per_message: rounded(per_message(|cost| cost.client_cpu) * 1e6),
        hub_peak_mib,
    })
}
