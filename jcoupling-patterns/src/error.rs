//! Why a message did not get through a route.

use std::any::Any;
use std::fmt::Display;

use jcoupling_core::{Error, ErrorKind, Fault, Message, Outcome};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What the rest of a route makes of a message: perhaps a response.
pub(crate) type Verdict = Result<Option<Message>, RouteError>;

/// A [`Fault`] on its way back through a route, in a form that tower's middleware can carry.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{fault}")]
pub struct RouteError {
    pub(crate) remedy: Remedy,
    pub(crate) fault: Fault,
}

/// What is to be done with the route's input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remedy {
    /// As for a handler's error: tell a sender that waits, or else try again.
    Retry,
    /// Another attempt would end the same way.
    Report,
    /// The message itself is wrong.
    Reject,
    /// The route is stopping, which is not the message's fault.
    Release,
}

impl RouteError {
    /// The code when a hop's message was not delivered and never will be.
    pub const NOT_DELIVERED: &'static str = "jc.route.not-delivered";
    /// The code when a hop's message got some way, but not as far as the route followed it.
    pub const UNFINISHED: &'static str = "jc.route.unfinished";
    /// The code when nobody knows what became of a hop's message.
    pub const UNKNOWN: &'static str = "jc.route.unknown";
    /// The code when a stateful step is at its limit.
    pub const FULL: &'static str = "jc.route.full";

    /// The fault that the sender gets.
    pub fn fault(&self) -> &Fault {
        &self.fault
    }

    pub(crate) fn invalid(reason: impl Display) -> Self {
        Self { remedy: Remedy::Reject, fault: Fault::new(Fault::REJECTED, reason.to_string()) }
    }

    pub(crate) fn full(text: impl Into<String>) -> Self {
        Fault::new(Self::FULL, text).into()
    }

    pub(crate) fn stopped() -> Self {
        Self { remedy: Remedy::Release, fault: Fault::new(Fault::ERROR, "the route is stopping") }
    }

    pub(crate) fn panicked(panic: Box<dyn Any + Send>) -> Self {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Fault::new(Fault::PANICKED, text.unwrap_or("a step panicked")).into()
    }

    /// The failure of a hop. The receiver's fault is passed on as it is.
    pub(crate) fn of_hop(error: &Error) -> Self {
        if let Some(fault) = error.fault() {
            let may_pass = [Fault::ERROR, Fault::PANICKED, Fault::DROPPED, Fault::RETRY].contains(&fault.code());
            return Self { remedy: if may_pass { Remedy::Retry } else { Remedy::Report }, fault: fault.clone() };
        }
        let code = match error.outcome() {
            None | Some(Outcome::NotDelivered) => Self::NOT_DELIVERED,
            Some(Outcome::Reached(_)) => Self::UNFINISHED,
            Some(Outcome::Unknown) => Self::UNKNOWN,
        };
        let is_lasting = matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Invalid | ErrorKind::Expired);
        let remedy = if is_lasting { Remedy::Report } else { Remedy::Retry };
        Self { remedy, fault: Fault::new(code, error.to_string()) }
    }

    /// For the failure of a further request, where the library's codes do not describe the route's input.
    pub(crate) fn of_further_request(self) -> Self {
        let is_about_it = self.fault.code().starts_with("jc.") && !self.fault.code().starts_with("jc.route.");
        if !is_about_it || self.fault.code() == Fault::ERROR {
            return self;
        }
        let remedy = if self.remedy == Remedy::Reject { Remedy::Report } else { self.remedy };
        Self { remedy, fault: Fault::new(Fault::ERROR, self.fault.to_string()) }
    }

    pub(crate) fn unboxed(error: impl Into<BoxError>) -> Self {
        match error.into().downcast::<Self>() {
            Ok(ours) => *ours,
            Err(other) => Fault::from(other).into(),
        }
    }
}

impl From<Fault> for RouteError {
    fn from(fault: Fault) -> Self {
        let is_invalid = [Fault::UNDECODABLE, Fault::REJECTED].contains(&fault.code());
        Self { remedy: if is_invalid { Remedy::Reject } else { Remedy::Retry }, fault }
    }
}

impl From<Error> for RouteError {
    fn from(error: Error) -> Self {
        Fault::from(error).into()
    }
}

/// A setting that cannot be right.
pub(crate) fn misuse(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, cause.into())
}

/// A message that cannot be read as what it should be.
pub(crate) fn unreadable(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::Codec, cause.into())
}
