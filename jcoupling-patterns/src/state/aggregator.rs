//! The aggregator.

use std::fmt::Display;
use std::time::Duration;

use jcoupling_core::{Message, Options, Result};
use serde::{Deserialize, Serialize};

use super::machine::{Logic, Output, Purpose, Site, Slot, Turn};
use super::store::millis;
use super::{Limits, Store};
use crate::error::{RouteError, misuse};
use crate::headers::{Place, derived_id};
use crate::mapper::{Decode, FromMessage, ToMessage};
use crate::route::Route;

/// Why a [`Group`] is complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Completion {
    /// It has as many items as it should.
    Size,
    /// Its items met the condition.
    Predicate,
    /// Nothing came for too long.
    Inactivity,
    /// It was open for too long.
    Deadline,
    /// The aggregator was over its limits, and this group had been idle for longest.
    Overflow,
}

/// What an [`Aggregator`] passes on. It inherits the headers of its first item.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group<T> {
    /// What the items have in common.
    pub key: String,
    /// At least one item, in the order of arrival; the parts of a sequence in their own order.
    pub items: Vec<T>,
    /// Why there are no more.
    pub completion: Completion,
}

type Predicate<T> = Box<dyn Fn(&[T]) -> bool + Send + Sync>;

/// The settings of [`Route::aggregate`]. A group is complete as soon as any of its conditions holds.
///
/// ```
/// use std::time::Duration;
/// use jcoupling::patterns::{Aggregator, Store};
///
/// let by_customer = Aggregator::new(&Store::memory(), "parcels", |(customer, _): &(u32, String)| *customer)
///     .size(10)
///     .inactivity(Duration::from_secs(60));
/// ```
#[must_use]
pub struct Aggregator<T> {
    site: Site<T>,
    conditions: Conditions<T>,
}

struct Conditions<T> {
    of_parts: bool,
    size: Option<u64>,
    predicate: Option<Predicate<T>>,
    inactivity: Option<Duration>,
    deadline: Option<Duration>,
}

impl<T> Aggregator<T> {
    /// Groups values by a key of up to 1 KiB. Needs a condition.
    pub fn new<K: Display>(
        store: &Store,
        name: impl Into<String>,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Self {
        let locate = Box::new(move |value: &T, _: &Message| Ok((key(value).to_string(), Slot::default())));
        Self::at(Site::new(store, name, locate), false)
    }

    /// Groups the parts that a [`split`](Route::split) made of one value, here or in another process,
    /// until all have come.
    pub fn parts(store: &Store, name: impl Into<String>) -> Self {
        Self::at(Site::of_parts(store, name), true)
    }

    fn at(site: Site<T>, of_parts: bool) -> Self {
        Self {
            site,
            conditions: Conditions { of_parts, size: None, predicate: None, inactivity: None, deadline: None },
        }
    }

    /// Completes a group at this many items.
    pub fn size(mut self, items: usize) -> Self {
        self.conditions.size = Some(items as u64);
        self
    }

    /// Completes a group when this is true of its items. They are decoded anew at each arrival.
    pub fn when(mut self, is_complete: impl Fn(&[T]) -> bool + Send + Sync + 'static) -> Self {
        self.conditions.predicate = Some(Box::new(is_complete));
        self
    }

    /// Completes a group this long after its latest item.
    pub fn inactivity(mut self, time: Duration) -> Self {
        self.conditions.inactivity = Some(time);
        self
    }

    /// Completes a group this long after its first item.
    pub fn deadline(mut self, time: Duration) -> Self {
        self.conditions.deadline = Some(time);
        self
    }

    /// Sets how much all open groups hold together. Default: 100,000 messages and 64 MiB.
    pub fn limits(mut self, messages: usize, bytes: usize) -> Self {
        self.site.limits = Limits::new(messages, bytes);
        self
    }
}

impl<T: Send + 'static> Route<T> {
    /// Stores values in groups, and passes on each group when it is complete. A value that arrives at or
    /// after its group's expiry, or after its completion, opens a new group.
    ///
    /// An input is settled once it is stored, unless its sender waits for a response. Every item's sender
    /// or reply-to gets the response or fault that its group ends in.
    pub fn aggregate<A, B>(mut self, aggregator: Aggregator<T>) -> Route<Group<T>>
    where
        T: ToMessage<A> + FromMessage<B>,
    {
        let Aggregator { site, conditions } = aggregator;
        let Conditions { of_parts, size, predicate, inactivity, deadline } = &conditions;
        if !of_parts && size.is_none() && predicate.is_none() && inactivity.is_none() && deadline.is_none() {
            self =
                self.refuse(misuse(format!("the aggregator {:?} has no condition that completes a group", site.name)));
        } else if size.is_some_and(|size| size == 0 || size > site.limits.count as u64) {
            self = self.refuse(misuse(format!("the size of {:?} must be from 1 to its limit of messages", site.name)));
        }
        self.stateful(site, T::to_message, Grouping { conditions, decode: T::from_message })
    }
}

