//! A broker that is killed, and started again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use jcoupling_core::{ErrorKind, Message, Outcome, Space};
use tokio::sync::watch;

use super::Node;
use crate::support::{PATIENCE, Tested, connect, consume, eventually, fresh, next, with_settings};

broker_tests!(no_confirmed_message_is_lost_and_all_resumes, delays_and_tickets_survive_and_sends_wait_out_the_outage);

async fn no_confirmed_message_is_lost_and_all_resumes() -> Tested {
    let mut node = Node::take().await;
    let (classic, quorum) = (node.url.clone(), with_settings(&node.url, "queue_type=quorum"));
    let (stop, mut loads) = (watch::Sender::new(false), Vec::new());
    for (url, space, delay) in [
        (&classic, Space::Address, None),
        (&quorum, Space::Channel, None),
        (&classic, Space::Topic, None),
        // Some of these are moving from one delay queue to the next when the broker dies.
        (&classic, Space::Channel, Some(Duration::from_millis(230))),
    ] {
        let (to, sender, bus) = (fresh(space), connect(url).await?.sender(), connect(url).await?);
        let (confirmed, received) = (watch::Sender::new(BTreeSet::new()), watch::Sender::new(BTreeSet::new()));
        let open = if space == Space::Topic { bus.receiver(&to).subscription("s") } else { bus.receiver(&to) };
        let notes = received.clone();
        let service = open.await?.serve(move |message| {
            notes.send_modify(|all| _ = all.insert(message.text().unwrap().parse::<u64>().unwrap()));
            async { Ok(()) }
        });
        let (notes, stop) = (confirmed.clone(), stop.subscribe());
        let load = tokio::spawn(async move {
            let numbers = futures_util::stream::iter(0_u64..).take_while(|_| std::future::ready(!*stop.borrow()));
            let message = |number: u64| delay.into_iter().fold(Message::new(number.to_string()), Message::with_delay);
            let start = |number: u64| (number, sender.send(&to, message(number)).timeout(None).start().unwrap());
            let mut results = numbers.map(start).map(async |(number, send)| (number, send.await)).buffered(64);
            while let Some((number, result)) = results.next().await {
                match result {
                    Ok(_) => notes.send_modify(|all| _ = all.insert(number)),
                    Err(error) => assert_eq!(error.outcome(), Some(Outcome::Unknown), "{error}"),
                }
            }
        });
        loads.push((confirmed, received, load, service.start()));
    }
    for is_first in [true, false] {
        for (confirmed, ..) in &loads {
            let enough = confirmed.borrow().len() + 500;
            tokio::time::timeout(PATIENCE, confirmed.subscribe().wait_for(|all| all.len() >= enough)).await??;
        }
        if is_first {
            node.kill();
            node.start();
        }
    }
    stop.send_replace(true);
    for (confirmed, received, load, _service) in loads {
        load.await?;
        eventually("every confirmed message has arrived", async || confirmed.borrow().is_subset(&received.borrow()))
            .await;
    }
    Ok(())
}

async fn delays_and_tickets_survive_and_sends_wait_out_the_outage() -> Tested {
    const DELAY: Duration = Duration::from_secs(4);
    let mut node = Node::take().await;
    let (bus, channel, topic) = (connect(&node.url).await?, fresh(Space::Channel), fresh(Space::Topic));
    let (sender, receiver, unnamed) = (bus.sender(), bus.receiver(&channel).await?, bus.receiver(&topic).await?);
    let ticket = sender.request(&channel, "question").ticket().await?;
    next(&receiver).await?.respond("answer").confirmed().await?;
    sender.send(&channel, "held").await.and(sender.send(&channel, "retried").await)?;
    let (held, retried, began) = (next(&receiver).await?, next(&receiver).await?, Instant::now());
    retried.retry(DELAY).confirmed().await?;
    sender.send(&channel, Message::new("delayed").with_delay(DELAY)).await?;
    sender.send(&channel, Message::new("much later").with_delay(Duration::from_secs(3600))).await?;

    // In good order, or the broker could forget the acknowledgements above.
    node.control(&["stop_app"]);
    node.kill();
    eventually("the link is down", async || !bus.connection().state().is_connected()).await;
    assert_eq!(held.ack().await.unwrap_err().kind(), ErrorKind::Stale);
    let late = sender.send(&channel, "late").timeout(Duration::from_millis(200)).await.unwrap_err();
    assert_eq!((late.kind(), late.outcome()), (ErrorKind::TimedOut, Some(Outcome::NotDelivered)));
    assert!(late.cause().contains("the link is down") && late.cause().contains("127.0.0.1"), "{late}");
    let patient = sender.send(&channel, "patient").timeout(None).start()?;
    let coupled = sender.send(&topic, "coupled").coupled().timeout(None).start()?;
    node.start();

    patient.await?;
    let mut arrived = BTreeSet::new();
    while arrived.len() < 4 {
        let delivery = next(&receiver).await?;
        assert!(!matches!(delivery.text()?, "delayed" | "retried") || began.elapsed() >= DELAY);
        arrived.insert(format!("{} {} {}", delivery.text()?, delivery.attempt(), delivery.is_redelivered()));
        delivery.ack().await?;
    }
    assert_eq!(Vec::from_iter(arrived), ["delayed 1 false", "held 1 true", "patient 1 false", "retried 2 true"]);
    assert_eq!(consume(&unnamed).await?, "coupled");
    coupled.await?;
    assert_eq!(bus.collect(&ticket).timeout(PATIENCE).await?.text()?, "answer");
    Ok(bus.close().await?)
}
