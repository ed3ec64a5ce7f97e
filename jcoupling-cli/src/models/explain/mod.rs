//! `jcoupling explain`: a pattern in words, and the chart of a run that is recorded now.

mod chart;
mod draw;
mod translate;

use jcoupling::{Pattern, Space, Thread, Time};
use jcoupling_conformance::Suite;
use jcoupling_model::Limits;
use jcoupling_model::coupling::{Event, Replay};

use self::chart::Chart;
use super::output::print;
use super::profile::Profile;
use crate::connection::{Connection, closing};
use crate::exit::Failure;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// C1 to C24.
    pattern: Pattern,
    #[command(flatten)]
    connection: Connection,
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    /// The description, the chart, and what the nets say of the run.
    Text,
    /// Only the chart.
    Mermaid,
    /// Only the chart.
    Svg,
}

pub async fn run(arguments: &Arguments) -> Result<(), Failure> {
    let pattern = arguments.pattern;
    let bus = arguments.connection.connect_or_local().await?;
    let report = Suite::matrix(&bus).only([pattern.to_string()])?.await;
    closing(&bus, Ok(())).await?;
    let result = report.results().first().ok_or_else(|| Failure::error("no run was recorded"))?;
    let events = translate::events(&result.trace).ok_or_else(|| Failure::error("the run has an unknown event"))?;

    let (profile, chart) = (Profile::new(pattern, &[]), Chart::new(pattern, &events));
    print(&match arguments.format {
        Format::Mermaid => draw::mermaid(&profile.title(), &chart),
        Format::Svg => draw::svg(&profile.title(), &chart),
        Format::Text => [
            format!("{}\n", profile.title()),
            meaning(pattern).map(|sentence| format!("  {sentence}\n")).concat(),
            profile.support_and_call(),
            "A run, recorded just now (█: a call holds the thread):\n".to_owned(),
            draw::text(&chart),
            verdicts(pattern, &events)?,
            Profile::footnote(),
        ]
        .join("\n"),
    })?;
    match result.is_ok() {
        true => Ok(()),
        false => Err(Failure::error(format!("the run broke off: {}", result.observed))),
    }
}

fn meaning(pattern: Pattern) -> [&'static str; 4] {
    [
        match pattern.send() {
            Thread::Blocking => "The send holds its caller until it is done.",
            Thread::NonBlocking => "The send returns a handle at once, and goes on by itself.",
        },
        match pattern.receive() {
            Thread::Blocking => "The receive holds its caller until a message comes.",
            Thread::NonBlocking => "The receive returns at once; the message comes to a handle, a poll or a handler.",
        },
        match pattern.time() {
            Time::Coupled => "The send is done when a receiving application has taken the message. It is never stored.",
            Time::Decoupled => {
                "The send is done when the message is stored. Either end may be away while the other acts."
            }
        },
        match pattern.space() {
            Space::Address => "An address has at most one receiver at a time.",
            Space::Channel => "A channel gives each message to one of its receivers.",
            Space::Topic => "A topic gives a copy to each subscriber.",
        },
    ]
}

fn verdicts(pattern: Pattern, events: &[Event]) -> Result<String, Failure> {
    let own = translate::coupling(pattern);
    let (mut accepting, mut rejecting) = (Vec::new(), Vec::new());
    for net in std::iter::once(own).chain(own.neighbours()) {
        match net.replay(events, Limits::default()).map_err(Failure::error)? {
            Replay::Accepted => accepting.push(net.to_string()),
            _ => rejecting.push(net.to_string()),
        }
    }
    let names = |nets: Vec<String>| if nets.is_empty() { "none".to_owned() } else { nets.join(", ") };
    Ok(format!(
        "Replayed on the Petri nets of {own} and its neighbours:\n  accepted by: {}\n  rejected by: {}\n",
        names(accepting),
        names(rejecting)
    ))
}
