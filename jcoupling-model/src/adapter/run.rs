//! Runs a controlled mediator, without doing any I/O itself.

use std::collections::VecDeque;

use super::{Adapter, Service, Step, system};
use crate::Error;
use crate::error::quoted;

/// The most messages from one service that may wait to be accepted.
const MOST_WAITING: usize = 1024;

/// One conversation of an [`Adapter`]. Tell it what [`arrived`](Self::arrived), and take each
/// [`step`](Self::step) until there is none, sending what it says.
///
/// ```
/// use jcoupling_model::Limits;
/// use jcoupling_model::adapter::{CHECKOUT, Problem, Step};
///
/// let adapter = Problem::parse(CHECKOUT.as_bytes())?.synthesize(Limits::default())?.unwrap();
/// let mut run = adapter.run();
/// run.arrived("shop.payment_info")?;
/// let steps: Vec<_> = std::iter::from_fn(|| run.step()).collect();
/// assert_eq!(steps.last(), Some(&&Step::Send("checkout.request".into())));
/// # Ok::<(), jcoupling_model::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Run<'a> {
    adapter: &'a Adapter,
    state: usize,
    /// For each service, what it has sent and the mediator has not yet accepted.
    waiting: Vec<VecDeque<String>>,
    /// For each state, where to start looking. Taking turns keeps a cycle from starving its exit.
    turns: Vec<usize>,
}

impl<'a> Run<'a> {
    pub(super) fn new(adapter: &'a Adapter) -> Self {
        Self {
            adapter,
            state: 0,
            waiting: vec![VecDeque::new(); adapter.problem.services.len()],
            turns: vec![0; adapter.states()],
        }
    }

    /// Notes a message, written `service.message`, that a service has sent.
    ///
    /// # Errors
    /// [`Error::Invalid`] if no service sends such a message, or its service is 1,024 messages ahead.
    pub fn arrived(&mut self, message: &str) -> Result<(), Error> {
        let sends = |(_, service): &(usize, &Service)| {
            let mut moves = service.moves.iter();
            moves.any(|step| step.sends && system::message(service, step) == message)
        };
        let cause = match self.service_of(message).filter(sends) {
            Some((index, _)) if self.waiting[index].len() < MOST_WAITING => {
                self.waiting[index].push_back(message.to_owned());
                return Ok(());
            }
            Some(_) => "too many messages wait before",
            None => "no service sends",
        };
        Err(Error::Invalid(format!("{cause} {}", quoted(message))))
    }

    /// Takes a step that the controller allows, or gives `None` if it must wait for a message. Of
    /// several rules, the first in the file goes first; when the same choice comes again, the next.
    ///
    /// A [`Step::Send`] counts as done. So a synchronous service must accept it, which it always does
    /// if it never has the choice between sending and receiving, and the state that it is in follows
    /// from its messages.
    pub fn step(&mut self) -> Option<&'a Step> {
        let rules = &self.adapter.problem.rules;
        let mut allowed: Vec<_> = self.adapter.controller[self.state].iter().collect();
        allowed.sort_by_key(|(step, _)| match step {
            Step::Apply(name) => rules.iter().position(|rule| rule.name == *name),
            _ => None,
        });
        let turns = allowed.iter().copied().enumerate().cycle();
        let mut turns = turns.skip(self.turns[self.state]).take(allowed.len());
        let (turn, (step, next)) = turns.find(|(_, (step, _))| self.attempt(step))?;
        self.turns[self.state] = turn + 1;
        self.state = *next;
        Some(step)
    }

    /// The controller's state tells what the mediator holds, so only the services can be in the way.
    fn attempt(&mut self, step: &Step) -> bool {
        let (Step::Receive(message) | Step::Send(message)) = step else {
            return true;
        };
        let Some((index, service)) = self.service_of(message) else {
            return false;
        };
        let waiting = &mut self.waiting[index];
        if matches!(step, Step::Send(_)) {
            return !service.is_synchronous || waiting.is_empty();
        }
        match waiting.iter().position(|other| other == message) {
            Some(1..) if service.is_synchronous => false,
            position => position.and_then(|p| waiting.remove(p)).is_some(),
        }
    }

    fn service_of(&self, message: &str) -> Option<(usize, &'a Service)> {
        let name = message.split_once('.')?.0;
        let mut services = self.adapter.problem.services.iter().enumerate();
        services.find(|(_, service)| service.name == name)
    }
}
