//! How far a send has come. Both ends work this out from the same reports, so they agree on when it is over.

use std::sync::Arc;

use jcoupling_core::transport::{Answer, Failure, Outgoing, Report, Step};
use jcoupling_core::{DeadLetter, DeadReason, Destination, ErrorKind, Fault, Message, Stage, Time};
use smallvec::{SmallVec, smallvec};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Unsent,
    Sent,
    Over,
}

pub(crate) struct Course {
    until: Stage,
    /// One copy stands for all until a topic's send is routed, and also if it is routed to nobody.
    copies: SmallVec<[Phase; 8]>,
    subscribers: Option<Arc<[Arc<str>]>>,
    unsent: u32,
    unfinished: u32,
}

impl Course {
    #[inline]
    pub fn new(until: Stage) -> Self {
        Self {
            until,
            copies: SmallVec::from_buf_and_len([Phase::Unsent; 8], 1),
            subscribers: None,
            unsent: 1,
            unfinished: 1,
        }
    }

    #[inline]
    pub fn apply(&mut self, report: &Report) {
        match report {
            Report::Routed(subscribers) if self.subscribers.is_none() && !self.has_begun() => {
                self.copies = smallvec![Phase::Unsent; subscribers.len().max(1)];
                (self.unsent, self.unfinished) = (self.copies.len() as u32, self.copies.len() as u32);
                self.subscribers = Some(subscribers.clone());
            }
            Report::Stored => {
                let is_over = self.until == Stage::Sent || self.subscribers.as_ref().is_some_and(|all| all.is_empty());
                (0..self.copies.len()).for_each(|copy| self.reach(copy, is_over));
            }
            Report::Copy(copy, step) => self.reach(*copy as usize, step.ends(self.until)),
            Report::Failed(_) => (0..self.copies.len()).for_each(|copy| self.reach(copy, true)),
            _ => {}
        }
    }

    #[inline]
    fn reach(&mut self, copy: usize, is_over: bool) {
        let Some(phase) = self.copies.get_mut(copy) else { return };
        self.unsent -= u32::from(*phase == Phase::Unsent);
        self.unfinished -= u32::from(is_over && *phase != Phase::Over);
        *phase = if is_over { Phase::Over } else { Phase::Sent.max(*phase) };
    }

    /// Whether any copy is sent or has failed.
    pub fn has_begun(&self) -> bool {
        self.unsent as usize != self.copies.len()
    }

    /// Whether every copy is sent or has failed.
    #[inline]
    pub fn is_out(&self) -> bool {
        self.unsent == 0
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.unfinished == 0
    }

    /// What to send so that a step does not vanish if nobody hears it: a reply, or a dead letter.
    pub fn salvage(&self, to: &Destination, request: &Message, time: Time, copy: u32, step: &Step) -> Option<Outgoing> {
        let subscriber = self.subscribers.as_ref().and_then(|all| all.get(copy as usize)).map(|name| &**name);
        let letter = |reason, detail: String| {
            let mut letter = DeadLetter::new(request.clone(), to.clone(), reason, detail);
            (letter.subscription, letter.attempts) = (subscriber.map(Into::into), 1);
            (Destination::dead_letters(), letter.into_message())
        };
        let reply = |answer: Answer| answer.to_reply(request, subscriber);
        let (destination, message) = match step {
            Step::Processed => reply(Answer::Processed),
            Step::Partial(response) => reply(Answer::Partial(response.clone())),
            Step::Response(response) => reply(Answer::Response(response.clone())),
            Step::Fault(fault) => reply(Answer::Fault(fault.clone()))
                .or_else(|| (!tells_of_a_letter(fault)).then(|| letter(DeadReason::Fault, fault.to_string()))),
            Step::Failed(Failure::Lost(why)) if time == Time::Coupled && why.kind() == ErrorKind::ReceiverGone => {
                Some(letter(DeadReason::Abandoned, why.cause().into()))
            }
            _ => None,
        }?;
        Some(Outgoing::new(destination, message))
    }
}

/// A quick test that rules out most steps before [`Course::salvage`].
#[inline]
pub(crate) fn may_need_salvage(request: &Message, step: &Step) -> bool {
    matches!(step, Step::Fault(_) | Step::Failed(_)) || request.reply_to().is_some()
}

fn tells_of_a_letter(fault: &Fault) -> bool {
    [Fault::REJECTED, Fault::UNDECODABLE, Fault::EXHAUSTED, Fault::DISCARDED].contains(&fault.code())
}
