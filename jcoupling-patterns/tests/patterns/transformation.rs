//! The transformation patterns.

use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
    quantity: u32,
}

fn order(quantity: u32) -> Order {
    Order { item: "hammer".into(), quantity }
}

#[tokio::test]
async fn a_translator_reads_bincode_and_writes_json() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let translate = |(item, count): (String, String)| Ok(Order { item, quantity: count.parse()? });
    let _route = rig.from(&input).decode().try_map(translate).reply().start().await.unwrap();
    let response = rig.ask(&input, Message::bincode(&("hammer", "2")).unwrap()).await.unwrap();
    assert_eq!(response.text().unwrap(), r#"{"item":"hammer","quantity":2}"#);
    assert_eq!(code(rig.ask(&input, json(("hammer", "two"))).await), Fault::ERROR);
}

#[tokio::test]
async fn an_envelope_hides_a_message_and_gives_it_back_whole() {
    let rig = Rig::new().await;
    let [input, wire, inbound, output] = rig.channels(["in", "wire", "inbound", "out"]);
    let _wrap =
        rig.from(&input).wrap().map(|sealed| sealed.with_header("via", "post")).to(&wire).start().await.unwrap();
    let _unwrap = rig.from(&inbound).unwrap_envelope().to(&output).start().await.unwrap();
    let letter = json(order(1)).with_header("secret", 7).with_correlation_id("c");
    rig.send(&input, &letter).await;
    let envelope = rig.take_one(&wire).await;
    assert_eq!((envelope.headers().map(|(name, _)| name).collect(), envelope.correlation_id()), (vec!["via"], None));
    assert_eq!(code(rig.process(&inbound, envelope.clone().with_body("torn")).await), Fault::REJECTED);
    assert_eq!(code(rig.process(&inbound, &letter).await), Fault::REJECTED);
    rig.send(&inbound, envelope).await;
    assert_eq!(rig.take_one(&output).await.with_sent_at(std::time::UNIX_EPOCH), letter);
}

#[tokio::test]
async fn an_enricher_adds_what_a_service_knows() {
    let rig = Rig::new().await;
    let [input, prices] = rig.channels(["in", "prices"]);
    let price = |question: Message| match (question.decode::<String>()?.as_str(), question.header("private")) {
        ("hammer", None) => Ok("12"),
        ("saw", _) => Ok("unreadable"),
        _ => Err(Fault::new("unknown-item", "no price")),
    };
    let _prices = rig.serve(&prices, price).await;
    let route = rig.from(&input).decode::<Order>();
    let route = route.enrich(&prices, |order| order.item.clone(), |order, price: u32| order.quantity * price);
    let _route = route.reply().start().await.unwrap();
    assert_eq!(rig.ask(&input, json(order(3)).with_header("private", 1)).await.unwrap().text().unwrap(), "36");
    assert_eq!(code(rig.ask(&input, json(Order { item: "axe".into(), ..order(1) })).await), "unknown-item");
    // The service's bad answer does not make the input undecodable.
    assert_eq!(code(rig.ask(&input, json(Order { item: "saw".into(), ..order(1) })).await), Fault::ERROR);
}

