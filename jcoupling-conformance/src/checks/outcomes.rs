//! A failed send says which of three things is true, and never guesses.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::{join, join_all, try_join_all};
use jcoupling_core::{ErrorKind, Message, Outcome, Space, Stage};
use parking_lot::Mutex;

use super::{Check, SPACES, TIMES, checks};
use crate::probe::{BareReceiver, Checked, Probe, ensure, fell_short, refused, same, sleep, text, within};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "outcome.not-delivered": not_delivered,
            "a coupled send with no receiver times out, comes back and never arrives";
        "outcome.cancelled": cancelled, "cancelling a send withdraws it, and leaves no state";
        "outcome.reached": reached, "a send that falls short says how far it got";
        "outcome.unknown": unknown, "a receiver that freezes in the hand-over makes the outcome unknown";
        "outcome.races": races, "sends that race their deadlines report the truth";
    }
}

async fn not_delivered(probe: &Probe) -> Checked {
    let on = async |space| {
        let (destination, message) = (probe.destination(space)?, Message::new("too early"));
        let sent = probe.sender.send(&destination, &message).coupled().timeout(probe.moment()).await;
        let error = fell_short("a coupled send with no receiver", sent, ErrorKind::TimedOut, Outcome::NotDelivered)?;
        same("the id that came back", error.message().map(Message::id), Some(message.id()))?;
        probe.expect_no_more(&probe.receiving.receiver(&destination).await?).await
    };
    try_join_all(SPACES.map(on)).await.map(drop)
}

async fn cancelled(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let blocking = probe.sender.request(&destination, "dropped").coupled().into_future();
    ensure!(within(probe.moment(), blocking).await.is_none(), "a coupled request ended with nobody receiving");
    let started = probe.sender.send(&destination, "cancelled").coupled().start()?;
    started.cancel();
    fell_short("a cancelled send", started.await, ErrorKind::Cancelled, Outcome::NotDelivered)?;
    probe.until("the bus to forget both sends", || probe.sending.open_sends() == 0).await?;
    probe.expect_no_more(&receiver).await
}

async fn reached(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let unread = probe.sender.send(&destination, "stored").until(Stage::Received).timeout(probe.moment() * 2).await;
    if unread.as_ref().is_err_and(|error| error.outcome() == Some(Outcome::NotDelivered)) {
        return Err(crate::probe::Stop::Inconclusive("a send was withdrawn before it was stored".into()));
    }
    fell_short("a stored send that nobody took", unread, ErrorKind::TimedOut, Outcome::Reached(Stage::Sent))?;
    probe.consume(&receiver, ["stored"]).await?;
    for time in TIMES {
        let mut held = probe.sender.request(&destination, "held").time(time).start()?;
        let delivery = probe.expect(&receiver, "held").await?;
        held.reached(Stage::Received).await?;
        held.cancel();
        fell_short("a request that was held", held.await, ErrorKind::Cancelled, Outcome::Reached(Stage::Received))?;
        delivery.ack().await?;

        let acknowledged = probe.sender.request(&destination, "acknowledged").time(time).start()?;
        probe.consume(&receiver, ["acknowledged"]).await?;
        let processed = Outcome::Reached(Stage::Processed);
        fell_short("a request that was only acknowledged", acknowledged.await, ErrorKind::NoResponse, processed)?;
    }
    Ok(())
}

async fn unknown(probe: &Probe) -> Checked {
    let destination = probe.destination(Space::Address)?;
    let receiver = BareReceiver::open(probe, &destination, 5).await?;
    let send = probe.sender.send(&destination, "in between").coupled().start()?;
    receiver.freeze(probe).await?;
    send.cancel();
    let error = refused("a send to a frozen receiver", send.await, ErrorKind::Cancelled)?;
    same("the outcome, while the receiver could still take it,", error.outcome(), Some(Outcome::Unknown))?;
    receiver.ack(&receiver.take(probe).await?)?;
    receiver.flush(probe).await
}

async fn races(probe: &Probe) -> Checked {
    const LANES: usize = 4;
    const SENDS: usize = 25;
    let (destination, first) = probe.open(Space::Channel).await?;
    let second = probe.receiving.receiver(&destination).await?;
    let (received, is_over) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let a_while = |random: &mut fastrand::Rng| probe.moment().mul_f64(random.f64().powi(3) / 4.0);

    let receive = async |(seed, receiver): (u64, jcoupling_core::Receiver)| {
        let mut random = fastrand::Rng::with_seed(seed);
        while !is_over.load(SeqCst) {
            if let Ok(delivery) = receiver.receive().timeout(a_while(&mut random)).await {
                received.lock().push(text(&delivery));
                let _ = delivery.ack().await;
            }
            sleep(a_while(&mut random)).await;
        }
    };
    let lane = async |lane: usize| {
        let (mut random, mut results) = (fastrand::Rng::with_seed(lane as u64), Vec::new());
        for body in (0..SENDS).map(|number| format!("{lane}.{number}")) {
            let sent = probe.sender.send(&destination, &body).coupled().timeout(a_while(&mut random)).await;
            results.push((body, sent.err().map(|error| error.outcome())));
        }
        results
    };
    let send = async {
        let results = join_all((0..LANES).map(lane)).await.concat();
        probe.quiet().await;
        is_over.store(true, SeqCst);
        results
    };
    let (results, _) = join(send, join_all([(10, first.clone()), (11, second)].map(receive))).await;

    let received = received.into_inner();
    for (body, failure) in &results {
        let copies = received.iter().filter(|seen| *seen == body).count();
        match failure {
            None => same(&format!("the number of copies of {body}, which was reported as taken,"), copies, 1)?,
            Some(Some(Outcome::Unknown)) => ensure_at_most_once(body, copies)?,
            Some(outcome) => {
                same("the outcome of a send that timed out", *outcome, Some(Outcome::NotDelivered))?;
                same(&format!("the number of copies of {body}, which was reported as not delivered,"), copies, 0)?;
            }
        }
    }
    probe.saw(format!(
        "of {} sends that raced their deadlines, {} arrived; no report was false",
        results.len(),
        received.len()
    ));
    let has_unknown = results.iter().any(|(_, failure)| *failure == Some(Some(Outcome::Unknown)));
    if has_unknown { Ok(()) } else { probe.expect_no_more(&first).await }
}

fn ensure_at_most_once(body: &str, copies: usize) -> Checked {
    ensure!(copies <= 1, "the coupled message {body} arrived {copies} times");
    Ok(())
}
