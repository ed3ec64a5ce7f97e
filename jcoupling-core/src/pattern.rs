//! The three dimensions of coupling, and the 24 patterns that they make.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, ErrorKind};

/// Declares a closed set of words: the enum, its text form and its serde form.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $name {
            /// The word that stands for this value in text.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                $(if text.trim().eq_ignore_ascii_case($word) {
                    return Ok(Self::$variant);
                })+
                let choices = [$($word),+].join(", ");
                Err(Error::new(ErrorKind::Invalid, format!("{text:?} is not {}: use one of {choices}", $what)))
            }
        }

        serde_as_text!($name);
    };
}

words! {
    /// Whether a call holds its caller until it is done.
    Thread, "a thread coupling" {
        /// `.await` or `.wait()`.
        Blocking = "blocking",
        /// `.start()`, a poll or a handler.
        NonBlocking = "non-blocking",
    }
}

words! {
    /// Whether sender and receiver must be present at the same time.
    Time, "a time coupling" {
        /// The send is done when a receiving application has taken the message.
        Coupled = "coupled",
        /// The send is done when the intermediary has stored the message.
        Decoupled = "decoupled",
    }
}

words! {
    /// The kind of a destination, which decides who gets a message.
    Space, "a kind of destination" {
        /// At most one receiver at a time.
        Address = "address",
        /// Each message goes to one of the receivers.
        Channel = "channel",
        /// Each subscription gets a copy.
        Topic = "topic",
    }
}

words! {
    /// How far a message has come, or how far its sender follows it. Later stages compare greater.
    Stage, "a stage" {
        /// Stored if decoupled; taken by a receiving application if coupled.
        Sent = "sent",
        /// Handed to the receiving application.
        Received = "received",
        /// Acknowledged by the receiving application.
        Processed = "processed",
        /// Answered with a last response.
        Response = "response",
    }
}

/// One of the 24 combinations of thread, time and space coupling, `C1` to `C24`.
///
/// ```
/// # use jcoupling_core as jcoupling;
/// use jcoupling::{Pattern, Space, Thread, Time};
///
/// let pattern: Pattern = "c14".parse()?;
/// assert_eq!(pattern, Pattern::C14);
/// assert_eq!(pattern, Pattern::new(Thread::NonBlocking, Thread::Blocking, Time::Decoupled, Space::Channel));
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern {
    index: u8,
}

macro_rules! patterns {
    ($($name:ident = $number:literal),+) => {
        impl Pattern {
            $(#[doc = concat!("Pattern ", stringify!($number), ".")]
            pub const $name: Self = Self { index: $number - 1 };)+

            /// All the patterns, by number.
            pub const ALL: [Self; 24] = [$(Self::$name),+];
        }
    };
}

patterns! {
    C1 = 1, C2 = 2, C3 = 3, C4 = 4, C5 = 5, C6 = 6, C7 = 7, C8 = 8,
    C9 = 9, C10 = 10, C11 = 11, C12 = 12, C13 = 13, C14 = 14, C15 = 15, C16 = 16,
    C17 = 17, C18 = 18, C19 = 19, C20 = 20, C21 = 21, C22 = 22, C23 = 23, C24 = 24
}

impl Pattern {
    /// The pattern that makes these four choices.
    pub const fn new(send: Thread, receive: Thread, time: Time, space: Space) -> Self {
        let index = send as u8 + 2 * receive as u8 + 4 * time as u8 + 8 * space as u8;
        Self { index }
    }

    /// The pattern's number, from 1 to 24.
    pub const fn number(self) -> u8 {
        self.index + 1
    }

    /// The sender's thread coupling.
    pub const fn send(self) -> Thread {
        [Thread::Blocking, Thread::NonBlocking][self.index as usize % 2]
    }

    /// The receiver's thread coupling.
    pub const fn receive(self) -> Thread {
        [Thread::Blocking, Thread::NonBlocking][self.index as usize / 2 % 2]
    }

    /// The time coupling.
    pub const fn time(self) -> Time {
        [Time::Coupled, Time::Decoupled][self.index as usize / 4 % 2]
    }

    /// The kind of destination.
    pub const fn space(self) -> Space {
        [Space::Address, Space::Channel, Space::Topic][self.index as usize / 8]
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("C{}", self.number()))
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let named = |pattern: &Self| text.trim().eq_ignore_ascii_case(&pattern.to_string());
        Self::ALL
            .into_iter()
            .find(named)
            .ok_or_else(|| Error::new(ErrorKind::Invalid, format!("{text:?} is not a pattern: use C1 to C24")))
    }
}

serde_as_text!(Pattern);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numbers_are_those_of_the_paper() {
        use Thread::{Blocking, NonBlocking};
        assert_eq!(Pattern::new(Blocking, Blocking, Time::Coupled, Space::Address), Pattern::C1);
        assert_eq!(Pattern::new(Blocking, NonBlocking, Time::Decoupled, Space::Address), Pattern::C7);
        assert_eq!(Pattern::new(Blocking, Blocking, Time::Decoupled, Space::Channel), Pattern::C13);
        assert_eq!(Pattern::new(NonBlocking, Blocking, Time::Coupled, Space::Topic), Pattern::C18);
        for p in Pattern::ALL {
            assert_eq!(Pattern::new(p.send(), p.receive(), p.time(), p.space()), p);
            assert_eq!(p.to_string().to_lowercase().parse::<Pattern>().unwrap(), p);
        }
    }

    #[test]
    fn other_words_are_refused_with_the_choices() {
        for text in ["C0", "C25", "14", "", "C+1"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
        let error = "done".parse::<Stage>().unwrap_err();
        assert!(error.to_string().contains("sent, received, processed, response"));
    }
}
