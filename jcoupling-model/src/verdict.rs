//! Named properties, checked on a state space.

use crate::{Marking, StateSpace, Trace};

/// Whether a net has one property.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// The property, in words.
    pub property: &'static str,
    /// Whether it holds.
    pub holds: bool,
    /// A shortest run that breaks it, if it is the kind of property that one run can break.
    pub counter_example: Option<Trace>,
}

/// What exploring a net showed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// How many markings were explored.
    pub states: usize,
    /// The properties, starting with freedom from deadlock and weak termination.
    pub verdicts: Vec<Verdict>,
}

impl Verification {
    /// The properties that do not hold.
    pub fn failures(&self) -> impl Iterator<Item = &Verdict> {
        self.verdicts.iter().filter(|verdict| !verdict.holds)
    }
}

/// Collects properties, to check them all in one pass over the markings.
pub(crate) struct Checker<'a> {
    space: &'a StateSpace,
    verdicts: Vec<Verdict>,
    /// The index of a verdict, and the markings that would overturn it.
    searches: Vec<(usize, Search)>,
}

type Search = Box<dyn Fn(&Marking) -> bool>;

impl<'a> Checker<'a> {
    pub fn new(space: &'a StateSpace) -> Self {
        let mut checker = Self { space, verdicts: Vec::new(), searches: Vec::new() };
        checker.unless("there is no deadlock", space.deadlock());
        checker.unless("it can always terminate", space.non_termination());
        checker
    }

    pub fn always(&mut self, property: &'static str, holds: impl Fn(&Marking) -> bool + 'static) {
        self.presume(property, true, Box::new(move |marking| !holds(marking)));
    }

    pub fn sometimes(&mut self, property: &'static str, holds: impl Fn(&Marking) -> bool + 'static) {
        self.presume(property, false, Box::new(holds));
    }

    pub fn always_in_reach(&mut self, property: &'static str, goal: impl Fn(&Marking) -> bool) {
        self.unless(property, self.space.cannot_reach(goal));
    }

    pub fn finish(mut self) -> Verification {
        for (id, marking) in (0..).zip(self.space.markings()) {
            for (index, _) in self.searches.extract_if(.., |search| search.1(&marking)) {
                let verdict = &mut self.verdicts[index];
                verdict.counter_example = verdict.holds.then(|| self.space.trace(id));
                verdict.holds = !verdict.holds;
            }
        }
        Verification { states: self.space.states(), verdicts: self.verdicts }
    }

    fn presume(&mut self, property: &'static str, holds: bool, unless: Search) {
        self.searches.push((self.verdicts.len(), unless));
        self.verdicts.push(Verdict { property, holds, counter_example: None });
    }

    fn unless(&mut self, property: &'static str, counter_example: Option<Trace>) {
        self.verdicts.push(Verdict { property, holds: counter_example.is_none(), counter_example });
    }
}
