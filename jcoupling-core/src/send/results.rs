//! What a finished send yields.

use std::ops::Deref;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::progress::Progress;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::message::{Message, MessageId};
use crate::pattern::{Space, Stage};

/// The proof that a message came as far as its sender asked.
#[derive(Clone, Debug)]
pub struct Receipt {
    id: MessageId,
    stage: Stage,
    /// Boxed, so that the common receipt is small. Absent for one recipient with nothing to say.
    replies: Option<Box<[Reply]>>,
}

impl Receipt {
    /// The message's id.
    pub fn id(&self) -> &MessageId {
        &self.id
    }

    /// How far the message is known to have come: what was asked, or `Sent` on a topic with no subscription.
    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// How many copies were made: one, or one for each subscription of a topic, which may be none.
    pub fn recipients(&self) -> usize {
        self.replies.as_ref().map_or(1, |replies| replies.iter().filter(|reply| reply.is_last()).count())
    }

    /// The report on each subscriber of a topic, and the responses if the send was followed that far.
    pub fn replies(&self) -> &[Reply] {
        self.replies.as_deref().unwrap_or_default()
    }
}

/// Good news from one recipient: the stage that was asked for, or a response.
#[derive(Clone, Debug)]
pub struct Reply {
    subscriber: Option<Arc<str>>,
    stage: Stage,
    response: Option<Message>,
    last: bool,
}

impl Reply {
    #[inline]
    pub(crate) fn last(subscriber: Option<Arc<str>>, stage: Stage, response: Option<Message>) -> Self {
        Self { subscriber, stage, response, last: true }
    }

    pub(crate) fn partial(subscriber: Option<Arc<str>>, response: Message) -> Self {
        Self { subscriber, stage: Stage::Received, response: Some(response), last: false }
    }

    /// The subscription that it is from, for a topic. An unnamed one has a generated name.
    pub fn subscriber(&self) -> Option<&str> {
        self.subscriber.as_deref()
    }

    /// How far this recipient's copy has come.
    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// Whether this recipient has no more to say.
    pub fn is_last(&self) -> bool {
        self.last
    }

    /// The response, if this is one.
    pub fn response(&self) -> Option<&Message> {
        self.response.as_ref()
    }

    /// Gives up the reply for its response.
    pub fn into_response(self) -> Option<Message> {
        self.response
    }

    /// Decodes the response's body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        self.response().ok_or_else(no_response)?.decode_json()
    }
}

/// The last response to a request. It has all the getters of a [`Message`].
#[derive(Clone, Debug)]
pub struct Response(Message);

impl Response {
    pub(crate) fn new(message: Message) -> Self {
        Self(message)
    }

    /// Decodes the body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.decode_json()
    }

    /// The message.
    pub fn into_message(self) -> Message {
        self.0
    }
}

impl Deref for Response {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.0
    }
}

impl From<Response> for Message {
    fn from(response: Response) -> Self {
        response.0
    }
}

pub(crate) fn no_response() -> Error {
    Error::new(ErrorKind::NoResponse, "the receiver acknowledged the request without a response")
}

/// What a finished send can be turned into. Not nameable outside the crate.
pub trait Conclusion: Sized + Unpin {
    /// Whether `stored` can stand for a send that was never tracked.
    const SHORT_CUT: bool;
    fn stored(id: MessageId) -> Result<Self>;
    fn of(finished: &mut Progress) -> Result<Self>;
}

impl Conclusion for Response {
    const SHORT_CUT: bool = false;

    fn stored(_: MessageId) -> Result<Self> {
        Err(no_response())
    }

    #[inline]
    fn of(finished: &mut Progress) -> Result<Self> {
        let last = finished.results.pop().ok_or_else(no_response)??;
        last.response.map(Self).ok_or_else(no_response)
    }
}

impl Conclusion for Receipt {
    const SHORT_CUT: bool = true;

    #[inline]
    fn stored(id: MessageId) -> Result<Self> {
        Ok(Self { id, stage: Stage::Sent, replies: None })
    }

    #[inline]
    fn of(finished: &mut Progress) -> Result<Self> {
        match &finished.results[..] {
            [Ok(Reply { subscriber: None, response: None, .. })] => {
                Ok(Self { id: finished.message.id().clone(), stage: finished.terms.until, replies: None })
            }
            _ => Self::of_any(finished),
        }
    }
}

impl Receipt {
    fn of_any(finished: &mut Progress) -> Result<Self> {
        let results = std::mem::take(&mut finished.results);
        if let Some(first) = results.iter().find_map(|result| result.as_ref().err()) {
            let first = first.clone();
            return Err(if first.subscriber().is_some() {
                for_all(first, results.into_vec(), finished)
            } else {
                first
            });
        }
        let until = finished.terms.until;
        let stage = if results.is_empty() { Stage::Sent } else { until };
        let has_replies = finished.destination.space() == Space::Topic || until == Stage::Response;
        let replies = has_replies.then(|| results.into_iter().flatten().collect());
        Ok(Self { id: finished.message.id().clone(), stage, replies })
    }
}

/// The error of a whole topic send, which has the kind of its first failure and the furthest stage of any copy.
fn for_all(mut error: Error, results: Vec<Result<Reply>>, finished: &Progress) -> Error {
    let outcomes = || {
        results.iter().filter_map(|result| {
            result.as_ref().map_or_else(Error::outcome, |reply| Some(Outcome::Reached(reply.stage)))
        })
    };
    let furthest =
        outcomes().filter_map(|outcome| if let Outcome::Reached(stage) = outcome { Some(stage) } else { None }).max();
    let outcome = match furthest {
        Some(stage) => Outcome::Reached(stage),
        None if outcomes().any(|outcome| outcome == Outcome::Unknown) => Outcome::Unknown,
        None => Outcome::NotDelivered,
    };
    let failed = results.iter().filter(|result| result.is_err()).count();
    let subscriber = error.0.subscriber.take().unwrap_or_default();
    error.0.cause = format!(
        "failed for {failed} of {} subscribers, first for {subscriber}: {}",
        finished.recipients().unwrap_or(failed),
        error.cause()
    )
    .into();
    error.0.results = results;
    error.of_send(&finished.destination, outcome, &finished.message)
}