struct Grouping<T> {
    conditions: Conditions<T>,
    decode: Decode<T>,
}

#[derive(Serialize, Deserialize)]
struct Open {
    opened: u64,
    size: Option<u64>,
    /// What the group's expiry will mean.
    expiry: Completion,
}

impl<T: Send + 'static> Logic for Grouping<T> {
    const KIND: &'static str = "aggregator";
    type Value = Group<T>;

    fn receive(&self, turn: &mut Turn<'_>, slot: Slot, message: Message, _: &Options) -> Result<(), RouteError> {
        let conditions = &self.conditions;
        let position = slot.position.unwrap_or(turn.held().len() as u64);
        if turn.held().contains_key(&position) {
            return Err(RouteError::invalid(format!("another message is part {position} of this sequence")));
        }
        // A value that cannot be read back would take its whole group with it.
        let newest = (self.decode)(&message).map_err(RouteError::invalid)?;
        let earlier: Option<Open> = turn.state()?;
        let opened = earlier.as_ref().map_or(turn.now, |open| open.opened);
        let size = earlier.and_then(|open| open.size).or(slot.size);
        let count = turn.held().len() as u64 + 1;
        let completion = if [size, conditions.size].into_iter().flatten().any(|size| count >= size) {
            Some(Completion::Size)
        } else if let Some(is_complete) = &conditions.predicate {
            let mut items = turn.held().values().map(self.decode).collect::<Result<Vec<_>>>()?;
            items.insert(turn.held().range(..position).count(), newest);
            is_complete(&items).then_some(Completion::Predicate)
        } else {
            None
        };
        turn.hold(position, message);
        if let Some(completion) = completion {
            return complete(turn, completion);
        }
        let after = |start: u64, time: Option<Duration>, expiry| Some((start.saturating_add(millis(time?)), expiry));
        let expiries = [
            after(opened, conditions.deadline, Completion::Deadline),
            after(turn.now, conditions.inactivity, Completion::Inactivity),
        ];
        let first = expiries.into_iter().flatten().min_by_key(|(time, _)| *time);
        turn.set_deadline(first.map(|(time, _)| time));
        Ok(turn.set_state(&Open { opened, size, expiry: first.map_or(Completion::Deadline, |(_, expiry)| expiry) })?)
    }

    fn expire(&self, turn: &mut Turn<'_>, _: &Options) -> Result<(), RouteError> {
        complete(turn, turn.state::<Open>()?.map_or(Completion::Deadline, |open| open.expiry))
    }

    fn evict(&self, turn: &mut Turn<'_>) -> Result<(), RouteError> {
        complete(turn, Completion::Overflow)
    }

    fn open(&self, output: &Output) -> Result<(Group<T>, Message)> {
        let bare = output.messages.iter().map(|message| (self.decode)(&message.clone().with_reply_to(None)));
        let items = bare.collect::<Result<_>>()?;
        let completion = if let Purpose::Group(completion) = output.purpose { completion } else { Completion::Size };
        let first = output.first()?;
        let id = derived_id(first.id(), format_args!("group {}", crc32fast::hash(first.body())));
        let head = first.clone().with_id(id).with_body("").with_reply_to(None).with_expires_at(None);
        let head = if self.conditions.of_parts { Place::leave(head)? } else { head };
        Ok((Group { key: output.key.clone(), items, completion }, head))
    }
}

fn complete(turn: &mut Turn<'_>, completion: Completion) -> Result<(), RouteError> {
    let messages = turn.close();
    Ok(turn.pass_on(Purpose::Group(completion), messages)?)
}

opaque_debug!(Aggregator<T>);
