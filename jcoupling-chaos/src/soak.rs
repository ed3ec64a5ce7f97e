//! A steady load through a durable hub, with no faults, to see whether memory stays level.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::Result;
use crate::stage::{Load, Programs, Transport};
use crate::trial::{Audit, QUIET};

const SAMPLES: u32 = 240;

#[derive(Debug, clap::Args)]
pub struct Soak {
    /// How long the load lasts.
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Bulk messages a second, for each sender.
    #[arg(long, default_value_t = 48, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
}

impl Soak {
    pub async fn run(&self, programs: &Programs) -> Result<bool> {
        let mut audit = Audit::new(Transport::Quic)?;
        let ran = self.conduct(programs, &mut audit).await;
        audit.conclude(&format!("soak, {}", humantime::format_duration(self.time)), ran)
    }

    async fn conduct(&self, programs: &Programs, audit: &mut Audit) -> Result<()> {
        let load = Load { seed: 1, rate: self.rate, churns: true, flaw: None };
        let stage = audit.set_up(Transport::Quic, programs, load).await?;
        let (processes, began) = (stage.processes()?, Instant::now());
        let mut samples = vec![Vec::new(); processes.len()];
        for sample in 1..=SAMPLES {
            sleep_until(began + self.time / SAMPLES * sample).await;
            for ((_, pid), samples) in processes.iter().zip(&mut samples) {
                samples.push(memory(*pid)?);
            }
            let messages = audit.catch_up()?.tally.messages;
            if sample % 12 == 0 {
                let now: Vec<_> = samples.iter().filter_map(|samples| samples.last()).collect();
                eprintln!("{} s, {messages} messages, KiB: {now:?}", began.elapsed().as_secs());
            }
        }
        println!("the median of each quarter of the run, in KiB:");
        let mut is_all_level = true;
        for ((name, _), samples) in processes.iter().zip(&mut samples) {
            let medians = quarters(samples);
            println!("  {name:<10} {medians:>7?} {}", if is_level(medians) { "level" } else { "GROWING" });
            is_all_level &= is_level(medians);
        }
        audit.wind_down(stage, QUIET).await?;
        match audit.catch_up()?.tally.missing_traffic() {
            missing if !missing.is_empty() => Err(format!("the run never had {}", missing.join(", ")).into()),
            _ if !is_all_level => Err("memory is not level".into()),
            _ => Ok(()),
        }
    }
}

/// A process's own memory in KiB, resident or swapped out. The pages of its program do not count.
fn memory(pid: u32) -> Result<u64> {
    let path = format!("/proc/{pid}/status");
    let status = std::fs::read_to_string(&path).map_err(|cause| format!("{path}: {cause}; the soak needs Linux"))?;
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB")?.trim().parse().ok());
    let resident: u64 = field("RssAnon:").ok_or_else(|| format!("the process with id {pid} has ended"))?;
    Ok(resident + field("VmSwap:").unwrap_or(0))
}

fn quarters(samples: &mut [u64]) -> [u64; 4] {
    let size = samples.len() / 4;
    [0, 1, 2, 3].map(|quarter| *samples[quarter * size..][..size].select_nth_unstable(size / 2).1)
}

/// The first quarter is for warming up. From the second to the last, a tenth and 1 MiB are allowed.
fn is_level([_, second, _, last]: [u64; 4]) -> bool {
    last <= second + second / 10 + 1024
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_is_not_level_but_warming_up_and_spikes_are() {
        let judge = |kib: fn(u64) -> u64| is_level(quarters(&mut (0..240).map(kib).collect::<Vec<_>>()));
        assert!(!judge(|sample| 8000 + 20 * sample));
        assert!(judge(|sample| 200 * sample.min(60)));
        assert!(judge(|sample| if sample > 230 { 90_000 } else { 8000 }));
    }
}
