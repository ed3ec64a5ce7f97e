//! Place/transition nets: nets whose tokens are all alike.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use indexmap::IndexMap;

use crate::error::quoted;
use crate::space::{Count, Rules, Stop, Visit, name_at};
use crate::{Error, Limit, Limits, Marking, StateSpace, Token};

/// A place/transition net with weighted arcs. Places come into being on first mention.
///
/// ```
/// use jcoupling_model::{Limits, PtNet};
///
/// let mut net = PtNet::new("pairs");
/// net.mark("single", 5).transition("pair up", [("single", 2)], [("paired", 1)]);
/// let space = net.explore(Limits::default())?;
/// assert_eq!((space.states(), space.edges()), (3, 2));
/// assert_eq!(space.deadlock().unwrap().marking.count("single"), 1);
/// # Ok::<(), jcoupling_model::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PtNet {
    pub(crate) name: String,
    pub(crate) places: IndexMap<Arc<str>, u64>,
    pub(crate) transitions: IndexMap<Arc<str>, Weights>,
    pub(crate) ends: BTreeSet<Vec<Count>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Weights {
    pub inputs: BTreeMap<u32, u64>,
    pub outputs: BTreeMap<u32, u64>,
}

impl PtNet {
    /// An empty net.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), places: IndexMap::new(), transitions: IndexMap::new(), ends: BTreeSet::new() }
    }

    /// The name of the net.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The names of the places.
    pub fn places(&self) -> impl ExactSizeIterator<Item = &str> {
        self.places.keys().map(|name| &**name)
    }

    /// The names of the transitions.
    pub fn transitions(&self) -> impl ExactSizeIterator<Item = &str> {
        self.transitions.keys().map(|name| &**name)
    }

    /// Sets how many tokens `place` holds at the start.
    pub fn mark(&mut self, place: &str, tokens: u64) -> &mut Self {
        self.places.insert(place.into(), tokens);
        self
    }

    /// Adds arcs, each a place and a weight, to the transition called `name`.
    pub fn transition<'a>(
        &mut self,
        name: &str,
        inputs: impl IntoIterator<Item = (&'a str, u64)>,
        outputs: impl IntoIterator<Item = (&'a str, u64)>,
    ) -> &mut Self {
        let weights = self.transitions.entry(name.into()).or_default();
        add(&mut self.places, &mut weights.inputs, inputs);
        add(&mut self.places, &mut weights.outputs, outputs);
        self
    }

    /// Adds a marking that counts as a proper end. Places that it does not name are empty in it.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the net has no such place.
    pub fn ends_in<'a>(&mut self, marking: impl IntoIterator<Item = (&'a str, u64)>) -> Result<&mut Self, Error> {
        let marking: Vec<_> = marking.into_iter().collect();
        if let Some((place, _)) = marking.iter().find(|m| !self.places.contains_key(m.0)) {
            let cause = format!("the net has no place {}", quoted(place));
            return Err(Error::Invalid(cause));
        }
        let mut counts = BTreeMap::new();
        add(&mut self.places, &mut counts, marking);
        self.ends.insert(counts.into_iter().collect());
        Ok(self)
    }

    /// Finds every reachable marking.
    ///
    /// # Errors
    /// [`Error::Undecided`] at a limit.
    pub fn explore(&self, limits: Limits) -> Result<StateSpace, Error> {
        StateSpace::explore(Box::new(PtRules::new(self)), limits)
    }

    /// The net in Graphviz's DOT language.
    pub fn to_dot(&self) -> String {
        crate::dot::plain(self)
    }

    pub(crate) fn fresh_place(&mut self, name: String) -> String {
        let name = unused(name, &self.places);
        self.mark(&name, 0);
        name
    }

    pub(crate) fn fresh_transition(&self, name: String) -> String {
        unused(name, &self.transitions)
    }
}

fn unused<T>(mut name: String, taken: &IndexMap<Arc<str>, T>) -> String {
    while taken.contains_key(&*name) {
        name.push('\'');
    }
    name
}

fn add<'a>(
    places: &mut IndexMap<Arc<str>, u64>,
    weights: &mut BTreeMap<u32, u64>,
    arcs: impl IntoIterator<Item = (&'a str, u64)>,
) {
    for (place, weight) in arcs {
        let place = match places.get_index_of(place) {
            Some(known) => known,
            None => places.insert_full(place.into(), 0).0,
        };
        if weight > 0 {
            let total = weights.entry(place as u32).or_default();
            *total = total.saturating_add(weight);
        }
    }
}

/// The firing rule of place/transition nets. A slot is a place.
pub(crate) struct PtRules {
    net: PtNet,
    initial: Vec<Count>,
    needs: Vec<Vec<Count>>,
    /// For each transition, the places whose count it changes, with what it takes and puts.
    effects: Vec<Vec<(u32, u64, u64)>>,
    /// Each transition is tried only when its first input place is marked.
    watchers: Vec<Vec<usize>>,
    sources: Vec<usize>,
}

impl PtRules {
    pub fn new(net: &PtNet) -> Self {
        let marked = (0..).zip(net.places.values().copied());
        let mut rules = Self {
            net: net.clone(),
            initial: marked.filter(|held| held.1 > 0).collect(),
            needs: Vec::new(),
            effects: Vec::new(),
            watchers: vec![Vec::new(); net.places.len()],
            sources: Vec::new(),
        };
        for (index, Weights { inputs, outputs }) in net.transitions.values().enumerate() {
            match inputs.keys().next() {
                Some(first) => rules.watchers[*first as usize].push(index),
                None => rules.sources.push(index),
            }
            let weight = |arcs: &BTreeMap<u32, u64>, place| arcs.get(place).copied().unwrap_or(0);
            let touched: BTreeSet<_> = inputs.keys().chain(outputs.keys()).collect();
            let effects = touched
                .into_iter()
                .map(|place| (*place, weight(inputs, place), weight(outputs, place)))
                .filter(|(_, take, put)| take != put);
            rules.effects.push(effects.collect());
            rules.needs.push(inputs.clone().into_iter().collect());
        }
        rules
    }
}

impl Rules for PtRules {
    fn initial(&self) -> &[Count] {
        &self.initial
    }

    fn successors(&self, state: &[Count], visit: &mut Visit<'_>) -> Result<(), Stop> {
        let mut tokens = vec![0; self.net.places.len()];
        for &(place, count) in state {
            tokens[place as usize] = count;
        }
        let mut changes = Vec::new();
        let watching = state.iter().flat_map(|held| &self.watchers[held.0 as usize]);
        for &transition in self.sources.iter().chain(watching) {
            let mut needs = self.needs[transition].iter();
            if needs.all(|&(place, weight)| tokens[place as usize] >= weight) {
                changes.clear();
                for &(place, take, put) in &self.effects[transition] {
                    let count = (tokens[place as usize] - take).checked_add(put);
                    changes.push((place, count.ok_or(Stop::Limit(Limit::Tokens))?));
                }
                visit(transition, &changes)?;
            }
        }
        Ok(())
    }

    fn step(&self, _: &[Count], _: usize, transition: usize) -> String {
        self.transition_name(transition).to_owned()
    }

    fn has_end(&self) -> bool {
        !self.net.ends.is_empty()
    }

    fn is_end(&self, state: &[Count]) -> bool {
        self.net.ends.contains(state)
    }

    fn marking(&self, state: &[Count]) -> Marking {
        let mut marking = Marking::default();
        for &(place, count) in state {
            marking.add(self.place_name(place as usize), Token::Dot, count);
        }
        marking
    }

    fn place_of(&self, slot: u32) -> usize {
        slot as usize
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
        0
    }
}
