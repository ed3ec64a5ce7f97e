//! A hardware shop asks all its wholesalers for a quote at once, and takes the best.
//!
//! This is the second example of Aldred, van der Aalst, Dumas and ter Hofstede's "Dimensions of
//! Coupling in Middleware". The request is pattern C20: a non-blocking send to a topic, coupled in
//! time, received by handlers. Nobody writes a return address, and the stream of answers knows when it is complete.
//!
//! ```sh
//! cargo run --example scatter_gather
//! ```

use jcoupling::{Bus, Destination, Fault, Message, MessageId, Result, Service};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Enquiry {
    item: String,
    quantity: u32,
}

#[derive(Serialize, Deserialize)]
struct Quote {
    wholesaler: String,
    total: u32,
}

/// A wholesaler with no price has none in stock.
async fn wholesaler(bus: &Bus, topic: &Destination, name: &'static str, price: Option<u32>) -> Result<Service> {
    let quote = move |message: Message| async move {
        let Enquiry { item, quantity } = message.decode()?;
        let price = price.ok_or_else(|| Fault::new("out-of-stock", format!("{name} has no {item}")))?;
        Ok(Message::json(&Quote { wholesaler: name.into(), total: price * quantity })?)
    };
    Ok(bus.receiver(topic).await?.serve(quote).start())
}

#[tokio::main]
async fn main() -> Result<()> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    // A name of its own keeps this run apart from others on the same broker.
    let topic = Destination::topic(format!("example.wholesalers.{}", MessageId::generate()))?;
    let wholesalers = [
        wholesaler(&bus, &topic, "North", Some(12)).await?,
        wholesaler(&bus, &topic, "South", Some(9)).await?,
        wholesaler(&bus, &topic, "West", None).await?,
    ];

    let enquiry = Message::json(&Enquiry { item: "hammers".into(), quantity: 100 })?;
    let mut answers = bus.sender().gather(&topic, enquiry).coupled().start()?;
    let (mut quotes, mut faults) = (Vec::new(), Vec::new());
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(reply) => quotes.push(reply.json::<Quote>()?),
            Err(error) => faults.push(error.fault().cloned().ok_or(error)?),
        }
    }

    quotes.sort_by_key(|quote| quote.total);
    quotes.iter().for_each(|quote| println!("{} quotes {}", quote.wholesaler, quote.total));
    faults.iter().for_each(|fault| println!("no quote: {fault}"));
    assert_eq!(quotes.iter().map(|quote| quote.total).collect::<Vec<_>>(), [900, 1200]);
    assert_eq!(faults, [Fault::new("out-of-stock", "West has no hammers")]);
    println!("the best is {}", quotes[0].wholesaler);

    for wholesaler in wholesalers {
        wholesaler.shutdown().await?;
    }
    bus.delete(&topic).await?;
    bus.close().await
}
