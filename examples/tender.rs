//! A buyer short-lists providers, contracts with enough of them or with none, and one outsources its work.
//!
//! This is the long-running conversation of section 3.9 in Barros and Börger, "A Compositional
//! Framework for Service Interaction Patterns and Interaction Flows".
//!
//! ```text
//! 1  one-to-many send/receive   buyer ⇄ all providers                            prices
//! 2  transactional multicast    buyer ⇄ (1 surveyor) and (1 or 2 builders)       offer, then commit or cancel
//! 3  relayed request            buyer → builder → subcontractor → buyer          the builder sees a view
//! ```
//!
//! ```sh
//! cargo run --example tender
//! ```

use std::time::Duration;

use jcoupling::patterns::interaction::{OneToMany, Party, Phase, TransactionalMulticast};
use jcoupling::patterns::{Hop, Route, Running, from};
use jcoupling::{Bus, Destination, Fault, Message, MessageId, Receiver, Result};

const PATIENCE: Duration = Duration::from_secs(30);
const BUDGET: i64 = 500;

/// Name, price, and whether it has the capacity when the offer comes.
const PROVIDERS: [(&str, i64, bool); 6] = [
    ("surveyor-east", 120, true),
    ("surveyor-west", 100, true),
    ("builder-brick", 400, true),
    ("builder-stone", 300, false),
    ("builder-timber", 450, true),
    ("builder-marble", 900, true),
];

/// Names of its own keep a run apart from others on the same broker.
struct Names(MessageId);

impl Names {
    fn of(&self, name: &str) -> Result<Destination> {
        Destination::address(format!("example.tender.{}.{name}", self.0))
    }
}

fn short(party: &Destination) -> &str {
    party.name().rsplit('.').next().unwrap_or_default()
}

async fn provider(bus: &Bus, names: &Names, (name, price, has_capacity): (&'static str, i64, bool)) -> Result<Running> {
    let (subcontractor, view) = (names.of("subcontractor")?, names.of("view")?);
    let bid = move |message: Message| match Phase::of(&message) {
        Some(Phase::Offer) if !has_capacity => Err(Fault::new("declined", "fully booked")),
        _ => Ok(price),
    };
    let work = |contract: Route<Message>| match name {
        "builder-timber" => contract.relay(subcontractor, &view),
        _ => contract.map(move |_| format!("done by {name}")).reply(),
    };
    from(bus, &names.of(name)?)
        .when(|message| Phase::of(message) == Some(Phase::Commit), work)
        .when(|message| Phase::of(message) == Some(Phase::Cancel), Route::end)
        .try_map(bid)
        .reply()
        .start()
        .await
}

/// Tells the buyer directly, and lets the builder see only that the work is done.
async fn subcontractor(bus: &Bus, names: &Names) -> Result<Running> {
    let route = from(bus, &names.of("subcontractor")?).observed(|_| Message::json("done").ok());
    route.map(|_| "done by the subcontractor").reply().start().await
}

async fn read(receiver: &Receiver) -> Result<String> {
    let delivery = receiver.receive().timeout(PATIENCE).await?;
    let text = delivery.json()?;
    delivery.ack().await.map(|()| text)
}

#[tokio::main]
async fn main() -> Result<()> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    let names = Names(MessageId::generate());
    let (buyer, view) = (bus.receiver(&names.of("buyer")?).await?, bus.receiver(&names.of("view")?).await?);
    let mut routes = vec![subcontractor(&bus, &names).await?];
    let mut enquiry = OneToMany::new(&bus.sender());
    for each in PROVIDERS {
        routes.push(provider(&bus, &names, each).await?);
        enquiry =
            enquiry.to(Hop::new(&names.of(each.0)?).coupled(), format!("{}, your price for a boathouse?", each.0));
    }

    let mut short_list = enquiry.gather(PATIENCE).await.responses;
    short_list.retain(|answer| answer.message.decode::<i64>().is_ok_and(|price| price <= BUDGET));
    println!("short-listed {} of {} providers", short_list.len(), PROVIDERS.len());
    assert_eq!(short_list.len(), 5);

    let trade =
        |trade| short_list.iter().map(|answer| &answer.party).filter(move |party| short(party).starts_with(trade));
    let parties = Party::group(2..=2, [Party::group(1..=1, trade("surveyor")), Party::group(1..=2, trade("builder"))]);
    let contract = Message::new("build it").with_reply_to(buyer.destination().clone());
    let decision = TransactionalMulticast::new(&bus, parties)
        .priority(|acceptance| acceptance.message.decode::<i64>().map_or(i64::MIN, i64::saturating_neg))
        .run("will you?", contract, PATIENCE)
        .await?;
    let chosen: Vec<_> = decision.chosen.iter().map(|answer| short(&answer.party)).collect();
    println!("contracts go to {chosen:?}");
    assert_eq!(chosen, ["surveyor-west", "builder-brick", "builder-timber"]);

    let mut reports = [read(&buyer).await?, read(&buyer).await?, read(&buyer).await?];
    reports.sort();
    let seen = read(&view).await?;
    println!("the buyer hears {reports:?}, and builder-timber sees {seen:?}");
    assert_eq!(reports, ["done by builder-brick", "done by surveyor-west", "done by the subcontractor"]);
    assert_eq!(seen, "done");

    for route in routes {
        route.shutdown().await?;
    }
    drop((buyer.close().await, view.close().await));
    for name in PROVIDERS.map(|provider| provider.0).into_iter().chain(["subcontractor", "buyer", "view"]) {
        bus.delete(&names.of(name)?).await?;
    }
    bus.close().await
}
