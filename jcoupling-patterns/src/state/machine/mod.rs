//! What the aggregator, the resequencer and the process manager share: conversations by key, each with
//! state, held messages and a deadline, whose outputs are stored with the change that caused them.
//!
//! A keeper task owns the [`Ledger`] and commits in groups. A courier task takes the stored outputs
//! through the rest of the route in order, and each is forgotten only once that has succeeded.

mod courier;
mod keeper;
mod ledger;
mod output;

use std::sync::Arc;

use futures_util::FutureExt;
use jcoupling_core::{Message, Options, Result, Stage};
use tokio::sync::{mpsc, oneshot};

use self::courier::Courier;
use self::keeper::{Arrival, Keeper};
use self::ledger::Ledger;
pub(crate) use self::ledger::Turn;
pub(crate) use self::output::{Asker, Output, Purpose};
use super::{Limits, Store};
use crate::error::{RouteError, misuse};
use crate::mapper::Encode;
use crate::route::{Next, Origin, Route};

const MAX_KEY_BYTES: usize = 1024;
const ARRIVALS_AT_ONCE: usize = 256;

/// The rules of one pattern. A method that fails or panics must do so before it changes anything.
pub(crate) trait Logic: Send + Sync + 'static {
    const KIND: &'static str;
    type Value: Send + 'static;

    fn receive(&self, turn: &mut Turn<'_>, slot: Slot, message: Message, limits: &Options) -> Result<(), RouteError>;

    /// The conversation's deadline has passed.
    fn expire(&self, turn: &mut Turn<'_>, limits: &Options) -> Result<(), RouteError>;

    /// The step is over its limits, and this is the conversation that has been idle for longest. It must
    /// let go of a message, or end.
    fn evict(&self, turn: &mut Turn<'_>) -> Result<(), RouteError>;

    /// The value for the rest of the route, and the message whose headers it inherits.
    fn open(&self, output: &Output) -> Result<(Self::Value, Message)>;
}

/// Where a message belongs in its conversation, if it says.
#[derive(Clone, Copy, Default)]
pub(crate) struct Slot {
    pub position: Option<u64>,
    pub size: Option<u64>,
}

pub(crate) type Locate<T> = Box<dyn Fn(&T, &Message) -> Result<(String, Slot)> + Send + Sync>;

/// What every stateful step is set up with.
pub(crate) struct Site<T> {
    pub store: Store,
    pub name: String,
    pub locate: Locate<T>,
    pub limits: Limits,
}

impl<T> Site<T> {
    pub fn new(store: &Store, name: impl Into<String>, locate: Locate<T>) -> Self {
        Self { store: store.clone(), name: name.into(), locate, limits: Limits::DEFAULT }
    }

    /// For the parts that a splitter makes.
    pub fn of_parts(store: &Store, name: impl Into<String>) -> Self {
        let locate = |_: &T, message: &Message| {
            let place = crate::headers::Place::of(message)?;
            Ok((place.sequence, Slot { position: Some(place.position), size: place.size }))
        };
        Self::new(store, name, Box::new(locate))
    }
}

pub(crate) fn checked_key(key: String) -> Result<String, RouteError> {
    match key.len() {
        0..=MAX_KEY_BYTES => Ok(key),
        size => Err(RouteError::invalid(format!("a key of {size} bytes is over the limit of {MAX_KEY_BYTES}"))),
    }
}

impl<T: Send + 'static> Route<T> {
    pub(crate) fn stateful<L: Logic>(mut self, site: Site<T>, encode: Encode<T>, logic: L) -> Route<L::Value> {
        let Site { store, name, locate, limits } = site;
        let (arrive, arrivals) = mpsc::channel(ARRIVALS_AT_ONCE);
        let (logic, tail) = (Arc::new(logic), Next::unset());
        let next = tail.clone();
        self.plan.tasks.push(Box::new(move |context| {
            let section = Arc::new(store.section(&name, L::KIND)?);
            if section.failed == context.source {
                return Err(misuse(format!("{name:?} cannot take its input from {}", section.failed)));
            }
            let ledger = Ledger::load(&section, limits)?;
            let (dispatch, dispatched) = mpsc::unbounded_channel();
            let (report, reports) = mpsc::unbounded_channel();
            let (context, waiting) = (context.clone(), Arc::default());
            let (failed, askers) = (section.failed.clone(), Arc::clone(&waiting));
            let courier = Courier { logic: logic.clone(), next, context: context.clone(), failed, waiting: askers };
            let keeper = Keeper { logic, section, ledger, context, waiting };
            let both = (keeper.run(arrivals, dispatch, reports), courier.run(dispatched, report));
            Ok(futures_util::future::join(both.0, both.1).map(drop).boxed())
        }));
        let flow = self.last_step(move |value, trip| {
            let located = trip.encode(encode, &value).and_then(|message| {
                trip.context.bus.options().check_message(&message).map_err(RouteError::invalid)?;
                let (key, slot) = locate(&value, &message)?;
                Ok((checked_key(key)?, slot, message))
            });
            let arrive = arrive.clone();
            async move {
                let (key, slot, message) = located?;
                let message = trip.with_reply_to(message);
                let askers: Vec<Arc<Origin>> = if trip.until == Stage::Response { trip.origins } else { Vec::new() };
                let (stored, is_stored) = oneshot::channel();
                let arrival = Arrival { key, slot, message, askers, stored };
                let hand_over = async {
                    arrive.send(arrival).await.map_err(|_| RouteError::stopped())?;
                    is_stored.await.unwrap_or_else(|_| Err(RouteError::stopped()))
                };
                trip.context.unless_interrupted(hand_over).await?.map(|()| None)
            }
        });
        Route { plan: flow.0, tail }
    }
}
