//! An agent changes a client's address once, and four insurance systems are updated.
//!
//! This is the message bus of Woolf and Brown, "Patterns of System Integration with Enterprise
//! Messaging". Only the canonical command travels on the bus; each system's adapter translates it.
//!
//! ```text
//!                                                     ┌─ adapter ─ life    (fixed-width records)
//! agent's front end ─ normalizer ─ "update address" ──┼─ adapter ─ health  (key and value pairs)
//!                                       topic         ├─ adapter ─ auto    (fixed-width, in capitals)
//!                                                     └─ adapter ─ home    (JSON of its own)
//! ```
//!
//! ```sh
//! cargo run --example insurance_bus
//! ```

use jcoupling::patterns::{Normalizer, Running, from};
use jcoupling::{Bus, Destination, Fault, Message, MessageId, Result, Stage};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{Sender, channel};

/// The canonical data model.
#[derive(Serialize, Deserialize)]
struct UpdateAddress {
    client: u32,
    street: String,
    city: String,
}

type Translator = fn(UpdateAddress) -> String;

const SYSTEMS: [(&str, Translator); 4] = [
    ("life", |to| format!("{:08}{:16.16}{:12.12}", to.client, to.street, to.city)),
    ("health", |to| format!("member={} street={:?} city={:?}", to.client, to.street, to.city)),
    ("auto", |to| format!("ADDR{:06}{:12.12}{:16.16}", to.client, to.city.to_uppercase(), to.street.to_uppercase())),
    ("home", |to| serde_json::json!({"address": [to.street, to.city], "holder": to.client}).to_string()),
];

/// The front end sends lines of `client|street|city`; newer programs send the canonical JSON.
fn formats() -> Normalizer<UpdateAddress> {
    Normalizer::new().content_type("application/json", |message| Ok(message.decode()?)).content_type(
        "text/plain",
        |message| match message.text()?.trim().split('|').collect::<Vec<_>>()[..] {
            [client, street, city] => {
                Ok(UpdateAddress { client: client.parse()?, street: street.into(), city: city.into() })
            }
            _ => Err(Fault::new("malformed", "write client|street|city")),
        },
    )
}

/// A durable subscription keeps the system's updates while it is down.
async fn adapter(
    bus: &Bus,
    updates: &Destination,
    system: (&str, Translator),
    api: &Sender<String>,
) -> Result<Running> {
    let ((name, translate), api) = (system, api.clone());
    let update = move |record| {
        let api = api.clone();
        async move { Ok(api.send(record).await?) }
    };
    from(bus, updates).subscription(name).decode().map(translate).then(update).end().start().await
}

#[tokio::main]
async fn main() -> Result<()> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    // Names of its own keep this run apart from others on the same broker.
    let run = MessageId::generate();
    let agents = Destination::channel(format!("example.insurance.agents.{run}"))?;
    let updates = Destination::topic(format!("example.insurance.update-address.{run}"))?;

    let mut routes = vec![from(&bus, &agents).normalize(formats()).to(&updates).start().await?];
    let mut databases = SYSTEMS.map(|_| channel(8));
    for (system, (api, _)) in SYSTEMS.into_iter().zip(&databases) {
        routes.push(adapter(&bus, &updates, system, api).await?);
    }

    // The agent follows the change until every system has processed it.
    let change = Message::new("4711|12 Mill Lane|Leeds").with_content_type("text/plain");
    bus.sender().send(&agents, change).until(Stage::Processed).await?;
    let records = databases.each_mut().map(|(_, records)| records.try_recv().unwrap_or_default());
    SYSTEMS.iter().zip(&records).for_each(|((name, _), record)| println!("{name:>6}: {record}"));
    let expected = [
        "0000471112 Mill Lane    Leeds       ",
        r#"member=4711 street="12 Mill Lane" city="Leeds""#,
        "ADDR004711LEEDS       12 MILL LANE    ",
        r#"{"address":["12 Mill Lane","Leeds"],"holder":4711}"#,
    ];
    assert_eq!(records, expected);

    // The client moves again while the home system is down, and that catches up later.
    routes.remove(4).shutdown().await?;
    let change = UpdateAddress { client: 4711, street: "3 Quay Road".into(), city: "Hull".into() };
    bus.sender().send(&agents, Message::json(&change)?).await?;
    for (_, records) in &mut databases[..3] {
        assert!(records.recv().await.is_some_and(|record| record.to_uppercase().contains("HULL")));
    }
    routes.push(adapter(&bus, &updates, SYSTEMS[3], &databases[3].0).await?);
    let caught_up = databases[3].1.recv().await.unwrap_or_default();
    println!("  home, once it is back: {caught_up}");
    assert!(caught_up.contains("Hull"));

    for route in routes {
        route.shutdown().await?;
    }
    bus.delete(&agents).await?;
    bus.delete(&updates).await?;
    bus.close().await
}
