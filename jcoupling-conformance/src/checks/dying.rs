//! Receivers that die with messages in their hands.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::try_join;
use jcoupling_core::{DeadReason, ErrorKind, Outcome, Space, Stage};

use super::spaces::take_over;
use super::{Check, checks};
use crate::probe::{BareReceiver, Checked, Probe, ensure, fell_short, numbers, same, text, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "death.stored": stored, "a dead receiver's stored message is redelivered and marked, and its address is free";
        "death.coupled": coupled, "if a coupled message's receiver dies, the sender learns that it was received";
        "death.unfollowed": unfollowed, "if nobody follows a coupled message whose receiver dies, it is a dead letter";
        "death.connection": connection,
            "a delivery that is unsettled when its connection closes goes to another receiver";
        "death.poison": poison,
            "a message that kills its receivers runs out of attempts, and those prefetched beside it do not";
    }
}

async fn stored(probe: &Probe) -> Checked {
    let address = probe.destination(Space::Address)?;
    probe.store(&address, ["taken", "prefetched"]).await?;
    let doomed = BareReceiver::open(probe, &address, 5).await?;
    same("the first message", text(&doomed.take(probe).await?.message), "taken")?;
    drop(doomed);
    let heir = take_over(probe, &address).await?;
    let mut both = probe.soon("both messages", heir.receive_many(2).into_future()).await??;
    // Redelivery need not keep the order.
    both.sort_by_key(|delivery| text(delivery));
    same("the messages", [text(&both[0]), text(&both[1])], ["prefetched", "taken"])?;
    same("the attempt of the one that was only prefetched", both[0].attempt(), 1)?;
    ensure!(both[1].is_redelivered(), "the message that the dead receiver took was not marked");
    Ok(both.into_iter().try_for_each(|delivery| delivery.ack().wait())?)
}

async fn coupled(probe: &Probe) -> Checked {
    let channel = probe.destination(Space::Channel)?;
    let doomed = BareReceiver::open(probe, &channel, 5).await?;
    let mut send = probe.sender.send(&channel, "fatal").coupled().until(Stage::Processed).start()?;
    doomed.take(probe).await?;
    send.reached(Stage::Received).await?;
    drop(doomed);
    fell_short("a send whose receiver died", send.await, ErrorKind::ReceiverGone, Outcome::Reached(Stage::Received))?;
    probe.expect_no_more(&probe.receiving.receiver(&channel).await?).await
}

async fn unfollowed(probe: &Probe) -> Checked {
    let channel = probe.destination(Space::Channel)?;
    let doomed = BareReceiver::open(probe, &channel, 5).await?;
    let send = probe.sender.send(&channel, "fatal").coupled().start()?;
    doomed.take(probe).await?;
    send.await?;
    drop(doomed);
    probe.dead_letter(&channel, "fatal", DeadReason::Abandoned).await?;
    probe.expect_no_more(&probe.receiving.receiver(&channel).await?).await
}

async fn connection(probe: &Probe) -> Checked {
    let doomed = match probe.receiving.new_connection().await {
        Ok(bus) => bus,
        Err(error) if error.kind() == ErrorKind::Unsupported => return Err(unsupported::<()>(Err(error))),
        Err(error) => return Err(error.into()),
    };
    let channel = probe.destination(Space::Channel)?;
    probe.store(&channel, ["held"]).await?;
    let held = probe.expect(&doomed.receiver(&channel).await?, "held").await?;
    doomed.close().await?;
    let again = probe.expect(&probe.receiving.receiver(&channel).await?, "held").await?;
    ensure!(again.is_redelivered(), "the message that the closed connection held was not marked");
    ensure!(held.ack().confirmed().await.is_err(), "an ack on a closed connection was confirmed");
    Ok(again.ack().await?)
}

async fn poison(probe: &Probe) -> Checked {
    const ATTEMPTS: u32 = 2;
    let (channel, innocents) = (probe.destination(Space::Channel)?, numbers(0..4));
    probe.store(&channel, ["poison"]).await?;
    probe.store(&channel, &innocents).await?;
    let is_buried = AtomicBool::new(false);
    let bury = async {
        probe.dead_letter(&channel, "poison", DeadReason::Exhausted).await?;
        is_buried.store(true, SeqCst);
        Checked::Ok(())
    };
    let work = async {
        let (mut done, mut deaths) = (BTreeSet::new(), 0);
        let mut receiver = BareReceiver::open(probe, &channel, ATTEMPTS).await?;
        let mut pauses = probe.pauses("the poison to be a dead letter, and the others to arrive");
        while !is_buried.load(SeqCst) || done.len() < innocents.len() {
            match receiver.poll() {
                None => pauses.next().await?,
                Some(taken) if taken.message.body() == "poison" => {
                    receiver.flush(probe).await?;
                    deaths += 1;
                    // A broker that cannot tell taken from prefetched needs a few deaths to find the culprit.
                    ensure!(
                        deaths <= 2 * ATTEMPTS + 2,
                        "the poison killed {deaths} receivers, with {ATTEMPTS} attempts"
                    );
                    drop(receiver);
                    receiver = BareReceiver::open(probe, &channel, ATTEMPTS).await?;
                }
                Some(taken) => {
                    same("the attempt of a message that was only prefetched", taken.attempt, 1)?;
                    receiver.ack(&taken)?;
                    done.insert(text(&taken.message));
                }
            }
        }
        ensure!(deaths >= ATTEMPTS, "the poison was a dead letter after {deaths} of {ATTEMPTS} attempts");
        receiver.flush(probe).await
    };
    try_join(bury, work).await.map(drop)
}
