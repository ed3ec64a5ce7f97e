//! `.wait()` and `.start()` with no runtime, and inside each kind of runtime.

use jcoupling::{Bus, ErrorKind, Outcome, Stage};

use crate::support::{BRIEF, PATIENCE, channel, durable, memory};

/// Blocks on a peer thread, on the disk, on a deadline, and for longer than a task's budget lasts.
fn block_in_every_way(bus: &Bus) {
    let (sender, work) = (bus.sender(), channel("work"));
    let receiver = bus.receiver(&work).wait().unwrap();
    let peer = std::thread::spawn(move || {
        for delivery in receiver.stream().iter().take(200) {
            let delivery = delivery.unwrap();
            let response = format!("{}!", delivery.text().unwrap());
            delivery.respond(response).wait().unwrap();
        }
    });
    for n in 0..200 {
        let request = sender.request(&work, n.to_string());
        let response = if n % 50 == 0 { request.wait() } else { request.coupled().wait() };
        assert_eq!(response.unwrap().text().unwrap(), format!("{n}!"));
    }
    peer.join().unwrap();
    let error = sender.send(&work, "nobody").coupled().timeout(BRIEF).wait().unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::TimedOut, Some(Outcome::NotDelivered)));
    assert_eq!(error.into_message().unwrap().text().unwrap(), "nobody");
    bus.close().wait().unwrap();
}

fn block_on_both_engines() {
    block_in_every_way(&memory());
    block_in_every_way(&durable(tempfile::tempdir().unwrap().path()));
}

#[test]
fn wait_needs_no_runtime() {
    block_on_both_engines();
}

#[tokio::test(flavor = "current_thread")]
async fn wait_works_on_a_runtimes_only_thread() {
    block_on_both_engines();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn wait_works_in_a_task_and_in_a_local_set() {
    tokio::spawn(async { block_on_both_engines() }).await.unwrap();
    let local = tokio::task::LocalSet::new();
    local.run_until(async { tokio::task::spawn_local(async { block_on_both_engines() }).await }).await.unwrap();
}

#[test]
fn wait_works_in_a_runtime_without_timers() {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async { block_on_both_engines() });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_waiting_task_does_not_block_the_service_that_it_waits_for() {
    let (bus, work) = (memory(), channel("work"));
    let _service = bus.receiver(&work).await.unwrap().serve(|_| async { Ok("done") }).start();
    let callers = (0..4).map(|_| {
        let (sender, work) = (bus.sender(), work.clone());
        tokio::spawn(async move { sender.request(&work, "").coupled().wait() })
    });
    for caller in callers.collect::<Vec<_>>() {
        assert_eq!(caller.await.unwrap().unwrap().text().unwrap(), "done");
    }
}

#[test]
fn a_handler_runs_in_a_program_with_no_runtime() {
    let (bus, work) = (memory(), channel("work"));
    let service =
        bus.receiver(&work).wait().unwrap().serve(|message| async move { Ok(message.text()?.repeat(2)) }).start();
    assert_eq!(bus.sender().request(&work, "ab").wait().unwrap().text().unwrap(), "abab");
    service.shutdown().wait().unwrap();
}

#[test]
fn a_handle_shows_each_stage() {
    let (bus, work) = (memory(), channel("work"));
    let receiver = bus.receiver(&work).wait().unwrap();
    let mut pending = bus.sender().send(&work, "").coupled().until(Stage::Processed).start().unwrap();
    assert_eq!(pending.stage(), None);
    let delivery = receiver.receive().wait().unwrap();
    pending.reached(Stage::Received).timeout(PATIENCE).wait().unwrap();
    assert!(!pending.is_finished());
    delivery.ack().wait().unwrap();
    assert_eq!(pending.wait().unwrap().stage(), Stage::Processed);
}

#[test]
fn a_started_send_outlives_its_handle_its_sender_and_its_bus() {
    let (bus, work) = (memory(), channel("work"));
    let other = bus.new_connection().wait().unwrap();
    other.sender().send(&work, "still here").coupled().start().unwrap();
    drop(other);
    assert_eq!(crate::support::next_text(&bus.receiver(&work).wait().unwrap()), "still here");
}

#[test]
fn handles_can_be_shared_between_threads() {
    fn shared<T: Send + Sync>() {}
    fn cloned<T: Clone + Send + Sync>() {}
    cloned::<(Bus, jcoupling::Sender, jcoupling::Receiver, jcoupling::Error, jcoupling::Message)>();
    shared::<(jcoupling::Delivery, jcoupling::Service, jcoupling::Replies, jcoupling::Transaction)>();
    shared::<(jcoupling::Pending<jcoupling::Receipt>, jcoupling::PendingReceive<jcoupling::Delivery>)>();
}
