//! What `send --lines` prints of each line's outcome, and the exit status that they add up to.

use std::collections::BTreeMap;

use jcoupling::{Error, ErrorKind, MessageId, Outcome, Receipt, Reply, Space, Stage};
use serde::Serialize;

use super::Send;
use crate::exit::{Status, note};
use crate::messaging::json::{self, BodyJson};
use crate::messaging::output::Framing;

pub struct LineOutcome {
    pub line: u64,
    pub id: MessageId,
    pub result: jcoupling::Result<Receipt>,
}

enum Style {
    Json {
        is_topic: bool,
    },
    /// Bare responses have only their order to say which line they answer, so early ones wait.
    Responses {
        framing: Framing,
        next_line: u64,
        early: BTreeMap<u64, Vec<u8>>,
    },
    Silent,
}

pub struct Report {
    style: Style,
    text: Vec<u8>,
    status: Status,
    lines: u64,
    failed: u64,
    unheard: u64,
    /// Set once the lines under way have been withdrawn for taking too long.
    timeout_cause: Option<String>,
}

#[derive(Serialize)]
struct OutcomeJson<'a> {
    line: u64,
    id: &'a MessageId,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    recipients: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    responses: Vec<ResponseJson<'a>>,
    #[serde(flatten)]
    failure: Option<FailureJson<'a>>,
}

#[derive(Serialize)]
struct ResponseJson<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    subscriber: Option<&'a str>,
    #[serde(flatten)]
    body: BodyJson<'a>,
}

#[derive(Serialize)]
struct FailureJson<'a> {
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    stage: Option<Stage>,
    kind: &'static str,
    error: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<FaultJson<'a>>,
}

#[derive(Serialize)]
struct FaultJson<'a> {
    code: &'a str,
    text: &'a str,
    #[serde(flatten)]
    body: Option<BodyJson<'a>>,
}

impl Report {
    pub fn new(command: &Send) -> Self {
        let style = match command.stage() {
            _ if command.json => Style::Json { is_topic: command.destination.space() == Space::Topic },
            Stage::Response => {
                Style::Responses { framing: Framing::new(command.raw), next_line: 1, early: BTreeMap::new() }
            }
            _ => Style::Silent,
        };
        Self { style, text: Vec::new(), status: Status::Done, lines: 0, failed: 0, unheard: 0, timeout_cause: None }
    }

    /// What is ready for standard output.
    pub fn take_text(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.text)
    }

    /// How many lines' responses wait for an earlier line's.
    pub fn held_back(&self) -> usize {
        if let Style::Responses { early, .. } = &self.style { early.len() } else { 0 }
    }

    pub fn withdrawn_as_timed_out(&mut self, cause: String) {
        self.timeout_cause = Some(cause);
    }

    pub fn add(&mut self, LineOutcome { line, id, result }: LineOutcome) {
        self.lines += 1;
        let failure = result.as_ref().err().map(|error| self.count_failure(line, error));
        let recipients = result.as_ref().ok().map(Receipt::recipients);
        self.unheard += u64::from(recipients == Some(0));
        // A topic send that failed for some subscribers may have responses from the others.
        let of_failure = result.as_ref().err().into_iter().flat_map(|error| error.results().iter().flatten());
        let replies = result.iter().flat_map(Receipt::replies).chain(of_failure);
        let responses = replies.filter_map(|reply: &Reply| Some((reply.subscriber(), reply.response()?.body())));
        match &mut self.style {
            Style::Json { is_topic } => {
                let outcome = OutcomeJson {
                    line,
                    id: &id,
                    ok: failure.is_none(),
                    recipients: recipients.filter(|_| *is_topic),
                    responses: responses
                        .map(|(subscriber, body)| ResponseJson { subscriber, body: BodyJson::new(body) })
                        .collect(),
                    failure: result
                        .as_ref()
                        .err()
                        .zip(failure.as_ref())
                        .map(|(error, (kind, cause))| to_json(error, *kind, cause)),
                };
                json::push_line(&mut self.text, &outcome);
            }
            Style::Responses { framing, next_line, early } => {
                let text = early.entry(line).or_default();
                responses.for_each(|(_, body)| framing.push(text, body));
                while let Some(text) = early.remove(next_line) {
                    self.text.extend(text);
                    *next_line += 1;
                }
            }
            Style::Silent => {}
        }
    }

    /// Returns the kind and the cause to show.
    fn count_failure(&mut self, line: u64, error: &Error) -> (ErrorKind, String) {
        let (kind, cause) = match &self.timeout_cause {
            Some(cause) if error.kind() == ErrorKind::Cancelled => (ErrorKind::TimedOut, cause.as_str()),
            _ => (error.kind(), error.cause()),
        };
        let outcome = error.outcome().unwrap_or(Outcome::NotDelivered);
        let is_plain_timeout = kind == ErrorKind::TimedOut && outcome == Outcome::NotDelivered;
        self.status = self.status.worse(if is_plain_timeout { Status::TimedOut } else { Status::of(error) });
        self.failed += 1;
        match (&self.style, kind) {
            (Style::Json { .. }, _) => {}
            (_, ErrorKind::Fault) => note(format_args!("line {line}: {cause}")),
            _ => note(format_args!("line {line}: {cause} ({outcome})")),
        }
        (kind, cause.to_owned())
    }

    /// Sums up on standard error whatever needs attention.
    pub fn conclude(&self) -> Status {
        let Self { lines, failed, unheard, .. } = self;
        if *unheard > 0 {
            note(format_args!("{unheard} of {lines} messages reached nobody: the topic has no subscription for them"));
        }
        if *failed > 0 {
            note(format_args!("{failed} of {lines} messages failed"));
        }
        self.status
    }
}

fn to_json<'a>(error: &'a Error, kind: ErrorKind, cause: &'a str) -> FailureJson<'a> {
    let (outcome, stage) = match error.outcome() {
        Some(Outcome::NotDelivered) | None => ("not-delivered", None),
        Some(Outcome::Reached(stage)) => ("reached", Some(stage)),
        Some(Outcome::Unknown) => ("unknown", None),
    };
    let fault = error.fault().map(|fault| FaultJson {
        code: fault.code(),
        text: fault.text(),
        body: fault.body().map(|body| BodyJson::new(body)),
    });
    FailureJson { outcome, stage, kind: kind.as_str(), error: cause, fault }
}
