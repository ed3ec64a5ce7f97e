//! How a hub's costs change when its load grows tenfold.

mod backlog;
mod idle;
mod spread;
mod traffic;
mod usage;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use self::spread::Spread;
use crate::servers::Store;
use crate::{name_of, places, rounded};

#[derive(clap::Args)]
pub struct Arguments {
    /// What to measure [default: all]
    names: Vec<Name>,
    /// Multiplies every count and the idle time; 0.01 makes a quick check.
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Rounds of traffic, whose medians are reported. A backlog is measured once.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Measure only this kind of hub. A backlog is always on disk.
    #[arg(long)]
    store: Option<Store>,
    /// Where to write this run's results [default: target/bench/growth.json]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Name {
    Backlog,
    Destinations,
    Connections,
    Subscribers,
    Idle,
}

#[derive(Serialize)]
struct Entry {
    name: Name,
    store: Store,
    scale: f64,
    #[serde(flatten)]
    findings: Findings,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Findings {
    Backlog(Growth<backlog::Figures>),
    Spread(Growth<spread::Figures>),
    Idle { runs: Vec<idle::Figures> },
}

#[derive(Serialize)]
struct Growth<F> {
    /// The hub's processor time per delivered message at 10×, over that at 1×.
    cost_ratio: Option<f64>,
    runs: [F; 2],
}

impl<F> Growth<F> {
    fn of(runs: [F; 2], cost: impl Fn(&F) -> f64) -> Self {
        // A very small run can take less processor time than the system counts.
        let cost_ratio = Some(rounded(cost(&runs[1]) / cost(&runs[0]))).filter(|ratio| ratio.is_finite());
        Self { cost_ratio, runs }
    }
}

pub async fn run(arguments: Arguments) -> Result<()> {
    ensure!(arguments.scale > 0.0 && arguments.scale <= 100.0, "--scale must be above 0 and at most 100");
    let names = if arguments.names.is_empty() { Name::value_variants() } else { &arguments.names };
    let path = places::results(arguments.out.clone(), "growth.json");
    let (mut entries, mut failed) = (Vec::new(), Vec::new());
    places::write_json(&path, &entries)?;
    for &name in names {
        let only = if name == Name::Backlog { Some(Store::Disk) } else { arguments.store };
        for &store in Store::value_variants().iter().filter(|&&store| only.is_none_or(|only| only == store)) {
            let title = format!("{} ({})", name_of(name), name_of(store));
            eprintln!("measuring {title}");
            match measure(name, store, &arguments).await {
                Ok(findings) => {
                    let entry = Entry { name, store, scale: arguments.scale, findings };
                    println!("{}", serde_json::to_string(&entry)?);
                    entries.push(entry);
                    places::write_json(&path, &entries)?;
                }
                Err(error) => {
                    eprintln!("{title} FAILED: {error:#}");
                    failed.push(title);
                }
            }
        }
    }
    eprintln!("wrote {}", path.display());
    ensure!(failed.is_empty(), "no result for {}", failed.join(", "));
    Ok(())
}

async fn measure(name: Name, store: Store, &Arguments { scale, rounds, .. }: &Arguments) -> Result<Findings> {
    let scaled = |count: u32| (f64::from(count) * scale).ceil() as u64;
    let (spread, size) = match name {
        Name::Backlog => {
            let size = scaled(1_000_000);
            let runs = [backlog::measure(size).await?, backlog::measure(10 * size).await?];
            return Ok(Findings::Backlog(Growth::of(runs, |run| run.hub_cpu_us_per_message)));
        }
        Name::Idle => {
            let mut runs = Vec::new();
            for connections in [0, scaled(100), 10 * scaled(100)] {
                runs.push(idle::measure(store, connections, 10.0 * scale).await?);
            }
            return Ok(Findings::Idle { runs });
        }
        Name::Destinations => (Spread::Destinations, scaled(1000)),
        Name::Connections => (Spread::Connections, scaled(100)),
        Name::Subscribers => (Spread::Subscribers, scaled(10)),
    };
    let at = |size| spread::measure(spread, size, store, scaled(1_000_000), rounds);
    Ok(Findings::Spread(Growth::of([at(size).await?, at(10 * size).await?], |run| run.hub_cpu_us_per_message)))
}
