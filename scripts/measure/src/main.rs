//! The program behind `scripts/bench-peers`, `scripts/bench-growth` and `scripts/bench-chart`.

mod chart;
mod growth;
mod peers;
mod places;
mod servers;
mod task;
mod window;

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Parser)]
enum Command {
    /// Measure jcoupling beside its peers, in messages a second.
    #[command(bin_name = "scripts/bench-peers")]
    Peers(peers::Arguments),
    /// Measure a hub at one and at ten times the load. Needs Linux.
    #[command(bin_name = "scripts/bench-growth")]
    Growth(growth::Arguments),
    /// Draw the results of bench-peers, and print them as a Markdown table.
    #[command(bin_name = "scripts/bench-chart")]
    Chart(chart::Arguments),
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run(Command::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

async fn run(command: Command) -> Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let work = async {
        match command {
            Command::Peers(arguments) => peers::run(arguments).await,
            Command::Growth(arguments) => growth::run(arguments).await,
            Command::Chart(arguments) => chart::run(arguments),
        }
    };
    // Dropping the work stops its servers and removes their folders.
    tokio::select! {
        done = work => done,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

/// The middle value, or the mean of the middle two.
fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

/// The word for a value on the command line.
fn name_of(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
