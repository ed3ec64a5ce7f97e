//! Runs checks side by side, each with a deadline, and clears up after them.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt, stream};
use jcoupling_core::Destination;
use jcoupling_core::transport::runtime;
use tokio::sync::mpsc;

use crate::checks::Check;
use crate::probe::{Checked, Probe, Site, Stop, within};
use crate::report::{CheckResult, Report, Verdict};
use crate::suite::Suite;
use crate::trace::Entry;

/// How often a check is run if the machine stalls so badly that it shows nothing.
const TRIES: usize = 4;

pub(crate) async fn run(mut suite: Suite) -> Report {
    let mut observer = std::mem::replace(&mut suite.observer, Box::new(|_| ()));
    let checks = suite.checks.clone();
    let mut results = vec![None; checks.len()];
    // In a task of its own, so that a caller who cancels does not stop the clearing up.
    let (news, mut heard) = mpsc::channel(checks.len().max(1));
    runtime().spawn(conduct(suite, news));
    while let Some((index, result)) = heard.recv().await {
        observer(&result);
        results[index] = Some(result);
    }
    let unrun = |check| failure(check, "the runtime shut down before it ended".into());
    Report(results.into_iter().zip(&checks).map(|(result, check)| result.unwrap_or_else(|| unrun(check))).collect())
}

async fn conduct(suite: Suite, news: mpsc::Sender<(usize, CheckResult)>) {
    let site = match Site::open(&suite.sending, suite.receiving.as_ref(), suite.patience).await {
        Ok(site) => Arc::new(site),
        Err(error) => {
            for (index, check) in suite.checks.iter().enumerate() {
                let _ = news.try_send((index, failure(check, format!("it could not begin: {error}"))));
            }
            return;
        }
    };
    let only_matrix = suite.checks.iter().all(|check| check.in_matrix);
    let wanted = suite.checks.into_iter().enumerate().take_while(|_| !news.is_closed());
    let tasks = wanted.map(|(index, check)| {
        let (site, news) = (site.clone(), news.clone());
        runtime().spawn(async move {
            let (result, suspects) = run_check(&site, &check).await;
            let _ = news.try_send((index, result));
            suspects
        })
    });
    let suspects: Vec<_> = stream::iter(tasks).buffer_unordered(suite.concurrency).collect().await;
    let suspects: Vec<_> = suspects.into_iter().flatten().flatten().collect();
    site.close(&suspects, only_matrix).await;
}

/// Also returns the destinations of tries that were cut short, which a late send may bring back.
async fn run_check(site: &Arc<Site>, check: &Check) -> (CheckResult, Vec<Destination>) {
    let mut suspects = Vec::new();
    let mut tries = 1..;
    loop {
        let probe = match Probe::new(site.clone(), &check.id) {
            Ok(probe) => probe,
            Err(error) => return (failure(check, format!("it could not begin: {error}")), suspects),
        };
        let began = Instant::now();
        let ended = guarded(&probe, check).await;
        let (duration, trace) = (began.elapsed(), probe.trace.entries());
        let cleared = probe.clear_up().await;
        if ended.is_err() || cleared.is_err() {
            suspects.extend(probe.destinations());
        }
        let (verdict, observed) = match (ended, cleared) {
            (Err(Stop::Inconclusive(_)), _) if tries.next() < Some(TRIES) => continue,
            (Err(Stop::Inconclusive(why)), _) => (Verdict::Failed, format!("{TRIES} times over, {why}")),
            (Err(Stop::Failed(why)), _) | (_, Err(why)) => (Verdict::Failed, why),
            (Err(Stop::Unsupported(why)), Ok(())) => (Verdict::Unsupported, why),
            (Ok(()), Ok(())) => (Verdict::Passed, probe.notes().unwrap_or_else(|| check.title.clone())),
        };
        return (result(check, verdict, observed, duration, trace), suspects);
    }
}

async fn guarded(probe: &Probe, check: &Check) -> Checked {
    let limit = probe.patience() * 3;
    match within(limit, AssertUnwindSafe((check.run)(probe)).catch_unwind()).await {
        Some(Ok(ended)) => ended,
        Some(Err(panic)) => {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(Stop::Failed(format!("it panicked: {}", text.unwrap_or("no text"))))
        }
        None => Err(Stop::Failed(format!("it hung, and was stopped after {limit:?}"))),
    }
}

fn failure(check: &Check, why: String) -> CheckResult {
    result(check, Verdict::Failed, why, Duration::ZERO, Vec::new())
}

fn result(check: &Check, verdict: Verdict, observed: String, duration: Duration, trace: Vec<Entry>) -> CheckResult {
    let Check { id, title, pattern, .. } = check.clone();
    CheckResult { id, title, pattern, verdict, observed, duration, trace }
}
