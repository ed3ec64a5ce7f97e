//! The command that measures transports.

mod chart;
mod html;
mod report;
mod tally;
mod targets;
mod terminal;
mod trial;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use jcoupling::{Destination, Pattern};

use self::report::{Load, Report, Row};
use self::targets::{Target, Targets};
use self::trial::Trial;
use crate::exit::{Failure, note};
use crate::signals::Interrupts;

const AFTER_HELP: &str = "\
Examples:
  jcoupling bench
  jcoupling bench --url local:// --url amqp://localhost --html report.html
  jcoupling bench --url \"$(cat hub/url)\" --pattern C9,C14 --rate 5000 --duration 10s --json

Each pattern runs twice: flat out for its throughput, then at --rate for its latency, which counts from \
when a message was due to be sent until the receiving application has it. The status is 1 unless every \
message arrived. Destinations are named bench-…, and are removed afterwards, also on Ctrl-C.";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Measure throughput and latency for each pattern, on transports side by side.
    #[command(after_help = AFTER_HELP)]
    Bench(Arguments),
}

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The patterns to measure, as in C9,C14 [default: all 24]
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    pattern: Vec<Pattern>,
    /// The size of each body, from 8.
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u32).range(8..=1 << 30))]
    size: u32,
    /// How long each of a pattern's two runs sends.
    #[arg(long, default_value = "1s", value_parser = duration)]
    duration: Duration,
    /// The messages a second that are offered while latency is measured.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    rate: u32,
    /// How many non-blocking sends are under way at most.
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..=65_536))]
    in_flight: u32,
    /// How long nothing may arrive before the missing messages count as lost.
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    timeout: Duration,
    /// Print JSON instead of a table.
    #[arg(long)]
    json: bool,
    /// Write a self-contained report with charts: to this file, or else instead of the table.
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    html: Option<PathBuf>,
    #[command(flatten)]
    targets: Targets,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|cause| cause.to_string())?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
    if allowed.contains(&duration) { Ok(duration) } else { Err("it must be from 1ms to 24h".into()) }
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        let Self::Bench(arguments) = self;
        let html_file = arguments.html.as_deref().filter(|path| *path != Path::new("-"));
        let prints_html = arguments.html.is_some() && html_file.is_none();
        if prints_html && arguments.json {
            return Err(Failure::usage("with --json, --html needs a file"));
        }
        let targets = arguments.targets.connect(arguments.size as usize).await?;
        let unwritable = |path: &Path, cause| Failure::error(format!("cannot write {}: {cause}", path.display()));
        if let Some(path) = html_file {
            // Now, so that a wrong path does not cost the whole run; an older report stays until the end.
            File::options().append(true).create(true).open(path).map_err(|cause| unwritable(path, cause))?;
        }

        let report = measure_until_interrupted(&arguments, &targets).await?;
        let text = match (arguments.json, prints_html) {
            (true, _) => serde_json::to_string(&report).map_err(Failure::error)? + "\n",
            (false, true) => html::Page(&report).to_string(),
            (false, false) => terminal::render(&report),
        };
        let printed = io::stdout().write_all(text.as_bytes());
        if let Some(path) = html_file {
            std::fs::write(path, html::Page(&report).to_string()).map_err(|cause| unwritable(path, cause))?;
        }
        match report.results.iter().filter(|row| !row.ok).count() {
            _ if report.interrupted => Err(Failure::error("interrupted")),
            0 => Ok(printed?),
            failed => Err(Failure::error(format!("{failed} of {} measurements failed", report.results.len()))),
        }
    }
}

/// The first Ctrl-C lets the messages under way arrive, or they would bring a removed destination back.
async fn measure_until_interrupted(arguments: &Arguments, targets: &[Target]) -> Result<Report, Failure> {
    let (mut interrupts, stop) = (Interrupts::listen()?, Arc::new(AtomicBool::new(false)));
    let prefix = format!("bench-{:08x}", fastrand::u32(..));
    let impatience = async {
        interrupts.next().await;
        stop.store(true, Ordering::Relaxed);
        interrupts.next().await;
    };
    tokio::select! {
        report = measure(arguments, targets, &prefix, &stop) => report,
        () = impatience => Err(Failure::error(format!("interrupted twice: a destination {prefix}-… may be left"))),
    }
}

async fn measure(
    arguments: &Arguments,
    targets: &[Target],
    prefix: &str,
    stop: &Arc<AtomicBool>,
) -> Result<Report, Failure> {
    let &Arguments { size, duration, rate, in_flight, timeout, .. } = arguments;
    let is_chosen = |pattern: &Pattern| arguments.pattern.is_empty() || arguments.pattern.contains(pattern);
    let patterns: Vec<_> = Pattern::ALL.into_iter().filter(is_chosen).collect();
    let load = Load { size: size as usize, duration, rate, in_flight: in_flight as usize, timeout };
    let mut report = Report::new(load, targets.iter().map(|target| target.name.clone()).collect());
    let bar = progress_bar(patterns.len() * targets.len());
    // Transports take turns, so that a change in the machine's load falls on them all.
    for (&pattern, target) in patterns.iter().flat_map(|pattern| targets.iter().map(move |target| (pattern, target))) {
        bar.set_message(format!("{pattern} on {}", target.name));
        let destination = Destination::new(pattern.space(), format!("{prefix}-{pattern}"))?;
        let result = Trial { pattern, destination, load, stop: stop.clone() }.run(target).await;
        if let Err(cause) = &result {
            bar.suspend(|| note(format_args!("{pattern} on {}: {}", target.name, cause.text)));
        }
        if stop.load(Ordering::Relaxed) {
            report.interrupted = true;
            break;
        }
        report.results.push(Row::new(pattern, &target.name, result));
        bar.inc(1);
    }
    bar.finish_and_clear();
    for target in targets {
        target.close().await;
    }
    Ok(report)
}

/// Drawn on standard error, if that is a terminal.
fn progress_bar(steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left  {wide_msg}");
    ProgressBar::new(steps as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
