//! Runs the workers through transports that are wrong on purpose, to show that the checker notices.

use std::time::Duration;

use jcoupling_conformance::broken::Flaw;
use tokio::time::{Instant, sleep};

use crate::Result;
use crate::checker::Rule;
use crate::stage::{Load, Programs, Transport};
use crate::trial::{Audit, GLANCE};

const PATIENCE: Duration = Duration::from_secs(180);
/// A loss shows only once all else has arrived, so such a run cannot end at the first sign of it.
const DELIVERIES_FOR_A_LOSS: u64 = 1500;

const PLANTED: [(Flaw, Rule); 6] = [
    (Flaw::FalseNotDelivered, Rule::FalseNotDelivered),
    (Flaw::ForgetsUnsettled, Rule::Lost),
    (Flaw::Duplicates, Rule::Unmarked),
    (Flaw::Reorders, Rule::Order),
    (Flaw::AcksEarly, Rule::FalseStage),
    (Flaw::ChannelAsTopic, Rule::CoupledTwice),
];

/// Returns whether each bug was caught, by the rule that it breaks.
pub async fn run(programs: &Programs, seed: u64) -> Result<bool> {
    let mut caught_all = true;
    for (flaw, rule) in PLANTED {
        let mut audit = Audit::new(Transport::Quic)?;
        let load = Load { seed, rate: 180, churns: false, flaw: Flaw::ALL.iter().position(|other| *other == flaw) };
        let (stage, deadline) = (audit.set_up(Transport::Quic, programs, load).await?, Instant::now() + PATIENCE);
        while Instant::now() < deadline {
            sleep(GLANCE).await;
            let checker = audit.catch_up()?;
            let may_have_lost = rule == Rule::Lost && checker.tally.deliveries >= DELIVERIES_FOR_A_LOSS;
            if may_have_lost || checker.certain().iter().any(|violation| violation.rule == rule) {
                break;
            }
        }
        if rule == Rule::Lost {
            audit.wind_down(stage, Duration::from_secs(3)).await?;
        } else {
            drop(stage);
        }
        let count = audit.violations()?.iter().filter(|violation| violation.rule == rule).count();
        let verdict = if count > 0 { "caught" } else { "MISSED" };
        println!("planted {flaw:?}: {verdict} ({rule}, {count} times in {} messages)", audit.checker.tally.messages);
        caught_all &= count > 0;
    }
    Ok(caught_all)
}
