//! The settings of a hub, and the file that they can come from.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jcoupling_core::transport::{read_text_file, read_toml_file};
use jcoupling_core::{Error, Options, Result};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::users::{DestinationPattern, Token, User};
use crate::net::{DEFAULT_PORT, Host, check_idle_timeout, invalid};

/// The settings of a [`Hub`](crate::Hub). The defaults are secure and need no files.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HubConfig {
    /// The `HOST:PORT` to listen on; port 0 picks a free one. Default: `127.0.0.1:4747`.
    pub listen: String,
    /// The `HOST` or `HOST:PORT` to put in the hub's URL. Default: the address that it listens on.
    pub advertise: Option<String>,
    /// The folder in which the hub keeps its certificate and token, and writes its URL to `url`.
    /// Without one they are new at each start.
    pub data: Option<PathBuf>,
    /// A certificate chain in PEM form, in place of the generated certificate.
    pub certificate_file: Option<PathBuf>,
    /// Its private key in PEM form, unless that is in the same file.
    pub key_file: Option<PathBuf>,
    /// The authorities, in PEM form, whose client certificates are accepted.
    pub client_ca_file: Option<PathBuf>,
    /// Whether there is a generated token that has every right. Default: true.
    pub owner: bool,
    /// Who else may connect.
    pub users: Vec<User>,
    /// How long a client may be silent before its messages go to other receivers. Default: 6 s.
    pub idle_timeout: Duration,
    /// How long shutting down waits for deliveries to be settled. Default: 10 s.
    pub drain_timeout: Duration,
    /// How long the hub stays awake for the next step of a quick exchange, up to 10 ms. That shortens a round
    /// trip, and keeps one thread busy for as long as requests follow each other this closely. Default: not at
    /// all; but `jcoupling hub` sets 100 µs if it has more than one core.
    pub busy_poll: Option<Duration>,
    /// The largest body, in bytes, up to 1 GiB. Default: 16 MiB.
    pub max_body: usize,
    /// The most bytes of headers in a message, up to 512 KiB. Default: 64 KiB.
    pub max_headers: usize,
    /// The most clients at once. Default: 10,000.
    pub max_connections: usize,
    /// The most bytes of one client's sends that wait at the hub; one destination gets a quarter. It
    /// also bounds what waits to go to that client. Default: 128 MiB.
    pub max_client_bytes: usize,
}

impl Default for HubConfig {
    fn default() -> Self {
        let Options { max_body, max_headers, .. } = Options::default();
        Self {
            listen: format!("127.0.0.1:{DEFAULT_PORT}"),
            advertise: None,
            data: None,
            certificate_file: None,
            key_file: None,
            client_ca_file: None,
            owner: true,
            users: Vec::new(),
            idle_timeout: Duration::from_secs(6),
            drain_timeout: Duration::from_secs(10),
            busy_poll: None,
            max_body,
            max_headers,
            max_connections: 10_000,
            max_client_bytes: 128 << 20,
        }
    }
}

const MAX_BODY: usize = 1 << 30;
const MAX_HEADERS: usize = 512 << 10;
const MANY: usize = u32::MAX as usize;

impl HubConfig {
    /// Reads a TOML file whose keys are named as these fields are, with a `[[users]]` table for each
    /// user. Paths in it are relative to its folder. Errors name the file, the line and the key.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let (path, defaults) = (path.as_ref(), Self::default());
        let file: File = read_toml_file(path)?;
        let beside = |name: PathBuf| path.parent().unwrap_or(Path::new("")).join(name);
        let text = read_text_file(path)?;
        let at = |span: Range<usize>, key: &str, error: Error| {
            let line = 1 + text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
            invalid(format_args!("{}, line {line}, key {key}: {error}", path.display()))
        };
        let (key_span, owner_span) =
            (file.key_file.as_ref().map(Spanned::span), file.owner.as_ref().map(Spanned::span));
        let mut config = Self {
            listen: file.listen.map_or(defaults.listen, |host| host.0),
            advertise: file.advertise.map(|host| host.0),
            data: file.data.map(beside),
            certificate_file: file.certificate_file.map(beside),
            key_file: file.key_file.map(Spanned::into_inner).map(beside),
            client_ca_file: file.client_ca_file.map(beside),
            owner: file.owner.map_or(defaults.owner, Spanned::into_inner),
            users: Vec::new(),
            idle_timeout: file.idle_timeout.map_or(defaults.idle_timeout, |limit| limit.0),
            drain_timeout: file.drain_timeout.map_or(defaults.drain_timeout, |limit| limit.0.into()),
            busy_poll: file.busy_poll.map(|limit| limit.0),
            max_body: file.max_body.map_or(defaults.max_body, |size| size.0),
            max_headers: file.max_headers.map_or(defaults.max_headers, |size| size.0),
            max_connections: file.max_connections.map_or(defaults.max_connections, |count| count.0),
            max_client_bytes: file.max_client_bytes.map_or(defaults.max_client_bytes, |size| size.0),
        };
        for mut entry in file.users {
            let (name_span, token_file) = (entry.name.span(), entry.token_file.take());
            let mut user = entry.into_user();
            if let Some(token_file) = token_file {
                let span = token_file.span();
                let read = match user.token {
                    Some(_) => Err(invalid("give token or token_file, not both")),
                    None => read_token(&beside(token_file.into_inner())),
                };
                user.token = Some(read.map_err(|error| at(span, "token_file", error))?.1);
            }
            config.check_user(&user, &config.users).map_err(|error| at(name_span, "name", error))?;
            config.users.push(user);
        }
        config.check_key().map_err(|error| at(key_span.unwrap_or_default(), "key_file", error))?;
        config.check_owner().map_err(|error| at(owner_span.unwrap_or_default(), "owner", error))?;
        Ok(config)
    }

    pub(super) fn check(&self) -> Result<()> {
        check_idle_timeout(self.idle_timeout).map_err(invalid)?;
        self.busy_poll.map(check_busy_poll).transpose().map_err(invalid)?;
        for (name, value, most) in [
            ("max_body", self.max_body, MAX_BODY),
            ("max_headers", self.max_headers, MAX_HEADERS),
            ("max_connections", self.max_connections, MANY),
            ("max_client_bytes", self.max_client_bytes, MANY),
        ] {
            check_range(value, most).map_err(|flaw| invalid(format_args!("{name}: {flaw}")))?;
        }
        self.users
            .iter()
            .enumerate()
            .try_for_each(|(position, user)| self.check_user(user, &self.users[..position]))?;
        self.check_key().and_then(|()| self.check_owner())
    }

    fn check_key(&self) -> Result<()> {
        let is_alone = self.key_file.is_some() && self.certificate_file.is_none();
        if is_alone { Err(invalid("key_file needs certificate_file")) } else { Ok(()) }
    }

    fn check_owner(&self) -> Result<()> {
        let is_shut = !self.owner && self.users.is_empty();
        if is_shut { Err(invalid("with owner = false and no users, nobody could connect")) } else { Ok(()) }
    }

    fn check_user(&self, user: &User, earlier: &[User]) -> Result<()> {
        user.check()?;
        let is_twin = |other: &&User| match (&user.token, &other.token) {
            (Some(own), Some(other)) => own.0 == other.0,
            (None, None) => user.certificate_name == other.certificate_name,
            _ => false,
        };
        let flaw = if earlier.iter().any(|other| other.name == user.name) {
            "is there twice".into()
        } else if let Some(twin) = earlier.iter().find(is_twin) {
            format!("has the same credentials as {:?}", twin.name)
        } else if user.certificate_name.is_some() && self.client_ca_file.is_none() {
            "has a certificate_name, which needs client_ca_file".into()
        } else {
            return Ok(());
        };
        Err(invalid(format_args!("the user {:?} {flaw}", user.name)))
    }
}

