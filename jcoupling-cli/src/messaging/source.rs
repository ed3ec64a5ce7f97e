//! The options that `receive` and `serve` share.

use std::time::Duration;

use jcoupling::{Bus, Destination, Receiver, Selector};

use crate::exit::{Failure, Status};

#[derive(Debug, clap::Args)]
pub struct Source {
    /// address:NAME, channel:NAME or topic:NAME.
    #[arg(value_name = "DEST")]
    destination: Destination,
    /// Stop after N messages, and take no more than that.
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Stop if the next message takes longer than this, such as 500ms, 5s or 2m.
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Use this durable subscription to the topic, which stores messages while nobody receives.
    #[arg(long, value_name = "NAME")]
    subscription: Option<String>,
    /// Take only the messages whose headers match this JMS selector.
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    selector: Option<Selector>,
}

impl Source {
    pub async fn open(&self, bus: &Bus) -> Result<Receiver, Failure> {
        let wanted = usize::try_from(self.remaining(0)).unwrap_or(usize::MAX);
        let mut open = bus.receiver(&self.destination).prefetch(bus.options().prefetch.min(wanted.max(1)));
        if let Some(name) = &self.subscription {
            open = open.subscription(name);
        }
        if let Some(selector) = &self.selector {
            open = open.selector(selector.clone());
        }
        open.await.map_err(Failure::of_intermediary)
    }

    pub fn remaining(&self, received: u64) -> u64 {
        self.count.map_or(u64::MAX, |count| count - received)
    }

    /// Ends when the next message has taken too long, with the command's result.
    pub async fn timed_out(&self, bus: &Bus, received: u64) -> Result<(), Failure> {
        let Some(limit) = self.timeout else { return std::future::pending().await };
        tokio::time::sleep(limit).await;
        let limit = humantime::format_duration(limit);
        // Silence says that the destination is empty only if the intermediary could have spoken.
        if let jcoupling::ConnectionState::Reconnecting(cause) = bus.connection().state() {
            return Err(Failure::error(format!("no message came for {limit}, and the link is down: {cause}")));
        }
        let got = match self.count {
            Some(count) => format!("{received} of {count} messages"),
            None if received == 0 => "no message".to_owned(),
            None => return Ok(()),
        };
        Err(Failure::new(Status::TimedOut, format!("{}: timed out after {limit}, with {got}", self.destination)))
    }
}
