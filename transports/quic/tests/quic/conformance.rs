//! The whole contract, through a hub.

use jcoupling_conformance::{Suite, Verdict};
use jcoupling_core::{Bus, Options};
use jcoupling_local::{Settings, open_durable};

use crate::support::*;

async fn passes(sending: &str, receiving: &str) {
    let report = Suite::new(&connect(sending).await).receiving_on(&connect(receiving).await).await;
    report.assert_ok();
    let not_run: Vec<_> = report.results().iter().filter(|result| result.verdict != Verdict::Passed).collect();
    assert!(not_run.is_empty(), "{not_run:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn on_the_engine_in_memory() {
    let hub = start(&memory()).await;
    passes(hub.url(), hub.url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_the_durable_engine() {
    let folder = tempfile::tempdir().unwrap();
    let backend = Bus::new(open_durable(folder.path(), Settings::default()).unwrap(), Options::default()).unwrap();
    let hub = start(&backend).await;
    passes(hub.url(), hub.url()).await;
}

/// A hub's client is a backend that is asynchronous and fetches ahead.
#[tokio::test(flavor = "multi_thread")]
async fn through_two_hubs_in_front_of_a_third() {
    let inner = start(&memory()).await;
    let (east, west) = (start(&connect(inner.url()).await).await, start(&connect(inner.url()).await).await);
    passes(east.url(), west.url()).await;
}
