//! The delayer.

use std::time::Duration;

use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Holds each value for this long, with its input unsettled. The route's concurrency says how many
    /// wait at once. For long waits, have the intermediary keep the message:
    /// [`Message::with_delay`](jcoupling_core::Message::with_delay).
    pub fn delay(self, time: Duration) -> Self {
        self.step(move |value, trip, next| async move {
            trip.context.sleep(time).await?;
            next.run(value, trip).await
        })
    }
}
