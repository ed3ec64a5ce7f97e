//! What can go wrong.

use std::fmt::{self, Display};

/// Why a net could not be read, or a question about it could not be answered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A limit was reached first. Nothing follows about the net, good or bad.
    #[error("undecided: {limit} was reached after {explored} states")]
    #[non_exhaustive]
    Undecided {
        /// How many states had been found.
        explored: usize,
        /// The limit that ended the search.
        limit: Limit,
    },
    /// A file is malformed, or uses a feature that is not supported.
    #[error("line {line}: {cause}")]
    #[non_exhaustive]
    Syntax {
        /// The line, counted from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// A net or a problem makes no sense, such as an arc with a variable that nothing binds.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    pub(crate) fn syntax(line: usize, cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self::Syntax { line, cause }
    }
}

/// What ended a search early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// [`Limits::states`](crate::Limits::states).
    States,
    /// [`Limits::memory`](crate::Limits::memory).
    Memory,
    /// A place would hold more tokens than fit in 64 bits.
    Tokens,
}

impl Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::States => "the state limit",
            Self::Memory => "the memory limit",
            Self::Tokens => "the greatest token count",
        })
    }
}

/// Shows a piece of somebody's file in a message: quoted, escaped and short.
pub(crate) fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
