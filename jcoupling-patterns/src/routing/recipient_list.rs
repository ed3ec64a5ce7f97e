//! The recipient list.

use crate::error::RouteError;
use crate::hop::Hop;
use crate::mapper::ToMessage;
use crate::route::{Flow, Route};

impl<T: Send + 'static> Route<T> {
    /// Ends the route by sending each value to all its recipients at once. With none, the message is invalid.
    ///
    /// The input is settled when every hop is confirmed. If one fails and the input is tried again, the others
    /// get the message again, with the same id. All responses but one travel back as partial ones.
    pub fn to_each<M, L>(self, recipients: impl Fn(&T) -> L + Send + Sync + 'static) -> Flow
    where
        T: ToMessage<M>,
        L: IntoIterator<Item: Into<Hop>>,
    {
        self.send_to(T::to_message, move |value, _| {
            let hops: Vec<Hop> = recipients(value).into_iter().map(Into::into).collect();
            if hops.is_empty() { Err(RouteError::invalid("the message has no recipients")) } else { Ok(hops) }
        })
    }
}
