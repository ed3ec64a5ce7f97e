//! Coloured Petri nets.

mod expr;
mod firing;

use std::fmt::{self, Debug};
use std::sync::Arc;

use indexmap::IndexMap;

pub(crate) use expr::Binding;
use expr::Function;
pub use expr::{Expr, Var, call};
pub(crate) use firing::{Firing, Occurrence};

use crate::{Colour, Error, Limits, Marking, PtNet, StateSpace, Token};

/// A coloured Petri net.
///
/// Places and transitions are known by name and come into being on first mention. That is also how
/// nets [`merge`](Self::merge): what has the same name is the same thing.
///
/// ```
/// use jcoupling_model::{Limits, Net, Var, call};
///
/// const N: Var = Var("n");
/// let mut net = Net::new("countdown");
/// net.mark("counter", [3]);
/// net.transition("tick")
///     .take("counter", N)
///     .guard("positive", [N], |[n]| n.int() > Some(0))
///     .put("counter", call("less one", [N], |[n]| n.int().unwrap_or(0) - 1));
///
/// let space = net.explore(Limits::default())?;
/// assert_eq!(space.states(), 4);
/// assert_eq!(space.deadlock().map(|trace| trace.steps.len()), Some(3));
/// # Ok::<(), jcoupling_model::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Net {
    pub(crate) name: String,
    pub(crate) places: IndexMap<Arc<str>, Place>,
    pub(crate) transitions: IndexMap<Arc<str>, Arcs>,
    ends: Vec<End>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Place {
    pub colour: Colour,
    pub initial: Vec<Token>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Arcs {
    pub inputs: Vec<Input>,
    pub outputs: Vec<(usize, Expr)>,
    pub guards: Vec<Function<bool>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Input {
    pub place: usize,
    pub pattern: Expr,
    pub consumes: bool,
}

#[derive(Clone)]
struct End(Arc<dyn Fn(&Marking) -> bool + Send + Sync>);

impl Debug for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("End")
    }
}

impl Net {
    /// An empty net.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), places: IndexMap::new(), transitions: IndexMap::new(), ends: Vec::new() }
    }

    /// Adds tokens to the initial marking of `place`.
    pub fn mark<T: Into<Token>>(&mut self, place: &str, tokens: impl IntoIterator<Item = T>) -> &mut Self {
        let place = self.place(place);
        let tokens = tokens.into_iter().map(Into::into);
        self.places[place].initial.extend(tokens);
        self
    }

    /// Restricts `place` to one colour. Exploring fails if a token of another can get there.
    pub fn colour(&mut self, place: &str, colour: Colour) -> &mut Self {
        let place = self.place(place);
        self.places[place].colour = colour;
        self
    }

    /// The transition called `name`, to add arcs and guards to.
    pub fn transition(&mut self, name: &str) -> Transition<'_> {
        let entry = self.transitions.entry(name.into());
        let index = entry.index();
        entry.or_default();
        Transition { net: self, index }
    }

    /// Says which markings are a proper end. Given several conditions, an end meets them all.
    pub fn ends_when(&mut self, condition: impl Fn(&Marking) -> bool + Send + Sync + 'static) -> &mut Self {
        self.ends.push(End(Arc::new(condition)));
        self
    }

    /// Adds `other`. Places of one name are fused and pool their tokens; transitions of one name are
    /// fused and fire as one, with the arcs and guards of both.
    #[must_use]
    pub fn merge(mut self, other: Net) -> Self {
        let mut moved = Vec::new();
        for (name, place) in other.places {
            moved.push(self.place(&name));
            self.mark(&name, place.initial);
            if place.colour != Colour::Any {
                self.colour(&name, place.colour);
            }
        }
        for (name, mut arcs) in other.transitions {
            let inputs = arcs.inputs.iter_mut().map(|input| &mut input.place);
            for place in inputs.chain(arcs.outputs.iter_mut().map(|(place, _)| place)) {
                *place = moved[*place];
            }
            let ours = self.transitions.entry(name).or_default();
            ours.inputs.extend(arcs.inputs);
            ours.outputs.extend(arcs.outputs);
            ours.guards.extend(arcs.guards);
        }
        self.ends.extend(other.ends);
        self
    }

    /// Finds every reachable marking.
    ///
    /// # Errors
    /// [`Error::Undecided`] at a limit. [`Error::Invalid`] if a variable is not bound, or a token
    /// does not have the colour of its place.
    pub fn explore(&self, limits: Limits) -> Result<StateSpace, Error> {
        StateSpace::explore(Box::new(Firing::new(self)?), limits)
    }

    /// The place/transition net that behaves the same: a place for each token that a place can hold,
    /// and a transition for each binding that can fire.
    ///
    /// # Errors
    /// As for [`explore`](Self::explore).
    pub fn unfold(&self, limits: Limits) -> Result<PtNet, Error> {
        firing::unfold(self, limits)
    }

    /// The net in Graphviz's DOT language.
    pub fn to_dot(&self) -> String {
        crate::dot::coloured(self)
    }

    fn place(&mut self, name: &str) -> usize {
        let entry = self.places.entry(name.into());
        let index = entry.index();
        entry.or_default();
        index
    }
}

/// Adds arcs and guards to a transition of a [`Net`].
#[derive(Debug)]
pub struct Transition<'a> {
    net: &'a mut Net,
    index: usize,
}

impl Transition<'_> {
    /// Consumes a token that matches `pattern`.
    pub fn take(self, place: &str, pattern: impl Into<Expr>) -> Self {
        self.input(place, pattern.into(), true)
    }

    /// Needs a token that matches `pattern`, and leaves it there.
    pub fn read(self, place: &str, pattern: impl Into<Expr>) -> Self {
        self.input(place, pattern.into(), false)
    }

    /// Produces a token.
    pub fn put(self, place: &str, token: impl Into<Expr>) -> Self {
        let arc = (self.net.place(place), token.into());
        self.net.transitions[self.index].outputs.push(arc);
        self
    }

    /// Replaces a token that matches `from` by `to`.
    pub fn swap(self, place: &str, from: impl Into<Expr>, to: impl Into<Expr>) -> Self {
        self.take(place, from).put(place, to)
    }

    /// Allows only the bindings for which `condition` holds. `name` labels it in drawings.
    pub fn guard<const N: usize>(
        self,
        name: &str,
        arguments: [Var; N],
        condition: impl Fn([&Token; N]) -> bool + Send + Sync + 'static,
    ) -> Self {
        let guard = Function::new(name, arguments, condition);
        self.net.transitions[self.index].guards.push(guard);
        self
    }

    fn input(self, place: &str, pattern: Expr, consumes: bool) -> Self {
        let input = Input { place: self.net.place(place), pattern, consumes };
        self.net.transitions[self.index].inputs.push(input);
        self
    }
}
