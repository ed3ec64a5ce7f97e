//! Where messages go: addresses, channels and topics.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use crate::error::{Error, ErrorKind, Result};
use crate::pattern::Space;
use crate::transport::ticket_expiry;

pub(crate) const MAX_NAME_BYTES: usize = 200;
const RESERVED_PREFIX: &str = "jc.";
const DEAD_LETTERS: &str = "jc.dead";

/// An address, a channel or a topic. Cheap to clone.
///
/// A name is case-sensitive UTF-8 of up to 200 bytes, without control characters. `*` and `#` are
/// reserved for wildcards, and the prefix `jc.` for the library.
///
/// ```
/// # use jcoupling_core as jcoupling;
/// use jcoupling::Destination;
///
/// let orders: Destination = "Channel:orders".parse()?;
/// assert_eq!(orders, Destination::channel("orders")?);
/// assert_eq!(orders.to_string(), "channel:orders");
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone, PartialOrd, Ord)]
pub struct Destination(Arc<Parts>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Parts {
    space: Space,
    name: Box<str>,
    /// Kept so that no send hashes a name; keyed, because peers choose names.
    hash: u64,
    is_reserved: bool,
}

impl Destination {
    /// A destination of any kind.
    pub fn new(space: Space, name: impl AsRef<str>) -> Result<Self> {
        let name = name.as_ref();
        if !(space == Space::Channel && name == DEAD_LETTERS) {
            check_user_name("destination", name)?;
        }
        Ok(Self::unchecked(space, name))
    }

    /// An address, which has at most one receiver at a time.
    pub fn address(name: impl AsRef<str>) -> Result<Self> {
        Self::new(Space::Address, name)
    }

    /// A channel, which gives each message to one of its receivers.
    pub fn channel(name: impl AsRef<str>) -> Result<Self> {
        Self::new(Space::Channel, name)
    }

    /// A topic, which gives a copy of each message to each subscription.
    pub fn topic(name: impl AsRef<str>) -> Result<Self> {
        Self::new(Space::Topic, name)
    }

    /// The dead-letter channel, `channel:jc.dead`. Only the library sends to it.
    pub fn dead_letters() -> Self {
        Self::unchecked(Space::Channel, DEAD_LETTERS)
    }

    /// The kind of destination.
    #[inline]
    pub fn space(&self) -> Space {
        self.0.space
    }

    /// The name, without the kind.
    #[inline]
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whether this is the dead-letter channel.
    pub fn is_dead_letters(&self) -> bool {
        self.space() == Space::Channel && self.name() == DEAD_LETTERS
    }

    /// Whether this destination is one of the library's own, with a name that starts with `jc.`.
    #[inline]
    pub fn is_reserved(&self) -> bool {
        self.0.is_reserved
    }

    pub(crate) fn unchecked(space: Space, name: &str) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let hash = KEY.hash_one((space, name));
        Self(Arc::new(Parts { space, name: name.into(), hash, is_reserved: name.starts_with(RESERVED_PREFIX) }))
    }
}

/// Like [`Destination::new`], but admits the reserved prefix: for names read from a wire or a store.
pub fn any_destination(space: Space, name: &str) -> Result<Destination> {
    check_name("destination", name)?;
    Ok(Destination::unchecked(space, name))
}

/// Checks the name of a durable subscription, which follows the rules for destination names.
pub fn check_subscription_name(name: &str) -> Result<()> {
    check_user_name("subscription", name)
}

fn check_user_name(what: &str, name: &str) -> Result<()> {
    check_name(what, name)?;
    if name.starts_with(RESERVED_PREFIX) {
        let text = format!("the {what} name {name:?} starts with the reserved prefix \"jc.\"");
        return Err(Error::new(ErrorKind::Invalid, text));
    }
    Ok(())
}

fn check_name(what: &str, name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::too_large(&format!("{what} name"), name.len(), "max_name", MAX_NAME_BYTES));
    }
    let flaw = if name.is_empty() {
        "is empty"
    } else if name.contains(char::is_control) {
        "contains a control character"
    } else if name.contains(['*', '#']) {
        "contains * or #, which are reserved for wildcards"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Invalid, format!("the {what} name {name:?} {flaw}")))
}

impl PartialEq for Destination {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl Eq for Destination {}

impl Hash for Destination {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

/// `kind:name`, which `FromStr` reads back. The secret in the name of a ticket's channel is left out.
impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if ticket_expiry(self).is_some() { "jc.ticket" } else { self.name() };
        f.pad(&format!("{}:{name}", self.space()))
    }
}

impl fmt::Debug for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Destination {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':').map(|(kind, name)| (kind.parse(), name)) {
            Some((Ok(space), name)) => Self::new(space, name),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("{text:?} is not a destination: write address:NAME, channel:NAME or topic:NAME"),
            )),
        }
    }
}

serde_as_text!(Destination);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kind_ignores_case_and_the_name_does_not() {
        let parsed: Destination = "TOPIC:Prices:é €".parse().unwrap();
        assert_eq!((parsed.space(), parsed.name()), (Space::Topic, "Prices:é €"));
        assert_ne!(parsed, "topic:prices:é €".parse().unwrap());
        assert_ne!(Destination::address("a").unwrap(), Destination::channel("a").unwrap());
    }

    #[test]
    fn a_bad_name_is_refused_with_its_flaw() {
        for (text, flaw) in [
            ("orders", "write address:NAME"),
            ("queue:orders", "write address:NAME"),
            ("channel:", "is empty"),
            ("channel:a\r", "control character"),
            ("topic:a.*", "wildcards"),
            ("topic:#", "wildcards"),
            ("channel:jc.mine", "reserved prefix"),
            ("topic:jc.dead", "reserved prefix"),
        ] {
            let error = text.parse::<Destination>().unwrap_err();
            assert!(error.to_string().contains(flaw), "{text}: {error}");
        }
        assert!(Destination::channel("é".repeat(100)).is_ok());
        assert_eq!(Destination::channel("é".repeat(101)).unwrap_err().kind(), ErrorKind::TooLarge);
        assert!("channel:jc.dead".parse::<Destination>().unwrap().is_dead_letters());
    }
}
