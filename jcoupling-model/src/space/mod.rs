//! State spaces, and the questions that they answer.

mod doomed;
mod store;

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use indexmap::IndexMap;
use store::{Key, Store};

use crate::{Error, Limit, Marking};

/// A slot, which stands for one kind of token on one place, and how many there are. A state is a
/// list of these, sorted by slot and without zeros.
pub(crate) type Count = (u32, u64);

/// Is told a transition that can fire, and the new counts, sorted, of the slots that it changes.
pub(crate) type Visit<'a> = dyn FnMut(usize, &[Count]) -> Result<(), Stop> + 'a;

pub(crate) enum Stop {
    Limit(Limit),
    Invalid(Error),
}

impl Stop {
    pub fn after(self, explored: usize) -> Error {
        match self {
            Self::Limit(limit) => Error::Undecided { explored, limit },
            Self::Invalid(error) => error,
        }
    }
}

/// What the explorer needs to know of a kind of net.
pub(crate) trait Rules: Send {
    fn initial(&self) -> &[Count];
    /// Visits the same successors in the same order each time.
    fn successors(&self, state: &[Count], visit: &mut Visit<'_>) -> Result<(), Stop>;
    /// Describes the `nth` successor's step, which fires `transition`.
    fn step(&self, state: &[Count], nth: usize, transition: usize) -> String;
    fn has_end(&self) -> bool;
    fn is_end(&self, state: &[Count]) -> bool;
    fn marking(&self, state: &[Count]) -> Marking;
    fn place_of(&self, slot: u32) -> usize;
    /// The numbers of places and of transitions.
    fn size(&self) -> (usize, usize);
    fn place_name(&self, place: usize) -> &Arc<str>;
    fn transition_name(&self, transition: usize) -> &str;
    /// The memory that has grown with the search.
    fn bytes(&self) -> usize;
}

pub(crate) fn name_at<T>(nodes: &IndexMap<Arc<str>, T>, index: usize) -> &Arc<str> {
    let node = nodes.get_index(index);
    node.expect("nodes are never removed from a net").0
}

/// Merges two sorted lists of counts. Where both have a slot, `top` wins.
pub(crate) fn overlay<'a>(mut base: &'a [Count], mut top: &'a [Count]) -> impl Iterator<Item = Count> + 'a {
    std::iter::from_fn(move || {
        match (base.first(), top.first()) {
            (Some(old), Some(new)) if old.0 == new.0 => base = &base[1..],
            (Some(old), Some(new)) if old.0 > new.0 => {}
            (Some(_), _) => return base.split_off_first().copied(),
            (None, _) => {}
        }
        top.split_off_first().copied()
    })
}

/// How far a search may go before it gives up with [`Error::Undecided`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The most states: ten million by default.
    pub states: usize,
    /// The most bytes for them, roughly: 1 GiB by default.
    pub memory: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { states: 10_000_000, memory: 1 << 30 }
    }
}

impl Limits {
    /// Sets [`states`](Self::states).
    #[must_use]
    pub fn with_states(self, states: usize) -> Self {
        Self { states, ..self }
    }

    /// Sets [`memory`](Self::memory).
    #[must_use]
    pub fn with_memory(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    /// Whether a search that has this many states and bytes may add a state.
    pub(crate) fn admit(self, states: usize, bytes: usize) -> Result<(), Stop> {
        if states >= self.states.min(u32::MAX as usize - 1) {
            return Err(Stop::Limit(Limit::States));
        }
        match bytes > self.memory {
            true => Err(Stop::Limit(Limit::Memory)),
            false => Ok(()),
        }
    }
}

/// A shortest run from the initial marking to a marking of interest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// The transitions that fire, with their bindings if they have variables.
    pub steps: Vec<String>,
    /// Where the run ends.
    pub marking: Marking,
}

impl Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, step) in (1..).zip(&self.steps) {
            writeln!(f, "{number:4}. {step}")?;
        }
        write!(f, "      marking: {}", self.marking)
    }
}

/// All reachable markings of a net. A search that hits a limit yields none, so every answer is final.
pub struct StateSpace {
    rules: Box<dyn Rules>,
    store: Store,
    /// States are numbered breadth first, so parents give shortest runs and low numbers are near.
    parents: Vec<u32>,
    edges: u64,
    deadlock: Option<u32>,
    bounds: Vec<u64>,
    fired: Vec<bool>,
}

/// A state's parent, and its share of a later search for doomed states.
const BYTES_PER_STATE: usize = 32;

impl StateSpace {
    pub(crate) fn explore(rules: Box<dyn Rules>, limits: Limits) -> Result<Self, Error> {
        let (places, transitions) = rules.size();
        let mut space = Self {
            store: Store::new(rules.initial()),
            rules,
            parents: Vec::new(),
            edges: 0,
            deadlock: None,
            bounds: vec![0; places],
            fired: vec![false; transitions],
        };
        match space.search(limits) {
            Ok(()) => Ok(space),
            Err(stop) => Err(stop.after(space.states())),
        }
    }

