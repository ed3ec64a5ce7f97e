//! The firing rule of coloured nets. Each pair of a place and a token gets a slot when first seen.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{Arcs, Binding, Input, Net};
use crate::space::{Count, Rules, Stop, Visit, name_at, overlay};
use crate::token::listed;
use crate::{Error, Limits, Marking, PtNet, Token};

pub(crate) struct Firing {
    net: Net,
    slots: RefCell<IndexSet<(usize, Token), FxBuildHasher>>,
    token_bytes: Cell<usize>,
    initial: Vec<Count>,
}

/// A transition with a binding in which it is enabled.
pub(crate) struct Occurrence {
    pub transition: usize,
    pub binding: Binding,
    /// The slot that each input arc matched.
    matched: Vec<u32>,
    produced: Vec<u32>,
}

/// The slot, token and count of everything on one place.
type Held = Vec<(u32, Token, u64)>;

impl Firing {
    pub fn new(net: &Net) -> Result<Self, Error> {
        for (name, arcs) in &net.transitions {
            check(arcs).map_err(|var| {
                let cause = format!("no earlier input arc binds the variable {}", var.0);
                Error::Invalid(format!("transition {name:?}: {cause}"))
            })?;
        }
        let mut firing =
            Self { net: net.clone(), slots: RefCell::default(), token_bytes: Cell::new(0), initial: Vec::new() };
        let mut counts = BTreeMap::new();
        for (index, place) in net.places.values().enumerate() {
            for token in &place.initial {
                *counts.entry(firing.slot(index, token.clone())?).or_default() += 1;
            }
        }
        firing.initial = counts.into_iter().collect();
        Ok(firing)
    }

    pub fn name(&self, occurrence: &Occurrence) -> &str {
        self.transition_name(occurrence.transition)
    }

    pub fn occurrences(&self, state: &[Count]) -> Result<Vec<Occurrence>, Error> {
        let mut held = vec![Held::new(); self.net.places.len()];
        for &(slot, count) in state {
            let (place, token) = self.slots.borrow()[slot as usize].clone();
            held[place].push((slot, token, count));
        }
        let mut found = Vec::new();
        let (mut binding, mut matched) = (Binding::default(), Vec::new());
        for (transition, arcs) in self.net.transitions.values().enumerate() {
            if arcs.inputs.iter().any(|input| held[input.place].is_empty()) {
                continue;
            }
            let mut enabled = Vec::new();
            bind(arcs, &held, &mut binding, &mut matched, &mut enabled);
            for (binding, matched) in enabled {
                let outputs = arcs.outputs.iter();
                let produced = outputs.map(|(to, expr)| self.slot(*to, expr.evaluate(&binding)));
                found.push(Occurrence { transition, produced: produced.collect::<Result<_, _>>()?, binding, matched });
            }
        }
        Ok(found)
    }

    pub fn fire(&self, state: &[Count], occurrence: &Occurrence) -> Vec<Count> {
        let changes = self.changes(state, occurrence);
        overlay(state, &changes).filter(|held| held.1 > 0).collect()
    }

    fn changes(&self, state: &[Count], occurrence: &Occurrence) -> Vec<Count> {
        let before = |slot| match state.binary_search_by_key(&slot, |held| held.0) {
            Ok(index) => state[index].1,
            Err(_) => 0,
        };
        let mut counts = BTreeMap::new();
        for (&slot, input) in occurrence.matched.iter().zip(self.inputs(occurrence)) {
            *counts.entry(slot).or_insert(before(slot)) -= u64::from(input.consumes);
        }
        for &slot in &occurrence.produced {
            *counts.entry(slot).or_insert(before(slot)) += 1;
        }
        counts.into_iter().collect()
    }

    fn inputs(&self, occurrence: &Occurrence) -> &[Input] {
        &self.net.transitions[occurrence.transition].inputs
    }

    fn label(&self, occurrence: &Occurrence) -> String {
        let values = occurrence.binding.0.iter();
        match listed(values.map(|(var, token)| format!("{}={token}", var.0))) {
            values if values.is_empty() => self.name(occurrence).to_owned(),
            values => format!("{} ({values})", self.name(occurrence)),
        }
    }

    fn slot(&self, place: usize, token: Token) -> Result<u32, Error> {
        let mut slots = self.slots.borrow_mut();
        let (slot, is_new) = slots.insert_full((place, token));
        let (token, colour) = (&slots[slot].1, &self.net.places[place].colour);
        if is_new {
            if !colour.admits(token) {
                let place = self.place_name(place);
                let cause = format!("place {place:?} has the colour {colour:?} but gets {token}");
                return Err(Error::Invalid(cause));
            }
            let bytes = 2 * size_of::<(usize, Token)>() + token.heap_bytes();
            self.token_bytes.set(self.token_bytes.get() + bytes);
        }
        u32::try_from(slot).map_err(|_| Error::Invalid("too many distinct tokens".to_owned()))
    }
}

