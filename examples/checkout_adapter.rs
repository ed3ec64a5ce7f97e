//! A web shop and a payment service that were not written for each other, joined by an adapter whose
//! controller is synthesised when the program starts.
//!
//! The protocols are a reconstruction from section 3.2 of Fahland and Gierds, "Using Petri Nets for
//! Modeling Enterprise Integration Patterns". The payment service is synchronous, so its messages are
//! time-coupled; the shop's are stored.

use std::time::Duration;

use jcoupling::{Bus, Destination, Receiver, Sender, Time};
use jcoupling_model::Limits;
use jcoupling_model::adapter::{Adapter, CHECKOUT, Problem, Step};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const PATIENCE: Duration = Duration::from_secs(60);

/// What the payment service says to each attempt to charge.
const SCENARIOS: [&[&[&str]]; 3] = [
    &[&["charged"]],
    &[&["declined", "charged"]],
    &[&["declined", "chargeable"], &["declined", "chargeable"], &["charged"]],
];

/// One end of a two-way conversation.
struct Port {
    inbox: Receiver,
    sender: Sender,
    outbox: Destination,
    time: Time,
}

impl Port {
    /// The service's end and the adapter's end of two fresh channels.
    async fn pair(bus: &Bus, service: &str, time: Time) -> Result<[Self; 2]> {
        let run = fastrand::u64(..);
        let channel = |direction| Destination::channel(format!("checkout-adapter-{run:x}-{direction}-{service}"));
        let (to, from) = (channel("to")?, channel("from")?);
        let end = async |inbox: &Destination, outbox: &Destination| -> Result<Self> {
            Ok(Self { inbox: bus.receiver(inbox).await?, sender: bus.sender(), outbox: outbox.clone(), time })
        };
        Ok([end(&to, &from).await?, end(&from, &to).await?])
    }

    async fn say(&self, word: &str) -> Result {
        self.sender.send(&self.outbox, word.to_owned()).time(self.time).await?;
        Ok(())
    }

    async fn hear(&self) -> Result<String> {
        let delivery = self.inbox.receive().timeout(PATIENCE).await?;
        let word = delivery.text()?.to_owned();
        // No waiting between the receive and the return, so that cancelling loses nothing.
        drop(delivery.ack());
        Ok(word)
    }

    async fn expect(&self, wanted: &str) -> Result {
        match self.hear().await? {
            word if word == wanted => Ok(()),
            word => Err(format!("expected {wanted}, got {word}").into()),
        }
    }
}

/// Changes its details before each attempt, and tries until it is paid. Returns how many attempts that took.
async fn shop(port: &Port) -> Result<usize> {
    port.say("payment_info").await?;
    let mut attempts = 0;
    loop {
        port.say("change").await?;
        port.expect("changed").await?;
        port.say("execute").await?;
        attempts += 1;
        match &*port.hear().await? {
            "done" => return Ok(attempts),
            "not_charged" => {}
            other => return Err(format!("the shop did not expect {other}").into()),
        }
    }
}

/// Says `chargeable` for three different reasons, which the adapter must tell apart.
async fn checkout(port: &Port, scenario: &[&[&str]]) -> Result {
    port.expect("request").await?;
    port.say("chargeable").await?;
    for answers in scenario {
        port.expect("reauthorize").await?;
        port.say("chargeable").await?;
        port.expect("charge").await?;
        for answer in *answers {
            port.say(answer).await?;
        }
    }
    Ok(())
}

/// Knows nothing of payments: it does what the controller allows, until it has told the shop `done`.
async fn mediate(adapter: &Adapter, shop: &Port, checkout: &Port) -> Result {
    let mut run = adapter.run();
    loop {
        let message = tokio::select! {
            word = shop.hear() => format!("shop.{}", word?),
            word = checkout.hear() => format!("checkout.{}", word?),
        };
        println!("  from {message}");
        run.arrived(&message)?;
        while let Some(step) = run.step() {
            let Step::Send(message) = step else { continue };
            println!("    to {message}");
            match message.split_once('.') {
                Some(("checkout", word)) => checkout.say(word).await?,
                Some((_, "done")) => return shop.say("done").await,
                Some((_, word)) => shop.say(word).await?,
                None => return Err(format!("{message} names no service").into()),
            }
        }
    }
}

#[tokio::main]
async fn main() -> Result {
    let (problem, limits) = (Problem::parse(CHECKOUT.as_bytes())?, Limits::default());
    let deadlock = problem.open_system().explore(limits)?.deadlock().ok_or("expected a deadlock")?;
    println!("Without a controller, the mediator can deadlock in {} steps.", deadlock.steps.len());
    let adapter = problem.synthesize(limits)?.ok_or("no controller exists")?;
    assert_eq!(adapter.closed_system().explore(limits)?.non_termination(), None);
    println!("With a controller of {} states, it can always terminate.", adapter.states());

    let url = std::env::var("JCOUPLING_URL").unwrap_or_else(|_| "local://".into());
    let bus = jcoupling::connect(url).await?;
    let [shop_end, to_shop] = Port::pair(&bus, "shop", Time::Decoupled).await?;
    let [checkout_end, to_checkout] = Port::pair(&bus, "checkout", Time::Coupled).await?;
    for scenario in SCENARIOS {
        println!("The payment service will say {scenario:?}.");
        let mediator = mediate(&adapter, &to_shop, &to_checkout);
        let (attempts, (), ()) = tokio::try_join!(shop(&shop_end), checkout(&checkout_end, scenario), mediator)?;
        assert_eq!(attempts, scenario.len());
    }
    for port in [shop_end, to_shop, checkout_end, to_checkout] {
        port.inbox.close().await?;
        bus.delete(port.inbox.destination()).await?;
    }
    Ok(bus.close().await?)
}
