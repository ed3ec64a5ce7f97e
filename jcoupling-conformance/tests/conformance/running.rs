//! Running the suite on sound transports.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use jcoupling_conformance::{Report, Suite, Verdict};
use jcoupling_core::{Bus, Destination, ErrorKind, Options};

use crate::support::{Minimal, connect, contents, local, on};

#[track_caller]
fn assert_all_passed(report: &Report) {
    report.assert_ok();
    assert!(report.results().iter().all(|result| result.verdict == Verdict::Passed), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_local_transport_passes_in_memory() {
    let bus = local().await;
    let report = Suite::for_integrator(bus.integrator().clone()).await;
    println!("{report}");
    assert_all_passed(&report);
    assert_eq!(contents(&bus).await, ["channel:jc.dead (0)"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_local_transport_passes_on_disk() {
    let folder = tempfile::tempdir().unwrap();
    let bus = connect(&format!("local://{}", folder.path().display())).await;
    assert!(bus.capabilities().durable);
    assert_all_passed(&Suite::new(&bus).await);
    assert_eq!(contents(&bus).await, ["channel:jc.dead (0)"]);
    bus.close().await.unwrap();
}

#[test]
fn the_matrix_needs_no_runtime_and_leaves_nothing() {
    let bus = jcoupling_core::calls::Call::new("connecting", async { Ok(local().await) }).wait().unwrap();
    let report = Suite::matrix(&bus).wait();
    assert_all_passed(&report);
    let ids = |letter, count| (1..=count).map(move |number| format!("{letter}{number}"));
    let expected: Vec<_> = ids('C', 24).chain(ids('M', 2)).chain(ids('R', 6)).collect();
    assert_eq!(Vec::from_iter(report.results().iter().map(|result| result.id.clone())), expected);
    assert_eq!(bus.destinations().wait().unwrap(), []);
}

#[tokio::test]
async fn missing_capabilities_are_unsupported_and_not_passed() {
    let report =
        Suite::for_integrator(Arc::new(Minimal { inner: local().await.integrator().clone(), hangs: false })).await;
    report.assert_ok();
    let unsupported: Vec<_> = report.with_verdict(Verdict::Unsupported).map(|result| result.id.as_str()).collect();
    assert_eq!(
        unsupported.join(" "),
        "topic.full-wait topic.full-drop death.connection limit.depth limit.bytes limit.drop-oldest \
         selector.channel selector.coupled selector.topic selector.syntax delay.order delay.topic \
         transaction.commit transaction.rollback transaction.refused transaction.coupled \
         ticket.collect ticket.topic ticket.expiry inspect.list"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn runs_share_a_bus_with_each_other_and_with_its_users() {
    let (bus, orders) = (local().await, Destination::channel("orders").unwrap());
    for body in ["dead 1", "dead 2", "alive"] {
        bus.sender().send(&orders, body).await.unwrap();
    }
    let receiver = bus.receiver(&orders).await.unwrap();
    for _ in 0..2 {
        receiver.receive().await.unwrap().reject("the user's own").await.unwrap();
    }
    let before = bus.dead_letters().list().await.unwrap();
    let other = bus.new_connection().await.unwrap();
    let (first, second) = tokio::join!(Suite::new(&bus), Suite::new(&other).receiving_on(&bus));
    assert_all_passed(&first);
    assert_all_passed(&second);
    assert_eq!(contents(&bus).await, ["channel:jc.dead (2)", "channel:orders (1)"]);
    assert_eq!(bus.dead_letters().list().await.unwrap(), before);
}

#[tokio::test]
async fn receivers_are_on_the_receiving_bus() {
    let (here, unconnected) = (local().await, local().await);
    let suite = Suite::matrix(&here).receiving_on(&unconnected).patience(Duration::from_secs(1));
    assert!(!suite.only(["C13"]).unwrap().await.is_ok());
    assert_eq!([contents(&here).await, contents(&unconnected).await], [[""; 0]; 2]);
}

#[tokio::test]
async fn a_users_options_do_not_fail_the_checks() {
    let mut options = Options::default();
    (options.max_attempts, options.create, options.send_buffer, options.max_body) = (1, false, 1, 4096);
    let bus = Bus::new(local().await.integrator().clone(), options).unwrap();
    assert_all_passed(&Suite::new(&bus).only(["C14", "settle", "limit"]).unwrap().await);
}

#[tokio::test]
async fn checks_are_chosen_by_id_or_group_and_reported_as_they_end() {
    let (bus, (tell, told)) = (local().await, mpsc::channel());
    let suite = Suite::new(&bus).only(["order", " c13"]).unwrap().except(["ORDER.mixed"]).unwrap();
    let report = suite.concurrency(1).on_result(move |result| tell.send(result.id.clone()).unwrap()).await;
    assert_eq!(Vec::from_iter(told), ["C13", "order.backlog", "order.withdrawn"]);
    assert!(report.to_string().ends_with("3 passed, 0 unsupported, 0 failed"), "{report}");

    let error = Suite::matrix(&bus).only(["order"]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert!(error.cause().starts_with("no check is called \"order\"; there are C1, C2"), "{error}");
}

#[tokio::test]
async fn a_hung_check_fails_by_name() {
    let bus = on(Arc::new(Minimal { inner: local().await.integrator().clone(), hangs: true }));
    let report = Suite::matrix(&bus).only(["C1"]).unwrap().patience(Duration::from_millis(500)).await;
    let text = report.to_string();
    assert!(text.starts_with("C1 failed: ") && text.contains("opening a receiver"), "{text}");
}

#[tokio::test]
async fn a_closed_bus_fails_every_check() {
    let bus = local().await;
    bus.close().await.unwrap();
    assert_eq!(Suite::matrix(&bus).await.with_verdict(Verdict::Failed).count(), 32);
}

#[tokio::test]
async fn a_cancelled_run_clears_up() {
    let bus = local().await;
    let becomes = async |is_empty| {
        while contents(&bus).await.is_empty() != is_empty {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        biased;
        () = becomes(false) => {}
        _ = Suite::matrix(&bus).concurrency(1) => panic!("the run made no destination"),
    }
    tokio::time::timeout(Duration::from_secs(60), becomes(true)).await.unwrap();
}
