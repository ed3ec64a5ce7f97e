//! Message ids.

use std::cell::Cell;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::sync::Arc;

/// The identity of a message: 32 hexadecimal digits if this library made it, or any text if
/// another client did. Ids are unique, not secret.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MessageId(pub(crate) Form);

/// Two words: the high half is never zero, and the text is behind a thin pointer.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Form {
    Generated(NonZeroU64, u64),
    Text(Arc<String>),
}

impl MessageId {
    /// A new, unique id.
    #[inline]
    pub fn generate() -> Self {
        thread_local! {
            // Each thread counts up from its own random point among 2^128.
            static NEXT: Cell<Option<(NonZeroU64, u64)>> = const { Cell::new(None) };
        }
        let (high, low) = NEXT.get().unwrap_or_else(random_point);
        NEXT.set(Some((high, low.wrapping_add(1))));
        Self(Form::Generated(high, low))
    }

    #[inline]
    pub(crate) fn from_number(number: u128) -> Self {
        Self(match NonZeroU64::new((number >> 64) as u64) {
            Some(high) => Form::Generated(high, number as u64),
            None => Form::Text(format!("{number:032x}").into()),
        })
    }

    #[inline]
    pub(crate) fn text_len(&self) -> usize {
        match &self.0 {
            Form::Generated(..) => 32,
            Form::Text(text) => text.len(),
        }
    }
}

#[cold]
fn random_point() -> (NonZeroU64, u64) {
    let [high, low] = [0u8, 1].map(|half| RandomState::new().hash_one(half));
    (NonZeroU64::new(high).unwrap_or(NonZeroU64::MIN), low)
}

/// The inverse of `Display`.
impl From<&str> for MessageId {
    fn from(text: &str) -> Self {
        let ours = text.len() == 32 && text.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        match u128::from_str_radix(text, 16) {
            Ok(number) if ours => Self::from_number(number),
            _ => Self(Form::Text(Arc::new(text.into()))),
        }
    }
}

impl From<String> for MessageId {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::Generated(high, low) => write!(f, "{high:016x}{low:016x}"),
            Form::Text(text) => f.write_str(text),
        }
    }
}

impl fmt::Debug for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

impl std::str::FromStr for MessageId {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(text.into())
    }
}

serde_as_text!(MessageId);

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn ids_differ_within_and_between_threads() {
        let batch = || (0..1000).map(|_| MessageId::generate()).collect::<Vec<_>>();
        let threads: Vec<_> = (0..8).map(|_| std::thread::spawn(batch)).collect();
        let all: HashSet<_> = threads.into_iter().flat_map(|t| t.join().unwrap()).collect();
        assert_eq!(all.len(), 8000);
    }

    #[test]
    fn an_id_survives_as_text() {
        let ours = MessageId::generate();
        assert_eq!(MessageId::from(ours.to_string()), ours);
        let low = "00000000000000000000000000000007";
        for foreign in ["", "ID:1", low, "ABCDEF0123456789ABCDEF0123456789", "+bcdef0123456789abcdef0123456789"] {
            assert_eq!(MessageId::from(foreign).to_string(), foreign);
        }
    }
}
