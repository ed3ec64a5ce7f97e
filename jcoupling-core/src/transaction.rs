//! Sends and settlements that commit together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bus::Bus;
use crate::call::Call;
use crate::dead_letter::DeadReason;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::message::Message;
use crate::pattern::Time;
use crate::receive::Delivery;
use crate::send::prepare;
use crate::transport::{Batch, Deadline, Failure, Outgoing, Settlement};

/// Decoupled sends and settlements that take effect together or not at all.
///
/// Nothing happens until [`commit`](Self::commit). Dropping the transaction rolls it back: nothing is
/// sent, and its deliveries count as dropped. It holds as much as a sender's buffer.
///
/// ```no_run
/// # use jcoupling_core::*;
/// # async fn run(bus: Bus, orders: Receiver, invoices: Destination) -> Result<()> {
/// let order = orders.receive().await?;
/// let mut transaction = bus.transaction()?;
/// transaction.send(&invoices, format!("invoice for {}", order.text()?))?;
/// transaction.ack(order)?;
/// transaction.commit().await
/// # }
/// ```
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    bus: Bus,
    batch: Batch,
    bytes: usize,
    deliveries: Vec<Delivery>,
}

impl Transaction {
    pub(crate) fn new(bus: Bus) -> Self {
        Self { bus, batch: Batch::default(), bytes: 0, deliveries: Vec::new() }
    }

    /// Adds a decoupled send. A refused message comes back in the error.
    pub fn send(&mut self, destination: &Destination, message: impl Into<Message>) -> Result<()> {
        let mut message = message.into();
        prepare(&self.bus, destination, &mut message, Time::Decoupled)
            .and_then(|()| self.make_room(message.size()))
            .map_err(|error| error.of_send(destination, Outcome::NotDelivered, &message))?;
        let create = self.bus.options().create;
        self.batch.sends.push(Outgoing { create, ..Outgoing::new(destination.clone(), message) });
        Ok(())
    }

    /// Adds the acknowledgement of a delivery from the same bus. If refused, the delivery counts as dropped.
    pub fn ack(&mut self, delivery: Delivery) -> Result<()> {
        self.settle(delivery, Settlement::Ack, 0)
    }

    /// Like [`ack`](Self::ack), with a response.
    pub fn respond(&mut self, delivery: Delivery, response: impl Into<Message>) -> Result<()> {
        let response = delivery.prepare_response(response.into())?;
        let size = response.size();
        self.settle(delivery, Settlement::Respond(response), size)
    }

    /// Like [`ack`](Self::ack), but the message becomes a dead letter.
    pub fn reject(&mut self, delivery: Delivery, reason: impl Into<String>) -> Result<()> {
        let detail = crate::fault::cut_text(reason.into());
        let size = detail.len();
        self.settle(delivery, Settlement::Reject { reason: DeadReason::Rejected, detail }, size)
    }

    /// Applies everything, and returns once that is durable. A full destination makes it wait, up to
    /// [`send_timeout`](crate::Options::send_timeout).
    ///
    /// An error's [`outcome`](Error::outcome) is `NotDelivered` if the transaction was rolled back and
    /// `Unknown` if it may have committed. After cancelling it is unknown too, but never half done.
    pub fn commit(self) -> Call<'static, ()> {
        Call::new("committing", async move {
            let (outcome, mut error) = match self.apply().await {
                Ok(()) => {
                    self.deliveries.into_iter().for_each(Delivery::forget);
                    return Ok(());
                }
                Err(Failure::NotDelivered(error)) => (Outcome::NotDelivered, error),
                Err(Failure::Lost(error)) => (Outcome::Unknown, error),
            };
            error.0.outcome = Some(outcome);
            Err(error)
        })
    }

    /// The same as dropping the transaction.
    pub fn rollback(self) {}

    async fn apply(&self) -> Result<(), Failure> {
        let (began, limit) = (Instant::now(), self.bus.options().send_timeout);
        let mut pause = Duration::from_millis(1);
        loop {
            self.bus.check_open().map_err(Failure::NotDelivered)?;
            let attempt = async { Ok(self.bus.integrator().commit(self.batch.clone()).await) };
            match Call::new("committing", attempt).timeout(limit).await.map_err(Failure::Lost)? {
                Err(Failure::NotDelivered(error)) if error.kind() == ErrorKind::Full && began.elapsed() < limit => {
                    Deadline::sleep(pause).await;
                    pause = (pause * 2).min(Duration::from_millis(100));
                }
                result => return result,
            }
        }
    }

    fn settle(&mut self, delivery: Delivery, settlement: Settlement, size: usize) -> Result<()> {
        let (bus, link, tag) = delivery.source();
        if !Arc::ptr_eq(&bus.0, &self.bus.0) {
            return Err(Error::new(ErrorKind::Invalid, "the delivery is from another bus than the transaction"));
        }
        self.make_room(size)?;
        self.batch.settlements.push((link, tag, settlement));
        self.deliveries.push(delivery);
        Ok(())
    }

    fn make_room(&mut self, size: usize) -> Result<()> {
        let (options, count) = (self.bus.options(), self.batch.sends.len() + self.batch.settlements.len());
        if count >= options.send_buffer || (self.bytes > 0 && self.bytes + size > options.send_buffer_bytes) {
            return Err(Error::new(ErrorKind::Full, "the transaction is full (send_buffer, send_buffer_bytes)"));
        }
        self.bytes += size;
        Ok(())
    }
}

opaque_debug!(Transaction);
