//! Time coupling when senders and receivers compete, freeze or die.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use jcoupling_core::{ErrorKind, Fault, Outcome, Result, Space, Stage};

use crate::relay::{Flow, Relay};
use crate::support::{Tested, clear_up, connect, consume, dead_letter, eventually, fresh, next, shared_url};

broker_tests!(
    several_senders_and_competing_receivers_deliver_each_message_once,
    a_dead_senders_offers_block_nobody,
    a_frozen_senders_offer_lapses_and_is_made_again,
    an_offer_that_a_dead_receiver_held_goes_to_another,
    a_receiver_that_dies_in_the_hand_over_leaves_the_outcome_unknown,
    an_offer_outlives_its_senders_broken_link,
    a_sender_that_has_left_no_longer_follows_its_message,
);

async fn several_senders_and_competing_receivers_deliver_each_message_once() -> Tested {
    const EACH: usize = 30;
    let url = shared_url();
    let buses = try_join_all([(); 3].map(|()| connect(&url))).await?;
    for space in [Space::Address, Space::Channel, Space::Topic] {
        let (to, (seen, mut bodies)) = (fresh(space), tokio::sync::mpsc::unbounded_channel());
        let mut services = Vec::new();
        for bus in &buses[..if space == Space::Address { 1 } else { 3 }] {
            let open = if space == Space::Topic { bus.receiver(&to).subscription("team") } else { bus.receiver(&to) };
            let seen = seen.clone();
            let note =
                move |message: jcoupling_core::Message| std::future::ready(seen.send(message).map_err(Fault::from));
            services.push(open.await?.serve(note).concurrency(4).start());
        }
        let senders = buses.iter().map(|bus| bus.sender()).enumerate();
        let bodies_sent =
            senders.flat_map(|(bus, sender)| (0..EACH).map(move |n| (sender.clone(), format!("{bus}.{n}"))));
        let sends = bodies_sent.map(|(sender, body)| sender.send(&to, body).coupled().until(Stage::Processed).start());
        try_join_all(sends.collect::<Result<Vec<_>>>()?).await?;
        let all: Vec<_> = std::iter::from_fn(|| bodies.try_recv().ok()).map(|message| message.into_body()).collect();
        assert_eq!((all.len(), BTreeSet::from_iter(&all).len()), (3 * EACH, 3 * EACH), "{space}");
        drop(services);
        buses[0].delete(&to).await?;
    }
    Ok(try_join_all(buses.iter().map(|bus| bus.close())).await.map(drop)?)
}

async fn a_dead_senders_offers_block_nobody() -> Tested {
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let (doomed, bus) = (connect(&relay.url).await?, connect(&shared_url()).await?);
    let offer = |_| doomed.sender().send(&channel, "never").coupled().timeout(None).start();
    let offers = (0..200).map(offer).collect::<Result<Vec<_>>>()?;
    eventually("the offers are queued", async || bus.lookup(&channel).await.is_ok_and(|it| it.depth == 200)).await;
    relay.set(Flow::Cut);
    let send = bus.sender().send(&channel, "alive").coupled().start()?;
    assert_eq!(consume(&bus.receiver(&channel).await?).await?, "alive");
    send.await?;
    assert_eq!(bus.lookup(&channel).await?.depth, 0);
    offers.iter().for_each(|offer| offer.cancel());
    clear_up(bus, [&channel]).await
}

async fn a_frozen_senders_offer_lapses_and_is_made_again() -> Tested {
    let (relay, address) = (Relay::to(&shared_url()).await?, fresh(Space::Address));
    let (frozen, bus) = (connect(&relay.url).await?, connect(&shared_url()).await?);
    let send = frozen.sender().send(&address, "overtaken").coupled().start()?;
    eventually("the offer is queued", async || bus.lookup(&address).await.is_ok_and(|it| it.depth == 1)).await;
    relay.set(Flow::ToBrokerOnly);
    bus.sender().send(&address, "behind").await?;
    let receiver = bus.receiver(&address).await?;
    assert_eq!(consume(&receiver).await?, "behind");
    relay.set(Flow::Both);
    assert_eq!(consume(&receiver).await?, "overtaken");
    send.await?;
    bus.sender().send(&address, "the end").await?;
    assert_eq!(consume(&receiver).await?, "the end");
    clear_up(bus, [&address]).await
}

