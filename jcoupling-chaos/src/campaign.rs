//! Traffic under faults.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::Result;
use crate::checker::Tally;
use crate::stage::{Load, Programs, Progress, Transport};
use crate::trial::{Audit, GLANCE, QUIET};

/// A run that lacks something goes on, until it has come no nearer to what it lacks for this long.
const OVERTIME: Duration = Duration::from_secs(300);

#[derive(Debug, clap::Args)]
pub struct Campaign {
    /// The transports, which run side by side.
    #[arg(long, value_delimiter = ',', default_value = "quic,amqp")]
    pub transport: Vec<Transport>,
    /// Chooses the faults and the calls. The timing is the machine's.
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Inflict faults for at least this long.
    #[arg(long, default_value = "25s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Go on until each transport has had this many faults.
    #[arg(long, default_value_t = 20)]
    faults: u64,
    /// Go on until each transport has had this many messages.
    #[arg(long, default_value_t = 2000)]
    messages: u64,
    /// The most bulk messages a second, for each sender.
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    /// The mean time between two faults of one client.
    #[arg(long, default_value = "3s", value_parser = humantime::parse_duration)]
    calm: Duration,
}

impl Campaign {
    pub async fn run(&self, transport: Transport, programs: &Programs) -> Result<bool> {
        let (mut audit, began) = (Audit::new(transport)?, Instant::now());
        let ran = self.conduct(transport, programs, &mut audit).await;
        audit.conclude(&format!("{transport:?}, seed {}, {} s", self.seed, began.elapsed().as_secs()), ran)
    }

    async fn conduct(&self, transport: Transport, programs: &Programs, audit: &mut Audit) -> Result<()> {
        let load = Load { seed: self.seed, rate: self.rate, churns: false, flaw: None };
        let mut stage = audit.set_up(transport, programs, load).await?;
        let (progress, view) = watch::channel(Progress::default());
        let watched = self.watch(transport, audit, &progress);
        let (gaps, ()) = tokio::try_join!(watched, stage.inflict(self.seed, self.calm, view))?;
        audit.wind_down(stage, QUIET).await?;
        if gaps.is_empty() { Ok(()) } else { Err(format!("the run exercised too little: {}", gaps.join(", ")).into()) }
    }

    /// Waits until enough has happened. Returns what has not, if that seems hopeless.
    async fn watch(
        &self,
        transport: Transport,
        audit: &mut Audit,
        progress: &watch::Sender<Progress>,
    ) -> Result<Vec<String>> {
        let began = Instant::now();
        let (mut best, mut improved, mut minutes) = (None, began, 0);
        loop {
            sleep(GLANCE).await;
            let checker = audit.catch_up()?;
            let (tally, gaps) = (&checker.tally, self.gaps(&checker.tally));
            let state = Some((gaps.len(), tally.faults().min(self.faults), tally.messages.min(self.messages)));
            if state != best {
                (best, improved) = (state, Instant::now());
            }
            let is_enough = began.elapsed() >= self.time && (gaps.is_empty() || improved.elapsed() > OVERTIME);
            progress.send_replace(Progress { coupled_successes: tally.coupled_successes(), is_enough });
            if is_enough {
                return Ok(gaps);
            }
            if began.elapsed().as_secs() / 60 > minutes {
                minutes += 1;
                let (faults, messages, wrong) = (tally.faults(), tally.messages, checker.certain().len());
                eprintln!("{transport:?}, minute {minutes}: {faults} faults, {messages} messages, {wrong} violations");
            }
        }
    }

    fn gaps(&self, tally: &Tally) -> Vec<String> {
        let kinds = [tally.missing_traffic(), tally.missing_faults()].concat();
        let mut gaps: Vec<_> = kinds.into_iter().map(|kind| format!("never {kind}")).collect();
        gaps.extend((tally.faults() < self.faults).then(|| format!("under {} faults", self.faults)));
        gaps.extend((tally.messages < self.messages).then(|| format!("under {} messages", self.messages)));
        gaps
    }
}
