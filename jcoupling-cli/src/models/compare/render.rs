//! The comparison for a terminal, as Markdown, and as a page.

use super::report::{Cell, Line, Report};
use crate::models::output::escape_markup;
use crate::models::table::{SYSTEMS, Support};

/// In a terminal the seven must leave room for the measurements.
const SHORT_NAMES: [&str; 7] = ["Spaces", "Axis", "CORBA", "JMS", "MQ", "MSMQ", "MPI"];

fn headings<'a>(report: &'a Report, systems: [&'a str; 7]) -> impl Iterator<Item = &'a str> {
    systems.into_iter().chain(report.columns.iter().map(|column| column.name.as_str()))
}

fn groups(lines: &[Line]) -> impl Iterator<Item = &[Line]> {
    lines.chunk_by(|a, b| a.group == b.group)
}

pub fn text(report: &Report) -> String {
    let grid = report.grid();
    let mut table = vec![[""].into_iter().chain(headings(report, SHORT_NAMES)).map(String::from).collect::<Vec<_>>()];
    for group in groups(&grid.lines) {
        table.push(vec![group[0].group.to_owned()]);
        for line in group {
            let title = format!("  {:2} {}", line.id, line.title);
            table.push([title].into_iter().chain(line.cells.iter().map(Cell::text)).collect());
        }
    }
    let width = |column| table.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths: Vec<_> = (0..table[0].len()).map(|column| width(column).unwrap_or(0) + 2).collect();
    let published: usize = widths[1..=SYSTEMS.len()].iter().sum();
    let mut lines = vec![format!("{:1$}{2:published$}measured now", "", widths[0], "as published, not measured")];
    for row in &table {
        let padded: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        lines.push(padded.trim_end().to_owned());
    }
    lines.push(String::new());
    lines.extend((1..).zip(&grid.notes).map(|(number, note)| format!("Note {number}. {note}")));
    lines.extend(report.legend());
    lines.push("Spaces is Java Spaces, and MQ is WebSphere MQ.".to_owned());
    lines.join("\n")
}

pub fn markdown(report: &Report) -> String {
    let grid = report.grid();
    let row = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let published = SYSTEMS.map(|name| format!("{name}†"));
    let live = report.columns.iter().map(|column| escape_markdown(&column.name));
    let head: Vec<_> = ["".to_owned(), "".to_owned()].into_iter().chain(published).chain(live).collect();
    let columns = head.len();
    let mut lines = vec![row(head), row(vec!["---".to_owned(); columns])];
    for group in groups(&grid.lines) {
        let mut title = vec![String::new(); columns];
        title[1] = format!("**{}**", group[0].group);
        lines.push(row(title));
        for line in group {
            let cells = line.cells.iter().map(Cell::text);
            lines.push(row([line.id.to_owned(), line.title.to_owned()].into_iter().chain(cells).collect()));
        }
    }
    lines.push("\n† As published, not measured.\n".to_owned());
    let notes = (1..).zip(&grid.notes).map(|(number, note)| format!("Note {number}. {note}"));
    lines.extend(notes.chain(report.legend()).map(|note| format!("- {}", escape_markdown(&note))));
    lines.join("\n")
}

fn escape_markdown(text: &str) -> String {
    let mut escaped = String::new();
    for (index, letter) in text.chars().enumerate() {
        if "\\`*_[]<>|&~".contains(letter) || (index == 0 && "+-#".contains(letter)) {
            escaped.push('\\');
        }
        escaped.push(if letter == '\n' { ' ' } else { letter });
    }
    escaped
}

pub fn html(report: &Report) -> String {
    let grid = report.grid();
    let class = |column: usize| if column < SYSTEMS.len() { "published" } else { "live" };
    let heading =
        |(column, name)| format!("<th scope=\"col\" class=\"{}\">{}</th>", class(column), escape_markup(name));
    let head: String = headings(report, SYSTEMS).enumerate().map(heading).collect();
    let columns = 1 + SYSTEMS.len() + report.columns.len();
    let mut body = String::new();
    for group in groups(&grid.lines) {
        let title = group[0].group;
        body += &format!("<tbody>\n<tr><th scope=\"rowgroup\" colspan=\"{columns}\">{title}</th></tr>\n");
        for Line { id, title, cells, .. } in group {
            let cells: String = cells.iter().enumerate().map(|(column, cell)| html_cell(cell, class(column))).collect();
            body += &format!("<tr><th scope=\"row\"><small>{id}</small>{title}</th>{cells}</tr>\n");
        }
        body += "</tbody>\n";
    }
    let items =
        |texts: &[String]| -> String { texts.iter().map(|t| format!("<li>{}</li>\n", escape_markup(t))).collect() };
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        live = report.columns.len(),
        head = head,
        body = body,
        notes = items(&grid.notes),
        legend = items(&report.legend()),
    )
}

fn html_cell(cell: &Cell, class: &str) -> String {
    let (colour, sign) = match cell.support {
        Some(Support::Full) => ("full", "+"),
        Some(Support::Partial) => ("partial", "+/−"),
        Some(Support::None) => ("none", "−"),
        None => return format!("<td class=\"{class}\"></td>"),
    };
    let Cell { detail, latency, .. } = cell;
    format!(
        "<td class=\"{class}\"><b class=\"{colour}\">{sign}</b> <span>{latency}</span> <small>{detail}</small></td>"
    )
}
