//! Selectors: conditions on a message's headers, in the language of JMS 2.0, section 3.8.1.

mod eval;
mod lexer;
mod like;
mod number;
mod parser;
#[cfg(test)]
mod tests;
mod tree;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use self::tree::Expr;
use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;

const MAX_BYTES: usize = 64 * 1024;

/// A condition on a message's headers, in JMS 2.0 selector syntax. Cheap to clone, and equal to
/// another if their texts are.
///
/// ```
/// # use jcoupling_core as jcoupling;
/// use jcoupling::{Message, Selector};
///
/// let heavy = Selector::parse("colour IN ('red', 'blue') AND weight > 2500")?;
/// let car = Message::new("").with_header("colour", "blue");
/// assert!(!heavy.matches(&car));
/// assert!(heavy.matches(&car.with_header("weight", 3000)));
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Selector(Arc<Parsed>);

struct Parsed {
    text: Box<str>,
    condition: Expr,
}

impl Selector {
    /// Parses a selector. An empty one matches everything.
    ///
    /// An error is [`ErrorKind::Invalid`] and names the column. The text may be 64 KiB long and
    /// nest 64 deep.
    pub fn parse(text: &str) -> Result<Self> {
        let condition = match text.len() {
            0..=MAX_BYTES => parser::parse(text),
            _ => Err(Mistake::new(MAX_BYTES, format!("a selector may be at most {MAX_BYTES} bytes long"))),
        };
        let condition = condition.map_err(|mistake| mistake.locate(text))?;
        Ok(Self(Arc::new(Parsed { text: text.into(), condition })))
    }

    /// The text that was parsed.
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// Whether the condition is true of this message; false and unknown do not match. Allocates nothing.
    pub fn matches(&self, message: &Message) -> bool {
        eval::Scope::new(message).truth(&self.0.condition) == Some(true)
    }
}

/// What is wrong with a selector, and at which byte.
struct Mistake {
    offset: usize,
    cause: String,
}

impl Mistake {
    fn new(offset: usize, cause: impl Into<String>) -> Self {
        Self { offset, cause: cause.into() }
    }

    fn locate(self, text: &str) -> Error {
        let before = &text[..text.floor_char_boundary(self.offset)];
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        let place = match before.matches('\n').count() {
            0 => format!("column {column}"),
            breaks => format!("line {}, column {column}", breaks + 1),
        };
        Error::new(ErrorKind::Invalid, format!("invalid selector at {place}: {}", self.cause))
    }
}

impl PartialEq for Selector {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.as_str() == other.as_str()
    }
}

impl Eq for Selector {}

impl fmt::Debug for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Selector").field(&self.as_str()).finish()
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
