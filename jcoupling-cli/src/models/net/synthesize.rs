//! `jcoupling net synthesize`.

use std::path::PathBuf;

use jcoupling_model::adapter::{Adapter, CHECKOUT, Problem};
use jcoupling_model::{Error, Limits, PtNet, Trace, pnml};
use serde_json::{Value, json};

use super::{LimitFlags, failure, load, trace_json, trace_text};
use crate::exit::Failure;
use crate::models::output::{print, print_json};

/// Without a controller many systems are unbounded, and the search for their deadlock is only an aside.
const MOST_UNCONTROLLED_STATES: usize = 1_000_000;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// A file with the services and the mediator, or - for standard input.
    #[arg(required_unless_present = "example")]
    file: Option<PathBuf>,
    /// Use the built-in checkout and web shop, a reconstruction of Fahland and Gierds's example.
    #[arg(long, conflicts_with = "file")]
    example: bool,
    /// Print this in place of the summary.
    #[arg(long, value_enum, value_name = "WHAT", ignore_case = true)]
    emit: Option<Emit>,
    #[command(flatten)]
    limits: LimitFlags,
    /// Print the summary and the controller as one JSON object.
    #[arg(long, conflicts_with = "emit")]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Emit {
    /// The controller, one transition a line.
    Controller,
    /// The controller, as a drawing for Graphviz.
    Dot,
    /// Services and mediator without a controller, as PNML.
    Open,
    /// Services, mediator and controller, as PNML.
    Closed,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let problem = match &arguments.file {
        Some(file) => load(file, Problem::parse)?,
        None => Problem::parse(CHECKOUT.as_bytes()).map_err(failure)?,
    };
    if arguments.emit == Some(Emit::Open) {
        return print(&pnml::write(&problem.open_system()));
    }
    let limits = arguments.limits.limits();
    let adapter = match problem.synthesize(limits) {
        Err(error) if arguments.json => {
            print_json(&json!({ "result": "undecided", "exists": null }))?;
            return Err(failure(error));
        }
        result => result.map_err(failure)?,
    };
    match (arguments.emit, &adapter) {
        (None, _) => summarize(&problem, adapter.as_ref(), limits, arguments.json)?,
        (Some(_), None) => {}
        (Some(Emit::Dot), Some(adapter)) => print(&adapter.to_dot())?,
        (Some(Emit::Controller), Some(adapter)) => {
            let line = |(from, step, to)| format!("{from} -> {to}: {step}\n");
            print(&adapter.transitions().map(line).collect::<String>())?;
        }
        (Some(_), Some(adapter)) => print(&pnml::write(&adapter.closed_system()))?,
    }
    let bound = problem.bound();
    adapter.map(drop).ok_or_else(|| {
        Failure::error(format!(
            "no controller exists that keeps termination in reach with at most {bound} of each \
             message waiting; add a rule to the mediator, or raise `bound`"
        ))
    })
}

fn summarize(problem: &Problem, adapter: Option<&Adapter>, limits: Limits, as_json: bool) -> Result<(), Failure> {
    let fewer = limits.with_states(limits.states.min(MOST_UNCONTROLLED_STATES));
    let open = Findings::of(&problem.open_system(), fewer);
    let closed = adapter.map(|adapter| Findings::of(&adapter.closed_system(), limits));
    if as_json {
        let controller = adapter.map(|adapter| {
            let transitions = adapter
                .transitions()
                .map(|(from, step, to)| json!({ "from": from, "step": step.to_string(), "to": to }));
            json!({ "states": adapter.states(), "transitions": transitions.collect::<Value>() })
        });
        return print_json(&json!({
            "result": "decided",
            "exists": adapter.is_some(),
            "bound": problem.bound(),
            "controller": controller,
            "without_controller": Findings::json(&open),
            "with_controller": closed.as_ref().map(Findings::json),
        }));
    }
    print(&format!("without a controller: {}", Findings::text(&open)))?;
    let Some((adapter, closed)) = adapter.zip(closed) else {
        return print("controller: none exists");
    };
    let (states, transitions) = (adapter.states(), adapter.transitions().count());
    print(&format!("controller: {states} states, {transitions} transitions"))?;
    print(&format!("with the controller: {}", Findings::text(&closed)))
}

/// What the general explorer says of a system.
struct Findings {
    states: usize,
    deadlock: Option<Trace>,
    doom: Option<Trace>,
}

impl Findings {
    fn of(system: &PtNet, limits: Limits) -> Result<Self, Error> {
        system.explore(limits).map(|space| Self {
            states: space.states(),
            deadlock: space.deadlock(),
            doom: space.non_termination(),
        })
    }

    fn json(findings: &Result<Self, Error>) -> Value {
        let found = findings.as_ref().ok();
        json!({
            "states": found.map(|found| found.states),
            "deadlock": found.map(|found| found.deadlock.is_some()),
            "deadlock_trace": trace_json(found.and_then(|found| found.deadlock.as_ref())),
            "weakly_terminating": found.map(|found| found.doom.is_none()),
        })
    }

    fn text(findings: &Result<Self, Error>) -> String {
        let found = match findings {
            Ok(found) => found,
            Err(undecided) => return undecided.to_string(),
        };
        let sound = "no deadlock, and it can always terminate";
        let live = trace_text(found.doom.as_ref(), "no deadlock, but no way to terminate", sound);
        let verdict = trace_text(found.deadlock.as_ref(), "a deadlock", &live);
        format!("{} states, {verdict}", found.states)
    }
}
