//! The routing slip, and dynamic routing by a slip that branches and changes on the way.

use std::collections::VecDeque;

use jcoupling_core::{Destination, Message, Result, Selector};
use serde::{Deserialize, Serialize};

use crate::error::{RouteError, misuse};
use crate::headers::{derived_id, read_json, write_json};
use crate::hop::Hop;
use crate::mapper::{Encode, ToMessage};
use crate::route::{Flow, Route};

const SLIP: &str = "jc.slip";

/// The stops that a message has yet to make, which it carries in a header.
///
/// ```
/// use jcoupling::Destination;
/// use jcoupling::patterns::Slip;
///
/// let (check, pack) = (Destination::channel("check")?, Destination::channel("pack")?);
/// let message = Slip::new().then(&pack).attach("order 7")?;
/// // Send it to the first stop, `check`, whose route ends in `follow_slip`.
/// # Ok::<(), jcoupling::Error>(())
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[must_use]
pub struct Slip {
    stops: VecDeque<Stop>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Stop {
    to: Vec<Destination>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    when: Option<Selector>,
}

impl Slip {
    /// A slip with no stops.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a stop at the end.
    pub fn then(self, stop: &Destination) -> Self {
        self.then_all([stop])
    }

    /// Adds a stop at which the message is copied to several parties, each with the rest of the slip.
    pub fn then_all<'a>(mut self, parties: impl IntoIterator<Item = &'a Destination>) -> Self {
        self.stops.push_back(Stop { to: parties.into_iter().cloned().collect(), when: None });
        self
    }

    /// Adds a stop that is made only if the message's headers match when its turn comes.
    pub fn then_if(mut self, condition: Selector, stop: &Destination) -> Self {
        self.stops.push_back(Stop { to: vec![stop.clone()], when: Some(condition) });
        self
    }

    /// Adds a stop before all the others.
    pub fn first(mut self, stop: &Destination) -> Self {
        self.stops.push_front(Stop { to: vec![stop.clone()], when: None });
        self
    }

    /// Writes the slip on a message, which is then ready for the stop before the slip's first.
    pub fn attach(&self, message: impl Into<Message>) -> Result<Message> {
        if self.stops.iter().any(|stop| stop.to.is_empty()) {
            return Err(misuse("a stop of the routing slip has no party"));
        }
        write_json(message.into(), SLIP, self)
    }

    fn next_stop(&mut self, message: &Message) -> Option<Vec<Hop>> {
        let applies = |stop: &Stop| !stop.to.is_empty() && stop.when.as_ref().is_none_or(|when| when.matches(message));
        let stop = std::iter::from_fn(|| self.stops.pop_front()).find(applies)?;
        Some(stop.to.into_iter().map(Hop::from).collect())
    }
}

impl<T: Send + 'static> Route<T> {
    /// Ends the route by sending each value to the next stop on its [`Slip`]. After the last stop, the
    /// value is the response. A message with no slip is invalid.
    ///
    /// While the sender follows the message, each stop waits for the next, so a slip that comes back to a
    /// stop needs a reply-to instead, or more [`concurrency`](Flow::concurrency) there.
    pub fn follow_slip<M>(self) -> Flow
    where
        T: ToMessage<M>,
    {
        self.follow_amended_slip(|_, slip| slip)
    }

    /// Like [`follow_slip`](Self::follow_slip), after `amend` has changed the slip in the light of the value.
    pub fn follow_amended_slip<M>(self, amend: impl Fn(&T, Slip) -> Slip + Send + Sync + 'static) -> Flow
    where
        T: ToMessage<M>,
    {
        let encode: Encode<T> = T::to_message;
        self.last_step(move |value, trip| {
            let read = trip.encode(encode, &value).and_then(|message| {
                let slip = amend(&value, read_json(&message, SLIP)?);
                Ok::<_, RouteError>((message, slip))
            });
            async move {
                let (message, mut slip) = read?;
                let Some(hops) = slip.next_stop(&message) else { return Ok(Some(message.without_header(SLIP))) };
                // A slip may come to the same stop twice, which must not look like a duplicate.
                let id = derived_id(message.id(), &trip.context.identity);
                trip.forward_to_all(&hops, write_json(message, SLIP, &slip)?.with_id(id)).await
            }
        })
    }
}
