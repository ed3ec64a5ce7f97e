//! A sequence chart as text, Mermaid and SVG.

use std::collections::BTreeSet;

use super::chart::{Chart, Mark, Row};
use crate::models::output::escape_markup;

pub fn text(chart: &Chart) -> String {
    let longest = chart.rows.iter().map(|row| row.label.chars().count()).max().unwrap_or(0);
    let pitch = (longest + 7).max(16);
    let column = |lane: usize| 2 + lane * pitch;
    let mut lines = vec![chart.lanes.iter().fold("  ".to_owned(), |line, name| line + &format!("{name:pitch$}"))];
    for Row { mark, label, held } in &chart.rows {
        let mut line = vec![' '; column(chart.lanes.len())];
        let (from, to) = (column(mark.ends().0), column(mark.ends().1));
        let (left, right) = (from.min(to), from.max(to));
        line[left..right].fill(if matches!(mark, Mark::Call(_)) { '─' } else { '╌' });
        for lane in (0..chart.lanes.len()).filter(|lane| !(left + 1..right).contains(&column(*lane))) {
            line[column(lane)] = if held.contains(&lane) { '█' } else { '│' };
        }
        let start = if from == to { from + 1 } else { right - pitch + 3 };
        line.splice(start..start + label.chars().count() + 2, format!(" {label} ").chars());
        if from < to {
            line[to - 1] = '>';
        } else if to < from {
            line[to + 1] = '<';
        }
        lines.push(line.into_iter().collect());
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

pub fn mermaid(title: &str, chart: &Chart) -> String {
    let mut lines = vec![format!("title {title}")];
    lines.extend(chart.lanes.iter().enumerate().map(|(lane, name)| format!("participant L{lane} as {name}")));
    let mut before = &BTreeSet::new();
    for Row { mark, label, held } in &chart.rows {
        let (from, to) = mark.ends();
        lines.push(match mark {
            Mark::Call(_) => format!("L{from}->>L{to}: {label}"),
            Mark::Result(_) => format!("L{from}-->>L{to}: {label}"),
            Mark::Note(_) => format!("Note over L{from}: {label}"),
        });
        lines.extend(before.difference(held).map(|lane| format!("deactivate L{lane}")));
        lines.extend(held.difference(before).map(|lane| format!("activate L{lane}")));
        before = held;
    }
    format!("sequenceDiagram\n    {}", lines.join("\n    "))
}

pub fn svg(title: &str, chart: &Chart) -> String {
    const PITCH: usize = 190;
    const STEP: usize = 26;
    let x = |lane: usize| 70 + lane * PITCH;
    let y = |row: usize| 100 + row * STEP;
    let (width, height) = (x(chart.lanes.len().max(3)) - 40, y(chart.rows.len()) + 30);
    let text =
        |x, y, style: &str, words: &str| format!(r#"<text x="{x}" y="{y}" {style}>{}</text>"#, escape_markup(words));
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="sans-serif" font-size="13">"#
        ),
        format!("<title>{}</title>", escape_markup(title)),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(20, 26, r#"font-size="15" font-weight="bold""#, title),
        text(20, height - 12, r#"fill="dimgray""#, "A bar shows that a call holds the thread."),
    ];
    for (lane, name) in chart.lanes.iter().enumerate() {
        let (middle, bottom) = (x(lane), y(chart.rows.len()) - 10);
        parts.push(format!(r#"<path d="M{middle} 74V{bottom}" stroke="darkgray"/>"#));
        parts.push(format!(
            r#"<rect x="{}" y="46" width="100" height="28" rx="4" fill="aliceblue" stroke="steelblue"/>"#,
            middle - 50
        ));
        parts.push(text(middle, 65, r#"text-anchor="middle""#, name));
    }
    for (index, Row { mark, label, held }) in chart.rows.iter().enumerate() {
        let (from, to, level) = (x(mark.ends().0), x(mark.ends().1), y(index));
        for &lane in held {
            parts.push(format!(r#"<path d="M{} {level}v{STEP}" stroke="steelblue" stroke-width="9"/>"#, x(lane)));
        }
        if from == to {
            parts.push(text(from + 12, level + 2, r#"fill="dimgray" font-style="italic""#, label));
            continue;
        }
        let dashes = if matches!(mark, Mark::Call(_)) { "none" } else { "5 3" };
        let back = if from < to { -9 } else { 9 };
        parts.push(format!(r#"<path d="M{from} {level}H{to}" stroke="black" stroke-dasharray="{dashes}"/>"#));
        parts.push(format!(r#"<path d="M{to} {level}l{back} -4v8z"/>"#));
        parts.push(text(from.max(to) - PITCH / 2, level - 5, r#"text-anchor="middle""#, label));
    }
    parts.join("\n") + "\n</svg>"
}
