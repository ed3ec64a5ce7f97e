//! Computes the most permissive controller.
//!
//! All that a controller can know is the set of markings that fit the mediator's steps so far. Those
//! sets are its states. A set is bad if the services alone can exceed the bound from it, or if one of
//! its markings cannot reach an end through good sets. Bad sets are removed until none is left. Any
//! working controller stays within the sets that remain, so if the first one goes, none exists.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;

use super::system::System;
use super::{Controller, Step};
use crate::pt::PtRules;
use crate::space::{Count, Rules, Stop, overlay};
use crate::{Error, Limits};

/// Indices of markings, sorted.
type Knowledge = Vec<usize>;

/// Each step, or none for a service's move, and the marking that it leads to.
type Edges<'a> = Vec<(Option<&'a Step>, usize)>;

struct Search<'a> {
    rules: PtRules,
    steps: &'a [Option<Step>],
    bound: u64,
    limits: Limits,
    markings: IndexSet<Vec<Count>>,
    /// For each marking, once asked for.
    edges: Vec<Option<Edges<'a>>>,
    sets: IndexSet<Knowledge>,
    /// How many pairs of a set and one of its markings there are, and roughly their memory.
    pairs: usize,
    bytes: usize,
}

pub(super) fn controller(system: &System, bound: u64, limits: Limits) -> Result<Option<Controller>, Error> {
    let rules = PtRules::new(&system.net);
    let mut search = Search {
        markings: IndexSet::from([rules.initial().to_vec()]),
        rules,
        steps: &system.steps,
        bound,
        limits,
        edges: Vec::new(),
        sets: IndexSet::new(),
        pairs: 0,
        bytes: 0,
    };
    let explored = search.explore();
    let mut controller = explored.map_err(|stop| stop.after(search.pairs))?;
    let mut good = vec![true; controller.len()];
    while good.first() == Some(&true) {
        let bad = search.hopeless(&controller, &good);
        if bad.is_empty() {
            return Ok(Some(minimize(&controller)));
        }
        for set in bad {
            good[set] = false;
        }
        for steps in &mut controller {
            steps.retain(|_, target| good[*target]);
        }
    }
    Ok(None)
}

impl<'a> Search<'a> {
    /// The controller that allows whatever keeps the bound. It is empty if nothing does.
    fn explore(&mut self) -> Result<Controller, Stop> {
        let mut controller = Controller::new();
        self.set(BTreeSet::from([0]))?;
        while let Some(knowledge) = self.sets.get_index(controller.len()).cloned() {
            let mut targets = BTreeMap::<&Step, BTreeSet<usize>>::new();
            for marking in knowledge {
                for (step, target) in self.edges(marking)? {
                    if let Some(step) = step {
                        targets.entry(step).or_default().insert(target);
                    }
                }
            }
            let mut allowed = BTreeMap::new();
            for (step, markings) in targets {
                allowed.extend(self.set(markings)?.map(|set| (step.clone(), set)));
            }
            controller.push(allowed);
        }
        Ok(controller)
    }

    /// Adds what the services can do unseen, and numbers the set unless it exceeds the bound.
    fn set(&mut self, mut markings: BTreeSet<usize>) -> Result<Option<usize>, Stop> {
        let mut unvisited: Vec<_> = markings.iter().copied().collect();
        while let Some(marking) = unvisited.pop() {
            if self.markings[marking].iter().any(|p| p.1 > self.bound) {
                return Ok(None);
            }
            for (step, target) in self.edges(marking)? {
                if step.is_none() && markings.insert(target) {
                    unvisited.push(target);
                }
            }
        }
        let size = markings.len();
        let (set, is_new) = self.sets.insert_full(markings.into_iter().collect());
        if is_new {
            self.pairs += size;
            self.bytes += 512 + 128 * size;
            self.limits.admit(self.pairs - 1, self.bytes)?;
        }
        Ok(Some(set))
    }

    fn edges(&mut self, marking: usize) -> Result<Edges<'a>, Stop> {
        if let Some(Some(known)) = self.edges.get(marking) {
            return Ok(known.clone());
        }
        let (state, mut edges) = (self.markings[marking].clone(), Vec::new());
        self.rules.successors(&state, &mut |transition, changes| {
            let next: Vec<_> = overlay(&state, changes).filter(|p| p.1 > 0).collect();
            let bytes = 2 * size_of_val(&*next) + 96;
            let (target, is_new) = self.markings.insert_full(next);
            self.bytes += 32 + if is_new { bytes } else { 0 };
            edges.push((self.steps[transition].as_ref(), target));
            self.limits.admit(target, self.bytes)
        })?;
        self.edges.resize(self.markings.len(), None);
        self.edges[marking] = Some(edges.clone());
        Ok(edges)
    }

    /// The good sets that have a marking from which no end can be reached.
    fn hopeless(&self, controller: &Controller, good: &[bool]) -> Vec<usize> {
        let mut firsts = vec![0];
        for knowledge in &self.sets {
            firsts.push(firsts[firsts.len() - 1] + knowledge.len());
        }
        let pair = |set: usize, marking| firsts[set] + self.sets[set].partition_point(|m| *m < marking);
        let mut sources = vec![Vec::new(); self.pairs];
        let mut reached = Vec::new();
        let good_sets = || (0..good.len()).filter(|set| good[*set]);
        for set in good_sets() {
            for (here, &marking) in (firsts[set]..).zip(&self.sets[set]) {
                if self.rules.is_end(&self.markings[marking]) {
                    reached.push(here);
                }
                for &(step, target) in self.edges[marking].iter().flatten() {
                    let next = step.map_or(Some(&set), |step| controller[set].get(step));
                    if let Some(next) = next {
                        sources[pair(*next, target)].push(here);
                    }
                }
            }
        }
        let mut hopeful = vec![false; self.pairs];
        while let Some(pair) = reached.pop() {
            hopeful[pair] = true;
            reached.append(&mut sources[pair]);
        }
        good_sets().filter(|set| hopeful[firsts[*set]..firsts[set + 1]].contains(&false)).collect()
    }
}

/// Merges the states that allow the same sequences of steps, and drops those out of reach.
fn minimize(controller: &Controller) -> Controller {
    let mut classes = vec![0; controller.len()];
    loop {
        let mut signatures = IndexSet::new();
        let refine = |(steps, class): (&BTreeMap<Step, usize>, &usize)| {
            let targets = steps.iter().map(|(step, to)| (step.to_string(), classes[*to]));
            signatures.insert_full((*class, targets.collect::<Vec<_>>())).0
        };
        let refined: Vec<_> = controller.iter().zip(&classes).map(refine).collect();
        if refined == classes {
            break;
        }
        classes = refined;
    }
    let mut members = indexmap::IndexMap::from([(classes[0], 0)]);
    let mut minimal = Controller::new();
    while let Some((_, &member)) = members.get_index(minimal.len()) {
        let steps = controller[member].iter().map(|(step, &to)| {
            let class = members.entry(classes[to]);
            let number = class.index();
            class.or_insert(to);
            (step.clone(), number)
        });
        minimal.push(steps.collect());
    }
    minimal
}
