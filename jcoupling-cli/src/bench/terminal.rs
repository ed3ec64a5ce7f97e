//! The results as a table, with the transports side by side.

use super::report::{COUPLING_HEADINGS, Report, Row, coupling};
use crate::exit::harmless;

const COUPLING_WIDTH: usize = 35;
const FIGURES_WIDTH: usize = 28;

pub fn render(report: &Report) -> String {
    let names = report.transports.iter().cloned();
    let headings = report.transports.iter().map(|_| figures(Row::HEADINGS));
    let mut table = line(report, String::new(), names) + &line(report, described(COUPLING_HEADINGS), headings);
    for (pattern, rows) in report.by_pattern() {
        table += &line(report, described(coupling(pattern)), rows.iter().map(|row| figures(row.cells())));
    }
    let remarks: String = report.remarks().iter().map(|remark| harmless(remark, &[]) + "\n").collect();
    format!("{table}\n{}\n{remarks}", report.method())
}

fn line(report: &Report, start: String, groups: impl Iterator<Item = String>) -> String {
    let mut line = format!("{start:COUPLING_WIDTH$}");
    for (group, name) in groups.zip(&report.transports) {
        let width = FIGURES_WIDTH.max(name.chars().count());
        line += &format!(" | {group:>width$}");
    }
    line + "\n"
}

fn described([id, send, receive, time, space]: [impl std::fmt::Display; 5]) -> String {
    format!("{id:3} {send:5} {receive:7} {time:9} {space:7}")
}

fn figures([rate, p50, p99, p999]: [impl std::fmt::Display; 4]) -> String {
    format!("{rate:>7} {p50:>6} {p99:>6} {p999:>6}")
}
