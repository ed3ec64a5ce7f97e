//! The destinations of a campaign, and the messages that go to them.

use std::fmt;

use jcoupling::{Destination, Message, Pattern, Space, Thread, Time};
use serde::{Deserialize, Serialize};

/// How many sending processes run at a time, and how many receiving ones.
pub const SLOTS: u8 = 3;
/// Every topic has these durable subscriptions. The first has one receiver, and the second is shared.
pub const SUBSCRIPTIONS: [&str; 2] = ["sole", "shared"];

/// A destination, with the way in which it is sent to and received from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route(u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Every receiving process contends for it.
    Address,
    SoleChannel,
    SharedChannel,
    Topic,
}

impl Route {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..16).map(Self)
    }

    pub fn shape(self) -> Shape {
        [Shape::Address, Shape::SoleChannel, Shape::SharedChannel, Shape::Topic][usize::from(self.0 % 4)]
    }

    pub fn receive(self) -> Thread {
        if self.0 & 4 == 0 { Thread::Blocking } else { Thread::NonBlocking }
    }

    /// A bulk route carries a stream of decoupled messages. The others mix coupled and decoupled ones.
    pub fn is_bulk(self) -> bool {
        self.0 & 8 != 0
    }

    pub fn space(self) -> Space {
        match self.shape() {
            Shape::Address => Space::Address,
            Shape::SoleChannel | Shape::SharedChannel => Space::Channel,
            Shape::Topic => Space::Topic,
        }
    }

    pub fn pattern(self, send: Thread, time: Time) -> Pattern {
        Pattern::new(send, self.receive(), time, self.space())
    }

    pub fn destination(self) -> Destination {
        Destination::new(self.space(), format!("chaos-{}", self.0)).expect("the name is valid")
    }

    /// How many copies of a message there are. A topic's are numbered as its [`SUBSCRIPTIONS`].
    pub fn copies(self) -> u8 {
        if self.shape() == Shape::Topic { 2 } else { 1 }
    }

    /// Which copy the receiving process in this slot takes, if any.
    pub fn copy_for(self, slot: u8) -> Option<u8> {
        let is_sole = slot == self.0 % SLOTS;
        match self.shape() {
            Shape::Address | Shape::SharedChannel => Some(0),
            Shape::SoleChannel => is_sole.then_some(0),
            Shape::Topic => Some(u8::from(!is_sole)),
        }
    }

    /// Competing receivers hand back what they fetched ahead, so what one of them sees says nothing about order.
    pub fn shows_order(self, copy: u8) -> bool {
        self.shape() != Shape::SharedChannel && copy == 0
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.destination())
    }
}

/// Names a message: the `number`th that one process sent on one route.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key {
    pub sender: u16,
    pub route: Route,
    pub number: u32,
}

impl Key {
    /// The key itself, and filling. Some are large enough to travel in several chunks or frames.
    pub fn body(self) -> Vec<u8> {
        let size = if !self.route.is_bulk() && self.number % 64 == 63 { 150_000 } else { 64 };
        let mut body = vec![self.number as u8; size];
        body[..2].copy_from_slice(&self.sender.to_le_bytes());
        body[2] = self.route.0;
        body[3..7].copy_from_slice(&self.number.to_le_bytes());
        body
    }

    /// `None` unless every byte of the body is right.
    pub fn of(message: &Message) -> Option<Self> {
        let &[a, b, route, c, d, e, f] = message.body().first_chunk()?;
        let key =
            Self { sender: u16::from_le_bytes([a, b]), route: Route(route), number: u32::from_le_bytes([c, d, e, f]) };
        (key.body()[..] == message.body()[..]).then_some(key)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.route.destination(), self.sender, self.number)
    }
}
