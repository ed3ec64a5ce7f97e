//! `matrix`.

use jcoupling::Bus;
use jcoupling_conformance::{CheckResult, Report, Suite, Verdict};
use serde::Serialize;

use super::table::Table;
use super::{json, output};
use crate::connection::{Connection, closing};
use crate::exit::{Failure, Status, note};
use crate::signals::Interrupts;

const EXAMPLES: &str = "\
Examples:
  jcoupling matrix
  jcoupling matrix --url amqp://localhost --json";

/// Run every coupling pattern, and print what was observed.
///
/// The checks are C1 to C24, multicast and join (M1, M2), and the responses (R1 to R6). They make
/// their own destinations and remove them. The transport is local:// unless one is chosen.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Matrix {
    /// Run the whole conformance suite, of which the matrix is a part.
    #[arg(long)]
    all: bool,
    /// Print one JSON object, with an entry in "results" for each check.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct ReportJson<'a> {
    results: Vec<ResultJson<'a>>,
    ok: bool,
}

#[derive(Serialize)]
struct ResultJson<'a> {
    id: &'a str,
    ok: bool,
    verdict: &'static str,
    title: &'a str,
    observed: &'a str,
    milliseconds: u128,
}

impl Matrix {
    pub async fn run(self) -> Result<(), Failure> {
        let bus = self.connection.connect_or_local().await?;
        closing(&bus, self.check_and_print(&bus).await).await
    }

    async fn check_and_print(&self, bus: &Bus) -> Result<(), Failure> {
        let report = self.check(bus).await?;
        let printed = output::print(if self.json { to_json(&report) } else { to_table(&report).into() }).await;
        match report.with_verdict(Verdict::Failed).map(|result| result.id.as_str()).collect::<Vec<_>>() {
            failed if failed.is_empty() => printed,
            failed => Err(Failure::new(Status::Error, format!("these checks failed: {}", failed.join(", ")))),
        }
    }

    async fn check(&self, bus: &Bus) -> Result<Report, Failure> {
        let mut interrupts = Interrupts::listen()?;
        let twice = async {
            interrupts.next().await;
            note("letting the checks finish and remove their destinations; interrupt again to leave those behind");
            interrupts.next().await;
        };
        tokio::select! {
            report = if self.all { Suite::new(bus) } else { Suite::matrix(bus) } => Ok(report),
            () = twice => Err(Failure::error("interrupted")),
        }
    }
}

fn to_json<'a>(report: &'a Report) -> Vec<u8> {
    let entry = |result: &'a CheckResult| ResultJson {
        id: &result.id,
        ok: result.is_ok(),
        verdict: result.verdict.as_str(),
        title: &result.title,
        observed: &result.observed,
        milliseconds: result.duration.as_millis(),
    };
    let mut text = Vec::new();
    json::push_line(
        &mut text,
        &ReportJson { results: report.results().iter().map(entry).collect(), ok: report.is_ok() },
    );
    text
}

fn to_table(report: &Report) -> String {
    let mut patterns = Table::new(["ID", "SEND", "RECEIVE", "TIME", "SPACE", "RESULT", "OBSERVED"]);
    let mut others = Table::new(["ID", "CHECK", "RESULT", "OBSERVED"]);
    for CheckResult { id, title, pattern, verdict, observed, .. } in report.results() {
        match pattern {
            Some(it) => patterns.push([id, &it.send(), &it.receive(), &it.time(), &it.space(), verdict, observed]),
            None => others.push([id, title, verdict, observed]),
        }
    }
    let count = |verdict| report.with_verdict(verdict).count();
    let mut totals = format!("{} passed, {} failed", count(Verdict::Passed), count(Verdict::Failed));
    if count(Verdict::Unsupported) > 0 {
        totals += &format!(", {} unsupported", count(Verdict::Unsupported));
    }
    format!("{}\n{}\n{totals}\n", patterns.render(), others.render())
}
