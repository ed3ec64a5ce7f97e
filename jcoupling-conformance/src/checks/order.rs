//! One sender's messages reach one destination in the order of the calls.

use futures_util::future::try_join_all;
use jcoupling_core::{ErrorKind, Outcome, Result, Space, Stage, Time};

use super::{Check, SPACES, checks};
use crate::probe::{Checked, Probe, ensure, fell_short, numbers};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "order.backlog": backlog, "a backlog arrives in order, across a change of receiver";
        "order.mixed": mixed, "coupled and decoupled sends, followed to any stage, arrive in the order of their calls";
        "order.withdrawn": withdrawn,
            "a waiting coupled message keeps its place, and withdrawing one disturbs no other";
    }
}

async fn backlog(probe: &Probe) -> Checked {
    let (channel, first) = probe.open(Space::Channel).await?;
    probe.store(&channel, numbers(0..300)).await?;
    probe.consume(&first, numbers(0..100)).await?;
    first.close().await?;
    probe.consume(&probe.receiving.receiver(&channel).await?, numbers(100..300)).await
}

async fn mixed(probe: &Probe) -> Checked {
    use Time::{Coupled, Decoupled};
    let on = async |space| {
        let (destination, receiver) = probe.open(space).await?;
        let times = [Decoupled, Coupled, Decoupled, Decoupled, Coupled, Coupled, Decoupled].into_iter().cycle();
        let stages = [Stage::Sent, Stage::Processed, Stage::Received].into_iter().cycle();
        let start = |(body, (time, until))| probe.sender.send(&destination, body).time(time).until(until).start();
        let sends = numbers(0..21).into_iter().zip(times.zip(stages)).map(start).collect::<Result<Vec<_>>>()?;
        probe.sender.send(&destination, "21").await?;
        probe.consume(&receiver, numbers(0..22)).await?;
        Checked::Ok(try_join_all(sends).await?)
    };
    try_join_all(SPACES.map(on)).await.map(drop)
}

async fn withdrawn(probe: &Probe) -> Checked {
    let address = probe.destination(Space::Address)?;
    let offer = |body| probe.sender.send(&address, body).coupled().start();
    let leaving = offer("withdrawn")?;
    probe.store(&address, ["0"]).await?;
    let staying = offer("1")?;
    probe.store(&address, ["2"]).await?;
    ensure!(!staying.is_finished(), "a coupled send ended with no receiver");
    leaving.cancel();
    fell_short("a cancelled send", leaving.await, ErrorKind::Cancelled, Outcome::NotDelivered)?;
    probe.consume(&probe.receiving.receiver(&address).await?, numbers(0..3)).await?;
    Ok(staying.await.map(drop)?)
}
