//! The transports to measure, and names for them that hold no secret.

use std::path::PathBuf;
use std::{env, fmt};

use jcoupling::transport::Url;
use jcoupling::{Bus, Transports};

use crate::exit::{Failure, harmless, note};

/// As for the other commands, but for several transports. The environment is read here and not by
/// clap, which would show a URL's secrets in the help.
#[derive(clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Connection")]
pub struct Targets {
    /// An intermediary to measure; may be repeated [env: JCOUPLING_URL] [default: local://]
    #[arg(long)]
    url: Vec<String>,
    /// A transport of the transport file to measure; may be repeated.
    #[arg(long, value_name = "NAME")]
    transport: Vec<String>,
    /// A TOML file of named transports [env: JCOUPLING_TRANSPORT_FILE]
    #[arg(long, value_name = "FILE")]
    transport_file: Option<PathBuf>,
}

impl fmt::Debug for Targets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Targets").field("transport", &self.transport).finish_non_exhaustive()
    }
}

/// An intermediary, with a connection for each end.
pub struct Target {
    pub name: String,
    pub sending: Bus,
    pub receiving: Bus,
}

impl Targets {
    /// Connects to all before any is measured, and refuses one that cannot carry a body of this size.
    pub async fn connect(&self, size: usize) -> Result<Vec<Target>, Failure> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let file = self.transport_file.clone().or_else(|| variable("JCOUPLING_TRANSPORT_FILE").map(PathBuf::from));
        let mut urls = self.url.clone();
        if urls.is_empty() && self.transport.is_empty() && self.transport_file.is_none() {
            match variable("JCOUPLING_URL") {
                Some(url) => urls.push(url.into_string().map_err(|_| Failure::usage("JCOUPLING_URL is not UTF-8"))?),
                None if file.is_none() => urls.push("local://".into()),
                None => {}
            }
        }
        let mut wanted: Vec<_> =
            urls.iter().map(|url| (public_name(url), jcoupling::connect(url).into_future())).collect();
        if urls.is_empty() || !self.transport.is_empty() || self.transport_file.is_some() {
            let missing = || Failure::usage("--transport needs --transport-file or JCOUPLING_TRANSPORT_FILE");
            let transports = Transports::from_file(file.ok_or_else(missing)?)?;
            wanted.extend(self.transport.iter().map(|name| (name.clone(), transports.connect(name))));
            if self.transport.is_empty() {
                wanted.push(("default".into(), transports.connect_default()));
            }
        }

        let (mut targets, count) = (Vec::<Target>::new(), wanted.len());
        for (number, (name, connecting)) in (1..).zip(wanted) {
            // By number, because in a URL that does not work there is no telling which part is the secret.
            let numbered = |error| match Failure::of_intermediary(error) {
                failure if count == 1 => failure,
                Failure { status, text } => Failure::new(status, format!("transport {number} of {count}: {text}")),
            };
            let sending = connecting.await.map_err(numbered)?;
            let receiving = sending.new_connection().await.map_err(numbered)?;
            let mut name = harmless(&name, &[]);
            while targets.iter().any(|target| target.name == name) {
                name = format!("{name} #{number}");
            }
            let most = sending.options().max_body;
            if size > most {
                return Err(Failure::usage(format!("--size is over the limit of {most} bytes (max_body) on {name}")));
            }
            targets.push(Target { name, sending, receiving });
        }
        Ok(targets)
    }
}

impl Target {
    pub async fn close(&self) {
        for bus in [&self.receiving, &self.sending] {
            if let Err(error) = bus.close().await {
                note(format_args!("while closing {}: {error}", self.name));
            }
        }
    }
}

/// A URL without its login and its settings.
fn public_name(text: &str) -> String {
    let Ok(url) = text.parse::<Url>() else { return String::new() };
    let place = match (url.scheme(), url.location()) {
        ("local", directory) => directory,
        // A password with a ? in it would end up in the location.
        _ if text.split_once('?').is_some_and(|(_, settings)| settings.contains('@')) => "…",
        (_, location) => location.rsplit('@').next().unwrap_or_default(),
    };
    format!("{}://{place}", url.scheme())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_the_place_and_no_secret() {
        for (url, name) in [
            ("amqp://user:secret@one:5672,two/shop?heartbeat=5", "amqp://one:5672,two/shop"),
            ("AMQPS://user:se@cr/et@host", "amqps://host"),
            ("amqp://user:secret?a=b@host", "amqp://…"),
            ("quic://hub:4747?pin=abc&token=secret\n", "quic://hub:4747"),
            ("local:///var/a@b?max_depth=5", "local:///var/a@b"),
            ("user:secret@host", ""),
        ] {
            assert_eq!(public_name(url), name);
        }
    }
}
