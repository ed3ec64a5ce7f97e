//! Table 1 of Aldred, van der Aalst, Dumas and ter Hofstede, as published.
//!
//! Its appendix disagrees twice: it denies MSMQ time decoupling, and gives WebSphere MQ no multicast.
//! The table wins.

use jcoupling::{Pattern, Space, Thread, Time};

pub const CREDIT: &str = "Table 1 of Aldred, van der Aalst, Dumas and ter Hofstede, \
                          \"Dimensions of Coupling in Middleware\"";

pub const SYSTEMS: [&str; 7] = ["Java Spaces", "Axis", "CORBA", "JMS", "WebSphere MQ", "MSMQ", "MPI"];

/// How much work a system needs for something. The weakest part of a combination decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Support {
    None,
    Partial,
    Full,
}

impl Support {
    pub fn sign(self) -> &'static str {
        match self {
            Self::None => "-",
            Self::Partial => "+/-",
            Self::Full => "+",
        }
    }
}

macro_rules! rows {
    ($($row:ident $id:literal $group:literal $title:literal [$($cell:ident)+])+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Row {
            $($row,)+
        }

        impl Row {
            pub const ALL: [Self; 17] = [$(Self::$row),+];

            pub fn id(self) -> &'static str {
                [$($id),+][self as usize]
            }

            pub fn group(self) -> &'static str {
                [$($group),+][self as usize]
            }

            pub fn title(self) -> &'static str {
                [$($title),+][self as usize]
            }

            /// In the order of [`SYSTEMS`].
            pub fn published(self) -> [Support; 7] {
                use Support::{Full as Y, None as N, Partial as P};
                [$([$($cell),+]),+][self as usize]
            }
        }
    };
}

rows! {
    BlockingSend       "1"  "Threading" "Blocking send"            [Y Y Y Y Y Y Y]
    NonBlockingSend    "2"  "Threading" "Non-blocking send"        [N N N P P P Y]
    BlockingReceive    "3"  "Threading" "Blocking receive"         [Y N N Y Y Y Y]
    NonBlockingReceive "4"  "Threading" "Non-blocking receive"     [Y Y Y Y Y Y Y]
    TimeCoupled        "5"  "Time"      "Time coupled"             [N Y Y N N N Y]
    TimeDecoupled      "6"  "Time"      "Time decoupled"           [Y P Y Y Y Y N]
    Address            "7"  "Space"     "Address"                  [N Y Y N Y N Y]
    Channel            "8"  "Space"     "Channel"                  [Y N Y Y Y Y N]
    Topic              "9"  "Space"     "Topic"                    [P N P Y Y P P]
    Multicast          "M1" "Many"      "Multicast"                [N N N N Y Y Y]
    Join               "M2" "Many"      "Join"                     [N N N N N N Y]
    AckReceived        "R1" "Replies"   "Ack on receipt"           [N N N Y Y N Y]
    AckProcessed       "R2" "Replies"   "Ack after processing"     [N Y Y P P N N]
    Response           "R3" "Replies"   "Response"                 [N Y Y P P N N]
    Fault              "R4" "Replies"   "Fault"                    [N Y Y N N N N]
    BlockingReply      "R5" "Replies"   "Blocking for the reply"   [N Y Y Y Y N N]
    NonBlockingReply   "R6" "Replies"   "Reply through a handle"   [N N Y N N N N]
}

impl Row {
    /// The four rows that make up a pattern.
    pub fn of(pattern: Pattern) -> [Self; 4] {
        let thread = |thread, blocking, other| match thread {
            Thread::Blocking => blocking,
            Thread::NonBlocking => other,
        };
        [
            thread(pattern.send(), Self::BlockingSend, Self::NonBlockingSend),
            thread(pattern.receive(), Self::BlockingReceive, Self::NonBlockingReceive),
            match pattern.time() {
                Time::Coupled => Self::TimeCoupled,
                Time::Decoupled => Self::TimeDecoupled,
            },
            match pattern.space() {
                Space::Address => Self::Address,
                Space::Channel => Self::Channel,
                Space::Topic => Self::Topic,
            },
        ]
    }
}

/// The systems that support all of `rows` to exactly this degree.
pub fn systems_with(support: Support, rows: &[Row]) -> Vec<&'static str> {
    let overall = |system: usize| rows.iter().map(|row| row.published()[system]).min();
    let systems = SYSTEMS.into_iter().enumerate();
    systems.filter(|(index, _)| overall(*index) == Some(support)).map(|(_, name)| name).collect()
}
