//! The builders of a send, a request and a gather.

use std::time::Duration;

use futures_util::StreamExt;

use super::draft::Draft;
use super::handles::SendFuture;
use super::{Pending, Receipt, Replies, Reply, Response};
use crate::call::Call;
use crate::error::{Error, ErrorKind, Result};
use crate::pattern::{Pattern, Stage, Thread, Time};
use crate::ticket::Ticket;
use crate::transaction::Transaction;

/// The options that every kind of send has. `$terms` is the path from `self` to its `Terms`.
macro_rules! coupling_options {
    ($($terms:tt).+) => {
        /// Makes the send wait for a receiving application, and never be stored.
        #[inline]
        pub fn coupled(self) -> Self {
            self.time(Time::Coupled)
        }

        /// Sets the time coupling. The default is [`Time::Decoupled`].
        #[inline]
        pub fn time(mut self, time: Time) -> Self {
            self.$($terms).+.time = time;
            self
        }

        /// Sets the time coupling to the pattern's, and refuses a destination of another kind than the
        /// pattern's. Its thread coupling is yours to follow, by how you end the call.
        pub fn pattern(mut self, pattern: Pattern) -> Self {
            self.$($terms).+.pattern = Some(pattern);
            self.time(pattern.time())
        }

        /// Sets the deadline for the whole call, or with `None` removes it. The default is
        /// [`send_timeout`](crate::Options::send_timeout).
        ///
        /// If a hand-over is under way at the deadline, the call takes up to two seconds more to learn how it ended.
        #[inline]
        pub fn timeout(mut self, limit: impl Into<Option<Duration>>) -> Self {
            self.$($terms).+.timeout = limit.into();
            self
        }

        wait_method!();
    };
}
pub(super) use coupling_options;

/// A send being set up; see [`Sender`](super::Sender). It yields a [`Receipt`].
///
/// A send to a topic succeeds if it does for every subscriber; otherwise the error has the
/// [`results`](Error::results) of each.
#[must_use = "end the send with .await, .wait() or .start()"]
pub struct SendCall<'a>(pub(super) Draft<'a>);

impl SendCall<'_> {
    coupling_options!(0.terms);

    /// Sets how far the sender follows the message.
    #[inline]
    pub fn until(mut self, stage: Stage) -> Self {
        self.0.terms.until = stage;
        self
    }

    /// Starts the send, and returns its handle at once.
    #[inline]
    pub fn start(self) -> Result<Pending<Receipt>> {
        self.0.start_in(None)
    }

    /// Adds the send to a transaction instead. One that is coupled, or followed beyond
    /// [`Stage::Sent`], is refused: it could not be rolled back.
    pub fn within(self, transaction: &mut Transaction) -> Result<()> {
        let Self(draft) = self;
        if draft.terms.time == Time::Coupled || draft.terms.until > Stage::Sent {
            let cause = "a send in a transaction cannot be coupled or followed beyond sent";
            return Err(draft.refuse(Error::new(ErrorKind::Invalid, cause)));
        }
        draft.check_terms().map_err(|error| draft.refuse(error))?;
        transaction.send(draft.destination, draft.message)
    }
}

impl<'a> IntoFuture for SendCall<'a> {
    type Output = Result<Receipt>;
    type IntoFuture = SendFuture<'a, Receipt>;

    #[inline]
    fn into_future(self) -> Self::IntoFuture {
        SendFuture::new(self.0)
    }
}

/// A request being set up; see [`Sender`](super::Sender). It yields the last [`Response`].
#[must_use = "end the request with .await, .wait() or .start()"]
pub struct RequestCall<'a>(pub(super) Draft<'a>);

impl<'a> RequestCall<'a> {
    coupling_options!(0.terms);

    /// Starts the request, and returns its handle at once.
    pub fn start(self) -> Result<Pending<Response>> {
        self.0.begin(Thread::NonBlocking, None)
    }

    /// Stores the request and yields a [`Ticket`] for its response. Cancelling is as for a send.
    pub fn ticket(self) -> Call<'a, Ticket> {
        Call::new("storing the request", self.0.for_ticket())
    }
}

impl<'a> IntoFuture for RequestCall<'a> {
    type Output = Result<Response>;
    type IntoFuture = SendFuture<'a, Response>;

    #[inline]
    fn into_future(self) -> Self::IntoFuture {
        SendFuture::new(self.0)
    }
}

/// A gather being set up; see [`Sender`](super::Sender).
///
/// Awaited, it yields every reply in the order of arrival, with an error in place of each recipient
/// that faulted or fell short. The outer error says that the request reached no recipient.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(sender: Sender, wholesalers: Destination) -> Result<()> {
/// for quote in sender.gather(&wholesalers, "100 hammers").coupled().await? {
///     match quote {
///         Ok(reply) => println!("{:?} offers {}", reply.subscriber(), reply.json::<u32>()?),
///         Err(error) => println!("{error}"),
///     }
/// }
/// # Ok(()) }
/// ```
#[must_use = "end the gather with .await, .wait() or .start()"]
pub struct GatherCall<'a>(pub(super) Draft<'a>);

impl<'a> GatherCall<'a> {
    coupling_options!(0.terms);

    /// Sets how far the sender follows each copy. The default is [`Stage::Response`].
    pub fn until(mut self, stage: Stage) -> Self {
        self.0.terms.until = stage;
        self
    }

    /// Starts the request, and returns the stream of its replies at once.
    pub fn start(self) -> Result<Replies> {
        Replies::begin(self.0, Thread::NonBlocking)
    }

    /// Stores the request and yields a [`Ticket`] for its responses. Cancelling is as for a send.
    pub fn ticket(self) -> Call<'a, Ticket> {
        Call::new("storing the request", self.0.for_ticket())
    }
}

impl<'a> IntoFuture for GatherCall<'a> {
    type Output = Result<Vec<Result<Reply>>>;
    type IntoFuture = Call<'a, Vec<Result<Reply>>>;

    fn into_future(self) -> Self::IntoFuture {
        Call::new("gathering", async move {
            let mut replies = Replies::begin(self.0, Thread::Blocking)?;
            let results: Vec<_> = replies.by_ref().collect().await;
            match &results[..] {
                [Err(error)] if error.subscriber().is_none() && error.message().is_some() => Err(error.clone()),
                _ => Ok(results),
            }
        })
    }
}

opaque_debug!(SendCall<'a>, RequestCall<'a>, GatherCall<'a>);
