//! The report's charts: a line for each pattern and transport, on a logarithmic scale.

use std::fmt::{self, Display, Formatter};

use super::html::Escaped;
use super::report::{Figures, Report, Row, coupling, short_rate, short_time};

const WIDTH: f64 = 960.0;
const LEFT: f64 = 325.0;
const RIGHT: f64 = WIDTH - 60.0;
const AXIS: f64 = 24.0;
const LINE: f64 = 13.0;
const GAP: f64 = 10.0;
/// As many as the style sheet has.
const COLOURS: usize = 6;

/// The class that gives a transport its colour.
pub fn series(index: usize) -> String {
    format!("series{}", index % COLOURS)
}

#[derive(Clone, Copy)]
pub enum Measure {
    Throughput,
    Latency,
}

impl Measure {
    /// Where the dot is, and where the thick and the thin line end.
    fn marks(self, figures: &Figures) -> [f64; 3] {
        let latency = &figures.latency_us;
        match self {
            Self::Throughput => [figures.throughput.max(1.0); 3],
            Self::Latency => [latency.p50, latency.p99, latency.p999].map(|time| time.max(0.1)),
        }
    }

    fn label(self, value: f64) -> String {
        match self {
            Self::Throughput => short_rate(value),
            Self::Latency => short_time(value),
        }
    }
}

/// The powers of ten at the two ends.
struct Scale(i32, i32);

impl Scale {
    fn around(values: &[f64]) -> Self {
        let low = values.iter().map(|value| value.log10().floor() as i32).min().unwrap_or(0);
        Self(low, values.iter().map(|value| value.log10().ceil() as i32).fold(low + 1, i32::max))
    }

    fn x(&self, value: f64) -> f64 {
        let share = (value.log10() - f64::from(self.0)) / f64::from(self.1 - self.0);
        (LEFT + (RIGHT - LEFT) * share).round()
    }
}

pub struct Chart<'a> {
    pub report: &'a Report,
    pub measure: Measure,
    pub title: &'static str,
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { report, measure, title } = *self;
        let scale = Scale::around(&report.figures().flat_map(|figures| measure.marks(figures)).collect::<Vec<_>>());
        let band = LINE * report.transports.len() as f64 + GAP;
        let bottom = AXIS + band * report.by_pattern().count() as f64;
        let height = bottom + AXIS;
        writeln!(f, r#"<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{title} of each pattern">"#)?;
        for power in scale.0..=scale.1 {
            let value = 10f64.powi(power);
            let (x, label) = (scale.x(value), measure.label(value).replace(".00", "").replace(".0", ""));
            writeln!(f, r#"<path class="grid" d="M{x} {AXIS}V{bottom}"/>"#)?;
            for y in [AXIS - 8.0, bottom + 16.0] {
                writeln!(f, r#"<text class="tick" x="{x}" y="{y}">{label}</text>"#)?;
            }
        }
        for (index, (pattern, rows)) in report.by_pattern().enumerate() {
            let top = AXIS + band * index as f64;
            if index % 2 == 0 {
                writeln!(f, r#"<rect class="band" y="{top}" width="{WIDTH}" height="{band}"/>"#)?;
            }
            for (word, x) in coupling(pattern).iter().zip([6, 42, 86, 144, 220]) {
                write!(f, r#"<text x="{x}" y="{}">{word}</text>"#, top + band / 2.0 + 4.0)?;
            }
            for (index, row) in rows.iter().enumerate() {
                write!(f, "\n<g class=\"{}\">", series(index))?;
                self.line(f, row, &scale, top + GAP / 2.0 + LINE * (index as f64 + 0.5))?;
                writeln!(f, "</g>")?;
            }
        }
        f.write_str("</svg>")
    }
}

impl Chart<'_> {
    fn line(&self, f: &mut Formatter<'_>, row: &Row, scale: &Scale, y: f64) -> fmt::Result {
        let ([rate, p50, p99, p999], baseline) = (row.cells(), y + 4.0);
        let Some(figures) = &row.figures else {
            return write!(f, r#"<text class="value" x="{}" y="{baseline}">failed</text>"#, LEFT + 6.0);
        };
        let marks = self.measure.marks(figures);
        let [dot, thick, thin] = marks.map(|value| scale.x(value));
        let label = self.measure.label(marks[0]) + if figures.overloaded { "*" } else { "" };
        let (name, after) = (Escaped(&row.transport), thin + 9.0);
        write!(f, "<title>{} on {name}: {rate} msg/s, p50 {p50}, p99 {p99}, p99.9 {p999}</title>", row.id)?;
        write!(f, r#"<path class="thin" d="M{dot} {y}H{thin}"/><path class="thick" d="M{dot} {y}H{thick}"/>"#)?;
        write!(f, r#"<circle cx="{dot}" cy="{y}" r="4.5"/>"#)?;
        match self.measure {
            Measure::Throughput => write!(f, r#"<text class="value" x="{after}" y="{baseline}">{label}</text>"#),
            Measure::Latency => write!(f, r#"<text class="value end" x="{}" y="{baseline}">{label}</text>"#, dot - 9.0),
        }
    }
}
