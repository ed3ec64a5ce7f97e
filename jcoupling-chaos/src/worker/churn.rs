//! Makes and discards the things that could leak: connections, subscriptions and calls that time out.

use std::sync::Arc;
use std::time::Duration;

use jcoupling::{Destination, Result};
use tokio::time::sleep;

use super::Worker;

const BRIEFLY: Duration = Duration::from_millis(20);

pub async fn run(worker: Arc<Worker>) {
    while !worker.is_ending() {
        if let Err(error) = round(&worker).await {
            eprintln!("churning: {error}");
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn round(worker: &Worker) -> Result<()> {
    let (topic, nobody) = (Destination::topic("churn")?, Destination::address("nobody")?);
    let passing = worker.bus.new_connection().await?;
    for bus in [&worker.bus, &passing] {
        let (sender, subscriber) = (bus.sender(), bus.receiver(&topic).await?);
        // Both time out, unless another process is publishing just now.
        drop(subscriber.receive().timeout(BRIEFLY).await.map(|delivery| delivery.ack()));
        drop(sender.request(&nobody, "anybody?").coupled().timeout(BRIEFLY).await);
        sender.send(&topic, "left unread").await?;
    }
    passing.close().await
}
