//! Tokens, their colours, and markings.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

/// A value on a place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Token {
    /// The plain token of a place/transition net. `()` converts to it.
    Dot,
    /// A number.
    Int(i64),
    /// A word.
    Text(Arc<str>),
    /// A fixed number of fields. Rust tuples convert to it.
    Tuple(Arc<[Token]>),
    /// A sequence, such as the content of a queue.
    List(Arc<[Token]>),
}

impl Token {
    /// A list of the given items.
    pub fn list<T: Into<Token>>(items: impl IntoIterator<Item = T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    /// The number, if this is one.
    pub fn int(&self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(*number),
            _ => None,
        }
    }

    /// Whether this is the given word.
    pub fn is(&self, word: &str) -> bool {
        matches!(self, Self::Text(text) if **text == *word)
    }

    /// The fields of a tuple or the items of a list. Other tokens have none.
    pub fn items(&self) -> &[Token] {
        match self {
            Self::Tuple(items) | Self::List(items) => items,
            _ => &[],
        }
    }

    /// The field or item at `index`, or a dot if there is none.
    pub fn at(&self, index: usize) -> &Token {
        self.items().get(index).unwrap_or(&Self::Dot)
    }

    pub(crate) fn with(&self, last: impl Into<Token>) -> Self {
        Self::list(self.items().iter().cloned().chain([last.into()]))
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let size = |item: &Token| size_of::<Token>() + item.heap_bytes();
        match self {
            Self::Text(text) => text.len(),
            other => other.items().iter().map(size).sum(),
        }
    }
}

impl From<()> for Token {
    fn from((): ()) -> Self {
        Self::Dot
    }
}

impl From<i64> for Token {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Token {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&Token> for Token {
    fn from(token: &Token) -> Self {
        token.clone()
    }
}

impl<A: Into<Token>, B: Into<Token>> From<(A, B)> for Token {
    fn from((a, b): (A, B)) -> Self {
        Self::Tuple([a.into(), b.into()].into())
    }
}

impl<A: Into<Token>, B: Into<Token>, C: Into<Token>> From<(A, B, C)> for Token {
    fn from((a, b, c): (A, B, C)) -> Self {
        Self::Tuple([a.into(), b.into(), c.into()].into())
    }
}

impl Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dot => f.write_str("•"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Text(text) => f.write_str(text),
            Self::Tuple(fields) => write!(f, "({})", listed(fields.iter())),
            Self::List(items) => write!(f, "[{}]", listed(items.iter())),
        }
    }
}

pub(crate) fn listed(items: impl IntoIterator<Item: Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}

/// The type of a place: which tokens it may hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Colour {
    /// Every token.
    #[default]
    Any,
    /// Plain tokens.
    Dot,
    /// Numbers.
    Int,
    /// Words.
    Text,
    /// Tuples with these fields.
    Tuple(Vec<Colour>),
    /// Lists of this colour.
    List(Box<Colour>),
}

impl Colour {
    /// Whether `token` has this colour.
    pub fn admits(&self, token: &Token) -> bool {
        match (self, token) {
            (Self::Any, _) | (Self::Dot, Token::Dot) | (Self::Int, Token::Int(_)) | (Self::Text, Token::Text(_)) => {
                true
            }
            (Self::Tuple(colours), Token::Tuple(fields)) => {
                colours.len() == fields.len() && colours.iter().zip(&**fields).all(|(c, f)| c.admits(f))
            }
            (Self::List(colour), Token::List(items)) => items.iter().all(|i| colour.admits(i)),
            _ => false,
        }
    }
}

/// A state of a net: the tokens on each place.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marking(BTreeMap<Arc<str>, BTreeMap<Token, u64>>);

impl Marking {
    /// How many tokens `place` holds.
    pub fn count(&self, place: &str) -> u64 {
        let counts = self.0.get(place).into_iter().flat_map(BTreeMap::values);
        counts.fold(0, |sum, count| sum.saturating_add(*count))
    }

    /// The distinct tokens on `place`, in ascending order.
    pub fn tokens(&self, place: &str) -> impl Iterator<Item = &Token> + use<'_> {
        self.0.get(place).into_iter().flat_map(BTreeMap::keys)
    }

    /// Whether `place` holds `token`.
    pub fn has(&self, place: &str, token: impl Into<Token>) -> bool {
        let held = self.0.get(place);
        held.is_some_and(|held| held.contains_key(&token.into()))
    }

    /// The places that hold a token, in alphabetical order.
    pub fn places(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(|place| &**place)
    }

    pub(crate) fn add(&mut self, place: &Arc<str>, token: Token, count: u64) {
        let held = self.0.entry(place.clone()).or_default();
        *held.entry(token).or_default() += count;
    }
}

impl Display for Marking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("no tokens");
        }
        let places = self.0.iter().map(|(place, held)| {
            let tokens = held.iter().map(|held| match held {
                (Token::Dot, count) => count.to_string(),
                (token, 1) => token.to_string(),
                (token, count) => format!("{count}×{token}"),
            });
            format!("{place}={}", tokens.collect::<Vec<_>>().join("+"))
        });
        f.write_str(&listed(places))
    }
}
