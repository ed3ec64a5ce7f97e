//! Scatter-gather.

use std::sync::Arc;
use std::time::Duration;

use crate::hop::Hop;
use crate::interaction::OneToMany;
use crate::mapper::{Decode, Encode, FromMessage, ToMessage};
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Sends each value as a request to its recipients, which may be topics, and passes on what `gather`
    /// makes of the responses, once all have answered or the time is up.
    ///
    /// Recipients that fault, stay silent or answer with something else than an `R` are left out. To
    /// learn about those, use [`OneToMany`] in a [`then`](Self::then).
    pub fn scatter_gather<L, R, U, A, B>(
        self,
        within: Duration,
        recipients: impl Fn(&T) -> L + Send + Sync + 'static,
        gather: impl Fn(T, Vec<R>) -> U + Send + Sync + 'static,
    ) -> Route<U>
    where
        T: ToMessage<A>,
        L: IntoIterator<Item: Into<Hop>>,
        R: FromMessage<B> + 'static,
        U: Send + 'static,
    {
        let (gather, encode, decode): (_, Encode<T>, Decode<R>) = (Arc::new(gather), T::to_message, R::from_message);
        self.step(move |value, trip, next| {
            let scatter = encode(&value).map(|request| {
                let hops = recipients(&value).into_iter().map(Into::<Hop>::into).enumerate();
                hops.fold(OneToMany::new(&trip.context.sender), |scatter, (number, hop)| {
                    let time = hop.time.unwrap_or(trip.time);
                    scatter.to(hop.time(time), trip.further(request.clone(), number))
                })
            });
            let gather = gather.clone();
            async move {
                let gathered = scatter?.gather(within).await;
                for (party, error) in &gathered.failures {
                    tracing::debug!(%party, %error, "a recipient is left out");
                }
                let responses = gathered.responses.iter().filter_map(|answer| {
                    let party = &answer.party;
                    decode(&answer.message).inspect_err(|error| tracing::warn!(%party, %error, "a bad response")).ok()
                });
                let result = gather(value, responses.collect());
                next.run(result, trip).await
            }
        })
    }
}
