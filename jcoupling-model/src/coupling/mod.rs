//! The 24 coupling patterns as coloured nets.
//!
//! Each net is merged from one fragment per dimension (sending thread, receiving thread, time, space)
//! and one for acknowledgements, responses and faults, after Aldred, van der Aalst, Dumas and
//! ter Hofstede, *Dimensions of Coupling in Middleware*, sections 3 to 5.
//!
//! The nets follow jcoupling where it departs from that paper: a blocking decoupled send ends when the
//! message is stored, a coupled topic send waits for a subscriber, and the sender says beforehand how
//! far it follows.
//!
//! ```
//! use jcoupling_model::Limits;
//! use jcoupling_model::coupling::{Coupling, Setup};
//!
//! let queue = Coupling::numbered(13).unwrap();
//! let verification = queue.verify(&Setup::default(), Limits::default())?;
//! assert_eq!(verification.failures().count(), 0);
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

mod properties;
mod replay;
mod replies;
mod space;
mod threads;
mod time;
mod vocabulary;

use std::fmt::{self, Display};

pub use replay::{Event, Outcome, Replay, Settlement};

use crate::{Error, Limits, Net, StateSpace, Verification};

/// Whether a call holds its caller until it is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Thread {
    /// It does.
    Blocking,
    /// It returns a handle at once.
    NonBlocking,
}

/// Whether both ends must be there at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Time {
    /// The send is done when an application has taken the message.
    Coupled,
    /// The send is done when the message is stored.
    Decoupled,
}

/// Who gets a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Space {
    /// The one owner.
    Address,
    /// One of the receivers.
    Channel,
    /// Every subscriber.
    Topic,
}

/// How far a sender follows a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Until it is stored, or if coupled, taken.
    Sent,
    /// Until an application has it.
    Received,
    /// Until it is settled.
    Processed,
    /// Until it is answered.
    Response,
}

/// One of the 24 patterns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coupling {
    /// The sending thread.
    pub send: Thread,
    /// The receiving thread.
    pub receive: Thread,
    /// Time.
    pub time: Time,
    /// Space.
    pub space: Space,
}

/// The cast that a net is built for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setup {
    /// How many messages the one sender may send: 1 by default.
    pub messages: u16,
    /// How many receivers there are: 2 by default.
    pub receivers: u16,
    /// How far a send may be followed: any stage by default.
    pub stages: Vec<Stage>,
    /// Whether sends time out, receives are cancelled, deliveries dropped and receivers closed. On by
    /// default. Check with it off too, since a time-out frees a sender from any deadlock.
    pub interruptions: bool,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            messages: 1,
            receivers: 2,
            stages: vec![Stage::Sent, Stage::Received, Stage::Processed, Stage::Response],
            interruptions: true,
        }
    }
}

impl Setup {
    /// The setups that the 24 nets are verified in: one message at every stage with and without
    /// interruptions, and two messages for one receiver.
    pub fn standard() -> Vec<Self> {
        let calm = Self { interruptions: false, ..Self::default() };
        let two = Self { messages: 2, receivers: 1, stages: vec![Stage::Sent, Stage::Response], ..calm.clone() };
        vec![Self::default(), calm, two]
    }

    fn each_receiver(&self) -> std::ops::RangeInclusive<i64> {
        1..=i64::from(self.receivers)
    }
}

impl Coupling {
    /// C1 to C24, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=24).filter_map(Self::numbered)
    }

    /// The pattern with this number, from 1 to 24.
    pub fn numbered(number: u8) -> Option<Self> {
        let index = usize::from(number.checked_sub(1)?);
        let threads = [Thread::Blocking, Thread::NonBlocking];
        Some(Self {
            send: threads[index % 2],
            receive: threads[index / 2 % 2],
            time: [Time::Coupled, Time::Decoupled][index / 4 % 2],
            space: *[Space::Address, Space::Channel, Space::Topic].get(index / 8)?,
        })
    }

    /// The number of the pattern: 13 for C13.
    pub fn number(self) -> u8 {
        1 + self.send as u8 + 2 * self.receive as u8 + 4 * self.time as u8 + 8 * self.space as u8
    }

    /// The five patterns that differ from this one in exactly one choice.
    pub fn neighbours(self) -> impl Iterator<Item = Self> {
        Self::all().filter(move |other| {
            let threads = [self.send != other.send, self.receive != other.receive];
            let rest = [self.time != other.time, self.space != other.space];
            threads.iter().chain(&rest).filter(|d| **d).count() == 1
        })
    }

    /// The pattern's net, merged from its fragments.
    pub fn net(self, setup: &Setup) -> Net {
        Net::new(&self.to_string())
            .merge(threads::sender(self.send, setup))
            .merge(threads::receiver(self.receive, setup))
            .merge(time::fragment(self.time, setup))
            .merge(space::fragment(self.space, setup))
            .merge(replies::fragment(setup))
    }

    /// Explores the net, and checks deadlock, termination and the properties of each fragment.
    ///
    /// # Errors
    /// [`Error::Undecided`] at a limit.
    pub fn verify(self, setup: &Setup, limits: Limits) -> Result<Verification, Error> {
        Ok(self.check(&self.net(setup).explore(limits)?, setup))
    }

    /// Checks this pattern's properties on the state space of any pattern's net for `setup`. Those that
    /// tell address, channel and topic apart are left out unless there are two receivers.
    pub fn check(self, space: &StateSpace, setup: &Setup) -> Verification {
        properties::check(self, space, setup)
    }

    /// Decides whether the net can produce a recorded run.
    ///
    /// # Errors
    /// [`Error::Undecided`] if the run leaves open more states at once than `limits` allow.
    pub fn replay(self, events: &[Event], limits: Limits) -> Result<Replay, Error> {
        replay::replay(self, events, limits)
    }
}

impl Display for Coupling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "C{}", self.number())
    }
}
