//! What the tests share.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use jcoupling_core::transport::Url;
use jcoupling_core::{Bus, DeadLetter, Delivery, Destination, ErrorKind, MessageId, Options, Receiver, Result, Space};
use lapin::options::QueueDeclareOptions;

pub type Tested<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// How long anything may take before a test calls it hung.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The broker that `scripts/test` provides.
pub fn shared_url() -> String {
    std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL names a broker: run scripts/test")
}

pub fn with_settings(url: &str, settings: &str) -> String {
    format!("{url}{}{settings}", if url.contains('?') { '&' } else { '?' })
}

pub async fn connect(url: &str) -> Result<Bus> {
    let (mut url, mut options) = (url.parse::<Url>()?, Options::default());
    options.send_timeout = PATIENCE;
    options.take_from(&mut url)?;
    Bus::new(jcoupling_amqp::connect(url, options.clone()).await?, options)
}

/// A destination that nobody has used.
pub fn fresh(space: Space) -> Destination {
    Destination::new(space, format!("test.{}", MessageId::generate())).unwrap()
}

pub async fn next(receiver: &Receiver) -> Result<Delivery> {
    receiver.receive().timeout(PATIENCE).await
}

/// Receives and acknowledges a message, and returns its text.
pub async fn consume(receiver: &Receiver) -> Result<String> {
    let delivery = next(receiver).await?;
    let text = delivery.text()?.to_owned();
    delivery.ack().await.map(|()| text)
}

pub async fn store_numbers(bus: &Bus, to: &Destination, count: usize) -> Result<()> {
    let sender = bus.sender();
    let sends = (0..count).map(|number| sender.send(to, number.to_string()).start());
    try_join_all(sends.collect::<Result<Vec<_>>>()?).await.map(drop)
}

/// Asks until the answer is yes, for a state that no event announces.
pub async fn eventually(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !is_so().await {
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Waits for a dead letter from this destination, and removes it.
pub async fn dead_letter(bus: &Bus, origin: &Destination) -> DeadLetter {
    let (found, mut letters) = tokio::sync::mpsc::unbounded_channel();
    let origin = origin.clone();
    let ours = bus.dead_letters().filter(move |letter| letter.origin == origin && found.send(letter.clone()).is_ok());
    eventually("there is a dead letter", async || ours.clone().limit(1).purge().await.unwrap() == 1).await;
    letters.recv().await.unwrap()
}

/// A client that is not jcoupling.
pub async fn plain(url: &str) -> Tested<lapin::Connection> {
    let mut url: Url = url.parse()?;
    Options::default().take_from(&mut url)?;
    Ok(jcoupling_amqp::plain_connection(url).await?)
}

pub async fn queue_exists(connection: &lapin::Connection, queue: &str) -> bool {
    let passive = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
    let declared =
        connection.create_channel().await.unwrap().queue_declare(queue.into(), passive, <_>::default()).await;
    !declared.is_err_and(|error| error.to_string().contains("NOT_FOUND"))
}

/// Removes a test's destinations, and closes its bus.
pub async fn clear_up<const N: usize>(bus: Bus, destinations: [&Destination; N]) -> Tested {
    for destination in destinations {
        match bus.delete(destination).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            deleted => deleted?,
        }
    }
    Ok(bus.close().await?)
}