#[tokio::test]
async fn a_content_filter_keeps_only_what_is_named() {
    let rig = Rig::new().await;
    let [input, output] = rig.channels(["in", "out"]);
    let route = rig.from(&input).keep_fields(["id", "price"]).keep_headers(["region"]);
    let _route = route.to(&output).start().await.unwrap();
    let body = "\u{feff}{\"card\":\"4111\",\"id\":123456789012345678901234567890,\"price\":1.10}\r\n";
    rig.send(&input, Message::new(body).with_header("region", "eu").with_header("token", "secret")).await;
    let filtered = rig.take_one(&output).await;
    assert_eq!(filtered.text().unwrap(), r#"{"id":123456789012345678901234567890,"price":1.10}"#);
    assert_eq!(filtered.headers().map(|(name, _)| name).collect::<Vec<_>>(), ["region"]);
    assert_eq!(code(rig.process(&input, "[1]").await), Fault::UNDECODABLE);
}

#[tokio::test(start_paused = true)]
async fn a_claim_check_keeps_the_whole_until_it_is_claimed_or_expires() {
    let rig = Rig::local().await;
    let [input, slim, checked, output] = rig.channels(["in", "slim", "checked", "out"]);
    let claims = ClaimCheck::open(&rig.store, "orders").unwrap().limits(2, 1 << 20).lifetime(secs(60));
    let _in = rig.from(&input).decode::<Order>().check_in(&claims, |order| order.quantity).to(&slim).start().await;
    let out = rig.from(&checked).decode().check_out(&claims, |order: Order, quantity: u32| Order { quantity, ..order });
    let _out = out.to(&output).start().await.unwrap();
    rig.send(&input, json(order(1))).await;
    rig.send(&input, json(order(2))).await;
    assert_eq!(code(rig.process(&input, json(order(3))).await), RouteError::FULL);

    let summaries = rig.take(&slim, 2).await;
    assert_eq!(summaries[0].text().unwrap(), "1");
    rig.send(&checked, summaries[0].clone().with_body("10")).await;
    let whole = rig.take_one(&output).await;
    assert_eq!((whole.decode::<Order>().unwrap(), whole.headers().count()), (order(10), 0));
    assert_eq!(code(rig.process(&checked, &summaries[0]).await), Fault::REJECTED);
    tokio::time::sleep(secs(60)).await;
    assert_eq!(code(rig.process(&checked, &summaries[1]).await), Fault::REJECTED);
    for quantity in [4, 5] {
        rig.send(&input, json(order(quantity))).await;
    }
    assert_eq!(rig.values::<u32>(&slim, 2).await, [4, 5]);
}

#[tokio::test]
async fn a_normalizer_makes_one_type_of_many_formats() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let formats = Normalizer::new()
        .content_type("application/json", |message| Ok(message.decode()?))
        .format(|message| message.body().starts_with(b"QTY="), |message| Ok(order(message.text()?[4..].parse()?)));
    let _route = rig.from(&input).normalize(formats).reply().start().await.unwrap();
    for message in [json(order(2)).with_content_type("Application/JSON; charset=utf-8"), "QTY=2".into()] {
        assert_eq!(rig.ask(&input, message).await.unwrap().decode::<Order>().unwrap(), order(2));
    }
    assert_eq!(code(rig.ask(&input, "QTY=two").await), Fault::UNDECODABLE);
    let unknown = rig.ask(&input, Message::new("<a/>").with_content_type("text/xml")).await;
    assert!(unknown.unwrap_err().to_string().contains("text/xml"));
}

#[tokio::test]
async fn a_format_indicator_upgrades_old_versions_and_refuses_newer_ones() {
    let rig = Rig::new().await;
    let [input] = rig.channels(["in"]);
    let first = Format::<u32>::new("order");
    let second = first.clone().upgrade(|quantity| ("hammer".to_owned(), quantity));
    let third = second.clone().upgrade(|(item, quantity)| Order { item, quantity });
    let _route = rig.from(&input).read_format(&third).write_format(&third).reply().start().await.unwrap();
    for old in [Ok(json(2)), first.write(&2), second.write(&("hammer".into(), 2)), third.write(&order(2))] {
        let upgraded = rig.ask(&input, old.unwrap()).await.unwrap();
        assert_eq!(third.read(&upgraded).unwrap(), order(2));
        assert!(second.read(&upgraded).unwrap_err().to_string().contains("versions 1 to 2 here, not 3"));
    }
    let foreign = Format::<u32>::new("invoice").write(&2).unwrap();
    for bad in [foreign, json(2).with_header("jc.format.version", "1"), json(2).with_header("jc.format.version", 0)] {
        assert_eq!(code(rig.ask(&input, bad).await), Fault::UNDECODABLE);
    }
}

#[tokio::test]
async fn a_datatype_channel_carries_its_type_and_invalid_messages_go_aside() {
    let rig = Rig::new().await;
    let [input, output, invalid] = rig.channels(["in", "out", "invalid"]);
    let (orders, quantities) = (DatatypeChannel::<Order>::new(&input), DatatypeChannel::<u32>::new(&output));
    let check = |order: &Order| if order.quantity == 0 { Err("nothing is ordered") } else { Ok(()) };
    let route = orders.route(&rig.bus).invalid_to(&invalid).validate(check).map(|order| order.quantity);
    let _route = route.to_channel(&quantities).start().await.unwrap();

    rig.send(&input, "not an order").await;
    let refused = soon(orders.send(&rig.sender, &order(0)).unwrap().until(Stage::Processed)).await;
    assert_eq!(code(refused), Fault::REJECTED);
    orders.send(&rig.sender, &order(3)).unwrap().await.unwrap();
    assert_eq!(rig.values::<u32>(&output, 1).await, [3]);
    let aside = rig.take(&invalid, 2).await;
    assert_eq!(aside[0].text().unwrap(), "not an order");
    assert!(failure_reason(&aside[0]).unwrap().contains("JSON"));
    assert_eq!(failure_reason(&aside[1]), Some("jc.rejected: nothing is ordered"));
}
