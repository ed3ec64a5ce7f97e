//! The resequencer.

use std::fmt::Display;
use std::time::Duration;

use jcoupling_core::{Fault, Message, Options, Result};
use serde::{Deserialize, Serialize};

use super::machine::{Logic, Output, Purpose, Site, Slot, Turn};
use super::store::millis;
use super::{Limits, Store};
use crate::error::RouteError;
use crate::mapper::{Decode, FromMessage, ToMessage};
use crate::route::Route;

/// What a [`Resequencer`] does with a message whose position is taken, or has been passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Late {
    /// The message is invalid, so it is kept for someone to look at.
    #[default]
    Reject,
    /// It is passed on at once, out of order.
    Pass,
    /// It is acknowledged and goes no further.
    Discard,
}

/// The settings of [`Route::resequence`].
///
/// - A **duplicate**, with the id and body of one of the last 65,536 inputs, is acknowledged and goes no further.
/// - A **gap** is waited for until the [`gap_timeout`](Self::gap_timeout), or until room is needed. Then a
///   streaming resequencer skips it, and a [`whole`](Self::whole) one sets the sequence aside on `NAME.failed`.
/// - A **late** message is treated as [`late`](Self::late) says.
#[must_use]
pub struct Resequencer<T> {
    site: Site<T>,
    policy: Policy,
}

#[derive(Clone, Copy, Default)]
struct Policy {
    first: u64,
    is_whole: bool,
    gap_timeout: Option<Duration>,
    late: Late,
}

impl<T: 'static> Resequencer<T> {
    /// Orders values by the sequence, a key of up to 1 KiB, and the position that `place` gives.
    pub fn new<K: Display>(
        store: &Store,
        name: impl Into<String>,
        place: impl Fn(&T) -> (K, u64) + Send + Sync + 'static,
    ) -> Self {
        let locate = move |value: &T, _: &Message| {
            let (sequence, position) = place(value);
            Ok((sequence.to_string(), Slot { position: Some(position), size: None }))
        };
        Self { site: Site::new(store, name, Box::new(locate)), policy: Policy::default() }
    }

    /// Orders the parts that a [`split`](Route::split) made, which know the size of their sequence.
    pub fn parts(store: &Store, name: impl Into<String>) -> Self {
        Self { site: Site::of_parts(store, name), policy: Policy::default() }
    }

    /// Sets the position of a sequence's first message. Default: 0.
    pub fn first(mut self, position: u64) -> Self {
        self.policy.first = position;
        self
    }

    /// Reads how many messages the sequence has. One message that says so is enough.
    pub fn size(mut self, size: impl Fn(&T) -> Option<u64> + Send + Sync + 'static) -> Self {
        let locate = self.site.locate;
        self.site.locate = Box::new(move |value, message| {
            locate(value, message).map(|(key, slot)| (key, Slot { size: size(value), ..slot }))
        });
        self
    }

    /// Passes on nothing of a sequence until all of it is there, for which its size must become known.
    /// The default is to stream: each message goes on as soon as those before it have.
    pub fn whole(mut self) -> Self {
        self.policy.is_whole = true;
        self
    }

    /// Gives up on a gap after waiting this long for it. For a whole sequence, the wait begins with the
    /// first message that arrives.
    pub fn gap_timeout(mut self, time: Duration) -> Self {
        self.policy.gap_timeout = Some(time);
        self
    }

    /// Sets the policy for late messages.
    pub fn late(mut self, late: Late) -> Self {
        self.policy.late = late;
        self
    }

    /// Sets how many messages wait, and how many sequences are remembered, and the bytes of both. Finished
    /// sequences are forgotten first, then the one that has been idle for longest. Default: 100,000 and 64 MiB.
    pub fn limits(mut self, messages: usize, bytes: usize) -> Self {
        self.site.limits = Limits::new(messages, bytes);
        self
    }
}

