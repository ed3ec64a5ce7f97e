//! Tables for people to read.

use crate::exit::harmless;

/// Rows under a heading. A cell is always one harmless line, whoever wrote its text.
pub struct Table<const COLUMNS: usize>(Vec<[String; COLUMNS]>);

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(heading: [&str; COLUMNS]) -> Self {
        Self(vec![heading.map(Into::into)])
    }

    pub fn push(&mut self, row: [&dyn std::fmt::Display; COLUMNS]) {
        self.0.push(row.map(|cell| harmless(&cell.to_string(), &[])));
    }

    pub fn render(&self) -> String {
        let widths: [usize; COLUMNS] =
            std::array::from_fn(|column| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
        let line = |row: &[String; COLUMNS]| {
            let cells =
                row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count()));
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
        };
        self.0.iter().map(line).collect()
    }
}

/// The start of a text that may be long, or not text at all.
pub fn excerpt(bytes: &[u8], most: usize) -> String {
    // No character has over four bytes.
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(4 * (most + 1))]);
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into_owned(),
    }
}
