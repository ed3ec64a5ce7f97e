//! `inspect`.

use jcoupling::{Bus, Destination, DestinationInfo, ErrorKind, Selector};
use serde_json::{Value, json};

use super::table::Table;
use super::{json, output};
use crate::connection::Connection;
use crate::exit::Failure;

const EXAMPLES: &str = "\
Examples:
  jcoupling inspect
  jcoupling inspect topic:prices --json";

/// Show the depth, receivers and subscriptions of one destination, or of all.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Inspect {
    /// address:NAME, channel:NAME or topic:NAME. RabbitMQ needs one, as it cannot list them.
    #[arg(value_name = "DEST")]
    destination: Option<Destination>,
    /// Print a line of JSON for each destination.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Inspect {
    pub async fn run(self) -> Result<(), Failure> {
        let mut all = Vec::new();
        self.connection.with_bus(async |bus| self.look_up(bus).await.map(|found| all = found)).await?;
        let mut text = Vec::new();
        match self.json {
            true => all.iter().for_each(|info| json::push_line(&mut text, &to_json(info))),
            false => text = to_table(&all).into(),
        }
        output::print(text).await
    }

    async fn look_up(&self, bus: &Bus) -> Result<Vec<DestinationInfo>, Failure> {
        let found = match &self.destination {
            Some(destination) => bus.lookup(destination).await.map(|info| vec![info]),
            None => bus.destinations().await,
        };
        found.map_err(|error| match error.kind() {
            ErrorKind::Unsupported => Failure::error(format!("{error}; name one, as in `inspect channel:orders`")),
            _ => Failure::of_intermediary(error),
        })
    }
}

fn to_json(info: &DestinationInfo) -> Value {
    let subscriptions = info.subscriptions.iter().map(|subscription| {
        json!({
            "name": subscription.name,
            "durable": subscription.is_durable(),
            "depth": subscription.depth,
            "receivers": subscription.receivers,
            "selector": subscription.selector,
        })
    });
    json!({
        "destination": info.destination,
        "depth": info.depth,
        "receivers": info.receivers,
        "subscriptions": subscriptions.collect::<Value>(),
    })
}

fn to_table(all: &[DestinationInfo]) -> String {
    let mut table = Table::new(["DESTINATION", "DEPTH", "RECEIVERS", "SUBSCRIPTION", "SELECTOR"]);
    for info in all {
        table.push([&info.destination, &info.depth, &info.receivers, &"", &""]);
        for subscription in &info.subscriptions {
            let selector = subscription.selector.as_ref().map_or("", Selector::as_str);
            table.push([
                &info.destination,
                &subscription.depth,
                &subscription.receivers,
                &subscription.name,
                &selector,
            ]);
        }
    }
    table.render()
}
