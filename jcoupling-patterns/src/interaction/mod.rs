//! The service interaction patterns of Barros and Börger.
//!
//! Those that a servicing party plays are steps of a route: [`referred`](crate::Route::referred),
//! [`relay`](crate::Route::relay) and [`observed`](crate::Route::observed).

mod competing;
mod contingent;
mod inbox;
mod multi_response;
mod multicast;
mod one_to_many;
mod referral;
mod relay;
mod resend;
mod rounds;

pub use self::competing::compete;
pub use self::contingent::contingent;
pub use self::inbox::{Inbox, WhenBusy};
pub use self::multi_response::{Ending, MultiResponse};
pub use self::multicast::{Decision, Party, Phase, TransactionalMulticast};
pub use self::one_to_many::{Answer, Gathered, OneToMany};
pub use self::referral::Referral;
pub use self::resend::resend;
pub use self::rounds::Rounds;

use std::time::Duration;

use jcoupling_core::{Error, ErrorKind};

fn timed_out(what: impl std::fmt::Display, limit: Duration) -> Error {
    Error::new(ErrorKind::TimedOut, format!("{what} within {limit:?}"))
}
