//! `jcoupling net check`.

use std::path::PathBuf;

use jcoupling_model::{Error, PtNet, StateSpace};
use serde_json::{Value, json};

use super::{LimitFlags, failure, load_pnml, trace_json, trace_text};
use crate::exit::Failure;
use crate::models::output::{print, print_json};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// A PNML file, or - for standard input.
    file: PathBuf,
    /// The id of the net, if the file has several.
    #[arg(long, value_name = "ID")]
    net: Option<String>,
    /// A marking that is a proper end and no deadlock, such as `done,buffer=2`. May be repeated.
    #[arg(long = "final", value_name = "MARKING", value_parser = marking)]
    finals: Vec<Tokens>,
    #[command(flatten)]
    limits: LimitFlags,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Debug)]
struct Tokens(Vec<(String, u64)>);

fn marking(text: &str) -> Result<Tokens, String> {
    let entries = text.split(',').filter(|entry| !entry.trim().is_empty());
    let tokens = entries.map(|entry| {
        let (place, count) = entry.split_once('=').unwrap_or((entry, "1"));
        let count = count.trim().parse();
        let count = count.map_err(|_| format!("{entry:?} is not PLACE or PLACE=COUNT"))?;
        Ok((place.trim().to_owned(), count))
    });
    tokens.collect::<Result<_, _>>().map(Tokens)
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let mut net = load_pnml(&arguments.file, arguments.net.as_deref())?;
    for Tokens(tokens) in &arguments.finals {
        let tokens = tokens.iter().map(|(place, count)| (place.as_str(), *count));
        net.ends_in(tokens).map_err(failure)?;
    }
    let explored = net.explore(arguments.limits.limits());
    match (&explored, arguments.json) {
        (Ok(space), false) => print(&text(&net, space))?,
        (Err(_), false) => print("undecided")?,
        (_, true) => print_json(&report(&net, explored.as_ref()))?,
    }
    explored.map(drop).map_err(failure)
}

/// When undecided, every answer is null.
fn report(net: &PtNet, explored: Result<&StateSpace, &Error>) -> Value {
    let space = explored.ok();
    let deadlock = space.map(StateSpace::deadlock);
    let doom = space.filter(|s| s.has_end()).map(|s| s.non_termination());
    json!({
        "net": net.name(),
        "places": net.places().len(),
        "transitions": net.transitions().len(),
        "result": if space.is_some() { "decided" } else { "undecided" },
        "explored": match explored {
            Err(Error::Undecided { explored, .. }) => Some(*explored),
            _ => space.map(StateSpace::states),
        },
        "states": space.map(StateSpace::states),
        "edges": space.map(StateSpace::edges),
        "deadlock": deadlock.as_ref().map(Option::is_some),
        "deadlock_trace": trace_json(deadlock.flatten().as_ref()),
        "weakly_terminating": doom.as_ref().map(Option::is_none),
        "non_termination_trace": trace_json(doom.flatten().as_ref()),
        "bound": space.map(|space| space.bounds().map(|b| b.1).max().unwrap_or(0)),
        "bounds": space.map(|space| space.bounds().collect::<Value>()),
        "dead_transitions": space.map(|space| space.dead_transitions().collect::<Value>()),
    })
}

fn text(net: &PtNet, space: &StateSpace) -> String {
    let (places, transitions) = (net.places().len(), net.transitions().len());
    let bound = match space.bounds().max_by_key(|bound| bound.1) {
        Some((place, tokens @ 2..)) => format!("{tokens}, reached on {place}"),
        fullest => format!("{} (safe)", fullest.map_or(0, |bound| bound.1)),
    };
    let termination = match space.has_end() {
        true => trace_text(space.non_termination().as_ref(), "no", "yes"),
        false => "not checked: name a final marking with --final".to_owned(),
    };
    let dead: Vec<_> = space.dead_transitions().collect();
    let rows = [
        ("net", format!("{} ({places} places, {transitions} transitions)", net.name())),
        ("states", space.states().to_string()),
        ("edges", space.edges().to_string()),
        ("bound", bound),
        ("dead transitions", if dead.is_empty() { "none".to_owned() } else { dead.join(", ") }),
        ("deadlock", trace_text(space.deadlock().as_ref(), "yes", "no")),
        ("weakly terminating", termination),
    ];
    rows.map(|(label, value)| format!("{label:20}{value}\n")).concat()
}