fn check_range(value: usize, most: usize) -> Result<usize, String> {
    if (1..=most).contains(&value) { Ok(value) } else { Err(format!("it must be from 1 to {most}")) }
}

fn check_busy_poll(limit: Duration) -> Result<Duration, &'static str> {
    if limit <= Duration::from_millis(10) { Ok(limit) } else { Err("busy_poll can be at most 10ms") }
}

/// Values are checked as they are read, which is what gives an error its line.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<HostText>,
    advertise: Option<HostText>,
    data: Option<PathBuf>,
    certificate_file: Option<PathBuf>,
    key_file: Option<Spanned<PathBuf>>,
    client_ca_file: Option<PathBuf>,
    owner: Option<Spanned<bool>>,
    idle_timeout: Option<IdleTimeout>,
    drain_timeout: Option<Parsed<humantime::Duration>>,
    busy_poll: Option<BusyPoll>,
    max_body: Option<UpTo<MAX_BODY>>,
    max_headers: Option<UpTo<MAX_HEADERS>>,
    max_connections: Option<UpTo<MANY>>,
    max_client_bytes: Option<UpTo<MANY>>,
    #[serde(default)]
    users: Vec<UserEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UserEntry {
    name: Spanned<String>,
    token: Option<Parsed<Token>>,
    token_file: Option<Spanned<PathBuf>>,
    certificate_name: Option<String>,
    #[serde(default)]
    send: Vec<Parsed<DestinationPattern>>,
    #[serde(default)]
    receive: Vec<Parsed<DestinationPattern>>,
    #[serde(default)]
    manage: Vec<Parsed<DestinationPattern>>,
    subscriptions: Option<Vec<String>>,
    create: Option<bool>,
}

impl UserEntry {
    fn into_user(self) -> User {
        let mut user = User::new(self.name.into_inner());
        user.token = self.token.map(|token| token.0);
        [user.send, user.receive, user.manage] =
            [self.send, self.receive, self.manage].map(|patterns| patterns.into_iter().map(|one| one.0).collect());
        user.certificate_name = self.certificate_name;
        user.subscriptions = self.subscriptions.unwrap_or(user.subscriptions);
        user.create = self.create.unwrap_or(user.create);
        user
    }
}

pub(super) fn read_token(path: &Path) -> Result<(String, Token)> {
    let text = read_text_file(path)?.trim().to_owned();
    let token = text.parse().map_err(|error| invalid(format_args!("{}: {error}", path.display())))?;
    Ok((text, token))
}

struct Parsed<T>(T);

impl<'de, T: std::str::FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(D::Error::custom)
    }
}

struct HostText(String);

impl<'de> Deserialize<'de> for HostText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Host::parse(&text, DEFAULT_PORT).map(|_| Self(text)).map_err(D::Error::custom)
    }
}

struct IdleTimeout(Duration);

impl<'de> Deserialize<'de> for IdleTimeout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Parsed::<humantime::Duration>(limit) = Parsed::deserialize(deserializer)?;
        check_idle_timeout(limit.into()).map(Self).map_err(D::Error::custom)
    }
}

struct BusyPoll(Duration);

impl<'de> Deserialize<'de> for BusyPoll {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Parsed::<humantime::Duration>(limit) = Parsed::deserialize(deserializer)?;
        check_busy_poll(limit.into()).map(Self).map_err(D::Error::custom)
    }
}

struct UpTo<const MOST: usize>(usize);

impl<'de, const MOST: usize> Deserialize<'de> for UpTo<MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        check_range(usize::deserialize(deserializer)?, MOST).map(Self).map_err(D::Error::custom)
    }
}
