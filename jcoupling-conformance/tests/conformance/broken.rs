//! Each flaw is caught by name, for the right reason, and a failing run still leaves nothing behind.

use std::time::Duration;

use jcoupling_conformance::broken::Flaw;
use jcoupling_conformance::{Suite, Verdict};

use crate::support::{contents, local};

/// `others` are further checks that must notice it too.
async fn is_caught(flaw: Flaw, observed: &str, others: &[&str]) {
    let (sound, pattern) = (local().await, flaw.caught_by().to_string());
    let suite = || Suite::for_integrator(flaw.wrap(sound.integrator().clone())).patience(Duration::from_secs(4));

    let report = suite().only([&pattern]).unwrap().await;
    let result = &report.results()[0];
    assert_eq!(result.verdict, Verdict::Failed, "{result}");
    assert!(result.observed.contains(observed), "{result}");
    assert!(!result.trace.is_empty());
    assert_eq!(contents(&sound).await, [""; 0]);

    let report = suite().only(others).unwrap().await;
    assert_eq!(report.with_verdict(Verdict::Failed).count(), others.len(), "{report}");
    assert!(contents(&sound).await.iter().all(|left| left == "channel:jc.dead (0)"), "{:?}", contents(&sound).await);
}

macro_rules! caught {
    ($($name:ident: $flaw:ident, $observed:literal, $others:expr;)+) => {
        $(#[tokio::test]
        async fn $name() {
            is_caught(Flaw::$flaw, $observed, &$others).await;
        })+

        #[test]
        fn every_flaw_has_a_test() {
            assert_eq!(Flaw::ALL, [$(Flaw::$flaw),+]);
        }
    };
}

caught! {
    buffers_coupled: BuffersCoupled, "finished before receiver 1 had taken it",
        ["M1", "taking.idle", "taking.prefetch", "outcome.not-delivered", "topic.rendezvous", "close.bus"];
    acks_early: AcksEarly, "finished as processed before it was acknowledged",
        ["R2", "R4", "R5", "R6", "settle.exhausted", "death.coupled"];
    duplicates: Duplicates, "got message 1 once more", ["M2", "order.backlog", "settle.ack", "space.fair"];
    drops_on_cancel: DropsOnCancel, "finished before receiver 1 had taken it", ["taking.cancelled"];
    reorders: Reorders, "got message 4 instead of 3", ["order.backlog", "order.mixed"];
    shares_addresses: SharesAddresses, "accepted a second receiver", ["space.address", "space.names"];
    topic_as_channel: TopicAsChannel, "in vain for message 1", ["M1", "topic.nobody", "topic.durable"];
    channel_as_topic: ChannelAsTopic, "though a channel gives one copy", ["space.fair", "order.backlog"];
    false_not_delivered: FalseNotDelivered, "instead of", ["outcome.unknown", "outcome.races", "order.withdrawn"];
    forgets_unsettled: ForgetsUnsettled, "after a delivery was dropped",
        ["settle.retry", "settle.coupled", "settle.handler-panic", "transaction.rollback"];
}

#[tokio::test]
#[should_panic(expected = "0 passed, 0 unsupported, 1 failed\nC2 failed: the address accepted a second receiver")]
async fn assert_ok_names_the_failures() {
    let broken = Flaw::SharesAddresses.wrap(local().await.integrator().clone());
    Suite::for_integrator(broken).only(["C2"]).unwrap().await.assert_ok();
}
