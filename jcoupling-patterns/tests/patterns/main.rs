//! The patterns, used as an application uses them.
//!
//! Tests on paused time run in process. The others run on the transport that `JCOUPLING_TEST_URL` names,
//! and in process by default.

mod aggregator;
mod bridge;
mod crash;
mod endpoints;
mod idempotent;
mod idioms;
mod interaction;
mod multicast;
mod process;
mod referral;
mod resequencer;
mod route;
mod routing;
mod sequence;
mod store;
mod support;
mod timing;
mod transformation;
