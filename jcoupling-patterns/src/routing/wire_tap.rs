//! The wire tap.

use std::sync::Arc;

use crate::hop::Hop;
use crate::mapper::{Encode, ToMessage};
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Sends a copy of each value aside, and passes the value on once that is confirmed. The copy is
    /// decoupled unless the hop says otherwise, and nobody gets its response. Tap to a topic if the copies
    /// matter only while someone listens.
    pub fn tap<M>(self, hop: impl Into<Hop>) -> Self
    where
        T: ToMessage<M>,
    {
        let (hop, encode): (_, Encode<T>) = (Arc::new(hop.into()), T::to_message);
        self.step(move |value, trip, next| {
            let (hop, copy) = (hop.clone(), trip.encode(encode, &value));
            async move {
                trip.aside().forward(&hop, copy?).await?;
                next.run(value, trip).await
            }
        })
    }
}
