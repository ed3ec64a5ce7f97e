//! The commands that send, receive and manage messages.

mod configuration;
mod lines;
#[cfg(unix)]
mod live;
mod management;
mod matrix;
mod sending;
#[cfg(unix)]
mod serving;
mod usage;

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Finished, Running, jcoupling, run};

/// An intermediary of a test's own.
struct Broker {
    url: String,
    folder: TempDir,
}

impl Broker {
    /// A durable directory, which one process at a time can use.
    fn directory() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { url: format!("local://{}/bus", folder.path().display()), folder }
    }

    fn with_setting(mut self, setting: &str) -> Self {
        self.url = format!("{}{}{setting}", self.url, if self.url.contains('?') { '&' } else { '?' });
        self
    }

    /// The command that `line` spells, in the broker's scratch folder.
    fn command(&self, line: &str) -> Command {
        let mut command = jcoupling(&words(line));
        command.env("JCOUPLING_URL", &self.url).current_dir(self.folder.path());
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> Finished {
        self.feed(line, "")
    }

    #[track_caller]
    fn feed(&self, line: &str, input: impl Into<Vec<u8>>) -> Finished {
        run(&mut self.command(line), input)
    }

    fn start(&self, line: &str) -> Running {
        Running::start(&mut self.command(line))
    }

    #[track_caller]
    fn depth(&self, destination: &str) -> u64 {
        self.run(&format!("inspect {destination} --json")).json_lines()[0]["depth"].as_u64().unwrap()
    }
}

/// Splits at spaces, except between backticks.
fn words(line: &str) -> Vec<&str> {
    let parts = line.split('`').enumerate();
    parts
        .flat_map(|(index, part)| if index % 2 == 1 { vec![part] } else { part.split_whitespace().collect() })
        .collect()
}

/// The numbers from 1, a line each.
fn numbers(count: u64) -> String {
    (1..=count).map(|number| format!("{number}\n")).collect()
}

/// One field of each line of JSON, as an array.
#[track_caller]
fn column(finished: &Finished, field: &str) -> Value {
    finished.json_lines().iter().map(|line| line[field].clone()).collect()
}
