//! `send`.

mod pipeline;
mod report;

use std::ffi::OsString;
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use jcoupling::{Bus, Destination, HeaderValue, Message, Stage, Time};

use super::lines::{Line, Lines};
use super::output::{self, Framing};
use crate::connection::Connection;
use crate::exit::{Failure, Status, note};
use crate::signals::Interrupts;

const NOBODY: &str = "the topic has no subscription for it, so nobody got the message";

const EXAMPLES: &str = "\
Examples:
  jcoupling send channel:orders 'two hammers' --header shop=Leeds --header priority:=3
  jcoupling send address:billing --coupled --timeout 5s < invoice.pdf
  jcoupling send channel:shout hello --until response
  jcoupling send channel:orders --lines --json < orders.txt
  jcoupling send channel:pricing hammer --ticket";

/// Send a message, or one for each line of input, and print any responses.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Send {
    /// address:NAME, channel:NAME or topic:NAME.
    #[arg(value_name = "DEST")]
    destination: Destination,
    /// The body. If absent it is all of standard input, byte for byte.
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
    /// Wait until a receiving application takes the message, and never store it.
    #[arg(long)]
    coupled: bool,
    /// How far to follow the message [default: sent]
    #[arg(long, value_name = "STAGE", ignore_case = true, value_parser = stage_parser())]
    until: Option<Stage>,
    /// The deadline of each message, such as 500ms, 5s or 2m [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// A header: K=V for text, K:=JSON for a number or boolean. May be repeated.
    #[arg(long = "header", value_name = "K=V")]
    headers: Vec<String>,
    /// Let the message expire this long after it is sent.
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Hold the message back for this long.
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, conflicts_with = "coupled")]
    delay: Option<Duration>,
    /// The media type of the body.
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// The conversation that the message belongs to.
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Store the request and print a ticket, with which `collect` gets the response later.
    #[arg(long, conflicts_with_all = ["coupled", "lines", "json", "raw"])]
    ticket: bool,
    /// Send each line of standard input as a message, pipelined and in order.
    #[arg(long, conflicts_with = "body")]
    lines: bool,
    /// Split lines at LF and nothing more: keep CRs and byte-order marks, and do not decode UTF-16.
    #[arg(long, requires = "lines", conflicts_with = "body")]
    binary: bool,
    /// How many lines may await their outcomes at once [default: 16384, or 1024 if they wait for a receiver]
    #[arg(long, value_name = "N", requires = "lines", conflicts_with = "body")]
    in_flight: Option<NonZeroUsize>,
    /// Print each message's outcome, with its responses, as a line of JSON as soon as it is known.
    #[arg(long)]
    json: bool,
    /// Print the responses exactly, with no newline added.
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Send {
    pub async fn run(self) -> Result<(), Failure> {
        if self.ticket && self.until.is_some_and(|stage| stage != Stage::Response) {
            return Err(Failure::usage("a ticket is for the response, so --until can name no other stage"));
        }
        let template = self.template()?;
        self.connection.with_bus(async |bus| self.send(bus, template).await).await
    }

    async fn send(&self, bus: &Bus, template: Message) -> Result<(), Failure> {
        let limit = bus.options().max_body;
        if self.lines {
            let lines = if self.binary { Lines::binary(io::stdin(), limit) } else { Lines::text(io::stdin(), limit) };
            return pipeline::send_all(self, bus, template, lines).await;
        }
        let body = match &self.body {
            Some(body) => body.clone().into_encoded_bytes(),
            None => read_standard_input(limit)?,
        };
        if self.json {
            pipeline::send_all(self, bus, template, std::iter::once(Ok(vec![Line::Whole(body.into())]))).await
        } else if self.ticket {
            self.send_for_ticket(bus, template.with_body(body)).await
        } else {
            self.send_one(bus, template.with_body(body)).await
        }
    }

    async fn send_one(&self, bus: &Bus, message: Message) -> Result<(), Failure> {
        let (sender, mut interrupts, framing) = (bus.sender(), Interrupts::listen()?, Framing::new(self.raw));
        let call = sender.gather(&self.destination, message).time(self.time()).until(self.stage());
        let mut replies = call.timeout(self.deadline(bus)).start()?;
        let (mut status, mut somebody_got_it) = (Status::Done, false);
        loop {
            let reply = tokio::select! {
                reply = replies.next() => reply,
                () = interrupts.next() => {
                    replies.cancel();
                    continue;
                }
            };
            match reply {
                Some(Ok(reply)) => {
                    somebody_got_it = true;
                    let Some(response) = reply.response() else { continue };
                    let mut text = Vec::new();
                    framing.push(&mut text, response.body());
                    let written = output::write(text, &mut interrupts).await;
                    written.result?;
                    if written.interrupted {
                        replies.cancel();
                    }
                }
                Some(Err(error)) => {
                    status = status.worse(Status::of(&error));
                    note(error);
                }
                None => break,
            }
        }
        match (status, somebody_got_it) {
            (Status::Done, false) => note(format_args!("{}: {NOBODY}", self.destination)),
            // These would tell a script that it can safely send again.
            (Status::TimedOut | Status::Error, true) => status = Status::Unknown,
            _ => {}
        }
        status.quietly()
    }

    async fn send_for_ticket(&self, bus: &Bus, message: Message) -> Result<(), Failure> {
        let ticket = bus.sender().gather(&self.destination, message).timeout(self.deadline(bus)).ticket().await?;
        if ticket.recipients() == 0 {
            note(format_args!("{}: {NOBODY}", self.destination));
        }
        output::print(format!("{ticket}\n")).await
    }

    fn time(&self) -> Time {
        if self.coupled { Time::Coupled } else { Time::Decoupled }
    }

    fn stage(&self) -> Stage {
        self.until.unwrap_or(Stage::Sent)
    }

    fn deadline(&self, bus: &Bus) -> Duration {
        self.timeout.unwrap_or(bus.options().send_timeout)
    }

    /// A message with everything but its body.
    fn template(&self) -> Result<Message, Failure> {
        let mut message = Message::new("");
        for header in &self.headers {
            let (name, value) = parse_header(header).map_err(Failure::usage)?;
            if message.header(name).is_some() {
                return Err(Failure::usage(format!("the header {name} is given twice")));
            }
            message = message.with_header(name, value);
        }
        message = self.ttl.into_iter().fold(message, Message::with_ttl);
        message = self.delay.into_iter().fold(message, Message::with_delay);
        message = self.content_type.iter().fold(message, Message::with_content_type);
        Ok(self.correlation_id.iter().fold(message, Message::with_correlation_id))
    }
}

