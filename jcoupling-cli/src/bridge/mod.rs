//! The command that joins two transports.

use std::num::NonZeroUsize;
use std::time::Duration;

use jcoupling::patterns::{Hop, from};
use jcoupling::{Bus, Destination, Selector};

use crate::connection::{Connection, closing};
use crate::exit::{Failure, note};
use crate::signals::Interrupts;

const EXAMPLES: &str = "\
Examples:
  jcoupling bridge channel:orders --url \"$(cat hub/url)\" --to-url amqp://localhost
  jcoupling bridge topic:prices topic:prices.eu --subscription bridge --to-url amqp://localhost
  jcoupling bridge channel:old channel:new";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    Bridge(Bridge),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        let Self::Bridge(bridge) = self;
        bridge.run().await
    }
}

/// Carry messages from one transport to another.
///
/// Each message keeps its id, headers, order and time coupling, and is acknowledged only once the other
/// side has it. A sender that follows it as far as `processed` or `response` hears from the far receiver,
/// faults included. Ctrl-C finishes the messages in hand; a second one does not wait.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Bridge {
    /// Where to take messages from: address:NAME, channel:NAME or topic:NAME.
    source: Destination,
    /// Where to send them [default: the same name on the other transport]
    target: Option<Destination>,
    /// The other transport; without one, the bridge stays on this one [env: JCOUPLING_TO_URL]
    #[arg(long, value_name = "URL")]
    to_url: Option<String>,
    /// Name the subscription to a topic, so that it stores messages while the bridge is down.
    #[arg(long, value_name = "NAME")]
    subscription: Option<String>,
    /// Carry only the messages whose headers match.
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    selector: Option<Selector>,
    /// How many messages may be on their way, or waiting for a response, at once.
    #[arg(long, value_name = "N", default_value = "256")]
    in_flight: NonZeroUsize,
    /// How long to follow each message [default: no limit if it is stored and its sender has gone, else 30s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    connection: Connection,
}

impl Bridge {
    async fn run(self) -> Result<(), Failure> {
        // Read here and not by clap, which would show the URL's secrets in the help.
        let to_url = match std::env::var_os("JCOUPLING_TO_URL").filter(|url| !url.is_empty() && self.to_url.is_none()) {
            Some(url) => Some(url.into_string().map_err(|_| Failure::usage("JCOUPLING_TO_URL is not UTF-8"))?),
            None => self.to_url.clone(),
        };
        let target = self.target.as_ref().unwrap_or(&self.source);
        if target.is_reserved() {
            return Err(Failure::usage(format!("only the library sends to {target}: give another target")));
        }
        let Some(to_url) = to_url else {
            if *target == self.source {
                return Err(Failure::usage("give --to-url, or a target that is not the source"));
            }
            return self.connection.with_bus(async |bus| self.carry(bus, Hop::new(target).on(bus)).await).await;
        };
        let across = async |here: &Bus| {
            let connected = jcoupling::connect(to_url).await.map_err(Failure::of_intermediary);
            let there =
                connected.map_err(|failure| Failure::new(failure.status, format!("--to-url: {}", failure.text)))?;
            closing(&there, self.carry(here, Hop::new(target).on(&there)).await).await
        };
        self.connection.with_bus(across).await
    }

    async fn carry(&self, bus: &Bus, hop: Hop) -> Result<(), Failure> {
        let mut interrupts = Interrupts::listen()?;
        let target = hop.destination().clone();
        let route = self.subscription.iter().fold(from(bus, &self.source), |route, name| route.subscription(name));
        let route = self.selector.iter().cloned().fold(route, |route, selector| route.selector(selector));
        let flow = route.bridge(self.timeout.into_iter().fold(hop, Hop::timeout)).pipeline(self.in_flight.get());
        let running = tokio::select! {
            running = flow.start() => running.map_err(Failure::of_intermediary)?,
            () = interrupts.next() => return Ok(()),
        };
        note(format_args!("bridging {} to {target}", self.source));
        tokio::select! {
            ended = running.ended() => return ended.map_err(Failure::error),
            () = interrupts.next() => {}
        }
        tokio::select! {
            ended = running.shutdown() => ended.map_err(Failure::error),
            () = interrupts.next() => Err(Failure::error("interrupted: messages in hand may be carried again")),
        }
    }
}

impl std::fmt::Debug for Bridge {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Bridge").field("source", &self.source).field("target", &self.target).finish_non_exhaustive()
    }
}
