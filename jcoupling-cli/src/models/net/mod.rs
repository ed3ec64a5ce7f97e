//! `jcoupling net`.

mod builtin;
mod check;
mod export;
mod synthesize;
mod verify;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use jcoupling_model::{Error, Limits, PtNet, Trace, pnml};
use serde_json::{Value, json};

use crate::exit::{Failure, Status};

const LARGEST_FILE: u64 = 256 << 20;

pub const EXAMPLES: &str = "\
Examples:
  jcoupling net check workflow.pnml --final end --json
  jcoupling net verify C14 handshake
  jcoupling net export C14 --format dot | dot -Tsvg > c14.svg
  jcoupling net synthesize --example";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Explore a place/transition net: states, deadlock, weak termination and bounds.
    #[command(after_help = EXAMPLES)]
    Check(check::Arguments),
    /// Check the properties of the built-in nets.
    #[command(after_help = EXAMPLES)]
    Verify(verify::Arguments),
    /// Write a built-in net or a PNML file as DOT or PNML.
    #[command(after_help = EXAMPLES)]
    Export(export::Arguments),
    /// Compute the controller that lets services and their mediator always terminate.
    #[command(after_help = EXAMPLES)]
    Synthesize(synthesize::Arguments),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Check(arguments) => check::run(&arguments),
            Self::Verify(arguments) => verify::run(&arguments),
            Self::Export(arguments) => export::run(&arguments),
            Self::Synthesize(arguments) => synthesize::run(&arguments),
        }
    }
}

#[derive(Debug, clap::Args)]
struct LimitFlags {
    /// Give up, undecided, beyond this many states.
    #[arg(long, value_name = "N", default_value_t = Limits::default().states)]
    max_states: usize,
    /// Give up, undecided, when the states take more than this many MiB.
    #[arg(long, value_name = "MIB", default_value_t = Limits::default().memory >> 20)]
    max_memory: usize,
}

impl LimitFlags {
    fn limits(&self) -> Limits {
        let limits = Limits::default().with_states(self.max_states);
        limits.with_memory(self.max_memory.saturating_mul(1 << 20))
    }
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Undecided { .. } => {
            let advice = "the net may be unbounded; see --max-states and --max-memory";
            Failure::new(Status::Unknown, format!("{error}: {advice}"))
        }
        _ => Failure::usage(error),
    }
}

/// Reads a file, or standard input for `-`, and parses it.
fn load<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, Error>) -> Result<T, Failure> {
    let named = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
    let source: io::Result<Box<dyn Read>> = match path == Path::new("-") {
        true => Ok(Box::new(io::stdin())),
        false => File::open(path).map(|file| Box::new(file) as _),
    };
    let mut bytes = Vec::new();
    let read = source.and_then(|source| source.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Failure::error(named(&error)))? as u64 > LARGEST_FILE {
        let cause = format!("larger than {} MiB", LARGEST_FILE >> 20);
        return Err(Failure::error(named(&cause)));
    }
    parse(&bytes).map_err(|error| Failure::usage(named(&error)))
}

fn load_pnml(path: &Path, id: Option<&str>) -> Result<PtNet, Failure> {
    load(path, |file| match id {
        Some(id) => pnml::read_net(file, id),
        None => pnml::read(file),
    })
}

fn trace_json(trace: Option<&Trace>) -> Value {
    let Some(Trace { steps, marking, .. }) = trace else {
        return Value::Null;
    };
    let counts = marking.places().map(|p| (p, marking.count(p)));
    json!({ "steps": steps, "marking": counts.collect::<Value>() })
}

/// `otherwise` if there is no counter-example, else `found` and the run.
fn trace_text(trace: Option<&Trace>, found: &str, otherwise: &str) -> String {
    match trace {
        Some(trace) if trace.steps.is_empty() => format!("{found}, from the start:\n{trace}"),
        Some(trace) => format!("{found}, after this shortest run:\n{trace}"),
        None => otherwise.to_owned(),
    }
}
