//! The names of queues. Programs of different versions meet through them, so they never change.

use std::fmt::Write;
use std::sync::Arc;

use jcoupling_core::transport::{any_destination, ticket_expiry};
use jcoupling_core::{Destination, MessageId, Selector, Space};

pub const TOPIC_EXCHANGE: &str = "amq.topic";
pub const INBOX_PREFIX: &str = "jc.inbox.";
/// The broker's pseudo-queues for direct reply-to.
pub const DIRECT_REPLY_PREFIX: &str = "amq.rabbitmq.reply-to";
pub const CRASH_NOTES: &str = "jc.crashes";
const ADDRESS_PREFIX: &str = "jc.address.";
const MAX_BYTES: usize = 255;

/// The queue of an address or channel, or the registry of a topic.
pub fn queue(destination: &Destination) -> Arc<str> {
    match destination.space() {
        Space::Address => format!("{ADDRESS_PREFIX}{}", destination.name()).into(),
        Space::Channel => destination.name().into(),
        Space::Topic => format!("jc.topic.{}", destination.name()).into(),
    }
}

/// The address or channel whose queue this is.
pub fn destination_of(queue: &str) -> Option<Destination> {
    match queue.strip_prefix(ADDRESS_PREFIX) {
        Some(name) => any_destination(Space::Address, name).ok(),
        None => any_destination(Space::Channel, queue).ok(),
    }
}

/// No name contains `#`, so it keeps the two apart.
pub fn subscription(topic: &Destination, name: &str) -> Arc<str> {
    fit(format!("jc.subscription.{}#{name}", topic.name()))
}

/// The empty queue on which each receiver of an address or channel keeps a consumer, to be counted.
pub fn roster(destination: &Destination) -> Arc<str> {
    match ticket_expiry(destination) {
        Some(_) => format!("jc.roster.jc.ticket.{}", digest(&[destination.name().as_bytes()])).into(),
        None => format!("jc.roster.{}", queue(destination)).into(),
    }
}

/// The same for a subscription. It is also the proof that the subscription has this selector.
pub fn subscription_roster(topic: &Destination, name: &str, selector: Option<&Selector>) -> Arc<str> {
    let selector = selector.map(|selector| format!("#{}", digest(&[selector.as_str().as_bytes()])));
    fit(format!("jc.roster.{}#{name}{}", topic.name(), selector.unwrap_or_default()))
}

/// The exclusive queue that the receiver of an address holds.
pub fn lock(address: &Destination) -> Arc<str> {
    format!("jc.lock.{}", address.name()).into()
}

pub fn unique(prefix: &str) -> Arc<str> {
    format!("{prefix}{}", MessageId::generate()).into()
}

/// 128 bits of SHA-256, in hexadecimal.
pub fn digest(parts: &[&[u8]]) -> String {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    context.finish().as_ref()[..16].iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

fn fit(name: String) -> Arc<str> {
    if name.len() <= MAX_BYTES {
        return name.into();
    }
    let digest = digest(&[name.as_bytes()]);
    format!("{}*{digest}", &name[..name.floor_char_boundary(MAX_BYTES - 1 - digest.len())]).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_never_change() {
        let [address, channel, topic] = ["address:a", "channel:a", "topic:a"].map(|text| text.parse().unwrap());
        let names = [
            queue(&address),
            queue(&channel),
            queue(&topic),
            lock(&address),
            roster(&address),
            subscription(&topic, "s"),
            subscription_roster(&topic, "s", None),
        ];
        let expected = "jc.address.a a jc.topic.a jc.lock.a jc.roster.jc.address.a jc.subscription.a#s jc.roster.a#s";
        assert_eq!(names.join(" "), expected);
        assert_eq!(digest(&[b"a", b"bc"]), "ba7816bf8f01cfea414140de5dae2223");
        assert_eq!((destination_of("jc.address.a"), destination_of("a")), (Some(address), Some(channel)));
    }

    #[test]
    fn the_longest_names_fit_and_differ() {
        let topic = Destination::topic("é".repeat(100)).unwrap();
        let [one, two] = ["1", "2"].map(|end| subscription(&topic, &("é".repeat(99) + end)));
        assert!(one.len() <= MAX_BYTES && one != two);
    }
}
