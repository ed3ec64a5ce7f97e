//! Channel adapters: from an application's stream, and to its sink.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{Sink, SinkExt, Stream, StreamExt};
use jcoupling_core::{Fault, Result, Sender, Stage};
use tokio::sync::Mutex;

use crate::hop::{Deadline, Hop};
use crate::mapper::ToMessage;
use crate::route::{Flow, Route};

/// Sends every item of a stream over a hop, and yields how many there were.
///
/// An item is asked for only when the one before is confirmed, which is the stream's cue to record its
/// progress. The first failure ends the call. Cancelling withdraws the item in hand if that is still possible.
pub async fn feed<T: ToMessage<M>, M>(
    sender: &Sender,
    hop: impl Into<Hop>,
    items: impl Stream<Item = T>,
) -> Result<u64> {
    let (hop, mut messages, mut sent) = (hop.into(), pin!(items.map(|item| item.to_message())), 0);
    while let Some(message) = messages.next().await {
        hop.start(sender, message?, Stage::Sent, Deadline::OfTheBus).finish().await?;
        sent += 1;
    }
    Ok(sent)
}

impl<T: Send + 'static> Route<T> {
    /// Ends the route by giving each value to a sink, and acknowledges the input once the sink is flushed.
    pub fn into_sink(self, sink: impl Sink<T, Error: Into<Fault>> + Send + 'static) -> Flow {
        let sink = Arc::new(Mutex::new(Box::pin(sink)));
        let give = move |value| {
            let sink = sink.clone();
            async move { sink.lock().await.send(value).await.map_err(Into::into) }
        };
        self.then(give).end()
    }
}
