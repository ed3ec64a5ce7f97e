//! What a probe needs of the middleware that it observes.

use std::fmt::Display;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use jcoupling::{Destination, Stage, Time};

use crate::models::table::Row;

pub const ANSWER: &str = "answer";
pub const COMPLAINT: &str = "complaint";

/// What a probe saw in place of what it looked for.
#[derive(Debug)]
pub struct Miss(pub String);

impl<E: Display> From<E> for Miss {
    fn from(cause: E) -> Self {
        Self(cause.to_string())
    }
}

pub type Seen<T = ()> = Result<T, Miss>;

/// The handle of a started call.
pub type Handle<'a, T> = LocalBoxFuture<'a, Seen<T>>;

/// Who does the work for a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Means {
    /// The transport itself.
    Native,
    /// A protocol of jcoupling's on top of the transport.
    Protocol,
    /// The application, with code of its own.
    Workaround,
}

#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub time: Time,
    pub until: Stage,
    pub timeout: Duration,
}

/// How a send ended, unless it failed in some other way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    Done,
    /// With [`ANSWER`].
    Answered,
    /// With [`COMPLAINT`].
    Faulted,
    NotDelivered,
}

#[derive(Clone, Copy, Debug)]
pub enum Settlement {
    Ack,
    Answer,
    Complain,
}

/// Middleware, doing its best at what it is asked. The probes judge whether that is good enough.
pub trait Subject {
    type Inbox;
    type Taken;

    fn means(&self, row: Row) -> Means;
    async fn declare(&self, destination: &Destination) -> Seen;
    async fn remove(&self, destination: &Destination) -> Seen;
    /// `None` if the destination refuses a further receiver.
    async fn open(&self, destination: &Destination) -> Seen<Option<Self::Inbox>>;
    async fn close(&self, inbox: Self::Inbox) -> Seen;

    async fn send(&self, to: &Destination, terms: Terms) -> Seen<Ended>;
    async fn start_send(&self, to: &Destination, terms: Terms) -> Seen<Handle<'_, Ended>>;
    /// Sends from a connection of its own, and closes that.
    async fn send_and_leave(&self, to: &Destination) -> Seen;
    async fn multicast(&self, to: &[Destination]) -> Seen;

    async fn receive(&self, inbox: &Self::Inbox) -> Seen<Self::Taken>;
    fn start_receive<'a>(&'a self, inbox: &'a Self::Inbox) -> Handle<'a, Self::Taken>;
    async fn join(&self, inboxes: &[Self::Inbox]) -> Seen<Vec<Self::Taken>>;
    async fn settle(&self, taken: Self::Taken, how: Settlement) -> Seen;
}

/// Every probe sends this, the size that small messages are usually measured at.
pub const BODY: &[u8] = &[b'x'; 64];
