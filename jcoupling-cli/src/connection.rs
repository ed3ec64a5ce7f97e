//! The options that choose a transport.

use std::env;
use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use jcoupling::{Bus, Transports};

use crate::exit::{Failure, Status, note};

const OPTIONS: [&str; 3] = ["url", "transport", "transport-file"];

/// Flatten this into a command that needs a bus. The environment is read here and not by clap,
/// which would show a URL's secrets in the help.
#[derive(Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Connection {
    /// The intermediary: local:///DIR, quic://… or amqp://… [env: JCOUPLING_URL]
    #[arg(long, global = true, help_heading = "Connection", conflicts_with_all = ["transport", "transport_file"])]
    url: Option<String>,
    /// Use this transport of the transport file, and not its default.
    #[arg(long, global = true, help_heading = "Connection", value_name = "NAME")]
    transport: Option<String>,
    /// A TOML file of named transports [env: JCOUPLING_TRANSPORT_FILE]
    #[arg(long, global = true, help_heading = "Connection", value_name = "FILE")]
    transport_file: Option<PathBuf>,
}

impl Connection {
    /// Connects to the chosen transport, or to `local://` if none is.
    pub async fn connect_or_local(&self) -> Result<Bus, Failure> {
        match self.connect_chosen().await? {
            Some(bus) => Ok(bus),
            None => Ok(jcoupling::connect("local://").await?),
        }
    }

    /// Connects to the chosen transport. Choosing none is bad usage.
    pub async fn connect(&self) -> Result<Bus, Failure> {
        let bus = self.connect_chosen().await?;
        bus.ok_or_else(|| Failure::usage("give --url or set JCOUPLING_URL, for instance to local:///var/tmp/bus"))
    }

    /// Connects, does the work, and closes the bus however that ended.
    pub async fn with_bus(&self, work: impl AsyncFnOnce(&Bus) -> Result<(), Failure>) -> Result<(), Failure> {
        let bus = self.connect().await?;
        closing(&bus, work(&bus).await).await
    }

    async fn connect_chosen(&self) -> Result<Option<Bus>, Failure> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let file = self.transport_file.clone().or_else(|| variable("JCOUPLING_TRANSPORT_FILE").map(Into::into));
        let url = match variable("JCOUPLING_URL") {
            Some(url) if self.url.is_none() && self.transport.is_none() && self.transport_file.is_none() => {
                Some(url.into_string().map_err(|_| Failure::usage("JCOUPLING_URL is not UTF-8"))?)
            }
            _ => self.url.clone(),
        };
        let connected = match (url, file, &self.transport) {
            (Some(url), ..) => jcoupling::connect(url).await,
            (None, Some(file), Some(name)) => Transports::from_file(file)?.connect(name).await,
            (None, Some(file), None) => Transports::from_file(file)?.connect_default().await,
            (None, None, Some(_)) => {
                return Err(Failure::usage("--transport needs --transport-file or JCOUPLING_TRANSPORT_FILE"));
            }
            (None, None, None) => return Ok(None),
        };
        connected.map(Some).map_err(Failure::of_intermediary)
    }
}

/// Closes the bus, which flushes acknowledgements, and returns the result of the work done on it.
pub async fn closing(bus: &Bus, result: Result<(), Failure>) -> Result<(), Failure> {
    let closed = tokio::select! {
        closed = bus.close() => closed.map_err(|error| Failure::error(format!("while closing: {error}"))),
        () = crate::signals::interrupted()? => Err(Failure::error("interrupted while closing")),
    };
    match (result, closed) {
        (Err(failure), Err(also)) if failure.status != Status::Done => {
            note(also.text);
            Err(failure)
        }
        (result, closed) => closed.and(result),
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("transport", &self.transport).finish_non_exhaustive()
    }
}

/// Moves connection options that stand before the command to after it, if it takes them.
///
/// As options of the whole program they would be accepted, and ignored, by commands such as `hub`.
pub fn move_after_command(program: &clap::Command, mut words: Vec<OsString>) -> Vec<OsString> {
    let (mut names, mut end) = (Vec::new(), 1);
    while let Some(word) = words.get(end).map(|word| word.to_string_lossy())
        && let Some(option) = word.strip_prefix("--")
        && let Some(name) = OPTIONS.into_iter().find(|&name| option.split('=').next() == Some(name))
    {
        names.push(name);
        end += if option.contains('=') { 1 } else { 2 };
    }
    let (mut command, mut last) = (program, end);
    while let Some(inner) = words.get(last).and_then(|word| command.find_subcommand(word)) {
        if names.iter().all(|&name| inner.get_arguments().any(|option| option.get_long() == Some(name))) {
            words[1..=last].rotate_left(end - 1);
            break;
        }
        (command, last) = (inner, last + 1);
    }
    words
}
