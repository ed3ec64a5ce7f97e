//! How far each copy of one message has come: a state machine from reports to results.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::draft::Terms;
use super::results::{Reply, no_response};
use crate::dead_letter::{DeadLetter, DeadReason};
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::fault::Fault;
use crate::message::Message;
use crate::pattern::{Space, Stage, Time};
use crate::transport::{Failure, Report, Step};

pub struct Progress {
    pub(super) destination: Destination,
    pub(super) message: Message,
    pub(super) terms: Terms,
    /// Results that the caller has not read.
    pub(super) results: SmallVec<[Result<Reply>; 1]>,
    /// The bytes of the partial responses among them.
    pub(super) unread_bytes: usize,
    /// Until a topic's send is routed, one copy stands for all.
    copies: SmallVec<[CopyState; 4]>,
    subscribers: Option<Arc<[Arc<str>]>>,
    unfinished: usize,
    unsent: usize,
    /// Why the sender gave up, once it has.
    stopped: Option<Error>,
}

#[derive(Clone, Copy, Default)]
struct CopyState {
    reached: Option<Stage>,
    finished: bool,
}

impl Progress {
    #[inline]
    pub(super) fn new(destination: Destination, message: Message, terms: Terms) -> Self {
        Self {
            destination,
            message,
            terms,
            results: SmallVec::new(),
            unread_bytes: 0,
            copies: SmallVec::from_buf_and_len([CopyState::default(); 4], 1),
            subscribers: None,
            unfinished: 1,
            unsent: 1,
            stopped: None,
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.unfinished == 0
    }

    /// Whether every copy is sent or has failed.
    pub(super) fn is_out(&self) -> bool {
        self.unsent == 0
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.is_some()
    }

    pub(super) fn recipients(&self) -> Option<usize> {
        let known = self.subscribers.is_some() || self.destination.space() != Space::Topic;
        known.then_some(self.copies.len())
    }

    /// The stage that every copy has reached.
    pub(super) fn stage(&self) -> Option<Stage> {
        self.copies.iter().map(|copy| copy.reached).min().unwrap_or(Some(Stage::Sent))
    }

    /// Whether a report about this copy would still make a difference.
    pub(super) fn awaits(&self, copy: u32) -> bool {
        self.copies.get(copy as usize).is_some_and(|copy| !copy.finished)
    }

    #[inline(always)]
    pub(super) fn apply(&mut self, report: Report) {
        match report {
            Report::Routed(subscribers) if self.subscribers.is_none() && self.unsent == 1 => {
                self.copies = smallvec![CopyState::default(); subscribers.len()];
                self.subscribers = Some(subscribers);
                // With no copies, nothing is known until `Stored` says that the send was accepted.
                (self.unfinished, self.unsent) = (self.copies.len().max(1), self.copies.len().max(1));
            }
            Report::Routed(_) => {}
            Report::Stored => self.stored(),
            Report::Copy(copy, step) if self.awaits(copy) => self.step(copy as usize, step),
            Report::Copy(..) => {}
            Report::Failed(failure) => self.fail_all(&failure),
        }
    }

    #[inline]
    pub(super) fn stored(&mut self) {
        if self.copies.is_empty() {
            (self.unfinished, self.unsent) = (0, 0);
        }
        (0..self.copies.len()).for_each(|copy| self.reach(copy, Stage::Sent));
    }

    /// The sender gives up. Copies that are sent end now; the others wait to hear how they ended.
    pub(super) fn stop(&mut self, why: Error) {
        self.stopped = Some(why);
        for copy in 0..self.copies.len() {
            if let Some(stage) = self.copies[copy].reached {
                self.reach(copy, stage);
            }
        }
    }

    /// No news came in time after `stop`.
    pub(super) fn give_up(&mut self) {
        let silent = Error::new(ErrorKind::Cancelled, "no word came of how the hand-over ended");
        self.fail_all(&Failure::Lost(silent));
    }

    pub(super) fn fail_all(&mut self, failure: &Failure) {
        if self.copies.is_empty() && !self.is_finished() {
            (self.copies, self.subscribers) = (smallvec![CopyState::default()], None);
        }
        for copy in 0..self.copies.len() {
            if !self.copies[copy].finished {
                self.step(copy, Step::Failed(failure.clone()));
            }
        }
    }

    /// The dead letter for a fault that nobody will read, unless the fault only tells of a dead letter.
    pub(super) fn dead_letter(&self, subscriber: Option<&str>, fault: &Fault) -> Option<DeadLetter> {
        let is_dead = [Fault::REJECTED, Fault::UNDECODABLE, Fault::EXHAUSTED, Fault::DISCARDED].contains(&fault.code());
        let mut letter =
            DeadLetter::new(self.message.clone(), self.destination.clone(), DeadReason::Fault, fault.to_string());
        (letter.subscription, letter.attempts) = (subscriber.map(Into::into), 1);
        (!is_dead).then_some(letter)
    }

    pub(super) fn subscriber(&self, copy: usize) -> Option<Arc<str>> {
        self.subscribers.as_ref()?.get(copy).cloned()
    }

    #[inline(always)]
    fn step(&mut self, copy: usize, step: Step) {
        let wants_response = self.terms.until == Stage::Response;
        match step {
            Step::Received => self.reach(copy, Stage::Received),
            Step::Partial(response) => {
                if wants_response && !self.terms.last_response_only {
                    self.unread_bytes += response.size();
                    self.results.push(Ok(Reply::partial(self.subscriber(copy), response)));
                }
                self.reach(copy, Stage::Received);
            }
            Step::Response(response) if wants_response => {
                self.record(copy, Stage::Response);
                self.finish(copy, Ok(Reply::last(self.subscriber(copy), Stage::Response, Some(response))));
            }
            Step::Processed if wants_response => {
                self.record(copy, Stage::Processed);
                self.fail(copy, no_response(), Outcome::Reached(Stage::Processed));
            }
            Step::Processed | Step::Response(_) => self.reach(copy, Stage::Processed),
            Step::Fault(fault) => {
                // A stored message can become a dead letter without ever having been received.
                let implied = if self.terms.time == Time::Coupled { Stage::Received } else { Stage::Sent };
                let stage = self.record(copy, implied);
                self.fail(copy, Error::from_fault(fault), Outcome::Reached(stage));
            }
            Step::Failed(failure) => {
                let (error, unsent) = match failure {
                    Failure::NotDelivered(error) => (error, Outcome::NotDelivered),
                    Failure::Lost(error) => (error, Outcome::Unknown),
                };
                let error = match &self.stopped {
                    Some(why) if error.kind() == ErrorKind::Cancelled => {
                        Error::new(why.kind(), format!("{}: {}", why.cause(), error.cause()))
                    }
                    _ => error,
                };
                self.fail(copy, error, self.copies[copy].reached.map_or(unsent, Outcome::Reached));
            }
        }
    }

    fn reach(&mut self, copy: usize, stage: Stage) {
        if self.copies[copy].finished {
            return;
        }
        let stage = self.record(copy, stage);
        if stage >= self.terms.until {
            self.finish(copy, Ok(Reply::last(self.subscriber(copy), stage, None)));
        } else if let Some(why) = &self.stopped {
            let error = Error::new(why.kind(), format!("{} before the stage {}", why.cause(), self.terms.until));
            self.fail(copy, error, Outcome::Reached(stage));
        }
    }

    fn record(&mut self, copy: usize, stage: Stage) -> Stage {
        let reached = &mut self.copies[copy].reached;
        self.unsent -= usize::from(reached.is_none());
        *reached.insert(reached.map_or(stage, |earlier| earlier.max(stage)))
    }

    fn fail(&mut self, copy: usize, error: Error, outcome: Outcome) {
        let mut error = error.of_send(&self.destination, outcome, &self.message);
        error.0.subscriber = self.subscriber(copy);
        self.finish(copy, Err(error));
    }

    #[inline(always)]
    fn finish(&mut self, copy: usize, result: Result<Reply>) {
        self.unsent -= usize::from(self.copies[copy].reached.is_none());
        self.copies[copy].finished = true;
        self.unfinished -= 1;
        self.results.push(result);
    }
}
opaque_debug!(Progress);
