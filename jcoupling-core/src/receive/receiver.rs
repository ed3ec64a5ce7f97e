//! The receiving endpoint.

use std::sync::Arc;
use std::task::Poll;

use super::endpoint::IfEmpty;
use super::{Deliveries, Delivery, Endpoint, IntoResponse, JoinCall, ReceiveCall, ServeCall};
use crate::call::Call;
use crate::destination::Destination;
use crate::error::Result;
use crate::fault::Fault;
use crate::message::Message;

/// Receives from one destination; the code is the same for coupled and decoupled messages.
///
/// Cheap to clone; clones are one receiver. It closes when the last clone, handle, stream and service
/// is gone.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(bus: Bus, orders: Destination) -> Result<()> {
/// let receiver = bus.receiver(&orders).await?;
/// let delivery = receiver.receive().await?;
/// println!("{}", delivery.text()?);
/// delivery.ack().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Receiver(Arc<CloseOnDrop>);

struct CloseOnDrop(Arc<Endpoint>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Receiver {
    pub(super) fn new(endpoint: Arc<Endpoint>) -> Self {
        Self(Arc::new(CloseOnDrop(endpoint)))
    }

    #[inline]
    pub(super) fn endpoint(&self) -> &Arc<Endpoint> {
        &self.0.0
    }

    /// Where it receives from.
    pub fn destination(&self) -> &Destination {
        &self.endpoint().destination
    }

    /// Receives one message. Cancelling takes nothing, and leaves a coupled sender waiting.
    #[inline]
    pub fn receive(&self) -> ReceiveCall<'_> {
        ReceiveCall::new(self)
    }

    /// Returns a message if one is here, and never waits.
    ///
    /// An empty poll leaves one receive outstanding, which takes the next message and keeps it for the
    /// next call. Over a network, the first poll is therefore always empty.
    pub fn try_receive(&self) -> Result<Option<Delivery>> {
        match self.endpoint().take(IfEmpty::Poll) {
            Poll::Ready(delivery) => delivery.map(Some),
            Poll::Pending => Ok(None),
        }
    }

    /// Receives `count` messages as one batch.
    pub fn receive_many(&self, count: usize) -> JoinCall {
        JoinCall::new(vec![(self.clone(), count)])
    }

    /// Receives one message from each of these receivers, as one batch in their order. They may be on
    /// different buses.
    pub fn join<'a>(receivers: impl IntoIterator<Item = &'a Receiver>) -> JoinCall {
        JoinCall::new(receivers.into_iter().map(|receiver| (receiver.clone(), 1)).collect())
    }

    /// The messages as a stream, which ends when the receiver is closed.
    pub fn stream(&self) -> Deliveries {
        Deliveries::new(self.clone())
    }

    /// Calls a handler for each message, and settles it by the result.
    ///
    /// `Ok(())` acknowledges, and any other [`IntoResponse`] responds. An error is as
    /// [`Delivery::fail`]: return [`Fault::rejected`] where trying again is of no use. A panic is a failed
    /// attempt. A handler is a task and must not block; for work that does, give a thread
    /// [`stream().iter()`](Deliveries::iter).
    ///
    /// ```no_run
    /// # use jcoupling_core::*;
    /// # async fn run(receiver: Receiver) -> Result<()> {
    /// let service = receiver
    ///     .serve(|message| async move { Ok(message.text()?.to_uppercase()) })
    ///     .concurrency(8)
    ///     .start();
    /// service.shutdown().await
    /// # }
    /// ```
    pub fn serve<H, F, R>(&self, handler: H) -> ServeCall
    where
        H: Fn(Message) -> F + Send + Sync + 'static,
        F: Future<Output = Result<R, Fault>> + Send + 'static,
        R: IntoResponse,
    {
        ServeCall::for_messages(self.clone(), handler)
    }

    /// Like [`serve`](Self::serve), but the handler gets the delivery and settles it, for instance by its
    /// attempt, after several responses or in a transaction.
    ///
    /// An error that it returns while it still has the delivery is as [`Delivery::fail`]; a later one is
    /// logged. If it drops the delivery with no error, that takes effect when it next awaits or returns.
    ///
    /// ```no_run
    /// # use jcoupling_core::*;
    /// # async fn run(receiver: Receiver) -> Result<()> {
    /// let handler = |job: Delivery| async move {
    ///     let number: u64 = job.text()?.parse()?;
    ///     job.respond_partly(format!("begun, at attempt {}", job.attempt())).await?;
    ///     Ok(job.respond(number.isqrt().to_string()).await?)
    /// };
    /// receiver.serve_deliveries(handler).await
    /// # }
    /// ```
    pub fn serve_deliveries<H, F>(&self, handler: H) -> ServeCall
    where
        H: Fn(Delivery) -> F + Send + Sync + 'static,
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        ServeCall::for_deliveries(self.clone(), handler)
    }

    /// Waits until the intermediary has confirmed every settlement so far. Cancelling changes nothing.
    pub fn flush(&self) -> Call<'static, ()> {
        self.endpoint().clone().flush()
    }

    /// Stops receiving at once, for all clones; awaiting the call then flushes.
    ///
    /// An address is freed and an unnamed subscription ends. Messages that were not taken go back, and
    /// deliveries that the application holds can still be settled.
    pub fn close(&self) -> Call<'static, ()> {
        self.endpoint().close();
        self.flush()
    }
}

impl std::fmt::Debug for Receiver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Receiver").field(self.destination()).finish()
    }
}
