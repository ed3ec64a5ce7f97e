//! Composes services, mediator and controller into a place/transition net.

use std::collections::BTreeSet;

use super::{Adapter, Move, Problem, Service, Step};
use crate::PtNet;

pub(super) struct System {
    pub net: PtNet,
    /// For each transition, the mediator's step. A service's own moves have none.
    pub steps: Vec<Option<Step>>,
}

impl System {
    pub fn new(problem: &Problem) -> Self {
        let mut system = Self { net: PtNet::new("adapter"), steps: Vec::new() };
        let mut ends = vec![Vec::new()];
        for service in &problem.services {
            system.net.mark(&state(service, &service.initial), 1);
            match service.is_synchronous {
                true => system.synchronous(service),
                false => system.asynchronous(service),
            }
            let finals = service.finals.iter().map(|name| state(service, name));
            let with = |last: String| ends.iter().map(move |end| [&end[..], std::slice::from_ref(&last)].concat());
            ends = finals.flat_map(with).collect();
        }
        for rule in &problem.rules {
            let step = Step::Apply(rule.name.clone());
            system.add(&step.to_string(), Some(step), &rule.inputs, &rule.outputs);
        }
        for end in ends {
            let added = system.net.ends_in(once_each(&end));
            added.expect("the parser has checked that final states occur");
        }
        system
    }

    /// A message waits in a channel of its own kind, so messages may overtake each other.
    fn asynchronous(&mut self, service: &Service) {
        let mut connected = BTreeSet::new();
        for step in &service.moves {
            let (from, to) = (state(service, &step.from), state(service, &step.to));
            let message = message(service, step);
            let channel = format!("{message} in transit");
            let name = describe(service, step);
            match step.sends {
                true => self.add(&name, None, &[from], &[to, channel.clone()]),
                false => self.add(&name, None, &[from, channel.clone()], &[to]),
            }
            if connected.insert(message.clone()) {
                let (ours, inputs, outputs) = match step.sends {
                    true => (Step::Receive(message.clone()), channel, message),
                    false => (Step::Send(message.clone()), message, channel),
                };
                self.add(&ours.to_string(), Some(ours), &[inputs], &[outputs]);
            }
        }
    }

    /// A service first commits to what it sends. Otherwise the controller could make its choice for
    /// it, by accepting only the message that it likes.
    fn synchronous(&mut self, service: &Service) {
        for step in &service.moves {
            let (from, to) = (state(service, &step.from), state(service, &step.to));
            let (message, name) = (message(service, step), describe(service, step));
            let (ours, inputs, outputs) = if step.sends {
                let committed = [format!("{name} pending")];
                self.add(&name, None, &[from], &committed);
                let ours = Step::Receive(message.clone());
                (ours, committed.to_vec(), vec![to, message])
            } else {
                (Step::Send(message.clone()), vec![from, message], vec![to])
            };
            let name = format!("{ours} ({} to {})", step.from, step.to);
            self.add(&name, Some(ours), &inputs, &outputs);
        }
    }

    fn add(&mut self, name: &str, step: Option<Step>, inputs: &[String], outputs: &[String]) {
        self.net.transition(name, once_each(inputs), once_each(outputs));
        self.steps.push(step);
    }

    /// Gives each of the mediator's transitions one copy for each controller state that allows it.
    pub fn close(self, adapter: &Adapter) -> PtNet {
        let mut closed = self.net.clone();
        closed.transitions.clear();
        closed.ends.clear();
        let place = |state: usize| format!("controller in {state}");
        let first = closed.places.len() as u32;
        for state in 0..adapter.states() {
            closed.mark(&place(state), u64::from(state == 0));
            let token = [(first + state as u32, 1)];
            let ends = self.net.ends.iter().map(|end| [&end[..], &token].concat());
            closed.ends.extend(ends);
        }
        for ((name, weights), step) in self.net.transitions.iter().zip(&self.steps) {
            let Some(step) = step else {
                closed.transitions.insert(name.clone(), weights.clone());
                continue;
            };
            for (from, _, to) in adapter.transitions().filter(|allowed| allowed.1 == step) {
                let name = format!("{name} in {from}");
                closed.transitions.insert((*name).into(), weights.clone());
                closed.transition(&name, [(&*place(from), 1)], [(&*place(to), 1)]);
            }
        }
        closed
    }
}

fn once_each(places: &[String]) -> impl Iterator<Item = (&str, u64)> {
    places.iter().map(|place| (place.as_str(), 1))
}

fn state(service: &Service, state: &str) -> String {
    format!("{} at {state}", service.name)
}

pub(super) fn message(service: &Service, step: &Move) -> String {
    format!("{}.{}", service.name, step.message)
}

fn describe(service: &Service, step: &Move) -> String {
    let Move { from, message, to, .. } = step;
    let sign = if step.sends { '!' } else { '?' };
    format!("{}: {from} {sign}{message} {to}", service.name)
}
