//! The contract of jcoupling as a suite that any transport can run.
//!
//! ```
//! # use jcoupling_core::{Bus, Options};
//! use jcoupling_conformance::Suite;
//!
//! # #[tokio::main] async fn main() -> jcoupling_core::Result<()> {
//! # let integrator = jcoupling_local::connect("local://".parse()?, Options::default()).await?;
//! let bus = Bus::new(integrator, Options::default())?;
//! let report = Suite::matrix(&bus).await; // or `Suite::new` for every check
//! report.assert_ok();
//! assert_eq!(report.results().len(), 32);
//! # Ok(()) }
//! ```
//!
//! The checks observe behaviour through the public API, side by side. They can be run on an
//! intermediary that is in use: each makes its own destinations, named `conformance.…`, and removes
//! them and its dead letters whether it passes or fails.

pub mod broken;
mod checks;
mod probe;
mod report;
mod runner;
mod suite;
pub mod trace;
mod wrapper;

pub use crate::report::{CheckResult, Report, Verdict};
pub use crate::suite::Suite;