impl<T: Send + 'static> Route<T> {
    /// Stores values, and passes on those of each sequence in the order of their positions. An input is
    /// settled once it is stored, unless its sender waits for a response.
    pub fn resequence<A, B>(self, resequencer: Resequencer<T>) -> Self
    where
        T: ToMessage<A> + FromMessage<B>,
    {
        let Resequencer { site, policy } = resequencer;
        self.stateful(site, T::to_message, Ordering { policy, decode: T::from_message })
    }
}

struct Ordering<T> {
    policy: Policy,
    decode: Decode<T>,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    next: u64,
    /// The position after the last.
    end: Option<u64>,
}

impl<T> Ordering<T> {
    fn progress(&self, turn: &Turn<'_>) -> Result<Progress> {
        Ok(turn.state()?.unwrap_or(Progress { next: self.policy.first, end: None }))
    }

    /// Passes on what is in order, and starts the wait for the next gap.
    fn advance(&self, turn: &mut Turn<'_>, mut progress: Progress) -> Result<()> {
        let began_at = progress.next;
        let is_whole = |end: u64| turn.held().len() as u64 >= end.saturating_sub(began_at);
        if !self.policy.is_whole || progress.end.is_some_and(is_whole) {
            while let Some(message) = turn.take(progress.next) {
                turn.pass_on(Purpose::Single, vec![message])?;
                progress.next += 1;
            }
        }
        let new_deadline = self.policy.gap_timeout.map(|time| turn.now.saturating_add(millis(time)));
        let deadline = turn.deadline().filter(|_| progress.next == began_at).or(new_deadline);
        turn.set_deadline(deadline.filter(|_| !turn.held().is_empty()));
        if progress.end.is_some_and(|end| progress.next >= end) {
            turn.retire();
        }
        turn.set_state(&progress)
    }

    fn give_up_on_gap(&self, turn: &mut Turn<'_>, why: &str) -> Result<()> {
        let progress = self.progress(turn)?;
        let Some(&next) = turn.held().keys().next() else { return turn.abandon(&Fault::new(Fault::ERROR, why)) };
        if !self.policy.is_whole {
            tracing::warn!(from = progress.next, to = next, why, "a resequencer skips a gap");
            return self.advance(turn, Progress { next, ..progress });
        }
        let messages = turn.take_all();
        let fault = Fault::new(Fault::DISCARDED, format!("the sequence is incomplete, and {why}"));
        turn.retire();
        turn.pass_on(Purpose::failed(&fault), messages)
    }
}

impl<T: Send + 'static> Logic for Ordering<T> {
    const KIND: &'static str = "resequencer";
    type Value = T;

    fn receive(&self, turn: &mut Turn<'_>, slot: Slot, message: Message, _: &Options) -> Result<(), RouteError> {
        let (Progress { next, end }, position) = (self.progress(turn)?, slot.position.unwrap_or_default());
        let end = end.or(slot.size.map(|size| self.policy.first.saturating_add(size)));
        let furthest = turn.held().keys().next_back().map_or(position, |last| position.max(*last));
        if position < self.policy.first || furthest >= end.unwrap_or(u64::MAX) {
            let outside = if position < self.policy.first { position } else { furthest };
            return Err(RouteError::invalid(format!("position {outside} is outside the sequence")));
        }
        if turn.is_retired() || position < next || turn.held().contains_key(&position) {
            return match self.policy.late {
                Late::Reject => Err(RouteError::invalid(format!("position {position} is taken, or has been passed"))),
                Late::Pass => Ok(turn.pass_on(Purpose::Single, vec![message])?),
                Late::Discard => Ok(()),
            };
        }
        turn.hold(position, message);
        Ok(self.advance(turn, Progress { next, end })?)
    }

    fn expire(&self, turn: &mut Turn<'_>, _: &Options) -> Result<(), RouteError> {
        Ok(self.give_up_on_gap(turn, "its time is up")?)
    }

    fn evict(&self, turn: &mut Turn<'_>) -> Result<(), RouteError> {
        Ok(self.give_up_on_gap(turn, "the resequencer is full")?)
    }

    fn open(&self, output: &Output) -> Result<(T, Message)> {
        let head = output.first()?.clone().with_reply_to(None);
        Ok(((self.decode)(&head)?, head))
    }
}

opaque_debug!(Resequencer<T>);
