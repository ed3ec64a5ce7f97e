//! What an `amqp://` or `amqps://` URL says.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::transport::Url;
use jcoupling_core::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;

use crate::line::tls;

/// The kind of durable queue to declare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueType {
    Classic,
    Quorum,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// Without the brackets of an IPv6 address.
    pub name: String,
    pub port: u16,
}

/// Holds the password, and so has no `Debug`.
pub struct Settings {
    pub hosts: Vec<Host>,
    pub user: String,
    pub password: String,
    pub vhost: String,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// Whether the client certificate stands in for the password.
    pub external_login: bool,
    pub queue_type: QueueType,
    pub heartbeat_seconds: u16,
    /// For each host.
    pub connection_timeout: Duration,
}

impl Settings {
    pub fn from_url(mut url: Url) -> Result<Self> {
        let secure = match url.scheme() {
            "amqp" => false,
            "amqps" => true,
            _ => return Err(invalid("a RabbitMQ URL starts with amqp:// or amqps://")),
        };
        let location = url.location().to_owned();
        // Splitting at the last @ first admits passwords with @ or / in them, as people paste them.
        let (login, place) = location.rsplit_once('@').unwrap_or(("guest:guest", &location));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, vhost) = place.split_once('/').unwrap_or((place, ""));
        let vhost = Some(decode(vhost, "vhost")?).filter(|vhost| !vhost.is_empty()).unwrap_or_else(|| "/".into());
        if vhost.len() > 255 || vhost.contains(char::is_control) {
            return Err(invalid("the URL's vhost is over 255 bytes, or holds a control character"));
        }
        let default_port = if secure { 5671 } else { 5672 };
        let hosts = hosts.split(',').map(|host| Host::parse(host.trim(), default_port)).collect::<Result<_>>()?;

        let heartbeat = take_time(&mut url, "heartbeat", Duration::from_secs)?.unwrap_or(Duration::from_secs(15));
        let heartbeat_seconds = u16::try_from(heartbeat.as_secs()).ok().filter(|seconds| *seconds > 0);
        let timeout = take_time(&mut url, "connection_timeout", Duration::from_millis)?;
        let queue_types = [("classic", QueueType::Classic), ("quorum", QueueType::Quorum)];
        let external_login = take_choice(&mut url, "auth_mechanism", [("plain", false), ("external", true)])?;
        let settings = Self {
            hosts,
            user: decode(user, "user name")?,
            password: decode(password, "password")?,
            vhost,
            external_login,
            queue_type: take_choice(&mut url, "queue_type", queue_types)?,
            heartbeat_seconds: heartbeat_seconds.ok_or_else(|| invalid("heartbeat must be from 1 s to 65535 s"))?,
            connection_timeout: timeout.unwrap_or(Duration::from_secs(10)),
            tls: take_tls(&mut url, secure, external_login)?,
        };
        url.finish().map(|()| settings)
    }

    /// How errors name the broker.
    pub fn describe(&self, host: &Host) -> String {
        format!("RabbitMQ at {host}, vhost {:?}", self.vhost)
    }
}

