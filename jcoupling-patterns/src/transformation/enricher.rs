//! The content enricher.

use std::sync::Arc;

use crate::hop::Hop;
use crate::mapper::{Decode, Encode, FromMessage, ToMessage};
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Asks a service about each value, and passes on what `merge` makes of the value and the response.
    /// The service's fault travels back instead. For a source that is no service, use [`then`](Self::then).
    pub fn enrich<Q, R, U, A, B>(
        self,
        service: impl Into<Hop>,
        question: impl Fn(&T) -> Q + Send + Sync + 'static,
        merge: impl Fn(T, R) -> U + Send + Sync + 'static,
    ) -> Route<U>
    where
        Q: ToMessage<A> + 'static,
        R: FromMessage<B> + 'static,
        U: Send + 'static,
    {
        let (encode, decode): (Encode<Q>, Decode<R>) = (Q::to_message, R::from_message);
        let shared = Arc::new((service.into(), merge));
        self.step(move |value, trip, next| {
            let (request, shared) = (encode(&question(&value)), shared.clone());
            async move {
                let (service, merge) = &*shared;
                let enriched = merge(value, trip.ask(service, trip.further(request?, 0), decode).await?);
                next.run(enriched, trip).await
            }
        })
    }
}
