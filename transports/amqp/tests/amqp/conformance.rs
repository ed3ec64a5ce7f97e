//! The conformance suite, on both types of queue.

use jcoupling_conformance::Suite;

use crate::support::{PATIENCE, Tested, connect, shared_url, with_settings};

broker_tests!(classic_queues_keep_the_contract, quorum_queues_keep_the_contract);

async fn keeps_the_contract(settings: &str, at_once: usize) -> Tested {
    // Two runs at once would hide dead letters from each other.
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = TURN.lock().await;
    let bus = connect(&with_settings(&shared_url(), settings)).await?;
    Suite::new(&bus).concurrency(at_once).patience(PATIENCE / 2).await.assert_ok();
    Ok(bus.close().await?)
}

async fn classic_queues_keep_the_contract() -> Tested {
    keeps_the_contract("", 32).await
}

async fn quorum_queues_keep_the_contract() -> Tested {
    // A busy broker gives up on starting a quorum queue after a few seconds.
    keeps_the_contract("queue_type=quorum", 8).await
}
