//! The classic queue, pattern C13: a blocking send and a blocking receive, on a channel, decoupled in time.
//!
//! This is the first example of Aldred, van der Aalst, Dumas and ter Hofstede's "Dimensions of
//! Coupling in Middleware". It needs no async runtime.
//!
//! ```sh
//! cargo run --example hello_world
//! JCOUPLING_URL=local:///var/tmp/bus cargo run --example hello_world
//! ```

use std::time::Duration;

use jcoupling::Destination;

fn main() -> jcoupling::Result<()> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).wait()?;
    let greetings = Destination::channel("example.greetings")?;

    // The send is done once the message is stored, though nobody is receiving yet.
    let receipt = bus.sender().send(&greetings, "Hello World").wait()?;

    let receiver = bus.receiver(&greetings).wait()?;
    let delivery = receiver.receive().timeout(Duration::from_secs(30)).wait()?;
    println!("sent {}, received {}: {}", receipt.id(), delivery.id(), delivery.text()?);
    assert_eq!(delivery.text()?, "Hello World");
    delivery.ack().wait()?;

    bus.close().wait()
}
