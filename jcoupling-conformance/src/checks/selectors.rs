//! Selective consumers.

use jcoupling_core::{Destination, Message, Receiver, Space};

use super::{Check, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, same, unsupported};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "selector.channel": channel, "a selector takes what matches, and the rest stays in order for other receivers";
        "selector.coupled": coupled,
            "a coupled message waits for a receiver whose selector matches, and holds up no other";
        "selector.topic": topic, "a subscription gets and stores only what matches its selector";
        "selector.syntax": syntax, "selectors see typed headers and the message's fields, in three-valued logic";
    }
}

fn priced(price: i64) -> Message {
    Message::from(price.to_string()).with_header("price", price)
}

async fn select(probe: &Probe, destination: &Destination, selector: &str) -> Checked<Receiver> {
    let (open, capabilities) =
        (probe.receiving.receiver(destination).selector(selector), probe.receiving.capabilities());
    let (opened, is_supported) = match destination.space() {
        Space::Topic => (open.subscription("choosy").await, capabilities.topic_selectors),
        _ => (open.await, capabilities.queue_selectors),
    };
    if is_supported { Ok(opened?) } else { Err(unsupported(opened)) }
}

async fn channel(probe: &Probe) -> Checked {
    let channel = probe.destination(Space::Channel)?;
    let dear = select(probe, &channel, "price > 10").await?;
    for price in [1, 20, 2, 30, 3] {
        probe.sender.send(&channel, priced(price)).await?;
    }
    probe.consume(&dear, ["20", "30"]).await?;
    probe.expect_nothing(&dear, "it does not match").await?;
    let anything = probe.receiving.receiver(&channel).selector("").await?;
    probe.consume(&anything, ["1", "2", "3"]).await?;
    probe.expect_no_more(&anything).await
}

async fn coupled(probe: &Probe) -> Checked {
    let channel = probe.destination(Space::Channel)?;
    let dear = select(probe, &channel, "price > 10").await?;
    let offer = |price| probe.sender.send(&channel, priced(price)).coupled().start();
    let (passed_over, wanted) = (offer(1)?, offer(20)?);
    probe.consume(&dear, ["20"]).await?;
    wanted.await?;
    probe.expect_nothing(&dear, "it does not match").await?;
    ensure!(!passed_over.is_finished(), "a coupled send ended, though no selector matched it");
    probe.consume(&select(probe, &channel, "price <= 10").await?, ["1"]).await?;
    Ok(passed_over.await.map(drop)?)
}

async fn topic(probe: &Probe) -> Checked {
    let (topic, everything) = probe.open(Space::Topic).await?;
    let dear = select(probe, &topic, "price > 10").await?;
    for time in TIMES {
        let publish = |price| probe.sender.send(&topic, priced(price)).time(time).start();
        let (cheap, costly) = (publish(1)?, publish(20)?);
        probe.consume(&everything, ["1", "20"]).await?;
        probe.consume(&dear, ["20"]).await?;
        same("the recipients", [cheap.await?.recipients(), costly.await?.recipients()], [1, 2])?;
    }
    dear.close().await?;
    for price in [2, 30] {
        probe.sender.send(&topic, priced(price)).await?;
    }
    probe.consume(&select(probe, &topic, "price > 10").await?, ["30"]).await
}

async fn syntax(probe: &Probe) -> Checked {
    const SELECTOR: &str = r"JMSCorrelationID = 'chat' AND count / 4 = 4 AND weight BETWEEN 1 AND 2
        AND code LIKE 'a\_%' ESCAPE '\' AND NOT (region IN ('us', 'uk')) AND note IS NULL AND urgent";
    let space = if probe.receiving.capabilities().topic_selectors { Space::Topic } else { Space::Channel };
    let destination = probe.destination(space)?;
    let receiver = select(probe, &destination, SELECTOR).await?;
    let matching = Message::new("matches").with_correlation_id("chat").with_header("count", 17);
    let matching = matching.with_header("weight", 1.5).with_header("code", "a_1").with_header("region", "eu");
    let matching = matching.with_header("urgent", true);
    let but = |flaw: &'static str| matching.clone().with_body(flaw);
    for message in [
        but("17.0 / 4 is not 4").with_header("count", 17.0),
        but("text is no number").with_header("count", "17"),
        but("the _ is escaped").with_header("code", "ab1"),
        but("NOT of unknown is unknown").without_header("region"),
        but("it has a note").with_header("note", ""),
        but("another conversation").with_correlation_id("other"),
        matching.clone(),
    ] {
        probe.sender.send(&destination, message).await?;
    }
    probe.consume(&receiver, ["matches"]).await
}
