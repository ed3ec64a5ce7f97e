//! `jcoupling net verify`.

use jcoupling_model::Verdict;
use jcoupling_model::coupling::Setup;
use serde_json::json;

use super::builtin::Builtin;
use super::{LimitFlags, failure, trace_json, trace_text};
use crate::exit::Failure;
use crate::models::output::{print, print_json};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// C1 to C24, handshake or loan-broker. Without a name, all of them.
    #[arg(value_name = "NET")]
    nets: Vec<Builtin>,
    /// Check the patterns with this many messages, in place of the three standard setups.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    messages: Option<u16>,
    /// The same, with this many receivers.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    receivers: Option<u16>,
    #[command(flatten)]
    limits: LimitFlags,
    /// Print one JSON object for each net.
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn setups(&self) -> Vec<Setup> {
        if self.messages.is_none() && self.receivers.is_none() {
            return Setup::standard();
        }
        let setup = |interruptions| {
            let mut setup = Setup::default();
            setup.messages = self.messages.unwrap_or(setup.messages);
            setup.receivers = self.receivers.unwrap_or(setup.receivers);
            setup.interruptions = interruptions;
            setup
        };
        vec![setup(false), setup(true)]
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let nets = match &arguments.nets[..] {
        [] => Builtin::all().collect(),
        named => named.to_vec(),
    };
    let mut all_hold = true;
    for net in nets {
        let runs = net.verify(&arguments.setups(), arguments.limits.limits());
        let runs = runs.map_err(failure)?;
        let states: usize = runs.iter().map(|run| run.states).sum();
        // A property holds only if it does in every setup that has it.
        let mut verdicts: Vec<Verdict> = Vec::new();
        for verdict in runs.into_iter().flat_map(|run| run.verdicts) {
            match verdicts.iter_mut().find(|v| v.property == verdict.property) {
                Some(known) if known.holds => *known = verdict,
                Some(_) => {}
                None => verdicts.push(verdict),
            }
        }
        let holds = verdicts.iter().all(|verdict| verdict.holds);
        all_hold &= holds;
        if arguments.json {
            let properties = verdicts.iter().map(|verdict| {
                let trace = trace_json(verdict.counter_example.as_ref());
                json!({ "property": verdict.property, "holds": verdict.holds, "trace": trace })
            });
            let (net, properties) = (net.to_string(), properties.collect::<Vec<_>>());
            print_json(&json!({ "net": net, "ok": holds, "states": states, "properties": properties }))?;
            continue;
        }
        let held = verdicts.iter().filter(|verdict| verdict.holds).count();
        print(&format!("{net}: {held} of {} properties hold in {states} states", verdicts.len()))?;
        for verdict in verdicts.iter().filter(|v| !v.holds || !arguments.nets.is_empty()) {
            let mark = if verdict.holds { "ok" } else { "FAILS" };
            let line = format!("  {mark:6}{}", verdict.property);
            print(&trace_text(verdict.counter_example.as_ref(), &line, &line))?;
        }
    }
    match all_hold {
        true => Ok(()),
        false => Err(Failure::error("a property does not hold")),
    }
}
