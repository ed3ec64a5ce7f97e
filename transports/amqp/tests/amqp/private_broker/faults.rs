//! A broker that is short of memory, out of patience, or tampered with.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use jcoupling_core::{DeadReason, ErrorKind, Fault, Outcome, Space, Stage};
use lapin::BasicProperties;

use super::{CHANNELS, Changed, MAX_MESSAGE_BYTES, Node};
use crate::support::{
    PATIENCE, Tested, connect, consume, dead_letter, eventually, fresh, next, plain, store_numbers, with_settings,
};

broker_tests!(
    under_a_memory_alarm_sends_and_close_end_while_receivers_go_on,
    a_delivery_held_past_the_consumer_timeout_comes_again,
    a_queue_deleted_under_a_receiver_ends_that_receiver_alone,
    a_handler_that_always_fails_has_exactly_its_attempts,
    a_long_fault_text_is_cut_to_fit,
    a_queue_that_is_full_by_policy_holds_up_its_own_senders_only,
    more_refusals_than_there_are_channels_disturb_no_receiver,
    a_message_over_the_brokers_limit_is_refused_and_the_next_is_sent,
);

async fn under_a_memory_alarm_sends_and_close_end_while_receivers_go_on() -> Tested {
    const SHORT: Duration = Duration::from_millis(300);
    let node = Node::take().await;
    let (bus, observer) = (connect(&node.url).await?, connect(&node.url).await?);
    let (backlog, blocked, sender) = (fresh(Space::Channel), fresh(Space::Channel), bus.sender());
    store_numbers(&bus, &backlog, 100).await?;
    // The first is given back, and so is one that would be noted before it is taken.
    let earlier = bus.receiver(&backlog).await?;
    next(&earlier).await?.release();
    earlier.close().await?;

    node.control(&["set_vm_memory_high_watermark", "0"]);
    let alarm = Changed(&node, &["set_vm_memory_high_watermark", "0.6"]);
    let is_held_back = async || {
        let Err(error) = sender.send(&blocked, "blocked").timeout(SHORT).await else { return false };
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        error.outcome() == Some(Outcome::NotDelivered) && error.cause().contains("short of memory")
    };
    eventually("sends are held back", is_held_back).await;
    let coupled = sender.send(&blocked, "coupled").coupled().timeout(SHORT).await.unwrap_err();
    assert_eq!(coupled.outcome(), Some(Outcome::NotDelivered));
    let receiver = bus.receiver(&backlog).await?;
    for number in 0..100 {
        assert_eq!(consume(&receiver).await?, number.to_string());
    }
    bus.close().timeout(PATIENCE / 4).await?;
    let info = observer.lookup(&backlog).await?;
    assert_eq!((info.depth, info.receivers), (0, 0));

    let other = observer.sender();
    eventually("it is blocked too", async || other.send(&blocked, "").timeout(SHORT).await.is_err()).await;
    let patient = other.send(&blocked, "patient").start()?;
    drop(alarm);
    Ok(patient.await.map(drop)?)
}

async fn a_delivery_held_past_the_consumer_timeout_comes_again() -> Tested {
    let node = Node::take().await;
    let set = |timeout: u32, tick: u32| {
        format!(
            "application:set_env([{{rabbit, [{{consumer_timeout, {timeout}}}, {{channel_tick_interval, {tick}}}]}}])."
        )
    };
    node.control(&["eval", &set(1000, 200)]);
    let restore = ["eval", &set(1_800_000, 60_000)];
    // A channel keeps the timeout that it was opened with.
    let bus = (Changed(&node, &restore), connect(&node.url).await?).1;
    let (slow, topic) = (fresh(Space::Address), fresh(Space::Topic));
    let (receiver, bystander) = (bus.receiver(&slow).await?, bus.receiver(&topic).await?);
    bus.sender().send(&slow, "slow").await?;
    let held = next(&receiver).await?;
    bus.sender().send(&topic, "meanwhile").await?;
    let again = next(&receiver).await?;
    assert_eq!((again.id(), again.is_redelivered()), (held.id(), true));
    assert_eq!(held.ack().await.unwrap_err().kind(), ErrorKind::Stale);
    again.ack().confirmed().await?;
    assert_eq!(consume(&bystander).await?, "meanwhile");
    assert_eq!(bus.lookup(&slow).await?.depth, 0);
    Ok(bus.close().await?)
}

