//! Ours beside a peer, in alternating rounds.

mod amqp;
mod cases;
mod channels;
mod drive;
mod nats;
mod ours;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub use self::cases::Id;
use self::cases::{Servers, Side};
use crate::{median, name_of, places, rounded};

const WARM_UP: Duration = Duration::from_millis(500);
/// How much longer than planned a round may take before its messages count as lost.
const GRACE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    /// What to measure [default: all but local-stream-bounded]
    ids: Vec<Id>,
    /// Rounds for each side, after one that warms it up.
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each round sends.
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Run one side alone, as for a profile, and write no file.
    #[arg(long)]
    only: Option<Side>,
    /// Where to write this run's results [default: target/bench/peers.json]
    #[arg(long, value_name = "FILE", conflicts_with = "only")]
    out: Option<PathBuf>,
}

/// Medians, in messages a second.
#[derive(Deserialize, Serialize)]
pub struct Comparison {
    pub id: Id,
    pub ours: u64,
    pub peer: u64,
    pub ratio: f64,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    if cfg!(debug_assertions) || arguments.rounds < 5 {
        eprintln!("Do not quote these figures: that takes a release build and at least five rounds.");
    }
    let ids = if arguments.ids.is_empty() { &Id::USUAL[..] } else { &arguments.ids };
    let (mut comparisons, mut failed) = (Vec::new(), Vec::new());
    for &id in ids {
        match compare(id, &arguments).await {
            Ok(comparison) => comparisons.extend(comparison),
            Err(error) => {
                eprintln!("{} FAILED: {error:#}", name_of(id));
                failed.push(name_of(id));
            }
        }
    }
    if arguments.only.is_none() {
        let path = places::results(arguments.out, "peers.json");
        places::write_json(&path, &comparisons)?;
        eprintln!("wrote {}", path.display());
    }
    ensure!(failed.is_empty(), "no result for {}", failed.join(", "));
    Ok(())
}

async fn compare(id: Id, arguments: &Arguments) -> Result<Option<Comparison>> {
    let (name, servers) = (name_of(id), Servers::start(id).await?);
    let mut sides = arguments.only.map_or(vec![Side::Ours, Side::Peer], |side| vec![side]);
    for &side in &sides {
        round(id, side, &servers, WARM_UP.min(arguments.duration)).await?;
    }
    let mut rates = [Vec::new(), Vec::new()];
    for number in 1..=arguments.rounds {
        for &side in &sides {
            let rate = round(id, side, &servers, arguments.duration).await?;
            eprintln!("  {name} round {number} {} {rate:.0}/s", name_of(side));
            rates[side as usize].push(rate);
        }
        // Neither side always runs in the other's wake.
        sides.reverse();
    }
    let middle = |side: Side| median(rates[side as usize].iter().copied());
    if let Some(side) = arguments.only {
        println!("{name:<20} {} {:>9.0}/s", name_of(side), middle(side));
        return Ok(None);
    }
    let (ours, peer, goal) = (middle(Side::Ours), middle(Side::Peer), id.about().goal);
    let (ratio, verdict) = (rounded(ours / peer), if ours / peer >= goal { "reached" } else { "MISSED" });
    println!("{name:<20} ours {ours:>9.0}/s  peer {peer:>9.0}/s  ratio {ratio:>6.3}  goal {goal} {verdict}");
    Ok(Some(Comparison { id, ours: ours.round() as u64, peer: peer.round() as u64, ratio }))
}

async fn round(id: Id, side: Side, servers: &Servers, duration: Duration) -> Result<f64> {
    let rate = tokio::time::timeout(duration.saturating_add(GRACE), servers.round(id, side, duration)).await;
    rate.context("the round stalled, or lost its last message").flatten().with_context(|| name_of(side))
}
