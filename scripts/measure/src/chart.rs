//! The chart and the table of `docs/performance.md`.

use std::fmt::{self, Write};
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::peers::Comparison;
use crate::{name_of, places};

const WIDTH: usize = 860;
const TOP: usize = 64;
const ROW: usize = 46;
const BARS_LEFT: f64 = 200.0;
const LONGEST_BAR: f64 = 430.0;
const OURS: &str = "#1f6fd0";
const PEER: &str = "#a3abb5";

#[derive(clap::Args)]
pub struct Arguments {
    /// The results of bench-peers [default: target/bench/peers.json]
    results: Option<PathBuf>,
    /// Where to write the chart [default: docs/performance.svg]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let source = places::results(arguments.results, "peers.json");
    let read = || {
        let rows: Vec<Comparison> = serde_json::from_str(fs::read_to_string(&source)?.trim_start_matches('\u{feff}'))?;
        ensure!(!rows.is_empty(), "it holds none");
        Ok(rows)
    };
    let rows = read().with_context(|| format!("reading the results of bench-peers in {}", source.display()))?;
    let path = arguments.out.unwrap_or_else(|| places::in_repository("docs/performance.svg"));
    fs::write(&path, draw(&rows)?).with_context(|| format!("writing {}", path.display()))?;
    eprintln!("wrote {}", path.display());

    println!(
        "| id | peer | ours, a second | peer, a second | ratio | goal |\n| --- | --- | ---: | ---: | ---: | ---: |"
    );
    for Comparison { id, ours, peer, ratio } in rows {
        let (about, ours, peer) = (id.about(), grouped(ours), grouped(peer));
        println!("| {} | {} | {ours} | {peer} | {ratio:.2} | {} |", name_of(id), about.peer, about.goal);
    }
    Ok(())
}

/// The rates differ a thousandfold between rows, so each pair of bars has its own scale.
fn draw(rows: &[Comparison]) -> Result<String, fmt::Error> {
    let (mut svg, height, right) = (String::new(), TOP + ROW * rows.len() + 8, WIDTH - 16);
    writeln!(
        svg,
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" role="img"
  font-family="system-ui, sans-serif" font-size="13" fill="#1c2128">
<title>Messages a second, jcoupling beside its peers</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
<text x="16" y="26" font-size="15" font-weight="600">Messages a second, 64-byte bodies</text>
<text x="16" y="45" fill="#59636e">Longer is faster. Each pair of bars has its own scale.</text>
<rect x="450" y="35" width="11" height="11" fill="{OURS}"/><text x="467" y="45">jcoupling</text>
<rect x="545" y="35" width="11" height="11" fill="{PEER}"/><text x="562" y="45">peer</text>
<text x="{right}" y="45" text-anchor="end" fill="#59636e">ratio</text>"##
    )?;
    for (index, row) in rows.iter().enumerate() {
        let (top, about) = (TOP + ROW * index, row.id.about());
        let (first, second) = (top + 13, top + 30);
        writeln!(
            svg,
            r##"<text x="16" y="{first}" font-weight="600">{}</text>
<text x="16" y="{second}" font-size="12" fill="#59636e">{}</text>
<text x="{right}" y="{first}" text-anchor="end" font-weight="600">{:.2}×</text>
<text x="{right}" y="{second}" text-anchor="end" font-size="12" fill="#59636e">goal {}×</text>"##,
            name_of(row.id),
            about.peer,
            row.ratio,
            about.goal,
        )?;
        for (rate, colour, baseline) in [(row.ours, OURS, first), (row.peer, PEER, second)] {
            let length = LONGEST_BAR * rate as f64 / row.ours.max(row.peer).max(1) as f64;
            let (y, end) = (baseline - 12, BARS_LEFT + length + 6.0);
            writeln!(svg, r#"<rect x="{BARS_LEFT}" y="{y}" width="{length:.1}" height="15" fill="{colour}"/>"#)?;
            writeln!(svg, r#"<text x="{end:.1}" y="{baseline}" font-size="12">{}</text>"#, grouped(rate))?;
        }
    }
    Ok(svg + "</svg>\n")
}

fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}
