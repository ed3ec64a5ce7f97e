//! `remove`.

use jcoupling::{Bus, Destination};

use crate::connection::Connection;
use crate::exit::Failure;

const EXAMPLES: &str = "\
Examples:
  jcoupling remove topic:prices --subscription audit
  jcoupling remove channel:orders --force";

/// Remove a destination, or one durable subscription to a topic.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Remove {
    /// address:NAME, channel:NAME or topic:NAME.
    #[arg(value_name = "DEST")]
    destination: Destination,
    /// Remove only this subscription.
    #[arg(long, value_name = "NAME")]
    subscription: Option<String>,
    /// Remove it even if it has messages, which are lost, or receivers.
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Remove {
    pub async fn run(self) -> Result<(), Failure> {
        self.connection.with_bus(async |bus| self.remove(bus).await).await
    }

    async fn remove(&self, bus: &Bus) -> Result<(), Failure> {
        if !self.force {
            self.check_unused(bus).await?;
        }
        let removal = match &self.subscription {
            Some(name) => bus.unsubscribe(&self.destination, name),
            None => bus.delete(&self.destination),
        };
        removal.await.map_err(Failure::of_intermediary)
    }

    async fn check_unused(&self, bus: &Bus) -> Result<(), Failure> {
        let info = bus.lookup(&self.destination).await.map_err(Failure::of_intermediary)?;
        let (what, depth, receivers) = match &self.subscription {
            None => (self.destination.to_string(), info.depth, info.receivers),
            Some(name) => match info.subscriptions.iter().find(|subscription| subscription.name == *name) {
                Some(found) => (format!("the subscription {name}"), found.depth, found.receivers),
                None => return Ok(()),
            },
        };
        if depth == 0 && receivers == 0 {
            return Ok(());
        }
        Err(Failure::error(format!(
            "{what} is in use (depth {depth}, receivers {receivers}); --force removes it anyway"
        )))
    }
}
