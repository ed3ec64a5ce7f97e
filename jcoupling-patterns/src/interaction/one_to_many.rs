//! One-to-many send, and send with receive.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::SelectAll;
use futures_util::{Stream, StreamExt};
use jcoupling_core::{Destination, Error, ErrorKind, Message, Reply, Result, Sender, Stage};
use tokio::time::Instant;

use super::timed_out;
use crate::hop::{Deadline, Following, Hop};

/// One party's response.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// Where the request went.
    pub party: Destination,
    /// The subscription that answered, if the party is a topic.
    pub subscriber: Option<String>,
    /// Which request it answers, from 0: the recipient's index, or the round in [`Rounds`](super::Rounds).
    pub request: usize,
    /// The response.
    pub message: Message,
}

/// What came of asking many parties.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Gathered {
    /// The responses, in the order of arrival.
    pub responses: Vec<Answer>,
    /// The parties that faulted, could not be reached, or were silent until the time was up.
    pub failures: Vec<(Destination, Error)>,
}

/// Messages for many parties, each with content and coupling of its own.
///
/// ```
/// use std::time::Duration;
/// use jcoupling::Destination;
/// use jcoupling::patterns::{from, interaction::OneToMany};
///
/// # #[tokio::main] async fn main() -> jcoupling::Result<()> {
/// let bus = jcoupling::connect("local://").await?;
/// let (north, south) = (Destination::channel("north")?, Destination::channel("south")?);
/// let _echoes = (from(&bus, &north).reply().start().await?, from(&bus, &south).reply().start().await?);
/// let ask = OneToMany::new(&bus.sender()).to(&north, "skis").to(&south, "sails");
/// assert_eq!(ask.gather(Duration::from_secs(60)).await.responses.len(), 2);
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "end it with .send() or .gather()"]
pub struct OneToMany {
    sender: Sender,
    recipients: Vec<(Hop, Message)>,
}

impl OneToMany {
    /// No recipients yet.
    pub fn new(sender: &Sender) -> Self {
        Self { sender: sender.clone(), recipients: Vec::new() }
    }

    /// Adds a recipient, with its message.
    pub fn to(mut self, recipient: impl Into<Hop>, message: impl Into<Message>) -> Self {
        self.recipients.push((recipient.into(), message.into()));
        self
    }

    /// Sends all at once, and reports on each, in their order. Cancelling withdraws what can be withdrawn.
    pub async fn send(self) -> Vec<Result<()>> {
        let start =
            |(hop, message): (Hop, _)| hop.start(&self.sender, message, Stage::Sent, Deadline::OfTheBus).finish();
        join_all(self.recipients.into_iter().map(start)).await.into_iter().map(|sent| sent.map(drop)).collect()
    }

    /// Sends all at once as requests, and collects each party's last response until all have answered or
    /// the time is up. Then, or on cancelling, it withdraws what can be withdrawn.
    pub async fn gather(self, within: Duration) -> Gathered {
        self.gather_until(within, |_| false).await
    }

    /// Like [`gather`](Self::gather), but stops as soon as the responses so far are `enough`.
    pub async fn gather_until(self, within: Duration, enough: impl Fn(&[Answer]) -> bool) -> Gathered {
        let (mut asked, mut gathered) = (self.start(|index| index), Gathered::default());
        let (began, mut time_is_up) = (Instant::now(), pin!(tokio::time::sleep(within)));
        while !enough(&gathered.responses) {
            let heard = tokio::select! {
                biased;
                heard = asked.next() => Some(heard),
                () = &mut time_is_up => None,
            };
            match heard {
                Some(None) => break,
                Some(Some(Heard::Answer { answer, is_last: true })) => gathered.responses.push(answer),
                Some(Some(Heard::Failure { party, error })) => gathered.failures.push((party, error)),
                // A party that always has more to say must not outrun the deadline.
                Some(Some(Heard::Answer { .. })) if began.elapsed() < within => {}
                _ => {
                    gathered.failures.extend(asked.iter_mut().filter_map(|silent| silent.give_up(within)));
                    break;
                }
            }
        }
        gathered
    }

    pub(super) fn start(self, number: impl Fn(usize) -> usize) -> SelectAll<Asked> {
        let start = |(index, (hop, message)): (_, (Hop, _))| Asked {
            replies: hop.start(&self.sender, message, Stage::Response, Deadline::Never),
            party: hop.destination().clone(),
            request: number(index),
            has_spoken: false,
        };
        self.recipients.into_iter().enumerate().map(start).collect()
    }
}

/// One request under way.
pub(super) struct Asked {
    replies: Following,
    pub party: Destination,
    pub request: usize,
    has_spoken: bool,
}

pub(super) enum Heard {
    Answer { answer: Answer, is_last: bool },
    Failure { party: Destination, error: Error },
}

impl Asked {
    /// Whether there is nothing more to wait for, though there may be more to read.
    pub fn is_finished(&self) -> bool {
        self.replies.is_finished()
    }

    pub fn silence(&self, within: Duration) -> (Destination, Error) {
        (self.party.clone(), timed_out(format_args!("{}: no last response came", self.party), within))
    }

    fn give_up(&mut self, within: Duration) -> Option<(Destination, Error)> {
        let is_silent = !self.has_spoken || !self.is_finished();
        self.replies.give_up();
        is_silent.then(|| self.silence(within))
    }

    fn hear(&self, reply: Result<Reply>) -> Heard {
        let (party, request) = (self.party.clone(), self.request);
        let heard = reply.and_then(|reply| {
            let (subscriber, is_last) = (reply.subscriber().map(Into::into), reply.is_last());
            let message = reply.into_response().ok_or_else(|| self.no_response("gave no response"))?;
            Ok(Heard::Answer { answer: Answer { party: party.clone(), subscriber, request, message }, is_last })
        });
        heard.unwrap_or_else(|error| Heard::Failure { party, error })
    }

    fn no_response(&self, why: &str) -> Error {
        Error::new(ErrorKind::NoResponse, format!("{} {why}", self.party))
    }
}

impl Stream for Asked {
    type Item = Heard;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Heard>> {
        let reply = std::task::ready!(self.replies.poll_next_unpin(cx));
        let reply = reply.or_else(|| (!self.has_spoken).then(|| Err(self.no_response("has no subscriber"))));
        self.has_spoken = true;
        Poll::Ready(reply.map(|reply| self.hear(reply)))
    }
}
