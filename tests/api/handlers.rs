//! How a handler's result settles its message, whichever way it is served.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use jcoupling::{Bus, DeadLetter, DeadReason, Delivery, Destination, Fault, Message, Stage};

use crate::support::{PATIENCE, channel};

const BACKOFF: Duration = Duration::from_millis(10);

fn bus() -> Bus {
    jcoupling::connect("local://?max_attempts=3&retry_backoff=10ms").wait().unwrap()
}

fn next_letter(bus: &Bus) -> (DeadReason, u32, String) {
    let dead = bus.receiver(&Destination::dead_letters()).wait().unwrap();
    let delivery = dead.receive().timeout(PATIENCE).wait().unwrap();
    let letter = DeadLetter::from_message(&delivery).unwrap();
    delivery.ack().wait().unwrap();
    (letter.reason, letter.attempts, letter.detail)
}

fn work(job: &Message) -> Result<(), Fault> {
    match job.decode::<u32>()? {
        0 => Err(Fault::rejected("no such customer")),
        _ => Err(std::io::Error::other("the database is down"))?,
    }
}

#[test]
fn an_error_settles_alike_in_both_kinds_of_handler() {
    for takes_deliveries in [false, true] {
        let (bus, jobs) = (bus(), channel("jobs"));
        let receiver = bus.receiver(&jobs).wait().unwrap();
        let _service = match takes_deliveries {
            false => receiver.serve(|job| async move { work(&job) }).start(),
            true => {
                let handler = |job: Delivery| async move {
                    tokio::task::yield_now().await;
                    work(&job)?;
                    Ok(job.ack().await?)
                };
                receiver.serve_deliveries(handler).start()
            }
        };
        let fate = |body| {
            bus.sender().send(&jobs, body).wait().unwrap();
            next_letter(&bus)
        };
        assert_eq!(fate("0"), (DeadReason::Rejected, 1, "no such customer".into()));
        assert!(matches!(fate("no number"), (DeadReason::Undecodable, 1, _)));
        let began = Instant::now();
        assert_eq!(fate("1"), (DeadReason::Exhausted, 3, "jc.error: the database is down".into()));
        assert!(began.elapsed() >= BACKOFF * 2, "there was no backoff");

        for (body, expected) in [("1", "jc.error: the database is down"), ("0", "jc.rejected: no such customer")] {
            let error = bus.sender().send(&jobs, body).until(Stage::Processed).wait().unwrap_err();
            assert_eq!(error.fault().unwrap().to_string(), expected);
        }
    }
}

#[test]
fn a_delivery_that_a_handler_drops_comes_again_while_that_handler_goes_on() {
    let (bus, jobs) = (bus(), channel("jobs"));
    let handler = |job: Delivery| async move {
        if job.attempt() == 1 {
            drop(job);
            return std::future::pending().await;
        }
        Ok(job.respond("at last").await?)
    };
    let _service = bus.receiver(&jobs).wait().unwrap().serve_deliveries(handler).concurrency(2).start();
    assert_eq!(bus.sender().request(&jobs, "").wait().unwrap().text().unwrap(), "at last");
}

#[test]
fn an_error_leaves_alone_a_delivery_that_was_settled_or_passed_on() {
    let (bus, jobs) = (bus(), channel("jobs"));
    let (pass_on, passed) = mpsc::channel();
    let handler = move |job: Delivery| {
        match job.body().is_empty() {
            true => job.respond("settled").wait().unwrap(),
            false => pass_on.send(job).unwrap(),
        }
        async { Err("too late".into()) }
    };
    let _service = bus.receiver(&jobs).wait().unwrap().serve_deliveries(handler).start();
    let pending = bus.sender().request(&jobs, "pass it on").start().unwrap();
    assert_eq!(bus.sender().request(&jobs, "").wait().unwrap().text().unwrap(), "settled");
    passed.recv_timeout(PATIENCE).unwrap().respond("elsewhere").wait().unwrap();
    assert_eq!(pending.wait().unwrap().text().unwrap(), "elsewhere");
}

#[test]
fn the_rejection_of_a_further_request_does_not_reject_the_message() {
    let (bus, front, back) = (bus(), channel("front"), channel("back"));
    let _back = bus.receiver(&back).wait().unwrap().serve(|_| async { Err::<(), _>(Fault::rejected("no")) }).start();
    let sender = bus.sender();
    let consult = move |_| {
        let (sender, back) = (sender.clone(), back.clone());
        async move { Ok(sender.request(&back, "").await?) }
    };
    let _front = bus.receiver(&front).wait().unwrap().serve(consult).start();
    let error = bus.sender().request(&front, "").wait().unwrap_err();
    assert_eq!(error.fault().unwrap().code(), Fault::ERROR);
}
