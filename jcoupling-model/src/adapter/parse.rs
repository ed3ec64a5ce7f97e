//! Reads services and a mediator from text.

use super::{Move, Problem, Rule, Service};
use crate::Error;
use crate::error::quoted;
use crate::text::decode;

/// A proper end is any combination of final states, so their number is bounded.
const MOST_ENDS: usize = 4096;

#[derive(Default)]
struct Parser {
    /// Each with the line that it starts on.
    services: Vec<(usize, Service)>,
    rules: Vec<(usize, Rule)>,
    bound: Option<u64>,
    section: Section,
    has_mediator: bool,
}

#[derive(Default, PartialEq)]
enum Section {
    #[default]
    Top,
    Service,
    Mediator,
}

pub(super) fn problem(file: &[u8]) -> Result<Problem, Error> {
    let text = decode(file, None)?;
    let mut parser = Parser::default();
    for (line, content) in (1..).zip(text.lines()) {
        // Files that were joined have a byte-order mark in the middle.
        let content = content.trim_start_matches('\u{FEFF}');
        let content = content.split('#').next().unwrap_or_default();
        let read = parser.line(line, content);
        read.map_err(|cause| Error::syntax(line, cause))?;
    }
    parser.finish(text.lines().count().max(1))
}

impl Parser {
    fn line(&mut self, line: usize, content: &str) -> Result<(), String> {
        if content.contains("->") || content.contains(':') {
            if self.section != Section::Mediator {
                return Err("a rule belongs under `mediator`; a service's move reads \
                            `STATE !MESSAGE STATE` or `STATE ?MESSAGE STATE`"
                    .to_owned());
            }
            self.rules.push((line, rule(content)?));
            return Ok(());
        }
        let words: Vec<_> = content.split_whitespace().collect();
        let Some(first) = words.first() else {
            return Ok(());
        };
        match (&*first.to_lowercase(), &words[1..]) {
            (_, [message, to]) if message.starts_with(['!', '?']) => {
                let step = Move {
                    from: name(first)?,
                    sends: message.starts_with('!'),
                    message: name(&message[1..])?,
                    to: name(to)?,
                };
                self.service()?.add(step)?;
            }
            ("format", ["1"]) => {}
            ("format", _) => return Err("only `format 1` is known".to_owned()),
            ("bound", [bound]) => {
                let bound = bound.parse().ok().filter(|bound| *bound > 0);
                let bound = bound.ok_or("the bound must be a whole number, at least 1")?;
                if self.bound.replace(bound).is_some() {
                    return Err("the bound is given twice".to_owned());
                }
            }
            ("service", [service, style @ ..]) => self.start_service(line, service, style)?,
            ("mediator", []) => (self.section, self.has_mediator) = (Section::Mediator, true),
            ("initial", [state]) => {
                if !std::mem::replace(&mut self.service()?.initial, name(state)?).is_empty() {
                    return Err("a service has one initial state".to_owned());
                }
            }
            ("final", states @ [_, ..]) => {
                for state in states.iter().flat_map(|states| states.split_terminator(',')) {
                    self.service()?.finals.push(name(state)?);
                }
            }
            _ => {
                return Err(format!(
                    "cannot read {}: expected `service NAME`, `initial STATE`, `final STATE…`, \
                     `STATE !MESSAGE STATE`, `STATE ?MESSAGE STATE`, `mediator`, \
                     `RULE: IN, … -> OUT, …` or `bound N`",
                    quoted(content.trim())
                ));
            }
        }
        Ok(())
    }

    fn start_service(&mut self, line: usize, service: &str, style: &[&str]) -> Result<(), String> {
        let is_synchronous = match &*style.join(" ").to_lowercase() {
            "" | "asynchronous" => false,
            "synchronous" => true,
            _ => return Err("a service is `synchronous` or `asynchronous`".to_owned()),
        };
        if self.services.iter().any(|(_, known)| known.name == service) {
            return Err(format!("there is already a service {}", quoted(service)));
        }
        let service = Service { name: name(service)?, is_synchronous, ..Service::default() };
        self.services.push((line, service));
        self.section = Section::Service;
        Ok(())
    }

    fn service(&mut self) -> Result<&mut Service, String> {
        match self.services.last_mut() {
            Some((_, service)) if self.section == Section::Service => Ok(service),
            _ => Err("this belongs under `service NAME`".to_owned()),
        }
    }

