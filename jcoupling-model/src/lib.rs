//! Petri nets for jcoupling: the coupling model, state spaces and adapter synthesis.
//!
//! Build a coloured [`Net`], or a [`PtNet`] by hand or from [`pnml`], and explore it. The
//! [`StateSpace`] answers questions of deadlock, weak termination, bounds and invariants, each with a
//! shortest counter-example.
//!
//! | module | what it models |
//! | --- | --- |
//! | [`coupling`] | The 24 coupling patterns, and the replay of recorded runs on them |
//! | [`handshake`] | How time coupling is done over AMQP |
//! | [`blocks`], [`loan_broker`] | Integration patterns, and a system composed of them |
//! | [`adapter`] | Two services, a mediator, and the controller that makes them fit |

pub mod adapter;
pub mod blocks;
pub mod coupling;
pub mod handshake;
pub mod loan_broker;
pub mod pnml;

mod dot;
mod error;
mod net;
mod pt;
mod space;
mod text;
mod token;
mod verdict;

pub use error::{Error, Limit};
pub use net::{Expr, Net, Transition, Var, call};
pub use pt::PtNet;
pub use space::{Limits, StateSpace, Trace};
pub use token::{Colour, Marking, Token};
pub use verdict::{Verdict, Verification};
