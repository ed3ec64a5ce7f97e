//! The envelope wrapper.

use jcoupling_core::Message;

use crate::error::RouteError;
use crate::headers::derived_id;
use crate::route::Route;

const ENVELOPE: &str = "application/x-jcoupling-envelope";

impl Route<Message> {
    /// Puts each message whole, with its id and headers, into the body of one that has no headers. Later
    /// steps can then encrypt or compress all of it, or give it the headers that another system wants.
    pub fn wrap(self) -> Self {
        self.convert(|letter, trip| {
            let letter = trip.seal(letter);
            let envelope = Message::new(letter.to_encoded()).with_id(derived_id(letter.id(), "envelope"));
            trip.head = envelope.with_content_type(ENVELOPE).with_expires_at(letter.expires_at());
            Ok(trip.head.clone())
        })
    }

    /// The inverse of [`wrap`](Self::wrap). A message that is no envelope is invalid.
    pub fn unwrap_envelope(self) -> Self {
        self.convert(|envelope, trip| {
            if !envelope.content_type().is_some_and(|kind| kind.eq_ignore_ascii_case(ENVELOPE)) {
                return Err(RouteError::invalid(format!("an envelope has the content type {ENVELOPE}")));
            }
            trip.head = Message::from_encoded(envelope.into_body()).map_err(RouteError::invalid)?;
            Ok(trip.head.clone())
        })
    }
}
