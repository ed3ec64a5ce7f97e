//! The message translator.

use jcoupling_core::{Fault, Message};

use crate::mapper::{Decode, Encode, FromMessage, ToMessage};
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Translates each value.
    pub fn map<U: Send + 'static>(self, translate: impl Fn(T) -> U + Send + Sync + 'static) -> Route<U> {
        self.convert(move |value, _| Ok(translate(value)))
    }

    /// Translates each value, or fails as a handler does.
    pub fn try_map<U: Send + 'static>(
        self,
        translate: impl Fn(T) -> Result<U, Fault> + Send + Sync + 'static,
    ) -> Route<U> {
        self.convert(move |value, _| Ok(translate(value)?))
    }

    /// Turns each value into the message that would be sent for it, with the headers that it inherits.
    pub fn encode<M>(self) -> Route<Message>
    where
        T: ToMessage<M>,
    {
        let encode: Encode<T> = T::to_message;
        self.convert(move |value, trip| {
            trip.head = trip.encode(encode, &value)?;
            Ok(trip.head.clone())
        })
    }
}

impl Route<Message> {
    /// Reads each message as a serde type. One that is no `T` is invalid.
    pub fn decode<T: serde::de::DeserializeOwned + Send + 'static>(self) -> Route<T> {
        self.decode_by(Message::decode)
    }

    /// Reads each message by a [`FromMessage`] of your own. One that is no `T` is invalid.
    pub fn read<T: FromMessage + Send + 'static>(self) -> Route<T> {
        self.decode_by(T::from_message)
    }

    pub(crate) fn decode_by<T: Send + 'static>(self, decode: Decode<T>) -> Route<T> {
        self.convert(move |message, trip| trip.decode(decode, message))
    }
}
