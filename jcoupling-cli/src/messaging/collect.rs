//! `collect`.

use std::io;
use std::time::Duration;

use jcoupling::{Bus, Ticket};

use super::lines::{Line, Lines};
use super::output::{self, Framing};
use crate::connection::Connection;
use crate::exit::{Failure, Status, note};
use crate::signals::Interrupts;

const EXAMPLES: &str = "\
Examples:
  jcoupling send channel:pricing hammer --ticket > ticket
  jcoupling collect --timeout 10s < ticket";

/// Print the responses to a request that was sent with --ticket.
///
/// They are consumed once all are printed. If the command ends earlier, they stay for the next one.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Collect {
    /// The ticket. If absent it is read from standard input, where other users cannot see it.
    ticket: Option<String>,
    /// Stop if the next response takes longer than this. The default is until the ticket expires.
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Print the responses exactly, with no newline added.
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Collect {
    pub async fn run(self) -> Result<(), Failure> {
        // Not parsed by clap, whose error would repeat what may be most of a secret.
        let ticket = match &self.ticket {
            Some(text) => text.parse()?,
            None => first_text_on_standard_input()?.parse()?,
        };
        self.connection.with_bus(async |bus| self.collect(bus, &ticket).await).await
    }

    async fn collect(&self, bus: &Bus, ticket: &Ticket) -> Result<(), Failure> {
        let mut interrupts = Interrupts::listen()?;
        let open = async { bus.collector(ticket).await.map_err(Failure::of_intermediary) };
        let mut collector = super::unless_interrupted(open).await?;
        let (framing, mut status) = (Framing::new(self.raw), Status::Done);
        let mut unfinished = ticket.recipients();
        if unfinished == 0 {
            note("the topic had no subscription, so nobody got the request");
        }
        loop {
            let next = match self.timeout {
                // After the last word, the call only consumes the responses.
                Some(limit) if unfinished > 0 => collector.next().timeout(limit),
                _ => collector.next(),
            };
            let reply = tokio::select! {
                reply = next => reply?,
                () = interrupts.next() => return Err(Failure::error("interrupted")),
            };
            match reply {
                Some(Ok(reply)) => {
                    unfinished -= usize::from(reply.is_last());
                    let mut text = Vec::new();
                    reply.response().inspect(|response| framing.push(&mut text, response.body()));
                    let written = output::write(text, &mut interrupts).await;
                    written.result?;
                    if written.interrupted && unfinished > 0 {
                        return Err(Failure::error("interrupted"));
                    }
                }
                Some(Err(error)) => {
                    unfinished -= 1;
                    status = status.worse(Status::of(&error));
                    note(error.subscriber().map_or(error.to_string(), |name| format!("{name}: {error}")));
                }
                None => return status.quietly(),
            }
        }
    }
}

impl std::fmt::Debug for Collect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Collect").finish_non_exhaustive()
    }
}

fn first_text_on_standard_input() -> io::Result<String> {
    for batch in Lines::text(io::stdin(), 1024) {
        for line in batch? {
            if let Line::Whole(text) = line
                && !text.trim_ascii().is_empty()
            {
                return Ok(String::from_utf8_lossy(&text).into_owned());
            }
        }
    }
    Ok(String::new())
}
