//! The patterns that are the core's own, or only a convention.

use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Command {
    Add(u32, u32),
    Negate(i32),
}

#[tokio::test]
async fn a_command_is_a_request_a_document_a_send_and_an_event_a_publication() {
    let rig = Rig::new().await;
    let ([commands, documents], events) = (rig.channels(["commands", "documents"]), rig.topic("events"));
    let execute = |command| match command {
        Command::Add(a, b) => i64::from(a + b),
        Command::Negate(a) => i64::from(-a),
    };
    let observers = [rig.open(&events).await, rig.open(&events).await];
    let _route = rig.from(&commands).decode().map(execute).tap(&documents).tap(&events).reply().start().await.unwrap();
    assert_eq!(rig.ask(&commands, json(Command::Add(1, 2))).await.unwrap().text().unwrap(), "3");
    assert_eq!(rig.values::<i64>(&documents, 1).await, [3]);
    for observer in &observers {
        assert_eq!(next(observer).await.text().unwrap(), "3");
    }
}

#[tokio::test]
async fn competing_consumers_share_a_channel() {
    let rig = Rig::new().await;
    let [jobs] = rig.channels(["jobs"]);
    let (first, second) = (rig.open(&jobs).await, rig.open(&jobs).await);
    let _sends = ["1", "2"].map(|job| rig.sender.send(&jobs, job).coupled().start().unwrap());
    let (one, other) = tokio::join!(next(&first), next(&second));
    assert_eq!(one.json::<u32>().unwrap() + other.json::<u32>().unwrap(), 3);
}

#[tokio::test]
async fn a_durable_selective_subscriber_gets_what_matched_while_it_was_away() {
    let rig = Rig::new().await;
    let ([output], prices) = (rig.channels(["out"]), rig.topic("prices"));
    let start =
        async || rig.from(&prices).subscription("large").selector("size > 1").to(&output).start().await.unwrap();
    start().await.shutdown().await.unwrap();
    for size in [1, 2] {
        rig.send(&prices, json(size).with_header("size", size)).await;
    }
    let _route = start().await;
    assert_eq!(rig.values::<u32>(&output, 1).await, [2]);
}

#[tokio::test]
async fn a_transactional_client_consumes_and_sends_together_or_not_at_all() {
    let rig = Rig::new().await;
    let [orders, invoices] = rig.channels(["orders", "invoices"]);
    rig.send(&orders, "order").await;
    let receiver = rig.open(&orders).await;
    for attempt in 1..=2 {
        let mut transaction = rig.bus.transaction().unwrap();
        transaction.send(&invoices, json(attempt)).and(transaction.ack(next(&receiver).await)).unwrap();
        if attempt == 1 { transaction.rollback() } else { transaction.commit().await.unwrap() }
    }
    assert_eq!(rig.values::<u32>(&invoices, 1).await, [2]);
}

#[tokio::test]
async fn a_message_that_expires_in_a_route_is_a_dead_letter() {
    let rig = Rig::local().await;
    let [input, output] = rig.channels(["in", "out"]);
    let _route = rig.from(&input).decode::<u32>().map(|number| number + 1).to(&output).start().await.unwrap();
    rig.send(&input, json(1).with_ttl(secs(1) / 5)).await;
    let letter = next(&rig.open(&Destination::dead_letters()).await).await;
    assert_eq!(DeadLetter::from_message(&letter).unwrap().reason, DeadReason::Expired);
}

#[tokio::test]
async fn two_parties_take_turns_with_every_kind_of_send() {
    let rig = Rig::new().await;
    let [ping, pong] = rig.channels(["ping", "pong"]);
    let _other = rig.from(&ping).decode::<u32>().map(|turn| turn + 1).to(&pong).start().await.unwrap();
    let (own, send) = (rig.open(&pong).await, |turn: u32| rig.sender.send(&ping, json(turn)));
    let hear = async || {
        let delivery = next(&own).await;
        (delivery.json::<u32>().unwrap(), delivery.ack()).0
    };
    drop(send(0).start().unwrap());
    let acknowledged = send(hear().await + 1).until(Stage::Processed).start().unwrap();
    let (blocked, last) = tokio::join!(send(hear().await + 1).until(Stage::Processed).into_future(), hear());
    assert_eq!(
        (soon(acknowledged).await.unwrap().stage(), blocked.unwrap().stage()),
        (Stage::Processed, Stage::Processed)
    );
    assert_eq!(last, 5);
}

#[test]
fn every_test_that_the_table_of_patterns_names_exists() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let read = |path: String| std::fs::read_to_string(folder.join(&path)).expect(&path);
    let table = read("../docs/patterns.md".into());
    let cells: Vec<_> = table.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit('`').next()).collect();
    assert!(cells.len() > 70);
    for cell in cells {
        match cell.split_once("::") {
            Some((module, test)) => {
                assert!(read(format!("tests/patterns/{module}.rs")).contains(&format!("fn {test}(")), "{cell}");
            }
            None => assert!(read(format!("../{cell}")).contains("assert"), "{cell}"),
        }
    }
}