fn check(arcs: &Arcs) -> Result<(), super::Var> {
    let mut bound = Vec::new();
    for input in &arcs.inputs {
        input.pattern.check(&mut bound, true)?;
    }
    for (_, output) in &arcs.outputs {
        output.check(&mut bound, false)?;
    }
    arcs.guards.iter().try_for_each(|guard| guard.check(&bound))
}

/// Matches the next input arc in every way that agrees with those matched before it.
fn bind(
    arcs: &Arcs,
    held: &[Held],
    binding: &mut Binding,
    matched: &mut Vec<u32>,
    enabled: &mut Vec<(Binding, Vec<u32>)>,
) {
    let Some(input) = arcs.inputs.get(matched.len()) else {
        if arcs.guards.iter().all(|guard| guard.apply(binding)) {
            enabled.push((binding.clone(), matched.clone()));
        }
        return;
    };
    let bound = binding.0.len();
    for (slot, token, count) in &held[input.place] {
        let used = matched.iter().filter(|earlier| *earlier == slot).count();
        if (used as u64) < *count && input.pattern.matches(token, binding) {
            matched.push(*slot);
            bind(arcs, held, binding, matched, enabled);
            matched.pop();
        }
        binding.0.truncate(bound);
    }
}

impl Rules for Firing {
    fn initial(&self) -> &[Count] {
        &self.initial
    }

    fn successors(&self, state: &[Count], visit: &mut Visit<'_>) -> Result<(), Stop> {
        for occurrence in self.occurrences(state).map_err(Stop::Invalid)? {
            visit(occurrence.transition, &self.changes(state, &occurrence))?;
        }
        Ok(())
    }

    fn step(&self, state: &[Count], nth: usize, transition: usize) -> String {
        match self.occurrences(state).unwrap_or_default().get(nth) {
            Some(occurrence) => self.label(occurrence),
            None => self.transition_name(transition).to_owned(),
        }
    }

    fn has_end(&self) -> bool {
        !self.net.ends.is_empty()
    }

    fn is_end(&self, state: &[Count]) -> bool {
        self.has_end() && {
            let marking = self.marking(state);
            self.net.ends.iter().all(|end| end.0(&marking))
        }
    }

    fn marking(&self, state: &[Count]) -> Marking {
        let (slots, mut marking) = (self.slots.borrow(), Marking::default());
        for &(slot, count) in state {
            let (place, token) = &slots[slot as usize];
            marking.add(self.place_name(*place), token.clone(), count);
        }
        marking
    }

    fn place_of(&self, slot: u32) -> usize {
        self.slots.borrow()[slot as usize].0
    }

    fn size(&self) -> (usize, usize) {
        (self.net.places.len(), self.net.transitions.len())
    }

    fn place_name(&self, place: usize) -> &Arc<str> {
        name_at(&self.net.places, place)
    }

    fn transition_name(&self, transition: usize) -> &str {
        name_at(&self.net.transitions, transition)
    }

    fn bytes(&self) -> usize {
        self.token_bytes.get()
    }
}

pub(super) fn unfold(net: &Net, limits: Limits) -> Result<PtNet, Error> {
    // Exploring first proves that the walk below ends within the limits.
    net.explore(limits)?;
    let firing = Firing::new(net)?;
    let name = |slot: u32| match &firing.slots.borrow()[slot as usize] {
        (place, Token::Dot) => firing.place_name(*place).to_string(),
        (place, token) => format!("{}: {token}", firing.place_name(*place)),
    };
    let mut unfolded = PtNet::new(&net.name);
    // Tokens that print alike, such as 1 and "1", still need a place each.
    let mut places = Vec::new();
    let mut bindings = FxHashSet::default();
    let mut states: IndexSet<_, FxBuildHasher> = [firing.initial.clone()].into_iter().collect();
    let mut next = 0;
    while let Some(state) = states.get_index(next).cloned() {
        next += 1;
        let occurrences = firing.occurrences(&state)?;
        for slot in places.len()..firing.slots.borrow().len() {
            places.push(unfolded.fresh_place(name(slot as u32)));
        }
        let named = |&(slot, count): &Count| (places[slot as usize].as_str(), count);
        if next == 1 {
            for (place, count) in state.iter().map(named) {
                unfolded.mark(place, count);
            }
        }
        if firing.is_end(&state) {
            unfolded.ends_in(state.iter().map(named))?;
        }
        for occurrence in occurrences {
            states.insert(firing.fire(&state, &occurrence));
            if bindings.insert((occurrence.transition, occurrence.matched.clone())) {
                let arcs = occurrence.matched.iter().zip(firing.inputs(&occurrence));
                let read = arcs.filter(|(_, input)| !input.consumes).map(|arc| arc.0);
                let once = |slot: &u32| named(&(*slot, 1));
                let name = unfolded.fresh_transition(firing.label(&occurrence));
                let outputs = occurrence.produced.iter().chain(read).map(once);
                unfolded.transition(&name, occurrence.matched.iter().map(once), outputs);
            }
        }
    }
    Ok(unfolded)
}
