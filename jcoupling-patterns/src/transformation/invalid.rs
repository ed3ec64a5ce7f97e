//! The invalid-message channel.

use std::fmt::Display;

use jcoupling_core::Destination;

use crate::error::RouteError;
use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Sends the inputs that any step of this route finds invalid here, as they came and with a
    /// [`failure_reason`](crate::failure_reason), instead of to the dead letters. A sender that waits gets a fault.
    pub fn invalid_to(mut self, channel: &Destination) -> Self {
        self.plan.invalid = Some(channel.clone());
        self
    }

    /// Makes a message invalid if `check` gives a reason.
    pub fn validate<E: Display>(self, check: impl Fn(&T) -> Result<(), E> + Send + Sync + 'static) -> Self {
        self.convert(move |value, _| check(&value).map_err(RouteError::invalid).map(|()| value))
    }
}
