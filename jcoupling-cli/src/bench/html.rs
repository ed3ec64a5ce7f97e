//! The results as one page that needs no other file and no script.

use std::fmt::{self, Display, Formatter, Write};
use std::time::SystemTime;

use super::chart::{Chart, Measure, series};
use super::report::{COUPLING_HEADINGS, Report, Row, coupling};

const STYLE: &str = include_str!("report.css");

/// Text that stays text, in an element or a quoted attribute.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => f.write_char(c),
        })
    }
}

pub struct Page<'a>(pub &'a Report);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(report) = *self;
        let (version, written) = (report.version, humantime::format_rfc3339_seconds(SystemTime::now()));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        writeln!(
            f,
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>jcoupling bench</title>
<style>
{STYLE}</style>
</head>
<body>
<h1>jcoupling bench</h1>
<p class="aside">{written}, version {version}, client cores: {cores}. {}</p>"#,
            report.method()
        )?;
        for remark in report.remarks() {
            writeln!(f, "<p>{}</p>", Escaped(&remark))?;
        }
        for (measure, title, meaning) in [
            (Measure::Throughput, "Throughput", "Messages a second, sent flat out. Further right is better."),
            (
                Measure::Latency,
                "Latency",
                "From when a message was due to be sent until the receiving application had it. \
                 The dot is p50, the thick line ends at p99 and the thin one at p99.9. Further left is better.",
            ),
        ] {
            writeln!(f, "<h2>{title}</h2>\n<p class=\"aside\">{meaning} The scale is logarithmic.</p>")?;
            self.legend(f)?;
            writeln!(f, "<div class=\"wide\">{}</div>", Chart { report, measure, title })?;
        }
        self.table(f)?;
        writeln!(f, "</body>\n</html>")
    }
}

impl Page<'_> {
    fn legend(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("<ul class=\"legend\">")?;
        for (index, name) in self.0.transports.iter().enumerate() {
            write!(f, "<li><span class=\"{}\">●</span> {}</li>", series(index), Escaped(name))?;
        }
        f.write_str("</ul>\n")
    }

    fn table(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("<h2>Figures</h2>\n<div class=\"wide\"><table>\n<thead><tr><td colspan=\"5\"></td>")?;
        for name in &self.0.transports {
            write!(f, "<th colspan=\"4\" class=\"transport\">{}</th>", Escaped(name))?;
        }
        f.write_str("</tr>\n")?;
        table_row(f, "th", COUPLING_HEADINGS, self.0.transports.iter().map(|_| Row::HEADINGS))?;
        f.write_str("</thead>\n<tbody>\n")?;
        for (pattern, rows) in self.0.by_pattern() {
            table_row(f, "td", coupling(pattern), rows.iter().map(Row::cells))?;
        }
        f.write_str("</tbody></table></div>\n")
    }
}

fn table_row<T: Display>(
    f: &mut Formatter<'_>,
    tag: &str,
    words: [T; 5],
    groups: impl Iterator<Item = [T; 4]>,
) -> fmt::Result {
    f.write_str("<tr>")?;
    for word in words {
        write!(f, "<{tag}>{word}</{tag}>")?;
    }
    for (figure, class) in
        groups.flat_map(|group| group.into_iter().zip(["first figure", "figure", "figure", "figure"]))
    {
        write!(f, "<{tag} class=\"{class}\">{figure}</{tag}>")?;
    }
    f.write_str("</tr>\n")
}
