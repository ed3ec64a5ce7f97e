//! What a dead letter keeps, and what can be done with it.

use jcoupling_core::{DeadLetters, DeadReason, Space};

use super::messages::{ornate, unaltered};
use super::topics::subscribe;
use super::{Check, checks};
use crate::probe::{Checked, Probe, same};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "dead.contents": contents, "a dead letter keeps its body, headers, origin, subscription, reason and attempts";
        "dead.replay": replay, "listing leaves a dead letter, and replaying sends it to its own subscription afresh";
    }
}

async fn contents(probe: &Probe) -> Checked {
    let (topic, message) = (probe.destination(Space::Topic)?, ornate("doomed"));
    let receiver = subscribe(probe, &topic, "audit").await?;
    probe.sender.send(&topic, &message).await?;
    drop(probe.expect(&receiver, "doomed").await?);
    probe.expect(&receiver, "doomed").await?.reject("ungültig").await?;
    let letter = probe.dead_letter(&topic, "doomed", DeadReason::Rejected).await?;
    unaltered("the dead letter", &letter.message, &message)?;
    let story = (letter.subscription.as_deref(), letter.detail.as_str(), letter.attempts);
    same("its subscription, detail and attempts", story, (Some("audit"), "ungültig", 2))
}

async fn replay(probe: &Probe) -> Checked {
    let (topic, message) = (probe.destination(Space::Topic)?, ornate("revived"));
    probe.spare_dead_letters(&topic);
    let (picky, content) = (subscribe(probe, &topic, "picky").await?, subscribe(probe, &topic, "content").await?);
    probe.sender.send(&topic, &message).await?;
    probe.consume(&content, ["revived"]).await?;
    probe.expect(&picky, "revived").await?.reject("not yet").confirmed().await?;
    probe.with_dead_letter(&topic, "revived", DeadLetters::list, |listed| !listed.is_empty()).await?;
    probe.with_dead_letter(&topic, "revived", DeadLetters::replay, |replayed| *replayed > 0).await?;
    let again = probe.expect(&picky, "revived").await?;
    unaltered("the replayed message", &again, &message)?;
    same("its attempt", again.attempt(), 1)?;
    again.reject("never").confirmed().await?;
    probe.with_dead_letter(&topic, "revived", DeadLetters::purge, |purged| *purged > 0).await?;
    probe.expect_no_more(&content).await
}
