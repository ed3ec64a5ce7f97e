//! What the tests share.

use std::path::Path;
use std::time::Duration;

use jcoupling::{Bus, Destination, Receiver};

/// Longer than anything that works takes, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// A deadline that is meant to pass.
pub const BRIEF: Duration = Duration::from_millis(20);

pub fn memory() -> Bus {
    jcoupling::connect("local://").wait().unwrap()
}

pub fn url_of(directory: &Path) -> String {
    format!("local://{}", directory.display())
}

pub fn durable(directory: &Path) -> Bus {
    jcoupling::connect(url_of(directory)).wait().unwrap()
}

pub fn channel(name: &str) -> Destination {
    Destination::channel(name).unwrap()
}

/// Receives and acknowledges one message, and returns its text.
pub fn next_text(receiver: &Receiver) -> String {
    let delivery = receiver.receive().timeout(PATIENCE).wait().unwrap();
    let text = delivery.text().unwrap().to_owned();
    delivery.ack().wait().unwrap();
    text
}

/// Receives and acknowledges all that a destination holds.
pub fn drain(bus: &Bus, destination: &Destination) -> Vec<String> {
    let receiver = bus.receiver(destination).wait().unwrap();
    (0..bus.lookup(destination).wait().unwrap().depth).map(|_| next_text(&receiver)).collect()
}
