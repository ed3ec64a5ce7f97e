//! Selectors.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;

/// A condition on a message's headers. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector(());

impl Selector {
    /// Parses a selector. An empty one matches everything.
    pub fn parse(text: &str) -> Result<Self> {
        match text.trim() {
            "" => Ok(Self(())),
            _ => Err(Error::new(ErrorKind::Unsupported, "only the empty selector is supported")),
        }
    }

    /// The text that was parsed.
    pub fn as_str(&self) -> &str {
        ""
    }

    /// Whether the condition is true of this message.
    pub fn matches(&self, _message: &Message) -> bool {
        true
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl FromStr for Selector {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

impl TryFrom<&str> for Selector {
    type Error = Error;

    fn try_from(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

serde_as_text!(Selector);
