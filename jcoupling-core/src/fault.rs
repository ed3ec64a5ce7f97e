//! A receiver's typed answer that it could not process a message.

use std::fmt;

use bytes::Bytes;

use crate::error::{Error, ErrorKind};

const MAX_CODE_BYTES: usize = 200;
const MAX_TEXT_BYTES: usize = 8 * 1024;

/// A code to match on, a text for people and an optional body.
///
/// Any error converts into a fault, so a handler can use `?`. For that conversion to exist, `Fault`
/// cannot itself be a [`std::error::Error`]; the sender gets it inside an [`Error`].
///
/// ```
/// # use jcoupling_core as jcoupling;
/// use jcoupling::Fault;
///
/// let fault = Fault::new("out-of-stock", "no hammers until May");
/// assert_eq!(fault.to_string(), "out-of-stock: no hammers until May");
/// assert_eq!(Fault::from("x".parse::<u8>().unwrap_err()).code(), Fault::ERROR);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault(Box<Parts>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Parts {
    code: String,
    text: String,
    body: Option<Bytes>,
}

impl Fault {
    /// The code of a fault made from a handler's error.
    pub const ERROR: &'static str = "jc.error";
    /// The code when a handler panicked.
    pub const PANICKED: &'static str = "jc.panicked";
    /// The code when a delivery was dropped unsettled.
    pub const DROPPED: &'static str = "jc.dropped";
    /// The code when the receiver asked for a retry, which a coupled message cannot have.
    pub const RETRY: &'static str = "jc.retry";
    /// The code when the receiver rejected the message.
    pub const REJECTED: &'static str = "jc.rejected";
    /// The code when the receiver could not decode the body.
    pub const UNDECODABLE: &'static str = "jc.undecodable";
    /// The code when a stored message used up its attempts.
    pub const EXHAUSTED: &'static str = "jc.exhausted";
    /// The code when the message became a dead letter because its queue was full or its receiver left.
    pub const DISCARDED: &'static str = "jc.discarded";
    /// The code that a ticket's holder gets when the request expired.
    pub const EXPIRED: &'static str = "jc.expired";

    /// A fault. The code is cut to 200 bytes and the text to 8 KiB, so that every transport carries them.
    pub fn new(code: impl Into<String>, text: impl Into<String>) -> Self {
        let code = cut(code.into(), MAX_CODE_BYTES);
        Self(Box::new(Parts { code, text: cut_text(text.into()), body: None }))
    }

    /// A handler's error that another attempt would not mend: the message becomes a dead letter at once, as by
    /// [`Delivery::reject`](crate::Delivery::reject). The code is [`REJECTED`](Self::REJECTED).
    pub fn rejected(reason: impl Into<String>) -> Self {
        Self::new(Self::REJECTED, reason)
    }

    /// Adds a body, for detail that a program reads.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        self.0.body = Some(body.into());
        self
    }

    /// The code.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// The text.
    pub fn text(&self) -> &str {
        &self.0.text
    }

    /// The body, if there is one.
    pub fn body(&self) -> Option<&Bytes> {
        self.0.body.as_ref()
    }
}

pub(crate) fn cut_text(text: String) -> String {
    cut(text, MAX_TEXT_BYTES)
}

fn cut(mut text: String, limit: usize) -> String {
    const MARK: char = '…';
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit - MARK.len_utf8()));
        text.push(MARK);
    }
    text
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code(), self.text())
    }
}

/// An application's fault from a further request travels back unchanged. A body that does not decode gets the
/// code [`Fault::UNDECODABLE`], and any other error [`Fault::ERROR`].
impl<E: Into<Box<dyn std::error::Error + Send + Sync>>> From<E> for Fault {
    fn from(error: E) -> Self {
        let error = error.into();
        let ours = error.downcast_ref::<Error>();
        if let Some(fault) = ours.and_then(Error::fault) {
            // The library's codes describe the further request, not the message being handled.
            let is_ours = fault.code().starts_with("jc.") && fault.code() != Self::ERROR;
            return if is_ours { Self::new(Self::ERROR, fault.to_string()) } else { fault.clone() };
        }
        let undecodable = ours.is_some_and(|ours| ours.kind() == ErrorKind::Codec);
        let mut text = error.to_string();
        for source in std::iter::successors(error.source(), |error| error.source()) {
            text = format!("{text}: {source}");
        }
        Self::new(if undecodable { Self::UNDECODABLE } else { Self::ERROR }, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_text_is_cut_between_characters() {
        let fault = Fault::new("long", "é".repeat(100_000));
        assert_eq!(fault.text(), "é".repeat(4094) + "…");
    }

    #[test]
    fn a_remote_fault_passes_through_a_handler_unchanged() {
        let remote = Fault::new("out-of-stock", "none").with_body("7");
        assert_eq!(Fault::from(Error::from_fault(remote.clone())), remote);
    }
}
