//! The datatype channel.

use std::marker::PhantomData;

use jcoupling_core::calls::SendCall;
use jcoupling_core::{Bus, Destination, Result, Sender};

use crate::mapper::{FromMessage, ToMessage};
use crate::route::{Flow, Route, from};

/// A destination that carries one type, as the compiler checks. What another program puts there that is
/// no `T` is invalid.
///
/// ```compile_fail
/// # fn send(sender: jcoupling::Sender, prices: jcoupling::patterns::DatatypeChannel<u32>) {
/// prices.send(&sender, &"three");
/// # }
/// ```
pub struct DatatypeChannel<T> {
    destination: Destination,
    carries: PhantomData<fn(T) -> T>,
}

impl<T: Send + 'static> DatatypeChannel<T> {
    /// Gives a destination of any kind its type.
    pub fn new(destination: &Destination) -> Self {
        Self { destination: destination.clone(), carries: PhantomData }
    }

    /// The destination.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    /// Sets up the send of a value, as [`Sender::send`] does.
    pub fn send<'a, M>(&'a self, sender: &'a Sender, value: &T) -> Result<SendCall<'a>>
    where
        T: ToMessage<M>,
    {
        Ok(sender.send(&self.destination, value.to_message()?))
    }

    /// Begins a route that takes its values from here.
    pub fn route<M>(&self, bus: &Bus) -> Route<T>
    where
        T: FromMessage<M>,
    {
        from(bus, &self.destination).decode_by(T::from_message)
    }
}

impl<T> Clone for DatatypeChannel<T> {
    fn clone(&self) -> Self {
        Self { destination: self.destination.clone(), carries: PhantomData }
    }
}

impl<T: Send + 'static> Route<T> {
    /// Like [`to`](Self::to), for a channel of this route's type.
    pub fn to_channel<M>(self, channel: &DatatypeChannel<T>) -> Flow
    where
        T: ToMessage<M>,
    {
        self.to(&channel.destination)
    }
}

opaque_debug!(DatatypeChannel<T>);
