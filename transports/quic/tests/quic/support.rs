//! Hubs and clients for tests.

use std::path::Path;
use std::time::Duration;

use jcoupling_core::{Bus, Delivery, Destination, Options, Receiver, Result};
use jcoupling_local::{Settings, open_memory};
use jcoupling_quic::{Hub, HubConfig};

/// How long anything may take before a test calls it hung.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn memory() -> Bus {
    Bus::new(open_memory(Settings::default()), Options::default()).unwrap()
}

/// A free port on loopback, and a time-out that a busy machine does not trip.
pub fn config() -> HubConfig {
    let mut config = HubConfig::default();
    (config.listen, config.idle_timeout) = ("127.0.0.1:0".into(), Duration::from_secs(600));
    config
}

pub async fn start(backend: &Bus) -> Hub {
    Hub::start(backend, config()).await.unwrap()
}

pub async fn try_connect(url: &str) -> Result<Bus> {
    let (mut url, mut options) = (url.parse()?, Options::default());
    options.send_timeout = PATIENCE;
    options.take_from(&mut url)?;
    Bus::new(jcoupling_quic::connect(url, options.clone()).await?, options)
}

pub async fn connect(url: &str) -> Bus {
    try_connect(url).await.unwrap()
}

pub fn to(text: &str) -> Destination {
    text.parse().unwrap()
}

/// Asks until the answer is yes, for a state that no event announces.
pub async fn eventually(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let asking = async {
        while !is_so().await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(PATIENCE, asking).await.unwrap_or_else(|_| panic!("waited in vain until {what}"));
}

pub async fn next(receiver: &Receiver) -> Delivery {
    receiver.receive().timeout(PATIENCE).await.unwrap()
}

pub async fn depth_becomes(bus: &Bus, destination: &Destination, depth: u64) {
    let what = format!("{destination} holds {depth}");
    eventually(&what, async || bus.lookup(destination).await.is_ok_and(|info| info.depth == depth)).await;
}

pub async fn becomes_connected(bus: &Bus, is_connected: bool) {
    let mut connection = bus.connection();
    while connection.state().is_connected() != is_connected {
        connection.changed().timeout(PATIENCE).await.unwrap();
    }
}

/// A hub that can be started again as the same hub, at the same port.
pub async fn start_in(folder: &Path, backend: &Bus) -> (Hub, HubConfig) {
    let mut config = config();
    config.data = Some(folder.into());
    let hub = Hub::start(backend, config.clone()).await.unwrap();
    config.listen = hub.local_addr().to_string();
    (hub, config)
}
