//! The comparison as data: JSON for programs, and a grid of cells for people.

use std::time::Duration;

use jcoupling::Capabilities;
use serde_json::{Value, json};

use super::measure::Finding;
use super::subject::Means;
use crate::models::table::{CREDIT, Row, SYSTEMS, Support};

/// A subject that was probed.
pub struct Column {
    pub name: String,
    /// Where it is, without credentials.
    pub place: String,
    pub findings: Vec<Finding>,
    /// The baseline is not a transport, and has none.
    pub capabilities: Option<Capabilities>,
}

pub struct Report {
    pub columns: Vec<Column>,
    pub rounds: u32,
    pub measured_at: String,
}

type Capability = (&'static str, &'static str, fn(&Capabilities) -> bool);

const CAPABILITIES: [Capability; 12] = [
    ("durable", "Survives a restart", |c| c.durable),
    ("native_time_coupling", "Native time coupling", |c| c.native_time_coupling),
    ("queue_selectors", "Selectors on queues", |c| c.queue_selectors),
    ("topic_selectors", "Selectors on topics", |c| c.topic_selectors),
    ("delay", "Delay", |c| c.delay),
    ("transactions", "Transactions", |c| c.transactions),
    ("crash_atomic_transactions", "Atomic across a crash", |c| c.crash_atomic_transactions),
    ("tickets", "Tickets", |c| c.tickets),
    ("queue_limits", "Limits on queues", |c| c.queue_limits),
    ("topic_limits", "Limits on topics", |c| c.topic_limits),
    ("listing", "List of destinations", |c| c.listing),
    ("deduplication", "Deduplication", |c| c.deduplication),
];

#[derive(Default)]
pub struct Cell {
    pub support: Option<Support>,
    /// The means, or a reference to a note.
    pub detail: String,
    pub latency: String,
}

impl Cell {
    fn plain(support: Option<Support>) -> Self {
        Self { support, ..Self::default() }
    }

    pub fn sign(&self) -> &'static str {
        self.support.map_or("", Support::sign)
    }

    pub fn text(&self) -> String {
        [self.sign(), &self.detail, &self.latency].join(" ").trim_end().to_owned()
    }
}

pub struct Line {
    pub group: &'static str,
    pub id: &'static str,
    pub title: &'static str,
    /// The paper's systems, then the columns.
    pub cells: Vec<Cell>,
}

pub struct Grid {
    pub lines: Vec<Line>,
    /// What was seen where a row does not hold, numbered from 1.
    pub notes: Vec<String>,
}

impl Report {
    pub fn grid(&self) -> Grid {
        let (mut lines, mut notes) = (Vec::new(), Vec::new());
        for row in Row::ALL {
            let mut cells = Vec::from(row.published().map(|support| Cell::plain(Some(support))));
            for column in &self.columns {
                let finding = &column.findings[row as usize];
                let (detail, latency) = match finding {
                    Finding::Holds(means, latency) => (word(*means).to_owned(), readable(*latency)),
                    Finding::Fails(seen) => {
                        notes.push(format!("{}, {}: {seen}.", column.name, row.title().to_lowercase()));
                        (format!("note {}", notes.len()), String::new())
                    }
                };
                cells.push(Cell { support: Some(support(finding)), detail, latency });
            }
            lines.push(Line { group: row.group(), id: row.id(), title: row.title(), cells });
        }
        for (_, title, has) in CAPABILITIES {
            let stated = |c: &Capabilities| if has(c) { Support::Full } else { Support::None };
            let live = self.columns.iter().map(|column| column.capabilities.as_ref().map(stated));
            let cells = SYSTEMS.map(|_| None).into_iter().chain(live).map(Cell::plain).collect();
            lines.push(Line { group: "Capabilities, as stated", id: "", title, cells });
        }
        Grid { lines, notes }
    }

    /// What a reader must know to read the grid.
    pub fn legend(&self) -> [String; 5] {
        let build = if cfg!(debug_assertions) { ", in a debug build" } else { "" };
        let places: Vec<_> = self.columns.iter().map(|column| format!("{} is {}", column.name, column.place)).collect();
        [
            "+ holds, +/- holds with a workaround in the application, - does not hold.".to_owned(),
            "Native: the transport does it. Protocol: jcoupling does it on top of the transport.".to_owned(),
            format!("Not measured: the first seven systems are as published in {CREDIT}, mostly from documentation."),
            format!("Measured at {}: {}.", self.measured_at, places.join("; ")),
            format!("A latency is the median of {} exchanges of 64 bytes, one at a time{build}.", self.rounds),
        ]
    }

    pub fn json(&self) -> Value {
        let rows = Row::ALL.map(|row| json!({ "id": row.id(), "group": row.group(), "title": row.title() }));
        let published = SYSTEMS.iter().enumerate().map(|(index, name)| {
            let cells = Row::ALL.map(|row| (row.id(), json!({ "support": row.published()[index] })));
            json!({ "name": name, "measured": false, "source": CREDIT, "cells": Value::from_iter(cells) })
        });
        let live = self.columns.iter().map(|column| {
            let cells = Row::ALL.map(Row::id).into_iter().zip(column.findings.iter().map(cell_json));
            let stated = |c: Capabilities| Value::from_iter(CAPABILITIES.map(|(key, _, has)| (key, has(&c))));
            json!({
                "name": column.name,
                "measured": true,
                "place": column.place,
                "cells": Value::from_iter(cells),
                "capabilities": column.capabilities.map(stated),
            })
        });
        let systems: Value = published.chain(live).collect();
        json!({ "measured_at": self.measured_at, "rounds": self.rounds, "rows": rows, "systems": systems })
    }
}

fn cell_json(finding: &Finding) -> Value {
    let support = support(finding);
    match finding {
        Finding::Holds(means, latency) => {
            json!({ "support": support, "holds": true, "means": means, "latency_us": latency.as_nanos() as f64 / 1e3 })
        }
        Finding::Fails(seen) => json!({ "support": support, "holds": false, "seen": seen }),
    }
}

fn support(finding: &Finding) -> Support {
    match finding {
        Finding::Holds(Means::Workaround, _) => Support::Partial,
        Finding::Holds(..) => Support::Full,
        Finding::Fails(_) => Support::None,
    }
}

fn word(means: Means) -> &'static str {
    match means {
        Means::Native => "native",
        Means::Protocol => "protocol",
        Means::Workaround => "workaround",
    }
}

fn readable(latency: Duration) -> String {
    let micros = latency.as_secs_f64() * 1e6;
    let (number, unit) = if micros < 999.5 { (micros, "µs") } else { (micros / 1e3, "ms") };
    format!("{number:.*} {unit}", usize::from(number < 9.95))
}
