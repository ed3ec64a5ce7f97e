//! Who may connect, as a hub's configuration says it.

use std::fmt;
use std::str::FromStr;

use jcoupling_core::transport::any_destination;
use jcoupling_core::{Destination, Error, Result, Space};

use crate::net::invalid;
use crate::tls;

const TOKEN_LENGTH: std::ops::RangeInclusive<usize> = 16..=1024;

/// Somebody who may connect to a hub, and what they may do there. A new user has no rights.
///
/// A user needs a token, a certificate name or both; with both, a client must show both.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct User {
    /// Names the user in errors and logs. Tickets belong to this name.
    pub name: String,
    /// The secret that the user's clients give as `token`.
    pub token: Option<Token>,
    /// A DNS name in the user's client certificate, which [`client_ca_file`](crate::HubConfig::client_ca_file) vouches for.
    pub certificate_name: Option<String>,
    /// Where the user may send, and ask for replies to be sent.
    pub send: Vec<DestinationPattern>,
    /// Where the user may receive. Dead letters are everybody's, and take the pattern `channel:jc.dead`.
    pub receive: Vec<DestinationPattern>,
    /// What the user may declare, limit and delete, with its subscriptions.
    pub manage: Vec<DestinationPattern>,
    /// The durable subscriptions that the user may create or share; `*` stands for any text. Default: all.
    pub subscriptions: Vec<String>,
    /// Whether the user's first use of a destination creates it. Default: true.
    pub create: bool,
}

impl User {
    /// A user with no credentials and no rights.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            token: None,
            certificate_name: None,
            send: Vec::new(),
            receive: Vec::new(),
            manage: Vec::new(),
            subscriptions: vec!["*".into()],
            create: true,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_host_name = |name: &str| rustls::pki_types::ServerName::try_from(name).is_ok();
        let flaw = if self.name.is_empty() || self.name.contains(char::is_control) {
            "needs a name, without control characters"
        } else if self.token.is_none() && self.certificate_name.is_none() {
            "needs a token, a token_file or a certificate_name"
        } else if !self.certificate_name.as_deref().is_none_or(is_host_name) {
            "has a certificate_name that is not a DNS name"
        } else {
            return Ok(());
        };
        Err(invalid(format_args!("the user {:?} {flaw}", self.name)))
    }
}

/// A user's secret, of 16 to 1,024 bytes, made by parsing it. Only its digest is kept.
#[derive(Clone)]
pub struct Token(pub(super) [u8; 32]);

impl Token {
    pub(super) fn of(text: &str) -> Self {
        Self(tls::sha256(&[text.as_bytes()]))
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !TOKEN_LENGTH.contains(&text.len()) {
            return Err(invalid("a token has from 16 to 1024 bytes; `openssl rand -hex 32` makes a good one"));
        }
        Ok(Self::of(text))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").finish_non_exhaustive()
    }
}

/// A set of destinations: `KIND:NAME`, where `*` stands for any kind, or for any text in a name.
/// A lone `*` is every destination. No `*` reaches the dead letters.
///
/// ```
/// # mod jcoupling { pub use jcoupling_quic as quic; }
/// use jcoupling::quic::DestinationPattern;
///
/// let pattern: DestinationPattern = "topic:prices.*".parse()?;
/// assert!(pattern.matches(&"topic:prices.eur.spot".parse()?));
/// assert!(!pattern.matches(&"channel:prices.eur".parse()?));
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DestinationPattern {
    space: Option<Space>,
    name: String,
}

impl DestinationPattern {
    /// Whether the destination is in the set.
    pub fn matches(&self, destination: &Destination) -> bool {
        let name = destination.name();
        self.space.is_none_or(|space| space == destination.space())
            && if destination.is_reserved() { self.name == name } else { fits(&self.name, name) }
    }
}

impl FromStr for DestinationPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = |flaw: &str| invalid(format_args!("{text:?} is not a pattern of destinations: {flaw}"));
        let (kind, name) = if text == "*" { Some(("*", "*")) } else { text.split_once(':') }
            .ok_or_else(|| wrong("write KIND:NAME, as in channel:orders.*"))?;
        let space = if kind == "*" { None } else { Some(kind.parse().map_err(|error: Error| wrong(error.cause()))?) };
        if name.contains('#') {
            return Err(wrong("the only wildcard is *, which stands for any text"));
        }
        let sample = any_destination(space.unwrap_or(Space::Channel), &name.replace('*', "_"));
        match sample.map_err(|error| wrong(error.cause()))? {
            sample if sample.is_reserved() && !sample.is_dead_letters() => {
                Err(wrong("the only reserved destination that takes a right is channel:jc.dead"))
            }
            _ => Ok(Self { space, name: name.into() }),
        }
    }
}

/// Whether `text` is `pattern` with some text for each `*`. Takes linear time.
pub(super) fn fits(pattern: &str, text: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(prefix).and_then(|text| text.strip_suffix(suffix));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, text) in
            [("*", "a.b"), ("a*", "a"), ("*b", "ab"), ("a*b*c", "abbc"), ("a**b", "ab"), ("é*", "éa")]
        {
            assert!(fits(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [("a", "ab"), ("a*a", "a"), ("a*b*b", "ab"), ("a.*", "ab"), ("*b*c*", "cb"), ("a", "A")]
        {
            assert!(!fits(pattern, text), "{pattern} {text}");
        }
    }

    #[test]
    fn only_their_own_name_reaches_the_dead_letters() {
        let reaches = |text: &str| text.parse::<DestinationPattern>().unwrap().matches(&Destination::dead_letters());
        assert!(reaches("Channel:jc.dead"));
        assert!(!reaches("*") && !reaches("channel:*") && !reaches("channel:j*"));
        for wrong in ["orders", "queue:a", "topic:a.#", "channel:", "channel:jc.*", "topic:jc.dead"] {
            assert!(wrong.parse::<DestinationPattern>().is_err(), "{wrong}");
        }
    }
}
