//! Adapter synthesis: makes services with mismatched protocols work together.
//!
//! A *mediator* says how messages may be turned into others. A *controller* says when. It sees and
//! steers only the mediator's steps, and keeps the whole able to terminate: every service in a final
//! state, with no message left over.
//!
//! ```
//! use jcoupling_model::Limits;
//! use jcoupling_model::adapter::{CHECKOUT, Problem};
//!
//! let problem = Problem::parse(CHECKOUT.as_bytes())?;
//! let limits = Limits::default();
//! assert!(problem.open_system().explore(limits)?.deadlock().is_some());
//!
//! let adapter = problem.synthesize(limits)?.expect("a controller exists");
//! let closed = adapter.closed_system().explore(limits)?;
//! assert!(closed.deadlock().is_none() && closed.non_termination().is_none());
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

mod parse;
mod run;
mod synthesis;
mod system;

use std::collections::BTreeMap;
use std::fmt::{self, Display};

pub use run::Run;

use crate::dot::Graph;
use crate::{Error, Limits, PtNet};

/// A payment service, a web shop and their mediator, reconstructed from a paper's prose.
pub const CHECKOUT: &str = include_str!("../../nets/checkout.adapter");

/// Services and a mediator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    services: Vec<Service>,
    rules: Vec<Rule>,
    bound: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Service {
    name: String,
    is_synchronous: bool,
    initial: String,
    finals: Vec<String>,
    moves: Vec<Move>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Move {
    from: String,
    sends: bool,
    message: String,
    to: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Rule {
    name: String,
    inputs: Vec<String>,
    outputs: Vec<String>,
}

/// Something that the mediator does. Messages are written `service.message`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Step {
    /// Accepts this message from its service.
    Receive(String),
    /// Applies the rule of this name.
    Apply(String),
    /// Passes this message to its service.
    Send(String),
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Receive(message) => write!(f, "receive {message}"),
            Self::Apply(rule) => write!(f, "apply {rule}"),
            Self::Send(message) => write!(f, "send {message}"),
        }
    }
}

impl Problem {
    /// Reads the text format, of which [`CHECKOUT`] is an example.
    ///
    /// # Errors
    /// [`Error::Syntax`], with the line and the cause.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        parse::problem(file)
    }

    /// The most messages of one kind that may wait in a channel or in the mediator.
    pub fn bound(&self) -> u64 {
        self.bound
    }

    /// The services and the mediator as one net, with no controller.
    pub fn open_system(&self) -> PtNet {
        system::System::new(self).net
    }

    /// Computes the most permissive controller. `None` means that no controller can keep the system
    /// able to terminate and within the [`bound`](Self::bound).
    ///
    /// # Errors
    /// [`Error::Undecided`] at a limit.
    pub fn synthesize(&self, limits: Limits) -> Result<Option<Adapter>, Error> {
        let controller = synthesis::controller(&system::System::new(self), self.bound, limits)?;
        let problem = self.clone();
        Ok(controller.map(|controller| Adapter { problem, controller }))
    }
}

/// For each state of a controller, the steps that it allows and where they lead. It starts in state 0.
type Controller = Vec<BTreeMap<Step, usize>>;

/// A mediator with its controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adapter {
    problem: Problem,
    controller: Controller,
}

impl Adapter {
    /// How many states the controller has. They are numbered from 0, where it starts.
    pub fn states(&self) -> usize {
        self.controller.len()
    }

    /// Each state of the controller, a step that it allows, and the state after that step.
    pub fn transitions(&self) -> impl Iterator<Item = (usize, &Step, usize)> {
        let states = self.controller.iter().enumerate();
        states.flat_map(|(from, steps)| steps.iter().map(move |(step, to)| (from, step, *to)))
    }

    /// The services, the mediator and the controller as one net, to check the result independently.
    pub fn closed_system(&self) -> PtNet {
        system::System::new(&self.problem).close(self)
    }

    /// Starts a conversation.
    pub fn run(&self) -> Run<'_> {
        Run::new(self)
    }

    /// The controller in Graphviz's DOT language.
    pub fn to_dot(&self) -> String {
        let mut graph = Graph::new("controller");
        for state in 0..self.states() {
            graph.node(&format!("s{state}"), "circle", &state.to_string());
        }
        for (from, step, to) in self.transitions() {
            let (from, to) = (format!("s{from}"), format!("s{to}"));
            graph.edge(&from, &to, &step.to_string(), false);
        }
        graph.finish()
    }
}
