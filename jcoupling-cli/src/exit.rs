//! How a command ends: its exit status and its last words on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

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
        // With standard error gone there is nobody left to tell.
        let _ = writeln!(io::stderr(), "jcoupling: {}", failure.text);
    }
    ExitCode::from(failure.status as u8)
}

impl From<jcoupling::Error> for Failure {
    fn from(error: jcoupling::Error) -> Self {
        use jcoupling::{ErrorKind, Outcome};

        let status = match (error.kind(), error.outcome()) {
            (ErrorKind::Fault, _) => Status::Fault,
            (_, Some(Outcome::Unknown | Outcome::Reached(_))) => Status::Unknown,
            (ErrorKind::TimedOut, _) => Status::TimedOut,
            (ErrorKind::Invalid, _) => Status::Usage,
            _ => Status::Error,
        };
        Self::new(status, error)
    }
}
