//! The route builder. Each pattern adds its step from a module of its own.

mod exchange;
mod forward;
mod middleware;
mod origin;
mod running;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jcoupling_core::{Bus, Destination, Error, Message, Result, Selector};

pub(crate) use self::exchange::Trip;
pub use self::exchange::{Exchange, Next};
pub(crate) use self::forward::Responses;
pub(crate) use self::middleware::call_when_ready;
pub(crate) use self::origin::{Hold, Origin};
pub(crate) use self::running::Context;
pub use self::running::{Flow, Running};
use crate::error::{RouteError, Verdict};
use crate::hop::Hop;
use crate::mapper::{Encode, ToMessage};

/// Begins a route that takes its messages from `source`.
pub fn from(bus: &Bus, source: &Destination) -> Route<Message> {
    let entry = Next::unset();
    let plan = Plan {
        bus: bus.clone(),
        source: source.clone(),
        subscription: None,
        selector: None,
        invalid: None,
        entry: entry.clone(),
        concurrency: 1,
        is_pipelined: false,
        tasks: Vec::new(),
        refusal: None,
    };
    Route { plan, tail: entry }
}

/// A route being built, whose last step yields values of type `T`. A final step, such as
/// [`to`](Self::to), [`reply`](Self::reply) or [`end`](Self::end), makes it a [`Flow`] to start.
///
/// The route settles each input only once its output is confirmed or its state is stored, and takes no
/// more than it has room to work on. Responses and faults travel back to the input's sender. A step's
/// error is treated as a handler's; [`Fault::rejected`](jcoupling_core::Fault::rejected), or a body that
/// does not decode, makes the message invalid.
///
/// A message that passes untouched keeps its id. Any other output gets an id that is derived from the
/// input's and from the route's source, and so is the same after a redelivery. A value, or a new
/// [`Message`], inherits the input's headers, correlation id and expiry.
#[must_use = "give the route a final step, and start it"]
pub struct Route<T> {
    pub(crate) plan: Plan,
    pub(crate) tail: Next<T>,
}

/// Prepares the background work of a stateful step.
pub(crate) type Task = Box<dyn FnOnce(&Arc<Context>) -> Result<BoxFuture<'static, ()>> + Send>;

pub(crate) struct Plan {
    pub bus: Bus,
    pub source: Destination,
    pub subscription: Option<String>,
    pub selector: Option<Selector>,
    pub invalid: Option<Destination>,
    pub entry: Next<Message>,
    pub concurrency: usize,
    pub is_pipelined: bool,
    pub tasks: Vec<Task>,
    /// The first wrong setting, which `start` reports.
    pub refusal: Option<Error>,
}

impl<T: Send + 'static> Route<T> {
    /// Names the route's subscription to a topic, which makes it durable.
    pub fn subscription(mut self, name: impl Into<String>) -> Self {
        self.plan.subscription = Some(name.into());
        self
    }

    /// Takes only the messages that match a selector, where the transport supports that.
    pub fn selector(mut self, selector: impl TryInto<Selector, Error: Into<Error>>) -> Self {
        match selector.try_into() {
            Ok(selector) => self.plan.selector = Some(selector),
            Err(error) => return self.refuse(error.into()),
        }
        self
    }

    /// Ends the route by sending each value over a hop.
    pub fn to<M>(self, hop: impl Into<Hop>) -> Flow
    where
        T: ToMessage<M>,
    {
        let hop = hop.into();
        self.send_to(T::to_message, move |_, _| Ok(vec![hop.clone()]))
    }

    /// Ends the route by answering the input's sender, or its reply-to, with each value.
    pub fn reply<M>(self) -> Flow
    where
        T: ToMessage<M>,
    {
        let encode: Encode<T> = T::to_message;
        self.last_step(move |value, _| std::future::ready(encode(&value).map(Some).map_err(Into::into)))
    }

    /// Ends the route by acknowledging the input.
    pub fn end(self) -> Flow {
        self.last_step(|_, _| std::future::ready(Ok(None)))
    }

    pub(crate) fn step<U, F>(self, run: impl Fn(T, Trip, Next<U>) -> F + Send + Sync + 'static) -> Route<U>
    where
        U: Send + 'static,
        F: Future<Output = Verdict> + Send + 'static,
    {
        let tail = Next::unset();
        let next = tail.clone();
        Route { plan: self.last_step(move |value, trip| run(value, trip, next.clone())).0, tail }
    }

    /// A step that does not wait, and yields one value.
    pub(crate) fn convert<U: Send + 'static>(
        self,
        convert: impl Fn(T, &mut Trip) -> Result<U, RouteError> + Send + Sync + 'static,
    ) -> Route<U> {
        self.step(move |value, mut trip, next| {
            let converted = convert(value, &mut trip);
            async move { next.run(converted?, trip).await }
        })
    }

    pub(crate) fn last_step<F>(self, run: impl Fn(T, Trip) -> F + Send + Sync + 'static) -> Flow
    where
        F: Future<Output = Verdict> + Send + 'static,
    {
        self.tail.set(Box::new(move |value, trip| run(value, trip).boxed()));
        Flow(self.plan)
    }

    /// The last step of every router.
    pub(crate) fn send_to(
        self,
        encode: Encode<T>,
        choose: impl Fn(&T, &Message) -> Result<Vec<Hop>, RouteError> + Send + Sync + 'static,
    ) -> Flow {
        self.last_step(move |value, trip| {
            let chosen = trip.encode(encode, &value).and_then(|message| Ok((choose(&value, &message)?, message)));
            async move {
                let (hops, message) = chosen?;
                trip.forward_to_all(&hops, message).await
            }
        })
    }

    pub(crate) fn refuse(mut self, error: Error) -> Self {
        self.plan.refusal.get_or_insert(error);
        self
    }
}

impl Route<Message> {
    /// Makes the input's id the correlation id if there is none, since an output may have another id.
    pub(crate) fn correlate(self) -> Self {
        self.convert(|message, trip| match trip.seal(message) {
            sealed if sealed.correlation_id().is_some() => Ok(sealed),
            sealed => Ok(sealed.with_correlation_id(trip.request_id.to_string())),
        })
    }
}

opaque_debug!(Route<T>);
