//! The outbox: offline from the start, restarted, and forwarding when the link returns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jcoupling::{
    Bus, DeadLetter, DeadReason, Destination, Error, ErrorKind, Message, Options, Outcome, QueueLimits, Stage,
};

use crate::support::{BRIEF, PATIENCE, channel, memory, next_text};

/// A URL that reaches `centre` only while the flag is set.
pub fn radio(scheme: &str, centre: &Bus) -> (String, Arc<AtomicBool>) {
    let signal = Arc::new(AtomicBool::new(false));
    let (centre, antenna) = (centre.integrator().clone(), signal.clone());
    let connect = move |_, _| {
        let (centre, has_signal) = (centre.clone(), antenna.load(Ordering::Acquire));
        async move {
            if has_signal {
                centre.new_connection().await
            } else {
                Err(Error::new(ErrorKind::Disconnected, "no signal"))
            }
        }
    };
    jcoupling::register_scheme(scheme, connect).unwrap();
    (format!("{scheme}://"), signal)
}

#[test]
fn messages_wait_through_restarts_and_keep_their_order_with_coupled_ones() {
    let (centre, directory, work) = (memory(), tempfile::tempdir().unwrap(), channel("work"));
    let (url, signal) = radio("restarts", &centre);
    let open = || jcoupling::connect(&url).outbox(directory.path()).wait().unwrap();
    for run in 0..3 {
        let device = open();
        let sender = device.sender();
        (0..400).for_each(|n| drop(sender.send(&work, (run * 400 + n).to_string()).start().unwrap()));
        let error = sender.send(&work, "needs the link").coupled().timeout(BRIEF).wait().unwrap_err();
        assert_eq!(error.outcome(), Some(Outcome::NotDelivered));
        device.close().wait().unwrap();
    }
    let device = open();
    let coupled = device.sender().send(&work, "1200").coupled().timeout(PATIENCE).start().unwrap();
    let last = Message::new("last").with_header("n", 7).with_ttl(PATIENCE * 10);
    device.sender().send(&work, &last).wait().unwrap();
    assert_eq!(centre.lookup(&work).wait().unwrap_err().kind(), ErrorKind::NotFound);

    signal.store(true, Ordering::Release);
    let receiver = centre.receiver(&work).wait().unwrap();
    (0..=1200).for_each(|n| assert_eq!(next_text(&receiver), n.to_string()));
    coupled.wait().unwrap();
    let arrived = receiver.receive().timeout(PATIENCE).wait().unwrap();
    assert_eq!(
        (arrived.id(), arrived.header("n"), arrived.expires_at().is_some()),
        (last.id(), last.header("n"), true)
    );
    arrived.ack().wait().unwrap();
    device.close().wait().unwrap();
    open().close().wait().unwrap();
    assert_eq!(centre.lookup(&work).wait().unwrap().depth, 0);
}

#[test]
fn a_full_destination_holds_up_no_other_and_a_refused_message_is_a_dead_letter() {
    let (centre, directory) = (memory(), tempfile::tempdir().unwrap());
    let (url, signal) = radio("refusals", &centre);
    signal.store(true, Ordering::Release);
    let (mut one, mut options) = (QueueLimits::default(), Options::default());
    (one.max_depth, options.create) = (Some(1), false);
    centre.declare(&channel("full"), one).wait().unwrap();
    let dead = centre.receiver(&Destination::dead_letters()).wait().unwrap();
    let device = jcoupling::connect(url).options(options).outbox(directory.path()).wait().unwrap();
    (0..600).for_each(|n| drop(device.sender().send(&channel("full"), n.to_string()).start().unwrap()));
    assert_eq!(device.sender().send(&channel("missing"), "lost?").wait().unwrap().stage(), Stage::Sent);

    let letter = DeadLetter::from_message(&dead.receive().timeout(PATIENCE).wait().unwrap()).unwrap();
    assert_eq!(
        (letter.message.text().unwrap(), letter.origin, letter.reason),
        ("lost?", channel("missing"), DeadReason::Rejected)
    );
    let receiver = centre.receiver(&channel("full")).wait().unwrap();
    (0..600).for_each(|n| assert_eq!(next_text(&receiver), n.to_string()));
}

#[test]
fn a_url_that_can_never_work_fails_at_once_and_frees_the_directory() {
    let directory = tempfile::tempdir().unwrap();
    let url = |rest| format!("local://?outbox={}{rest}", directory.path().display());
    assert!(jcoupling::connect(url("&speling=1")).wait().unwrap_err().to_string().contains("speling"));
    let bus = jcoupling::connect(url("")).wait().unwrap();
    let _service = bus.receiver(&channel("echo")).wait().unwrap().serve(|message| async { Ok(message) }).start();
    assert_eq!(bus.sender().request(&channel("echo"), "live").wait().unwrap().text().unwrap(), "live");
    let ticket = bus.sender().request(&channel("echo"), "stored").ticket().wait().unwrap();
    assert_eq!(bus.collect(&ticket).timeout(PATIENCE).wait().unwrap().text().unwrap(), "stored");
}
