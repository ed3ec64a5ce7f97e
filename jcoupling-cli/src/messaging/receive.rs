//! `receive`.

use futures_util::FutureExt;
use jcoupling::{Bus, Deliveries, Delivery, Time};
use serde::Serialize;

use super::json::{self, MessageJson};
use super::output::{self, Framing};
use super::source::Source;
use crate::connection::Connection;
use crate::exit::{Failure, note};
use crate::signals::Interrupts;

/// Messages that are here already are written together, up to these limits.
const BATCH_MESSAGES: u64 = 1024;
const BATCH_BYTES: usize = 64 << 10;

const EXAMPLES: &str = "\
Examples:
  jcoupling receive channel:orders --count 1
  jcoupling receive channel:orders --timeout 2s > orders.txt
  jcoupling receive topic:prices --subscription audit --selector \"currency = 'EUR'\" --json";

/// Print each message's body on a line, and acknowledge it once it is written.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Receive {
    #[command(flatten)]
    source: Source,
    /// Print a line of JSON for each message: id, headers, attempt, and body or body_base64.
    #[arg(long)]
    json: bool,
    /// Print the bodies exactly, with no newline added.
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct DeliveryJson<'a> {
    #[serde(flatten)]
    message: MessageJson<'a>,
    attempt: u32,
    redelivered: bool,
}

impl Receive {
    pub async fn run(self) -> Result<(), Failure> {
        self.connection.with_bus(async |bus| self.receive(bus).await).await
    }

    async fn receive(&self, bus: &Bus) -> Result<(), Failure> {
        let mut interrupts = Interrupts::listen()?;
        let receiver = super::unless_interrupted(self.source.open(bus)).await?;
        let (mut deliveries, framing, mut received) = (receiver.stream(), Framing::new(self.raw), 0);
        while self.source.remaining(received) > 0 {
            let first = tokio::select! {
                biased;
                () = interrupts.next() => break,
                first = deliveries.next() => first.ok_or_else(|| Failure::error("the receiver was closed"))??,
                result = self.source.timed_out(bus, received) => return result,
            };
            let mut batch = Batch::default();
            let filled = self.fill(&mut batch, first, &mut deliveries, framing, self.source.remaining(received));
            received += batch.deliveries.len() as u64;
            if batch.write_and_settle(&mut interrupts).await? {
                break;
            }
            filled?;
        }
        Ok(())
    }

    fn fill(
        &self,
        batch: &mut Batch,
        first: Delivery,
        deliveries: &mut Deliveries,
        framing: Framing,
        most: u64,
    ) -> jcoupling::Result<()> {
        let mut next = Some(first);
        while let Some(delivery) = next {
            if self.json {
                let (attempt, redelivered) = (delivery.attempt(), delivery.is_redelivered());
                let line = DeliveryJson { message: delivery.message().into(), attempt, redelivered };
                json::push_line(&mut batch.text, &line);
            } else {
                framing.push(&mut batch.text, delivery.body());
            }
            // A coupled message cannot be put back, so no second one is taken while it is unwritten.
            let is_coupled = delivery.time() == Time::Coupled;
            batch.deliveries.push((delivery, batch.text.len()));
            if is_coupled
                || batch.deliveries.len() as u64 == most.min(BATCH_MESSAGES)
                || batch.text.len() >= BATCH_BYTES
            {
                break;
            }
            next = tokio::task::unconstrained(deliveries.next()).now_or_never().flatten().transpose()?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    /// Each with the place where its text ends.
    deliveries: Vec<(Delivery, usize)>,
}

impl Batch {
    /// Acknowledges what is written and puts the rest back. Returns whether Ctrl-C came meanwhile.
    async fn write_and_settle(mut self, interrupts: &mut Interrupts) -> Result<bool, Failure> {
        let written = output::write(self.text, interrupts).await;
        let whole = self.deliveries.partition_point(|(_, end)| *end <= written.bytes);
        self.deliveries.drain(whole..).rev().for_each(|(delivery, _)| delivery.release());
        let refused: Vec<_> =
            self.deliveries.into_iter().filter_map(|(delivery, _)| delivery.ack().wait().err()).collect();
        if let Some(error) = refused.first() {
            note(format_args!("{} of the printed messages may be delivered again: {error}", refused.len()));
        }
        written.result?;
        Ok(written.interrupted)
    }
}
