//! Cancelled futures and dropped handles lose nothing and leave nothing behind.

use std::time::Duration;

use futures_util::FutureExt;
use jcoupling::{DeadReason, ErrorKind, Fault, Outcome, Stage, Time};

use crate::support::{BRIEF, PATIENCE, channel, memory};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_receive_cancelled_100_000_times_loses_and_reorders_nothing() {
    let (bus, work) = (memory(), channel("work"));
    let (sender, receiver) = (bus.sender(), bus.receiver(&work).await.unwrap());
    let (enough, mut is_enough) = tokio::sync::oneshot::channel();
    let sending = tokio::spawn(async move {
        let mut random = fastrand::Rng::with_seed(2);
        let mut sent = 0u64;
        while is_enough.try_recv().is_err() {
            // The awaited coupled send keeps the queue short, so that most receives have to wait.
            for _ in 0..random.u8(0..3) {
                let time = if random.bool() { Time::Coupled } else { Time::Decoupled };
                sender.send(&work, sent.to_string()).time(time).start().unwrap();
                sent += 1;
            }
            sender.send(&work, sent.to_string()).coupled().await.unwrap();
            sent += 1;
        }
        sender.send(&work, "end").await.unwrap();
        sent
    });
    let (mut random, mut enough) = (fastrand::Rng::with_seed(3), Some(enough));
    let (mut received, mut cancelled) = (0u64, 0);
    loop {
        // It wakes itself, so it wins at the first, second or third poll, perhaps after a message has come.
        let mut polls = random.u8(0..3);
        let rival = std::future::poll_fn(|cx| {
            cx.waker().wake_by_ref();
            polls.checked_sub(1).map_or(std::task::Poll::Ready(()), |left| {
                polls = left;
                std::task::Poll::Pending
            })
        });
        tokio::select! {
            biased;
            () = rival => cancelled += 1,
            delivery = receiver.receive() => {
                let delivery = delivery.unwrap();
                let (text, attempt) = (delivery.text().unwrap().to_owned(), delivery.attempt());
                delivery.ack().await.unwrap();
                if text == "end" {
                    break;
                }
                assert_eq!((text, attempt), (received.to_string(), 1));
                received += 1;
            }
        }
        if cancelled >= 100_000
            && received >= 5_000
            && let Some(enough) = enough.take()
        {
            enough.send(()).unwrap();
        }
    }
    assert_eq!(received, sending.await.unwrap());
}

#[tokio::test]
async fn requests_that_time_out_or_are_dropped_leave_no_state() {
    let (bus, work) = (memory(), channel("work"));
    let sender = bus.sender();
    for _ in 0..5 {
        let start = |_| sender.request(&work, "").coupled().timeout(Duration::from_millis(1)).start().unwrap();
        for pending in (0..10_000).map(start).collect::<Vec<_>>() {
            assert_eq!(pending.await.unwrap_err().outcome(), Some(Outcome::NotDelivered));
        }
    }
    for _ in 0..25_000 {
        assert!(sender.request(&work, "").coupled().into_future().now_or_never().is_none());
    }
    let receiver = bus.receiver(&work).await.unwrap();
    for _ in 0..25_000 {
        drop(sender.request(&work, "").start().unwrap());
        let delivery = receiver.receive().await.unwrap();
        assert_eq!((delivery.time(), delivery.followed_until()), (Time::Decoupled, Stage::Sent));
        delivery.respond("too late").await.unwrap();
    }
    assert_eq!(bus.open_sends(), 0);
    assert!(receiver.try_receive().unwrap().is_none());
    let all = bus.destinations().await.unwrap();
    assert_eq!(all.iter().map(|info| (info.destination.clone(), info.depth)).collect::<Vec<_>>(), [(work, 0)]);
}

#[tokio::test]
async fn a_receive_that_is_woken_but_never_polled_again_holds_nothing_back() {
    let (bus, work) = (memory(), channel("work"));
    let mut forgotten = bus.receiver(&work).await.unwrap().stream();
    assert!(forgotten.next().now_or_never().is_none());
    let error = bus.sender().send(&work, "withdrawn").coupled().timeout(BRIEF).await.unwrap_err();
    assert_eq!(error.outcome(), Some(Outcome::NotDelivered));
    let pending = bus.sender().send(&work, "moves on").coupled().start().unwrap();
    let other = bus.receiver(&work).await.unwrap();
    assert_eq!(other.receive().timeout(PATIENCE).await.unwrap().text().unwrap(), "moves on");
    pending.await.unwrap();
}

#[tokio::test]
async fn a_fault_left_unread_in_a_dropped_handle_is_a_dead_letter() {
    let (bus, work) = (memory(), channel("work"));
    let pending = bus.sender().request(&work, "risky").start().unwrap();
    let delivery = bus.receiver(&work).await.unwrap().receive().await.unwrap();
    delivery.fault(Fault::new("no", "not today")).await.unwrap();
    assert!(pending.is_finished());
    drop(pending);
    let letters = bus.dead_letters().list().await.unwrap();
    let [letter] = &letters[..] else { panic!("{letters:?}") };
    assert_eq!(
        (letter.message.text().unwrap(), letter.reason, &*letter.detail),
        ("risky", DeadReason::Fault, "no: not today")
    );
}

#[tokio::test]
async fn flush_reports_the_failure_of_a_dropped_send_once() {
    let (sender, work) = (memory().sender(), channel("work"));
    sender.send(&work, "unwatched").coupled().timeout(BRIEF).start().unwrap();
    let error = sender.flush().await.unwrap_err();
    assert_eq!((error.kind(), error.message().unwrap().text().unwrap()), (ErrorKind::TimedOut, "unwatched"));
    sender.flush().await.unwrap();
}
