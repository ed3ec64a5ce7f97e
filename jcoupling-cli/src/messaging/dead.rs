//! `dead list`, `dead replay` and `dead purge`.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use jcoupling::{Bus, DeadLetter, DeadLetters, DeadReason, Destination, MessageId};
use serde::Serialize;

use super::json::{self, MessageJson};
use super::table::{Table, excerpt};
use super::{output, unless_interrupted};
use crate::connection::Connection;
use crate::exit::Failure;

const REASONS: [DeadReason; 8] = [
    DeadReason::Exhausted,
    DeadReason::Rejected,
    DeadReason::Expired,
    DeadReason::Undecodable,
    DeadReason::Fault,
    DeadReason::Abandoned,
    DeadReason::Overflow,
    DeadReason::Other,
];

const EXAMPLES: &str = "\
Examples:
  jcoupling dead list --limit 20
  jcoupling dead replay --origin channel:orders --reason exhausted
  jcoupling dead purge --reason expired";

/// List, replay or purge the messages that could not be processed.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Dead {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Show dead letters, oldest first. They stay where they are.
    #[command(after_help = EXAMPLES)]
    List {
        #[command(flatten)]
        choice: Choice,
        /// Print a line of JSON for each, with its headers and whole body.
        #[arg(long)]
        json: bool,
    },
    /// Send dead letters to where they were going, and print their number.
    #[command(after_help = EXAMPLES)]
    Replay(Choice),
    /// Remove dead letters for good, and print their number.
    #[command(after_help = EXAMPLES)]
    Purge(Choice),
}

#[derive(Clone, Debug, clap::Args)]
struct Choice {
    /// Only those that were sent to this destination.
    #[arg(long, value_name = "DEST")]
    origin: Option<Destination>,
    /// Only those that died for this reason.
    #[arg(long, ignore_case = true, value_parser = reason_parser())]
    reason: Option<DeadReason>,
    /// Only the one with this id. May be repeated.
    #[arg(long = "id", value_name = "ID")]
    ids: Vec<MessageId>,
    /// Only the oldest N.
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

#[derive(Serialize)]
struct LetterJson<'a> {
    #[serde(flatten)]
    message: MessageJson<'a>,
    origin: &'a Destination,
    #[serde(skip_serializing_if = "Option::is_none")]
    subscription: Option<&'a str>,
    reason: &'static str,
    detail: &'a str,
    attempts: u32,
}

impl Dead {
    pub async fn run(self) -> Result<(), Failure> {
        let mut text = Vec::new();
        let act = async |bus: &Bus| unless_interrupted(async { self.act(bus).await.map_err(Failure::error) }).await;
        self.connection.with_bus(async |bus| act(bus).await.map(|result| text = result)).await?;
        output::print(text).await
    }

    async fn act(&self, bus: &Bus) -> jcoupling::Result<Vec<u8>> {
        Ok(match &self.action {
            Action::List { choice, json: true } => to_json(&choice.of(bus).list().await?),
            Action::List { choice, json: false } => to_table(&choice.of(bus).list().await?).into(),
            Action::Replay(choice) => format!("{}\n", choice.of(bus).replay().await?).into(),
            Action::Purge(choice) => format!("{}\n", choice.of(bus).purge().await?).into(),
        })
    }
}

impl Choice {
    fn of(&self, bus: &Bus) -> DeadLetters {
        let Self { origin, reason, ids, limit } = self.clone();
        bus.dead_letters().limit(limit.unwrap_or(u64::MAX)).filter(move |letter| {
            origin.as_ref().is_none_or(|origin| *origin == letter.origin)
                && reason.is_none_or(|reason| reason == letter.reason)
                && (ids.is_empty() || ids.contains(letter.message.id()))
        })
    }
}

fn reason_parser() -> impl TypedValueParser<Value = DeadReason> {
    PossibleValuesParser::new(REASONS.map(DeadReason::as_str)).map(|word| DeadReason::from_word(&word.to_lowercase()))
}

fn to_json(letters: &[DeadLetter]) -> Vec<u8> {
    let mut text = Vec::new();
    for letter in letters {
        let line = LetterJson {
            message: (&letter.message).into(),
            origin: &letter.origin,
            subscription: letter.subscription.as_deref(),
            reason: letter.reason.as_str(),
            detail: &letter.detail,
            attempts: letter.attempts,
        };
        json::push_line(&mut text, &line);
    }
    text
}

fn to_table(letters: &[DeadLetter]) -> String {
    let mut table = Table::new(["ID", "ORIGIN", "REASON", "ATTEMPTS", "BODY", "DETAIL"]);
    for letter in letters {
        let origin = match &letter.subscription {
            Some(name) => format!("{} ({name})", letter.origin),
            None => letter.origin.to_string(),
        };
        let (body, detail) = (excerpt(letter.message.body(), 40), excerpt(letter.detail.as_bytes(), 120));
        table.push([letter.message.id(), &origin, &letter.reason, &letter.attempts, &body, &detail]);
    }
    table.render()
}
