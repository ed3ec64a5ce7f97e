//! How a command ends: its exit status and its last words on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use jcoupling::{ErrorKind, Outcome};

/// The exit statuses, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    Error = 1,
    Usage = 2,
    TimedOut = 3,
    Fault = 4,
    Unknown = 5,
}

impl Status {
    /// Of two outcomes, the one that a script can least afford to miss.
    pub fn worse(self, other: Self) -> Self {
        let order = [Self::Unknown, Self::Fault, Self::Usage, Self::Error, Self::TimedOut];
        order.into_iter().find(|status| [self, other].contains(status)).unwrap_or(Self::Done)
    }

    pub fn of(error: &jcoupling::Error) -> Self {
        match (error.kind(), error.outcome()) {
            (ErrorKind::Fault, _) => Self::Fault,
            (_, Some(Outcome::Unknown | Outcome::Reached(_))) => Self::Unknown,
            (ErrorKind::TimedOut, _) => Self::TimedOut,
            (ErrorKind::Invalid, _) => Self::Usage,
            _ => Self::Error,
        }
    }

    /// Ends a command that has already said what went wrong, if anything did.
    pub fn quietly(self) -> Result<(), Failure> {
        if self == Self::Done { Ok(()) } else { Err(Failure::new(self, "")) }
    }
}

/// Why a command stopped early.
#[derive(Debug)]
pub struct Failure {
    pub status: Status,
    pub text: String,
}

impl Failure {
    pub fn new(status: Status, text: impl Display) -> Self {
        let text = text.to_string();
        Self { status, text }
    }

    pub fn error(text: impl Display) -> Self {
        Self::new(Status::Error, text)
    }

    pub fn usage(text: impl Display) -> Self {
        Self::new(Status::Usage, text)
    }

    /// A call on the intermediary failed. Its deadline passing is an error, lest a script take it
    /// for an empty queue.
    pub fn of_intermediary(error: jcoupling::Error) -> Self {
        if error.kind() == ErrorKind::TimedOut { Self::error(error) } else { error.into() }
    }
}

/// A closed pipe means that the reader has seen enough, so it ends the command quietly.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Status::Done, ""),
            _ => Self::error(error),
        }
    }
}

pub fn finish(result: Result<(), Failure>) -> ExitCode {
    let Err(failure) = result else {
        return ExitCode::SUCCESS;
    };
    if !failure.text.is_empty() {
        note(&failure.text);
    }
    ExitCode::from(failure.status as u8)
}

/// Tells the user something that is not a result.
pub fn note(text: impl Display) {
    let line = format!("jcoupling: {}\n", harmless(&text.to_string(), &['\n', '\t']));
    // With standard error gone there is nobody left to tell.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Spells out the characters with which somebody else's text could steer a terminal, except those `kept`.
pub fn harmless(text: &str, kept: &[char]) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let steers = c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if steers && !kept.contains(&c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

impl From<jcoupling::Error> for Failure {
    fn from(error: jcoupling::Error) -> Self {
        Self::new(Status::of(&error), error)
    }
}
