//! Choosing what to run, and on what.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jcoupling_core::calls::Call;
use jcoupling_core::transport::Integrator;
use jcoupling_core::{Bus, Error, ErrorKind, Options, Result};

use crate::checks::{self, Check};
use crate::report::{CheckResult, Report};

pub(crate) type Observer = Box<dyn FnMut(&CheckResult) + Send>;

/// A run being set up. Await it, or [`wait`](Self::wait), for the [`Report`]; it needs no runtime.
///
/// The run leaves its buses open. Cancelling starts no further check, and lets those under way finish
/// and clear up in the background.
///
/// ```no_run
/// # async fn run(east: jcoupling_core::Bus, west: jcoupling_core::Bus) -> jcoupling_core::Result<()> {
/// let report = jcoupling_conformance::Suite::new(&east)
///     .receiving_on(&west)
///     .only(["C14", "order"])?
///     .on_result(|result| println!("{result}"))
///     .await;
/// assert!(report.is_ok());
/// # Ok(()) }
/// ```
#[must_use = "end the run with .await or .wait()"]
pub struct Suite {
    pub(crate) sending: Bus,
    pub(crate) receiving: Option<Bus>,
    pub(crate) checks: Vec<Check>,
    pub(crate) observer: Observer,
    pub(crate) patience: Duration,
    pub(crate) concurrency: usize,
}

impl Suite {
    /// Every check. Receivers use a second connection if the transport can open one.
    ///
    /// The checks keep to the bus's limits on sizes, and choose the other [`Options`] themselves.
    pub fn new(bus: &Bus) -> Self {
        Self::of(bus, checks::all())
    }

    /// The 32 checks of the matrix: `C1` to `C24`, `M1`, `M2` and `R1` to `R6`. When they pass, they
    /// make no dead letter and read none.
    pub fn matrix(bus: &Bus) -> Self {
        Self::of(bus, checks::matrix())
    }

    /// Every check, on a transport with the default options.
    pub fn for_integrator(integrator: Arc<dyn Integrator>) -> Self {
        Self::new(&Bus::new(integrator, Options::default()).expect("the default options are valid"))
    }

    fn of(bus: &Bus, checks: Vec<Check>) -> Self {
        let (observer, patience) = (Box::new(|_: &CheckResult| ()), Duration::from_secs(30));
        Self { sending: bus.clone(), receiving: None, checks, observer, patience, concurrency: 32 }
    }

    /// Puts the receivers on this bus, which reaches the same destinations another way, as through a second hub.
    pub fn receiving_on(mut self, bus: &Bus) -> Self {
        self.receiving = Some(bus.clone());
        self
    }

    /// Keeps only these checks. Each name is an id or a group (the part of an id before its dot), in
    /// any letter case. One that names no check is refused as [`ErrorKind::Invalid`].
    pub fn only(self, names: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        self.choose(names, true)
    }

    /// Leaves these checks out. The names are as for [`only`](Self::only).
    pub fn except(self, names: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        self.choose(names, false)
    }

    fn choose(mut self, names: impl IntoIterator<Item: AsRef<str>>, keep: bool) -> Result<Self> {
        let names: Vec<_> = names.into_iter().map(|name| name.as_ref().trim().to_owned()).collect();
        if let Some(unknown) = names.iter().find(|name| !self.checks.iter().any(|check| check.is_named(name))) {
            let mut groups: Vec<_> = self.checks.iter().map(Check::group).collect();
            groups.dedup();
            let cause = format!("no check is called {unknown:?}; there are {}", groups.join(", "));
            return Err(Error::new(ErrorKind::Invalid, cause));
        }
        self.checks.retain(|check| names.iter().any(|name| check.is_named(name)) == keep);
        Ok(self)
    }

    /// Calls `observer` with each result as soon as it is known.
    pub fn on_result(mut self, observer: impl FnMut(&CheckResult) + Send + 'static) -> Self {
        self.observer = Box::new(observer);
        self
    }

    /// Sets how long a check waits for anything that must happen, up to an hour; a whole check gets
    /// three times that. The default is 30 s. Only a failing check waits so long.
    pub fn patience(mut self, limit: Duration) -> Self {
        self.patience = limit.min(Duration::from_secs(60 * 60));
        self
    }

    /// Sets how many checks run at once, at least one. The default is 32.
    pub fn concurrency(mut self, checks: usize) -> Self {
        self.concurrency = checks.max(1);
        self
    }

    /// The ids of the checks that will run.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.checks.iter().map(|check| check.id.as_str())
    }

    /// Holds this thread until the run is over.
    pub fn wait(self) -> Report {
        Call::new("checking", async { Ok(self.await) }).wait().expect("a call without a deadline adds no error")
    }
}

impl IntoFuture for Suite {
    type Output = Report;
    type IntoFuture = BoxFuture<'static, Report>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(crate::runner::run(self))
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Suite").field("checks", &self.checks.len()).finish_non_exhaustive()
    }
}