impl Host {
    fn parse(text: &str, default_port: u16) -> Result<Self> {
        // The text is not repeated: in a mistyped URL it may be part of the password.
        let flawed = || invalid("a host in the URL is not NAME, NAME:PORT or [IPV6]:PORT, with a port up to 65535");
        let (name, port) = match text.strip_prefix('[') {
            Some(rest) => {
                let (address, port) = rest.split_once(']').ok_or_else(flawed)?;
                address.parse::<std::net::Ipv6Addr>().map_err(|_| flawed())?;
                (address, if port.is_empty() { port } else { port.strip_prefix(':').ok_or_else(flawed)? })
            }
            None => text.split_once(':').unwrap_or((text, "")),
        };
        if name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(flawed());
        }
        let port = if port.is_empty() { default_port } else { port.parse().map_err(|_| flawed())? };
        Ok(Self { name: if name.is_empty() { "localhost" } else { name }.into(), port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

fn take_tls(url: &mut Url, secure: bool, external_login: bool) -> Result<Option<Arc<rustls::ClientConfig>>> {
    let authority: Option<PathBuf> = url.take("cacertfile")?;
    let identity = match (url.take::<PathBuf>("certfile")?, url.take::<PathBuf>("keyfile")?) {
        (Some(certificate), Some(key)) => Some((certificate, key)),
        (None, None) => None,
        _ => return Err(invalid("certfile and keyfile go together")),
    };
    if !secure && (authority.is_some() || identity.is_some()) {
        return Err(invalid("cacertfile, certfile and keyfile need amqps://"));
    }
    if external_login && identity.is_none() {
        return Err(invalid("auth_mechanism=external needs amqps:// with certfile and keyfile"));
    }
    secure.then(|| tls::configure(authority, identity)).transpose()
}

/// Reads `5s`, or a bare number in the unit that other RabbitMQ clients give this setting.
fn take_time(url: &mut Url, name: &str, bare: fn(u64) -> Duration) -> Result<Option<Duration>> {
    let Some(text) = url.take::<String>(name)? else { return Ok(None) };
    let time = text.parse().map(bare).or_else(|_| humantime::parse_duration(&text));
    time.map(Some).map_err(|_| invalid(format!("the URL's setting {name} is not a time such as 5s")))
}

/// The first choice is the default.
fn take_choice<T: Copy>(url: &mut Url, name: &str, choices: [(&str, T); 2]) -> Result<T> {
    let Some(text) = url.take::<String>(name)? else { return Ok(choices[0].1) };
    let chosen = choices.iter().find(|(word, _)| text.eq_ignore_ascii_case(word)).map(|(_, value)| *value);
    chosen.ok_or_else(|| invalid(format!("the URL's setting {name} is {} or {}", choices[0].0, choices[1].0)))
}

fn decode(text: &str, what: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| invalid(format!("the URL's {what} is not UTF-8")))
}

fn invalid(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, cause.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> Result<Settings> {
        Settings::from_url(url.parse()?)
    }

    #[test]
    fn urls_read_as_people_mean_them() {
        for (url, expected) in [
            ("amqp://", "guest guest localhost:5672 /"),
            ("amqp://h", "guest guest h:5672 /"),
            ("amqp://h/", "guest guest h:5672 /"),
            ("AMQP://h:1/%2f", "guest guest h:1 /"),
            ("amqp://h//", "guest guest h:5672 /"),
            ("\u{feff}amqp://u:p@h/shop\r\n", "u p h:5672 shop"),
            ("amqp://u%40x:p%3A%2F%40%25@h/a%2Fb", "u@x p:/@% h:5672 a/b"),
            ("amqp://u:p@ss/w:d#@h", "u p@ss/w:d# h:5672 /"),
            ("amqp://[::1]", "guest guest [::1]:5672 /"),
            ("amqp://u:p@[::1]:2,b, c:3/v", "u p [::1]:2,b:5672,c:3 v"),
        ] {
            let Settings { user, password, hosts, vhost, .. } = read(url).unwrap();
            let hosts: Vec<_> = hosts.iter().map(Host::to_string).collect();
            assert_eq!(format!("{user} {password} {} {vhost}", hosts.join(",")), expected, "{url}");
        }
    }

    #[test]
    fn times_have_a_unit_or_the_one_that_other_clients_use() {
        for query in ["heartbeat=5&connection_timeout=2000&queue_type=Quorum", "Heartbeat=5s&connection_timeout=2s"] {
            let settings = read(&format!("amqp://h?{query}")).unwrap();
            assert_eq!((settings.heartbeat_seconds, settings.connection_timeout), (5, Duration::from_secs(2)));
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_flaw_and_without_its_password() {
        for (url, flaw) in [
            ("amqp://u:secret", "NAME:PORT"),
            ("amqp://u:secret@h:70000", "NAME:PORT"),
            ("amqp://u:secret@::1", "[IPV6]"),
            ("amqp://u:secret@[::1", "[IPV6]"),
            ("amqp://u:secret%ff@h", "password is not UTF-8"),
            ("amqp://u:secret@h/%00", "control character"),
            ("amqp://u:secret@h?queue_type=lazy", "classic or quorum"),
            ("amqp://u:secret@h?heartbeat=0", "from 1 s"),
            ("amqp://u:secret@h?cacertfile=ca.pem", "need amqps://"),
            ("amqps://u:secret@h?certfile=c.pem", "go together"),
            ("amqps://u:secret@h?auth_mechanism=external", "needs amqps:// with certfile"),
            ("amqps://u:secret@h?cacertfile=/no/ca.pem", "/no/ca.pem"),
            ("amqp://u:secret@h?colour=red", "no setting \"colour\""),
        ] {
            let error = read(url).err().unwrap().to_string();
            assert!(error.contains(flaw) && !error.contains("secret"), "{url}: {error}");
        }
    }
}
