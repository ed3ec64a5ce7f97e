//! The composed message processor.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use jcoupling_core::Result;

use crate::hop::Hop;
use crate::mapper::{Decode, Encode, FromMessage, ToMessage};
use crate::route::Route;

const PARTS_AT_ONCE: usize = 64;

impl<T: Send + 'static> Route<T> {
    /// Splits each value into requests, sends each over its own hop, up to 64 at once, and passes on what
    /// `merge` makes of the responses, which are in the order of the parts. The first fault travels back instead.
    pub fn compose<P, H, Q, R, U, A, B>(
        self,
        split: impl Fn(&T) -> P + Send + Sync + 'static,
        merge: impl Fn(T, Vec<R>) -> U + Send + Sync + 'static,
    ) -> Route<U>
    where
        P: IntoIterator<Item = (H, Q)>,
        H: Into<Hop>,
        Q: ToMessage<A> + 'static,
        R: FromMessage<B> + Send + 'static,
        U: Send + 'static,
    {
        let (merge, encode, decode): (_, Encode<Q>, Decode<R>) = (Arc::new(merge), Q::to_message, R::from_message);
        self.step(move |value, trip, next| {
            let parts = split(&value).into_iter().enumerate();
            let request = |(number, (hop, part)): (_, (H, Q))| Ok((hop.into(), trip.further(encode(&part)?, number)));
            let (requests, merge) = (parts.map(request).collect::<Result<Vec<(Hop, _)>>>(), merge.clone());
            async move {
                let requests = requests?;
                let asked = requests.iter().map(|(hop, request)| trip.ask(hop, request.clone(), decode).boxed());
                let responses = stream::iter(asked.collect::<Vec<_>>()).buffered(PARTS_AT_ONCE).boxed();
                let responses = responses.try_collect().await?;
                next.run(merge(value, responses), trip).await
            }
        })
    }
}
