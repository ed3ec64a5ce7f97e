//! Runs the probes on one subject, on destinations of its own that it removes again.

use std::time::Duration;

use jcoupling::{Destination, Space};

use super::probes::{Bench, in_time};
use super::subject::{Means, Miss, Seen, Subject};
use crate::models::table::Row;

/// What a probe found.
#[derive(Debug)]
pub enum Finding {
    /// With the median latency.
    Holds(Means, Duration),
    Fails(String),
}

/// A finding for each row. `None` if `interrupted` came first.
pub async fn measure<S: Subject>(
    subject: &S,
    rounds: u32,
    interrupted: impl Future<Output = ()>,
) -> Seen<Option<Vec<Finding>>> {
    let mut scratch = Scratch { subject, prefix: format!("compare-{:016x}", fastrand::u64(..)), made: Vec::new() };
    let findings = tokio::select! {
        findings = scratch.all_rows(rounds) => findings.map(Some),
        () = interrupted => Ok(None),
    };
    let mut removed = Ok(());
    for destination in &scratch.made {
        let result = in_time("removing it", subject.remove(destination)).await;
        removed = removed.and(result.map_err(|Miss(cause)| format!("{destination} is left behind: {cause}")));
    }
    let findings = findings?;
    removed?;
    Ok(findings)
}

struct Scratch<'a, S> {
    subject: &'a S,
    prefix: String,
    made: Vec<Destination>,
}

impl<S: Subject> Scratch<'_, S> {
    async fn all_rows(&mut self, rounds: u32) -> Seen<Vec<Finding>> {
        let mut findings = Vec::new();
        for row in Row::ALL {
            // Without its destinations a probe says nothing about the row, so that ends the comparison.
            let barrier = self.destination(Space::Channel).await?;
            let mut destinations = Vec::new();
            for space in spaces(row) {
                destinations.push(self.destination(*space).await?);
            }
            let (subject, inboxes) = (self.subject, Vec::new());
            let mut bench = Bench { subject, row, destinations: &destinations, barrier: &barrier, inboxes };
            findings.push(match median(&mut bench, rounds).await {
                Ok(latency) => Finding::Holds(subject.means(row), latency),
                Err(Miss(seen)) => Finding::Fails(seen),
            });
            for inbox in bench.inboxes {
                in_time("closing a receiver", subject.close(inbox)).await?;
            }
        }
        Ok(findings)
    }

    async fn destination(&mut self, space: Space) -> Seen<Destination> {
        let destination = Destination::new(space, format!("{}-{}", self.prefix, self.made.len()))?;
        self.made.push(destination.clone());
        in_time("declaring a destination", self.subject.declare(&destination)).await?;
        Ok(destination)
    }
}

fn spaces(row: Row) -> &'static [Space] {
    match row {
        Row::Address => &[Space::Address],
        Row::Topic => &[Space::Topic],
        Row::Multicast => &[Space::Address, Space::Channel, Space::Topic],
        Row::Join => &[Space::Channel, Space::Channel],
        _ => &[Space::Channel],
    }
}

async fn median<S: Subject>(bench: &mut Bench<'_, S>, rounds: u32) -> Seen<Duration> {
    in_time("the observation", bench.observe()).await?;
    in_time("the first exchange", bench.round()).await?;
    let mut times = Vec::new();
    for _ in 0..rounds {
        times.push(in_time("an exchange", bench.round()).await?);
    }
    times.sort_unstable();
    Ok(times.get(times.len() / 2).copied().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use jcoupling::{Bus, Options};
    use jcoupling_conformance::broken::Flaw;

    use super::super::transport::Transport;
    use super::*;

    async fn failing_rows(flaw: Flaw) -> Vec<&'static str> {
        let sound = jcoupling::connect("local://").await.unwrap();
        let broken = Bus::new(flaw.wrap(sound.integrator().clone()), Options::default()).unwrap();
        let findings = measure(&Transport::new(&broken), 1, pending()).await.unwrap().unwrap();
        let rows = Row::ALL.into_iter().zip(findings);
        rows.filter(|(_, finding)| matches!(finding, Finding::Fails(_))).map(|(row, _)| row.id()).collect()
    }

    #[tokio::test]
    async fn a_flaw_fails_its_row() {
        let flaws = [Flaw::BuffersCoupled, Flaw::FalseNotDelivered, Flaw::SharesAddresses, Flaw::AcksEarly];
        let failing = futures_util::future::join_all(flaws.map(failing_rows)).await;
        assert_eq!(failing, [&["5"][..], &["5"], &["7"], &["R2", "R4"]]);
    }

    #[tokio::test]
    async fn an_interruption_leaves_no_destination() {
        let bus = jcoupling::connect("local://").await.unwrap();
        let under_way = async {
            while bus.destinations().await.unwrap().len() < 6 {
                tokio::task::yield_now().await;
            }
        };
        assert!(measure(&Transport::new(&bus), 1, under_way).await.unwrap().is_none());
        assert_eq!(bus.destinations().await.unwrap(), []);
    }
}
