//! `jcoupling compare`: the paper's table beside transports that are probed now.

mod bare_amqp;
mod measure;
mod probes;
mod render;
mod report;
mod subject;
mod transport;

use std::pin::{Pin, pin};
use std::time::SystemTime;

use jcoupling::transport::Url;

use self::bare_amqp::BareAmqp;
use self::measure::{Finding, measure};
use self::report::{Column, Report};
use self::subject::{Miss, Subject};
use self::transport::Transport;
use super::output::{print, print_json};
use crate::connection::closing;
use crate::exit::Failure;

#[derive(clap::Args)]
pub struct Arguments {
    /// A transport to probe. May be repeated. An AMQP broker is also probed bare, as a baseline.
    #[arg(long = "url", value_name = "URL", env = "JCOUPLING_URL", hide_env_values = true, default_value = "local://")]
    urls: Vec<String>,
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    format: Format,
    /// The same as --format json.
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// How many exchanges each latency is the median of.
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rounds: u32,
}

/// The URLs hold secrets.
impl std::fmt::Debug for Arguments {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Arguments").finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    /// A table for a terminal.
    Text,
    Markdown,
    Json,
    /// A page that needs no other file.
    Html,
}

pub async fn run(arguments: &Arguments) -> Result<(), Failure> {
    // A variable that is set but empty counts as not set.
    let texts = if arguments.urls == [""] { &["local://".to_owned()][..] } else { &arguments.urls };
    let urls: Vec<Url> = texts.iter().map(|url| url.parse()).collect::<Result<_, _>>()?;
    let mut session = Session {
        interrupted: pin!(crate::signals::interrupted()?),
        report: Report {
            columns: Vec::new(),
            rounds: arguments.rounds,
            measured_at: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        },
    };
    for (text, url) in texts.iter().zip(urls) {
        session.transport(text, &url).await?;
        if ["amqp", "amqps"].contains(&url.scheme()) {
            session.baseline(url).await?;
        }
    }
    let report = session.report;
    match if arguments.json { Format::Json } else { arguments.format } {
        Format::Text => print(&render::text(&report))?,
        Format::Markdown => print(&render::markdown(&report))?,
        Format::Json => print_json(&report.json())?,
        Format::Html => print(&render::html(&report))?,
    }
    // Every row is mandatory for a transport. The baseline is there to fall short.
    let fails = |column: &&Column| column.findings.iter().any(|finding| matches!(finding, Finding::Fails(_)));
    match report.columns.iter().filter(|column| column.capabilities.is_some()).find(fails) {
        Some(column) => Err(Failure::error(format!("a row does not hold on {}", column.name))),
        None => Ok(()),
    }
}

struct Session<'a> {
    interrupted: Pin<&'a mut dyn Future<Output = ()>>,
    report: Report,
}

impl Session<'_> {
    async fn transport(&mut self, text: &str, url: &Url) -> Result<(), Failure> {
        let bus = self.unless_interrupted(jcoupling::connect(text)).await?.map_err(Failure::of_intermediary)?;
        let probed = self.probe(url.scheme(), place(url), &Transport::new(&bus)).await;
        let capabilities = Some(bus.capabilities());
        closing(&bus, probed.map(|column| self.report.columns.push(Column { capabilities, ..column }))).await
    }

    async fn baseline(&mut self, mut url: Url) -> Result<(), Failure> {
        // The settings of a bus mean nothing to a bare connection.
        jcoupling::Options::default().take_from(&mut url)?;
        let place = format!("{} without jcoupling", place(&url));
        let broker = self.unless_interrupted(probes::in_time("connecting", BareAmqp::connect(url))).await?;
        let broker = broker.map_err(|Miss(cause)| Failure::error(format!("bare AMQP: {cause}")))?;
        let probed = self.probe("bare AMQP", place, &broker).await;
        broker.disconnect().await;
        self.report.columns.push(probed?);
        Ok(())
    }

    async fn probe(&mut self, name: &str, place: String, subject: &impl Subject) -> Result<Column, Failure> {
        let name =
            match self.report.columns.iter().filter(|column| column.name.split(" #").next() == Some(name)).count() {
                0 => name.to_owned(),
                earlier => format!("{name} #{}", earlier + 1),
            };
        match measure(subject, self.report.rounds, &mut self.interrupted).await {
            Ok(Some(findings)) => Ok(Column { name, place, findings, capabilities: None }),
            Ok(None) => Err(interruption()),
            Err(Miss(cause)) => Err(Failure::error(format!("{name}: {cause}"))),
        }
    }

    async fn unless_interrupted<T>(&mut self, work: impl IntoFuture<Output = T>) -> Result<T, Failure> {
        tokio::select! {
            done = work => Ok(done),
            () = &mut self.interrupted => Err(interruption()),
        }
    }
}

fn interruption() -> Failure {
    Failure::error("interrupted")
}

/// Where a URL points, fit for a page that gets passed around: no user, password, token or path.
fn place(url: &Url) -> String {
    match (url.scheme(), url.location()) {
        ("local", "") => "in this process, in memory".to_owned(),
        ("local", _) => "in this process, on disk".to_owned(),
        (_, location) => {
            let hosts = location.rsplit('@').next().and_then(|rest| rest.split('/').next());
            format!("at {}", hosts.unwrap_or_default())
        }
    }
}
