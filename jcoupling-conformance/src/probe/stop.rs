//! How a check ends early, and the expectations that end it.

use std::fmt::Debug;
use std::panic::Location;

use jcoupling_core::{Error, ErrorKind, Outcome, Result};

pub(crate) type Checked<T = ()> = Result<T, Stop>;

pub(crate) enum Stop {
    Failed(String),
    Unsupported(String),
    /// A stall kept the check from showing anything, so it is run again.
    Inconclusive(String),
}

impl Stop {
    /// Says which part of a check it was.
    pub fn during(mut self, part: impl std::fmt::Display) -> Self {
        let (Self::Failed(why) | Self::Unsupported(why) | Self::Inconclusive(why)) = &mut self;
        *why = format!("{part}: {why}");
        self
    }
}

/// A call that had to succeed did not. The line tells a transport's author which call it was.
impl From<Error> for Stop {
    #[track_caller]
    fn from(error: Error) -> Self {
        let at = Location::caller();
        let file = at.file().rsplit(['/', '\\']).next().unwrap_or_default();
        Self::Failed(format!("a call failed as {}: {error} (at {file}:{})", error.kind(), at.line()))
    }
}

macro_rules! fail {
    ($($text:tt)+) => {
        return Err($crate::probe::Stop::Failed(format!($($text)+)))
    };
}

macro_rules! ensure {
    ($holds:expr, $($text:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            $crate::probe::fail!($($text)+);
        }
    };
}

pub(crate) use {ensure, fail};

pub(crate) fn same<T: PartialEq<U> + Debug, U: Debug>(what: &str, seen: T, expected: U) -> Checked {
    ensure!(seen == expected, "{what} was {seen:?}, not {expected:?}");
    Ok(())
}

/// The error of a call that had to fail as `kind`.
pub(crate) fn refused<T>(what: &str, result: Result<T>, kind: ErrorKind) -> Checked<Error> {
    match result {
        Ok(_) => fail!("{what} succeeded, and should have failed as {kind}"),
        Err(error) if error.kind() == kind => Ok(error),
        Err(error) => fail!("{what} failed as {}, not as {kind}: {error}", error.kind()),
    }
}

/// The error of a send that had to fail as `kind`, with `outcome`.
pub(crate) fn fell_short<T>(what: &str, result: Result<T>, kind: ErrorKind, outcome: Outcome) -> Checked<Error> {
    let error = refused(what, result, kind)?;
    match error.outcome() {
        Some(seen) if seen == outcome => {}
        // The honest answer of a transport that was too slow to find out.
        Some(Outcome::Unknown) => return Err(Stop::Inconclusive(format!("{what} ended with its outcome unknown"))),
        _ => fail!("{what} should have said \"{outcome}\", and said: {error}"),
    }
    ensure!(outcome != Outcome::NotDelivered || error.message().is_some(), "{what} did not hand the message back");
    Ok(error)
}

/// Ends a check whose capability is missing, given the result of a call that needs it.
pub(crate) fn unsupported<T>(result: Result<T>) -> Stop {
    match refused("a call that needs a missing capability", result, ErrorKind::Unsupported) {
        Ok(error) => Stop::Unsupported(format!("refused: {}", error.cause())),
        Err(stop) => stop,
    }
}
