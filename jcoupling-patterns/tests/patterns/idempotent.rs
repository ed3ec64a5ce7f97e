//! The idempotent receiver.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::*;

/// Takes a second for each message, fails the first attempt at 13, and responds with how much it has done.
async fn counting(rig: &Rig, input: &Destination, once: Idempotent<u32>) -> Running {
    let done = AtomicU32::new(0);
    let count = move |number| match (number, done.fetch_add(1, Ordering::SeqCst) + 1) {
        (13, 1) => Err(Fault::new("unlucky", "try again")),
        (_, done) => Ok(done),
    };
    let route = rig.from(input).decode().idempotent(once).delay(secs(1)).try_map(count);
    route.reply().concurrency(4).start().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_gets_the_first_response_even_at_once_or_after_a_restart() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let (running, message) = (counting(&rig, &input, Idempotent::new(&rig.store, "once")).await, json(13));
    assert_eq!(code(rig.ask(&input, &message).await), "unlucky");
    let (first, second) = tokio::join!(rig.ask(&input, &message), rig.ask(&input, &message));
    assert_eq!((first.unwrap().into_body(), second.unwrap().into_body()), ("2".into(), "2".into()));
    assert_eq!(rig.ask(&input, json(13)).await.unwrap().into_body(), "3");
    running.shutdown().await.unwrap();
    let _running = counting(&rig, &input, Idempotent::new(&rig.store, "once")).await;
    assert_eq!(rig.ask(&input, &message).await.unwrap().into_body(), "2");
}

#[tokio::test(start_paused = true)]
async fn keys_are_forgotten_by_age_and_by_number() {
    let rig = Rig::local().await;
    let [input] = rig.channels(["in"]);
    let once = Idempotent::new(&rig.store, "once").key(|number| *number).window(secs(60)).limits(2, 1 << 20);
    let _running = counting(&rig, &input, once).await;
    for (pause, number, done) in
        [(0, 1, 1), (0, 2, 2), (0, 1, 1), (0, 3, 3), (0, 2, 2), (0, 1, 4), (59, 1, 4), (1, 1, 5)]
    {
        tokio::time::sleep(secs(pause)).await;
        assert_eq!(rig.ask(&input, json(number)).await.unwrap().decode::<u32>().unwrap(), done);
    }
}
