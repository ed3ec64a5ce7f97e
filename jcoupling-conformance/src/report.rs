//! What a run found.

use std::fmt;
use std::time::Duration;

use jcoupling_core::Pattern;

use crate::trace::Entry;

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The transport kept the promise.
    Passed,
    /// The transport lacks the capability, says so, and refused the call as unsupported.
    Unsupported,
    /// The transport broke the promise, returned an error or hung.
    Failed,
}

impl Verdict {
    /// A word for this verdict that never changes.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Unsupported => "unsupported",
            Self::Failed => "failed",
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The result of one check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckResult {
    /// `C1` to `C24`, `M1`, `M2`, `R1` to `R6`, or a name such as `order.mixed`.
    pub id: String,
    /// The promise that it checks.
    pub title: String,
    /// The pattern, for `C1` to `C24`.
    pub pattern: Option<Pattern>,
    /// How it ended.
    pub verdict: Verdict,
    /// What it saw, in words; for a failure, what went wrong.
    pub observed: String,
    /// How long it ran, quiet periods included.
    pub duration: Duration,
    /// For `C1` to `C24`, the events up to the end or the failure. Otherwise empty.
    pub trace: Vec<Entry>,
}

impl CheckResult {
    /// Whether it did not fail. An unsupported check is ok, though it has not passed.
    pub fn is_ok(&self) -> bool {
        self.verdict != Verdict::Failed
    }
}

impl fmt::Display for CheckResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}: {}", self.id, self.verdict, self.observed)
    }
}

/// The results of a run. It displays as a line for each check, and the totals.
#[derive(Clone, Debug)]
#[must_use = "a report may hold failures"]
pub struct Report(pub(crate) Vec<CheckResult>);

impl Report {
    /// Every result, in the order of [`Suite::ids`](crate::Suite::ids).
    pub fn results(&self) -> &[CheckResult] {
        &self.0
    }

    /// The result with this id, in any letter case.
    pub fn get(&self, id: &str) -> Option<&CheckResult> {
        self.0.iter().find(|result| result.id.eq_ignore_ascii_case(id))
    }

    /// The results with this verdict.
    pub fn with_verdict(&self, verdict: Verdict) -> impl Iterator<Item = &CheckResult> {
        self.0.iter().filter(move |result| result.verdict == verdict)
    }

    /// Whether no check failed.
    pub fn is_ok(&self) -> bool {
        self.0.iter().all(CheckResult::is_ok)
    }

    /// For tests.
    ///
    /// # Panics
    ///
    /// If a check failed, with a line for each that did.
    #[track_caller]
    pub fn assert_ok(&self) {
        let failures: String = self.with_verdict(Verdict::Failed).map(|failure| format!("\n{failure}")).collect();
        assert!(failures.is_empty(), "{}{failures}", self.totals());
    }

    fn totals(&self) -> String {
        let total = |verdict| format!("{} {verdict}", self.with_verdict(verdict).count());
        [Verdict::Passed, Verdict::Unsupported, Verdict::Failed].map(total).join(", ")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|result| writeln!(f, "{result}"))?;
        f.write_str(&self.totals())
    }
}
