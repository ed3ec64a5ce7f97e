//! The results, as JSON has them, and the words and numbers that the table and the page share.

use std::time::Duration;

use hdrhistogram::Histogram;
use jcoupling::{Pattern, Thread};
use serde::{Serialize, Serializer};

use crate::exit::Failure;

pub const OVERLOADED: &str = "* Slower than the offered rate, so the latency is mostly queueing. Try a lower --rate.";

#[derive(Clone, Copy, Serialize)]
pub struct Load {
    pub size: usize,
    #[serde(rename = "seconds", serialize_with = "seconds")]
    pub duration: Duration,
    pub rate: u32,
    pub in_flight: usize,
    #[serde(skip)]
    pub timeout: Duration,
}

fn seconds<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

#[derive(Serialize)]
pub struct Report {
    pub version: &'static str,
    pub load: Load,
    pub transports: Vec<String>,
    pub interrupted: bool,
    /// By pattern, and then in the order of the transports.
    pub results: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    pub id: Pattern,
    pub transport: String,
    pub ok: bool,
    #[serde(flatten)]
    pub figures: Option<Figures>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Serialize)]
pub struct Figures {
    /// Messages a second.
    pub throughput: f64,
    pub latency_us: Latency,
    /// Whether the offered rate was more than the pattern could carry.
    pub overloaded: bool,
    pub sent: u64,
    pub received: u64,
    pub duplicates: u64,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
    pub samples: u64,
}

impl Latency {
    pub fn of(nanoseconds: &Histogram<u64>) -> Self {
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(|at| nanoseconds.value_at_quantile(at) as f64 / 1e3);
        Self { p50, p99, p999, max, samples: nanoseconds.len() }
    }
}

impl Row {
    pub fn new(id: Pattern, transport: &str, result: Result<Figures, Failure>) -> Self {
        let error = result.as_ref().err().map(|failure| failure.text.clone());
        Self { id, transport: transport.into(), ok: result.is_ok(), figures: result.ok(), error }
    }

    /// Under [`Row::HEADINGS`].
    pub fn cells(&self) -> [String; 4] {
        let Some(Figures { throughput, latency_us, overloaded, .. }) = &self.figures else {
            return ["failed", "-", "-", "-"].map(Into::into);
        };
        let rate = short_rate(*throughput) + if *overloaded { "*" } else { "" };
        [rate, short_time(latency_us.p50), short_time(latency_us.p99), short_time(latency_us.p999)]
    }

    pub const HEADINGS: [&str; 4] = ["msg/s", "p50", "p99", "p99.9"];
}

impl Report {
    pub fn new(load: Load, transports: Vec<String>) -> Self {
        Self { version: env!("CARGO_PKG_VERSION"), load, transports, interrupted: false, results: Vec::new() }
    }

    /// Each pattern's rows. After Ctrl-C, the last may lack some.
    pub fn by_pattern(&self) -> impl Iterator<Item = (Pattern, &[Row])> {
        self.results.chunk_by(|a, b| a.id == b.id).map(|rows| (rows[0].id, rows))
    }

    pub fn figures(&self) -> impl Iterator<Item = &Figures> {
        self.results.iter().filter_map(|row| row.figures.as_ref())
    }

    pub fn method(&self) -> String {
        let Load { size, duration, rate, in_flight, .. } = self.load;
        let duration = humantime::format_duration(duration);
        format!("{size}-byte bodies, {duration} a run, up to {in_flight} started sends; latency at {rate} msg/s.")
    }

    /// Whether everything arrived, and what else a reader must know.
    pub fn remarks(&self) -> Vec<String> {
        let failed = |row: &Row| Some(format!("{} on {} failed: {}", row.id, row.transport, row.error.as_ref()?));
        let mut remarks: Vec<_> = self.results.iter().filter_map(failed).collect();
        let total = |count: fn(&Figures) -> u64| self.figures().map(count).sum::<u64>();
        if self.interrupted {
            remarks.push("Interrupted: these results are incomplete.".into());
        } else if remarks.is_empty() {
            remarks.push(format!("All {} messages arrived.", total(|figures| figures.sent)));
        }
        let duplicates = total(|figures| figures.duplicates);
        if duplicates > 0 {
            remarks.push(format!("{duplicates} arrived more than once."));
        }
        if self.figures().any(|figures| figures.overloaded) {
            remarks.push(OVERLOADED.into());
        }
        if self.figures().any(|figures| figures.latency_us.samples < 10_000) {
            remarks.push("p99.9 rests on fewer than ten messages. Raise --duration or --rate to steady it.".into());
        }
        remarks
    }
}

pub const COUPLING_HEADINGS: [&str; 5] = ["id", "send", "receive", "time", "space"];

/// A pattern in the terms of the calls that were measured.
pub fn coupling(pattern: Pattern) -> [String; 5] {
    let send = if pattern.send() == Thread::Blocking { "await" } else { "start" };
    let receive = if pattern.receive() == Thread::Blocking { "await" } else { "handler" };
    [&pattern.to_string(), send, receive, pattern.time().as_str(), pattern.space().as_str()].map(Into::into)
}

pub fn short_rate(per_second: f64) -> String {
    three_digits(per_second, &["", "k", "M", "G"])
}

pub fn short_time(microseconds: f64) -> String {
    three_digits(microseconds, &["µs", "ms", "s"])
}

/// Each unit is a thousand of the one before.
fn three_digits(value: f64, units: &[&str]) -> String {
    match units {
        [_, larger @ ..] if value >= 999.5 && !larger.is_empty() => three_digits(value / 1000.0, larger),
        _ => {
            let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
            format!("{value:.decimals$}{}", units.first().unwrap_or(&""))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        assert_eq!([412.0, 999.6, 21_349.0, 3_456_789.0].map(short_rate), ["412", "1.00k", "21.3k", "3.46M"]);
        assert_eq!([0.5, 9.996, 1500.0, 2.5e9].map(short_time), ["0.50µs", "10.0µs", "1.50ms", "2500s"]);
    }
}