fn stage_parser() -> impl TypedValueParser<Value = Stage> {
    let stages = [Stage::Sent, Stage::Received, Stage::Processed, Stage::Response];
    PossibleValuesParser::new(stages.map(Stage::as_str)).try_map(|word| word.parse::<Stage>())
}

/// Errors leave out the value, which may be a secret.
fn parse_header(text: &str) -> Result<(&str, HeaderValue), String> {
    let Some((name, value)) = text.split_once('=').filter(|(name, _)| !matches!(*name, "" | ":")) else {
        return Err("--header takes K=V for text, or K:=JSON for a typed value".into());
    };
    let Some(name) = name.strip_suffix(':') else { return Ok((name, value.into())) };
    let json = serde_json::from_str(value)
        .map_err(|cause| format!("header {name}: what follows := is not JSON ({cause}); for text, write {name}=…"))?;
    Ok((name, super::json::header_from_json(&json).map_err(|flaw| format!("header {name}: {flaw}"))?))
}

fn read_standard_input(limit: usize) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    let read = io::stdin().take((limit as u64).saturating_add(1)).read_to_end(&mut body);
    if read.map_err(|error| Failure::error(format!("cannot read standard input: {error}")))? > limit {
        return Err(Failure::error(format!("the input is over the limit of {limit} bytes (max_body) (not delivered)")));
    }
    Ok(body)
}
