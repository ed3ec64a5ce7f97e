//! What all kinds of run share: a folder, the processes, a checker that follows their history, and the ending.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::Result;
use crate::checker::{Checker, Violation};
use crate::history::{Reader, Recorder, Role};
use crate::stage::{Load, Programs, Stage, Transport};

pub const GLANCE: Duration = Duration::from_millis(500);
/// How long the processes have to recover from the last fault and wind down.
const RECOVERY: Duration = Duration::from_secs(180);
/// How long a confirmed message is waited for while nothing at all arrives.
pub const QUIET: Duration = Duration::from_secs(45);
/// How many violations of each rule are shown with their records.
const SHOWN: usize = 3;

/// A history as it is written, and the checker's view of it. The folder goes when this does, unless it is kept.
pub struct Audit {
    pub checker: Checker,
    reader: Reader,
    path: PathBuf,
    folder: tempfile::TempDir,
}

impl Audit {
    pub fn new(transport: Transport) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("jcoupling-chaos.").tempdir()?;
        let path = folder.path().join("history");
        Recorder::open(&path, 0)?;
        Ok(Self { checker: Checker::new(transport == Transport::Amqp), reader: Reader::open(&path)?, path, folder })
    }

    pub async fn set_up(&self, transport: Transport, programs: &Programs, load: Load) -> Result<Stage> {
        Stage::set_up(transport, programs, &self.path, load).await
    }

    pub fn catch_up(&mut self) -> Result<&Checker> {
        tokio::task::block_in_place(|| self.reader.catch_up(|record| self.checker.observe(record)))?;
        Ok(&self.checker)
    }

    /// Lets the senders show that all works again, and the receivers take what is left.
    pub async fn wind_down(&mut self, mut stage: Stage, quiet: Duration) -> Result<()> {
        let hang = |who| format!("something hung: the {who} had not finished {RECOVERY:?} after they were asked to");
        timeout(RECOVERY, stage.finish(Role::Sender)).await.map_err(|_| hang("senders"))??;
        let (mut fewest, mut deadline) = (usize::MAX, Instant::now());
        while fewest > 0 && (fewest == usize::MAX || Instant::now() < deadline) {
            sleep(2 * GLANCE).await;
            let missing = self.catch_up()?.outstanding().0.len();
            if missing < fewest {
                (fewest, deadline) = (missing, Instant::now() + quiet);
            }
        }
        timeout(RECOVERY, stage.finish(Role::Receiver)).await.map_err(|_| hang("receivers"))?
    }

    pub fn violations(&mut self) -> Result<Vec<Violation>> {
        let checker = self.catch_up()?;
        Ok([checker.certain(), &checker.outstanding().0].concat())
    }

    /// Prints the figures and the evidence. A run that failed keeps its folder.
    pub fn conclude(mut self, title: &str, ran: Result<()>) -> Result<bool> {
        // In a run that broke off, messages are still on their way.
        let violations = if ran.is_ok() { self.violations()? } else { self.catch_up()?.certain().to_vec() };
        let passed = ran.is_ok() && violations.is_empty();
        println!("{title}: {}\n{}", if passed { "passed" } else { "FAILED" }, self.checker.tally);
        println!("  {} coupled messages went down with a killed receiver", self.checker.outstanding().1);
        ran.unwrap_or_else(|error| println!("  {error}"));
        self.show(violations)?;
        if !passed {
            println!("  the history and the logs are in {}", self.folder.keep().display());
        }
        Ok(passed)
    }

    fn show(&self, violations: Vec<Violation>) -> Result<()> {
        let mut by_rule: BTreeMap<_, Vec<_>> = BTreeMap::new();
        violations.into_iter().for_each(|violation| by_rule.entry(violation.rule).or_default().push(violation));
        let keys = by_rule.values().flat_map(|all| all.iter().take(SHOWN)).filter_map(|violation| violation.key);
        let mut evidence: BTreeMap<_, Vec<_>> = keys.map(|key| (key, Vec::new())).collect();
        if !evidence.is_empty() {
            Reader::open(&self.path)?.catch_up(|record| {
                record.event.key().and_then(|key| evidence.get_mut(&key)).into_iter().for_each(|records| {
                    records.push(record.to_string());
                });
            })?;
        }
        for (rule, all) in by_rule {
            println!("  {rule}, {} times", all.len());
            for Violation { key, detail, .. } in all.into_iter().take(SHOWN) {
                println!("    {}{detail}", key.map(|key| format!("{key:?} ")).unwrap_or_default());
                key.iter().flat_map(|key| &evidence[key]).for_each(|record| println!("      {record}"));
            }
        }
        Ok(())
    }
}
