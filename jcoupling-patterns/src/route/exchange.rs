//! A value on its way through a route, and the rest of the route.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jcoupling_core::{Destination, Error, Fault, Message, MessageId, Stage, Time};

use super::{Context, Origin};
use crate::error::{RouteError, Verdict};
use crate::headers::derived_id;
use crate::mapper::Encode;

/// A value with the message that it came in: the request type of tower middleware in a route.
#[derive(Clone)]
pub struct Exchange<T> {
    pub(crate) value: T,
    pub(crate) trip: Trip,
}

impl<T> Exchange<T> {
    /// The value.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// The message whose headers the value will inherit.
    pub fn message(&self) -> &Message {
        &self.trip.head
    }
}

/// All that travels with a value.
#[derive(Clone)]
pub(crate) struct Trip {
    /// The message that the value came in, without its reply-to.
    pub head: Message,
    pub time: Time,
    /// How far outputs must be followed.
    pub until: Stage,
    /// A reply-to that outputs can carry on, so that the route need not wait for the response.
    pub reply_to: Option<Destination>,
    /// The id of the input that named the reply-to.
    pub request_id: MessageId,
    /// The input is stored and its sender has gone, so there is no hurry.
    pub is_patient: bool,
    pub origins: Vec<Arc<Origin>>,
    pub context: Arc<Context>,
}

impl Trip {
    /// The trip of a message that comes from a store.
    pub fn stored(head: Message, context: Arc<Context>) -> Self {
        let (time, until, request_id) = (Time::Decoupled, Stage::Sent, head.id().clone());
        Self { head, time, until, reply_to: None, request_id, is_patient: true, origins: Vec::new(), context }
    }

    /// A trip whose responses come to the calling step instead of the input's sender.
    pub fn asking(&self) -> Self {
        Self { until: Stage::Response, reply_to: None, origins: Vec::new(), ..self.clone() }
    }

    /// A trip for a copy that nobody follows.
    pub fn aside(&self) -> Self {
        Self { time: Time::Decoupled, until: Stage::Sent, ..self.asking() }
    }

    /// The message that stands for a value from here on.
    pub fn encode<T>(&self, encode: Encode<T>, value: &T) -> Result<Message, RouteError> {
        Ok(self.seal(encode(value)?))
    }

    /// Gives a message its id, and what it inherits.
    pub fn seal(&self, message: Message) -> Message {
        if message == self.head {
            return message;
        }
        let is_new = message.id() != self.head.id();
        let message = if is_new { self.inherit(message, |_| true) } else { message };
        message.with_id(derived_id(self.head.id(), &self.context.identity))
    }

    /// A further request, which belongs to the input's conversation and trace but has no other header of it.
    pub fn further(&self, request: Message, number: usize) -> Message {
        let purpose = format_args!("{}?{}.{number}", self.context.identity, crc32fast::hash(request.body()));
        let id = derived_id(self.head.id(), purpose);
        self.inherit(request, |name| matches!(name, "traceparent" | "tracestate")).with_id(id)
    }

    pub fn decode<T>(
        &mut self,
        decode: impl Fn(&Message) -> Result<T, Error>,
        message: Message,
    ) -> Result<T, RouteError> {
        self.head = self.seal(message);
        decode(&self.head).map_err(|error| Fault::new(Fault::UNDECODABLE, error.to_string()).into())
    }

    /// Gives a message the reply-to that it is to carry on. The response will be correlated by the
    /// request's id if need be, and an output has another.
    pub fn with_reply_to(&self, message: Message) -> Message {
        let (Some(reply_to), None) = (&self.reply_to, message.reply_to()) else { return message };
        let message = message.with_reply_to(reply_to.clone());
        match message.correlation_id() {
            None if *message.id() != self.request_id => message.with_correlation_id(self.request_id.to_string()),
            _ => message,
        }
    }

    pub fn respond_partly(&self, response: &Message) {
        self.origins.iter().for_each(|origin| origin.respond_partly(response.clone()));
    }

    fn inherit(&self, mut message: Message, wanted: fn(&str) -> bool) -> Message {
        for (name, value) in self.head.headers() {
            if wanted(name) && message.header(name).is_none() {
                message = message.with_header(name, value.clone());
            }
        }
        if let (None, Some(id)) = (message.correlation_id(), self.head.correlation_id()) {
            message = message.with_correlation_id(id);
        }
        match (message.expires_at(), self.head.expires_at()) {
            (None, Some(expiry)) => message.with_expires_at(expiry),
            _ => message,
        }
    }
}

type Step<T> = Box<dyn Fn(T, Trip) -> BoxFuture<'static, Verdict> + Send + Sync>;

/// The rest of a route, as the `tower::Service` that [`Route::layer`](super::Route::layer) wraps.
pub struct Next<T>(Arc<OnceLock<Step<T>>>);

impl<T: Send + 'static> Next<T> {
    pub(crate) fn unset() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn set(&self, step: Step<T>) {
        self.0.get_or_init(|| step);
    }

    pub(crate) fn run(&self, value: T, trip: Trip) -> BoxFuture<'static, Verdict> {
        match self.0.get() {
            Some(step) => step(value, trip),
            None => std::future::ready(Err(Fault::new(Fault::ERROR, "the route has no final step").into())).boxed(),
        }
    }

    /// Like `run`, but a panic in a step is an error.
    pub(crate) async fn run_guarded(&self, value: T, trip: Trip) -> Verdict {
        let run = AssertUnwindSafe(async move { self.run(value, trip).await });
        run.catch_unwind().await.unwrap_or_else(|panic| Err(RouteError::panicked(panic)))
    }
}

impl<T> Clone for Next<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

opaque_debug!(Exchange<T>, Next<T>);