async fn a_queue_deleted_under_a_receiver_ends_that_receiver_alone() -> Tested {
    let node = Node::take().await;
    let other = plain(&node.url).await?;
    let operator = other.create_channel().await?;
    for settings in ["", "queue_type=quorum"] {
        let (bus, [doomed, spared]) =
            (connect(&with_settings(&node.url, settings)).await?, [Space::Channel; 2].map(fresh));
        let (receiver, bystander) = (bus.receiver(&doomed).await?, bus.receiver(&spared).await?);
        store_numbers(&bus, &spared, 1).await.and(store_numbers(&bus, &doomed, 1).await)?;
        let (held, _) = (next(&bystander).await?, consume(&receiver).await?);
        let waiting = receiver.receive().timeout(PATIENCE).start();
        receiver.flush().await?;
        operator.queue_delete(doomed.name().into(), <_>::default()).await?;
        let error = waiting.await.unwrap_err();
        assert!(error.kind() == ErrorKind::NotFound && error.cause().contains(doomed.name()), "{error:?}");
        held.ack().confirmed().await?;

        // The sender still takes the queue to be there.
        store_numbers(&bus, &doomed, 50).await?;
        let heir = bus.receiver(&doomed).await?;
        for number in 0..50 {
            assert_eq!(consume(&heir).await?, number.to_string());
        }
        heir.close().await?;
        let mut followed = bus.sender().send(&doomed, "followed").until(Stage::Processed).start()?;
        followed.reached(Stage::Sent).await?;
        operator.queue_delete(doomed.name().into(), <_>::default()).await?;
        assert_eq!(followed.await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    Ok(())
}

async fn a_handler_that_always_fails_has_exactly_its_attempts() -> Tested {
    let node = Node::take().await;
    let other = plain(&node.url).await?;
    for settings in ["retry_backoff=10ms", "retry_backoff=10ms&queue_type=quorum", "retry_backoff=0s"] {
        let (bus, channel) = (connect(&with_settings(&node.url, settings)).await?, fresh(Space::Channel));
        let (calls, receiver) = (Arc::new(AtomicU32::new(0)), bus.receiver(&channel).max_attempts(3).await?);
        let counter = calls.clone();
        let fail =
            move |_| std::future::ready(Err::<(), _>(Fault::new("call", counter.fetch_add(1, SeqCst).to_string())));
        let _service = receiver.serve(fail).start();
        let (publisher, none) = (other.create_channel().await?, BasicProperties::default());
        publisher.basic_publish("".into(), channel.name().into(), <_>::default(), b"bare", none).await?;
        let letter = dead_letter(&bus, &channel).await;
        assert_eq!((letter.reason, letter.attempts, &*letter.detail), (DeadReason::Exhausted, 3, "call: 2"));
        assert_eq!((calls.load(SeqCst), letter.message.text()?, letter.message.headers().count()), (3, "bare", 0));
    }
    Ok(())
}

async fn a_long_fault_text_is_cut_to_fit() -> Tested {
    let node = Node::take().await;
    let (bus, channel) = (connect(&node.url).await?, fresh(Space::Channel));
    let (receiver, fault) = (bus.receiver(&channel).await?, Fault::new("long", "é".repeat(100_000)));
    let request = bus.sender().request(&channel, "followed").start()?;
    bus.sender().send(&channel, "not followed").await?;
    for _ in 0..2 {
        next(&receiver).await?.fault(fault.clone()).await?;
    }
    let (heard, letter) = (request.await.unwrap_err(), dead_letter(&bus, &channel).await);
    assert_eq!(heard.fault().map(Fault::text), Some(&*("é".repeat(4094) + "…")));
    assert!(letter.detail.starts_with("long: éé") && letter.detail.len() <= 8192);
    Ok(())
}

async fn a_message_over_the_brokers_limit_is_refused_and_the_next_is_sent() -> Tested {
    let node = Node::take().await;
    let (bus, channel) = (connect(&node.url).await?, fresh(Space::Channel));
    let error = bus.sender().send(&channel, vec![0; MAX_MESSAGE_BYTES + 1]).await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::TooLarge, Some(Outcome::NotDelivered)), "{error}");
    bus.sender().send(&channel, "small").await?;
    assert_eq!(consume(&bus.receiver(&channel).await?).await?, "small");
    Ok(())
}

async fn more_refusals_than_there_are_channels_disturb_no_receiver() -> Tested {
    let node = Node::take().await;
    let (bus, rival) = (connect(&node.url).await?, connect(&node.url).await?);
    let (topic, owned, missing) = (fresh(Space::Topic), fresh(Space::Address), fresh(Space::Channel));
    let (subscriber, owner) = (bus.receiver(&topic).await?, rival.receiver(&owned).await?);
    store_numbers(&bus, &topic, 1).await?;
    let held = next(&subscriber).await?;
    for _ in 0..3 * CHANNELS {
        assert_eq!(bus.lookup(&missing).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    assert_eq!(bus.receiver(&owned).await.unwrap_err().kind(), ErrorKind::InUse);
    owner.close().await?;
    bus.receiver(&owned).await?.close().await?;
    // Each durable subscription reads the registry on a new channel, so the numbers come round again.
    for _ in 0..CHANNELS {
        bus.receiver(&topic).subscription("s").await?;
    }
    Ok(held.ack().confirmed().await?)
}

async fn a_queue_that_is_full_by_policy_holds_up_its_own_senders_only() -> Tested {
    let node = Node::take().await;
    let (bus, [full, other]) = (connect(&node.url).await?, [Space::Channel; 2].map(fresh));
    node.control(&["set_policy", "one", full.name(), r#"{"max-length": 1, "overflow": "reject-publish"}"#]);
    bus.sender().send(&full, "fits").await?;
    // Long enough for the channel to be replaced on the way.
    let late = bus.sender().send(&full, "late").timeout(Duration::from_millis(1500)).await.unwrap_err();
    assert_eq!(late.kind(), ErrorKind::TimedOut);
    let waiting = bus.sender().send(&full, "waits").start()?;
    store_numbers(&bus, &other, 100).await?;
    assert!(!waiting.is_finished());
    let receiver = bus.receiver(&full).await?;
    assert_eq!([consume(&receiver).await?, consume(&receiver).await?], ["fits", "waits"]);
    Ok(waiting.await.map(drop)?)
}
