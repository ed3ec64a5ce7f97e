//! The splitter.

use crate::headers::{Place, derived_id};
use crate::route::{Responses, Route, Trip};

impl<T: Send + 'static> Route<T> {
    /// Passes on the parts of each value, one after another, and stops at the first that fails.
    ///
    /// Each part carries its place in the sequence, which [`Aggregator::parts`](crate::Aggregator::parts) and
    /// [`Resequencer::parts`](crate::Resequencer::parts) read. The responses to all parts but the last travel
    /// back as partial ones.
    pub fn split<P>(self, parts: impl Fn(T) -> P + Send + Sync + 'static) -> Route<P::Item>
    where
        P: IntoIterator<Item: Send + 'static>,
    {
        self.step(move |value, trip, next| {
            let parts: Vec<_> = parts(value).into_iter().collect();
            async move {
                let sequence = derived_id(trip.head.id(), format_args!("{}/", trip.context.identity));
                let size = Some(parts.len() as u64);
                let mut responses = Responses::new(&trip);
                for (position, part) in (0..).zip(parts) {
                    let place = Place { sequence: sequence.to_string(), position, size };
                    let head = place.enter(trip.head.clone())?.with_id(derived_id(&sequence, position));
                    responses.record(next.run(part, Trip { head, ..trip.clone() }).await);
                    if responses.has_failed() {
                        break;
                    }
                }
                responses.finish()
            }
        })
    }
}
