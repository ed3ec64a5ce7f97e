//! The sending endpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::draft::{Draft, Terms};
use super::tracker::Buffer;
use super::{GatherCall, MulticastCall, Pending, Receipt, RequestCall, SendCall};
use crate::bus::Bus;
use crate::call::Call;
use crate::dead_letter::DeadLetter;
use crate::destination::Destination;
use crate::error::{Error, Result};
use crate::message::Message;
use crate::pattern::Stage;

/// Sends messages. Cheap to clone; clones share their buffer and their order.
///
/// A sender's messages reach each destination in the order in which their calls were started or first
/// polled. Every call is decoupled unless told otherwise, and ends in one of:
///
/// - `.await` or `.wait()`, which hold the caller until the message has come as far as was asked.
///   Cancelling withdraws the message if that is still possible, and does not say whether it was; use
///   `.timeout()` to learn the outcome.
/// - `.start()`, which returns a handle at once. The send goes on whether the handle is polled, kept or
///   dropped. With the buffer full, the message comes back in an [`ErrorKind::Full`](crate::ErrorKind::Full).
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(bus: Bus, orders: Destination) -> Result<()> {
/// let sender = bus.sender();
/// sender.send(&orders, "stored").await?;
/// sender.send(&orders, "taken").coupled().await?;
/// let pending = sender.send(&orders, "done").until(Stage::Processed).start()?;
/// pending.await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Sender {
    pub(super) bus: Bus,
    pub(super) buffer: Arc<Buffer>,
}

impl Sender {
    pub(crate) fn new(bus: Bus) -> Self {
        Self { bus, buffer: Arc::default() }
    }

    /// Sends a message, and follows it until it is [`Stage::Sent`] unless told otherwise.
    #[inline]
    pub fn send<'a>(&'a self, destination: &'a Destination, message: impl Into<Message>) -> SendCall<'a> {
        SendCall(self.draft(destination, message.into(), Stage::Sent))
    }

    /// Sends a request to an address or channel, for its last response. For a topic, or to see the
    /// responses before the last, use [`gather`](Self::gather).
    #[inline]
    pub fn request<'a>(&'a self, destination: &'a Destination, message: impl Into<Message>) -> RequestCall<'a> {
        let mut draft = self.draft(destination, message.into(), Stage::Response);
        draft.terms.last_response_only = true;
        RequestCall(draft)
    }

    /// Sends a request to any destination, for every response and fault of every recipient.
    pub fn gather<'a>(&'a self, destination: &'a Destination, message: impl Into<Message>) -> GatherCall<'a> {
        GatherCall(self.draft(destination, message.into(), Stage::Response))
    }

    /// Sends one message to any mix of destinations at once, and reports on each.
    pub fn multicast<'a>(
        &'a self,
        destinations: impl IntoIterator<Item = &'a Destination>,
        message: impl Into<Message>,
    ) -> MulticastCall<'a> {
        MulticastCall::new(self, destinations.into_iter().collect(), message.into(), self.terms(Stage::Sent))
    }

    /// Waits until each started send is [`Stage::Sent`] or has failed, which empties the buffer.
    ///
    /// Reports the first failure, since the last report, of a send whose handle was dropped.
    /// Cancelling changes nothing.
    pub fn flush(&self) -> Call<'_, ()> {
        Call::new("waiting for started sends", async {
            self.bus.0.outbound.all_sent(Some(&self.buffer)).await;
            self.bus.0.outbound.unreported(Some(&self.buffer))
        })
    }

    /// Refuses further sends from this sender and its clones, and flushes. A started coupled send gets
    /// one second to be taken. Cancelling leaves the started sends running.
    pub fn close(&self) -> Call<'_, ()> {
        Call::new("waiting for started sends", async {
            self.buffer.closed.store(true, Ordering::Release);
            self.bus.0.outbound.wind_down(Some(&self.buffer)).await
        })
    }

    pub(crate) fn replay(&self, letter: DeadLetter) -> Result<Pending<Receipt>> {
        self.draft(&letter.origin, letter.message, Stage::Sent).start_in(letter.subscription.map(Into::into))
    }

    #[inline]
    pub(super) fn check_open(&self) -> Result<()> {
        if self.buffer.closed.load(Ordering::Acquire) { Err(Error::closed("sender")) } else { Ok(()) }
    }

    #[inline]
    fn terms(&self, until: Stage) -> Terms {
        Terms::new(until, self.bus.options().send_timeout)
    }

    #[inline]
    fn draft<'a>(&'a self, destination: &'a Destination, message: Message, until: Stage) -> Draft<'a> {
        Draft { sender: self, destination, message, terms: self.terms(until) }
    }
}

opaque_debug!(Sender);
