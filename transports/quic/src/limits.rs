//! A hub's limits on messages. Clients check them first, and the hub checks them again.

use jcoupling_core::transport::{Outgoing, Settlement};
use jcoupling_core::{Error, ErrorKind, Message, Options, Result};

/// What the library's own headers can add to a dead letter or a reply.
const OWN_HEADERS: usize = 16 << 10;

pub(crate) struct Limits {
    plain: Options,
    own: Options,
}

impl Limits {
    pub fn new(max_body: usize, max_headers: usize) -> Self {
        let mut plain = Options::default();
        (plain.max_body, plain.max_headers) = (max_body, max_headers);
        let mut own = plain.clone();
        own.max_headers = max_headers.saturating_add(OWN_HEADERS);
        Self { plain, own }
    }

    #[inline]
    pub fn check(&self, message: &Message) -> Result<()> {
        self.plain.check_message(message).map_err(at_the_hub)
    }

    #[inline]
    pub fn check_send(&self, outgoing: &Outgoing) -> Result<()> {
        let options = if outgoing.destination.is_reserved() { &self.own } else { &self.plain };
        options.check_message(&outgoing.message).map_err(at_the_hub)
    }

    #[inline]
    pub fn check_settlement(&self, settlement: &Settlement) -> Result<()> {
        match settlement {
            Settlement::Respond(response) => self.check(response),
            Settlement::Fault(fault) | Settlement::Retry { cause: fault, .. } => match fault.body() {
                Some(body) => self.check(&Message::new(body.clone())),
                None => Ok(()),
            },
            _ => Ok(()),
        }
    }
}

#[cold]
fn at_the_hub(error: Error) -> Error {
    Error::new(ErrorKind::TooLarge, format!("at the hub, {}", error.cause()))
}