    fn finish(self, last_line: usize) -> Result<Problem, Error> {
        if self.services.is_empty() || !self.has_mediator {
            let cause = "the file needs a `service NAME` for each service, and a `mediator`";
            return Err(Error::syntax(last_line, cause));
        }
        let mut ends = 1_usize;
        for (line, service) in &self.services {
            service.check().map_err(|e| Error::syntax(*line, e))?;
            ends = ends.saturating_mul(service.finals.len());
            if ends > MOST_ENDS {
                let cause = format!("the final states make more than {MOST_ENDS} combinations");
                return Err(Error::syntax(*line, cause));
            }
        }
        let mut names = std::collections::HashSet::new();
        for (line, rule) in &self.rules {
            if !names.insert(&rule.name) {
                let cause = format!("there is already a rule {}", quoted(&rule.name));
                return Err(Error::syntax(*line, cause));
            }
            self.check(rule).map_err(|e| Error::syntax(*line, e))?;
        }
        Ok(Problem {
            services: self.services.into_iter().map(|s| s.1).collect(),
            rules: self.rules.into_iter().map(|rule| rule.1).collect(),
            bound: self.bound.unwrap_or(1),
        })
    }

    /// A misspelt name would otherwise give a true but useless "no controller exists".
    fn check(&self, rule: &Rule) -> Result<(), String> {
        let inputs = rule.inputs.iter().map(|place| (place, true));
        for (place, is_input) in inputs.chain(rule.outputs.iter().map(|place| (place, false))) {
            let Some((service, message)) = place.split_once('.') else {
                let mut rules = self.rules.iter();
                if !rules.any(|(_, rule)| rule.outputs.contains(place)) {
                    return Err(format!("no rule produces {}", quoted(place)));
                }
                continue;
            };
            let Some((_, known)) = self.services.iter().find(|s| s.1.name == service) else {
                return Err(format!("there is no service {}", quoted(service)));
            };
            let fits = |step: &Move| step.message == message && step.sends == is_input;
            if !known.moves.iter().any(fits) {
                let verb = if is_input { "send" } else { "receive" };
                return Err(format!("{service} does not {verb} {}", quoted(message)));
            }
        }
        Ok(())
    }
}

impl Service {
    fn add(&mut self, step: Move) -> Result<(), String> {
        let both_ways = |other: &Move| other.message == step.message && other.sends != step.sends;
        if self.moves.iter().any(both_ways) {
            let message = quoted(&step.message);
            return Err(format!("{message} is both sent and received: use two names"));
        }
        if !self.moves.contains(&step) {
            self.moves.push(step);
        }
        Ok(())
    }

    fn check(&self) -> Result<(), String> {
        if self.initial.is_empty() || self.finals.is_empty() {
            return Err(format!("{} needs an `initial` and a `final` state", self.name));
        }
        let moves = || self.moves.iter();
        if moves().next().is_some() && !moves().any(|step| step.from == self.initial) {
            return Err(format!("no move leaves the initial state {}", quoted(&self.initial)));
        }
        let is_known = |state: &&String| **state == self.initial || moves().any(|m| m.to == **state);
        match self.finals.iter().find(|state| !is_known(state)) {
            Some(state) => Err(format!("no move leads to the final state {}", quoted(state))),
            None => Ok(()),
        }
    }
}

fn rule(content: &str) -> Result<Rule, String> {
    let parts = content.split_once(':').and_then(|(label, body)| {
        let (inputs, outputs) = body.split_once("->")?;
        Some((label, inputs, outputs))
    });
    let (label, inputs, outputs) = parts.ok_or("a rule reads `RULE: IN, … -> OUT, …`")?;
    let places = |list: &str| {
        let words = list.split(|c: char| c == ',' || c.is_whitespace());
        let place = |word: &str| match word.split_once('.') {
            Some((service, message)) => Ok(format!("{}.{}", name(service)?, name(message)?)),
            None => name(word),
        };
        words.filter(|word| !word.is_empty()).map(place).collect::<Result<_, _>>()
    };
    Ok(Rule { name: name(label.trim())?, inputs: places(inputs)?, outputs: places(outputs)? })
}

fn name(word: &str) -> Result<String, String> {
    let is_allowed = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
    match !word.is_empty() && word.chars().all(is_allowed) {
        true => Ok(word.to_owned()),
        false => Err(format!("{} is no name: use letters, digits, _ and -", quoted(word))),
    }
}