async fn an_offer_that_a_dead_receiver_held_goes_to_another() -> Tested {
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let (doomed, bus) = (connect(&relay.url).await?, connect(&shared_url()).await?);
    let receiver = doomed.receiver(&channel).await?;
    let waiting = receiver.receive().start();
    receiver.flush().await?;
    relay.set(Flow::ToBrokerOnly);
    let sender = bus.sender();
    let send = sender.send(&channel, "wanted").coupled().start()?;
    sender.send(&channel, "behind").await?;
    relay.set(Flow::Cut);
    let heir = bus.receiver(&channel).await?;
    let bodies = BTreeSet::from([consume(&heir).await?, consume(&heir).await?]);
    assert_eq!(bodies, BTreeSet::from(["wanted".into(), "behind".into()]));
    send.await?;
    assert!(!waiting.is_finished());
    clear_up(bus, [&channel]).await
}

async fn a_receiver_that_dies_in_the_hand_over_leaves_the_outcome_unknown() -> Tested {
    let (url, channel) = (shared_url(), fresh(Space::Channel));
    let (to_sender, to_receiver) = (Relay::to(&url).await?, Relay::to(&url).await?);
    let (bus, doomed) = (connect(&to_sender.url).await?, connect(&to_receiver.url).await?);
    let receiver = doomed.receiver(&channel).await?;
    let send = bus.sender().send(&channel, "in between").coupled().start()?;
    to_sender.await_signal("offer").await;
    to_sender.set(Flow::ToBrokerOnly);
    let _waiting = receiver.receive().start();
    to_receiver.await_signal("claim").await;
    to_receiver.set(Flow::ToBrokerOnly);
    to_sender.set(Flow::Both);
    to_sender.await_signal("grant").await;
    to_receiver.set(Flow::Cut);
    let heir = bus.receiver(&channel).await?;
    let behind = heir.receive().start();
    let error = send.await.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::ReceiverGone, Some(Outcome::Unknown)));
    bus.sender().send(&channel, "the next").coupled().await?;
    let delivery = behind.await?;
    assert_eq!(delivery.text()?, "the next");
    delivery.ack().await?;
    clear_up(bus, [&channel]).await
}

async fn an_offer_outlives_its_senders_broken_link() -> Tested {
    let (relay, channel) = (Relay::to(&shared_url()).await?, fresh(Space::Channel));
    let (shaky, bus) = (connect(&relay.url).await?, connect(&shared_url()).await?);
    let send = shaky.sender().send(&channel, "patient").coupled().start()?;
    relay.await_signal("offer").await;
    relay.set(Flow::Cut);
    eventually("the link is down", async || !shaky.connection().state().is_connected()).await;
    relay.set(Flow::Both);
    let receiver = bus.receiver(&channel).await?;
    assert_eq!(consume(&receiver).await?, "patient");
    send.await?;
    shaky.sender().send(&channel, "the end").await?;
    assert_eq!(consume(&receiver).await?, "the end");
    clear_up(bus, [&channel]).await
}

async fn a_sender_that_has_left_no_longer_follows_its_message() -> Tested {
    let (left, bus, channel) = (connect(&shared_url()).await?, connect(&shared_url()).await?, fresh(Space::Channel));
    let mut request = left.sender().request(&channel, "anybody?").start()?;
    request.reached(Stage::Sent).await?;
    left.close().await?;
    let delivery = next(&bus.receiver(&channel).await?).await?;
    assert_eq!(delivery.followed_until(), Stage::Sent);
    delivery.fault(Fault::new("late", "nobody hears this")).await?;
    assert_eq!(dead_letter(&bus, &channel).await.detail, "late: nobody hears this");
    clear_up(bus, [&channel]).await
}