    fn search(&mut self, limits: Limits) -> Result<(), Stop> {
        let mut key = Key::default();
        let mut sums = vec![0_u64; self.bounds.len()];
        limits.admit(0, 0)?;
        self.store.pack(&[], &[], &mut key);
        self.store.insert(&key);
        self.parents.push(0);
        let mut id = 0;
        while (id as usize) < self.store.len() {
            let (difference, state) = self.load(id);
            for &(slot, count) in &state {
                let place = self.rules.place_of(slot);
                sums[place] = sums[place].saturating_add(count);
                self.bounds[place] = self.bounds[place].max(sums[place]);
            }
            for &(slot, _) in &state {
                sums[self.rules.place_of(slot)] = 0;
            }
            let edges = self.edges;
            self.rules.successors(&state, &mut |transition, changes| {
                self.edges += 1;
                self.fired[transition] = true;
                self.store.pack(&difference, changes, &mut key);
                if self.store.find(&key).is_none() {
                    let states = self.store.len();
                    let bytes = self.store.bytes() + self.rules.bytes() + states * BYTES_PER_STATE;
                    limits.admit(states, bytes)?;
                    self.store.insert(&key);
                    self.parents.push(id);
                }
                Ok(())
            })?;
            if self.edges == edges && self.deadlock.is_none() && !self.rules.is_end(&state) {
                self.deadlock = Some(id);
            }
            id += 1;
        }
        Ok(())
    }

    /// How many markings are reachable.
    pub fn states(&self) -> usize {
        self.store.len()
    }

    /// How many pairs there are of a reachable marking and a transition, with its binding, enabled in it.
    pub fn edges(&self) -> u64 {
        self.edges
    }

    /// A shortest run to a marking that enables nothing and is not a proper end, if there is one.
    pub fn deadlock(&self) -> Option<Trace> {
        self.deadlock.map(|id| self.trace(id))
    }

    /// Whether the net says what a proper end is.
    pub fn has_end(&self) -> bool {
        self.rules.has_end()
    }

    /// A shortest run after which no proper end can be reached. `None` means weak termination.
    pub fn non_termination(&self) -> Option<Trace> {
        self.doomed(&|state| self.rules.is_end(state))
    }

    /// A shortest run to a marking that meets `condition`. `None` proves its negation invariant.
    pub fn find(&self, condition: impl Fn(&Marking) -> bool) -> Option<Trace> {
        let found = (0..).zip(self.markings()).find(|(_, m)| condition(m));
        found.map(|(id, _)| self.trace(id))
    }

    /// A shortest run after which no marking meets `goal`. `None` means that it is always in reach.
    pub fn cannot_reach(&self, goal: impl Fn(&Marking) -> bool) -> Option<Trace> {
        self.doomed(&|state| goal(&self.rules.marking(state)))
    }

    /// Every reachable marking, nearest first.
    pub fn markings(&self) -> impl Iterator<Item = Marking> {
        (0..self.states() as u32).map(|id| self.rules.marking(&self.load(id).1))
    }

    /// Each place, with the most tokens that it ever holds.
    pub fn bounds(&self) -> impl Iterator<Item = (&str, u64)> {
        let bounds = self.bounds.iter().enumerate();
        bounds.map(|(place, bound)| (&**self.rules.place_name(place), *bound))
    }

    /// The transitions that can never fire.
    pub fn dead_transitions(&self) -> impl Iterator<Item = &str> {
        let dead = (0..self.fired.len()).filter(|transition| !self.fired[*transition]);
        dead.map(|transition| self.rules.transition_name(transition))
    }

    fn doomed(&self, is_goal: &dyn Fn(&[Count]) -> bool) -> Option<Trace> {
        let successors = |id| self.successors(id).iter().map(|edge| edge.1).collect();
        let doomed = doomed::first(self.states(), successors, |id| is_goal(&self.load(id).1));
        doomed.map(|id| self.trace(id))
    }

    /// A state's difference from the initial one, and the state itself.
    fn load(&self, id: u32) -> (Vec<Count>, Vec<Count>) {
        let difference = self.store.difference(id);
        let state = overlay(self.rules.initial(), &difference).filter(|held| held.1 > 0);
        let state = state.collect();
        (difference, state)
    }

    /// The transition and target of each edge.
    fn successors(&self, id: u32) -> Vec<(usize, u32)> {
        let (difference, state) = self.load(id);
        let (mut key, mut edges) = (Key::default(), Vec::new());
        // The search has already computed these once without failing.
        let _ = self.rules.successors(&state, &mut |transition, changes| {
            self.store.pack(&difference, changes, &mut key);
            edges.extend(self.store.find(&key).map(|target| (transition, target)));
            Ok(())
        });
        edges
    }

    pub(crate) fn trace(&self, end: u32) -> Trace {
        let (mut id, mut steps) = (end, Vec::new());
        while id != 0 {
            let parent = self.parents[id as usize];
            let mut edges = self.successors(parent).into_iter().enumerate();
            if let Some((nth, (transition, _))) = edges.find(|(_, edge)| edge.1 == id) {
                steps.push(self.rules.step(&self.load(parent).1, nth, transition));
            }
            id = parent;
        }
        steps.reverse();
        let marking = self.rules.marking(&self.load(end).1);
        Trace { steps, marking }
    }
}

impl Debug for StateSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateSpace").field("states", &self.states()).field("edges", &self.edges).finish_non_exhaustive()
    }
}
