//! The format indicator, with upgrades between versions.

use std::sync::Arc;

use jcoupling_core::{Message, Result};

use crate::error::unreadable;
use crate::headers::{count, number, text};
use crate::mapper::{Decode, FromMessage, ToMessage};
use crate::route::Route;

const NAME: &str = "jc.format";
const VERSION: &str = "jc.format.version";

type Reader<T> = Arc<dyn Fn(&Message, u64) -> Result<T> + Send + Sync>;

/// A named format whose latest version is `T`. It writes that, and reads every version. Cheap to clone.
///
/// ```
/// use jcoupling::patterns::Format;
///
/// let old = Format::<u32>::new("price");
/// let new = old.clone().upgrade(|euros| (euros * 100, "EUR".to_string()));
/// assert_eq!(new.read(&old.write(&3)?)?, (300, "EUR".into()));
/// assert!(old.read(&new.write(&(5, "USD".into()))?).is_err());
/// # Ok::<(), jcoupling::Error>(())
/// ```
#[must_use]
pub struct Format<T> {
    name: Arc<str>,
    version: u64,
    read: Reader<T>,
}

impl<T: 'static> Format<T> {
    /// Version 1 of a format. A message with no indicator is taken to be of this version.
    pub fn new<M>(name: &str) -> Self
    where
        T: FromMessage<M>,
    {
        let decode: Decode<T> = T::from_message;
        Self { name: name.into(), version: 1, read: Arc::new(move |message, _| decode(message)) }
    }

    /// Adds the next version, and the way to it from this one.
    pub fn upgrade<U, M>(self, upgrade: impl Fn(T) -> U + Send + Sync + 'static) -> Format<U>
    where
        U: FromMessage<M> + 'static,
    {
        let (Self { name, version: older, read: read_older }, decode): (_, Decode<U>) = (self, U::from_message);
        let read = move |message: &Message, version| {
            if version > older { decode(message) } else { read_older(message, version).map(&upgrade) }
        };
        Format { name, version: older + 1, read: Arc::new(read) }
    }

    /// The message for a value, marked with the format's name and latest version.
    pub fn write<M>(&self, value: &T) -> Result<Message>
    where
        T: ToMessage<M>,
    {
        Ok(self.mark(value.to_message()?))
    }

    /// Reads a message of any version up to the latest. One of a later version, or another format, is refused.
    pub fn read(&self, message: &Message) -> Result<T> {
        let Self { name, version: latest, .. } = self;
        if let Some(other) = text(message, NAME).filter(|given| *given != &**name) {
            return Err(unreadable(format!("the message has the format {other:?}, not {name:?}")));
        }
        match message.header(VERSION).map_or(Some(1), |_| count(message, VERSION)) {
            Some(version) if (1..=*latest).contains(&version) => (self.read)(message, version),
            Some(version) => Err(unreadable(format!("{name:?} has versions 1 to {latest} here, not {version}"))),
            None => Err(unreadable(format!("the header {VERSION} must be a whole number from 1"))),
        }
    }

    fn mark(&self, message: Message) -> Message {
        message.with_header(NAME, &*self.name).with_header(VERSION, number(self.version))
    }
}

impl<T> Clone for Format<T> {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), version: self.version, read: self.read.clone() }
    }
}

impl Route<Message> {
    /// Reads each message as [`Format::read`] does, and drops its indicator. One that is refused is invalid.
    pub fn read_format<T: Send + 'static>(self, format: &Format<T>) -> Route<T> {
        let format = format.clone();
        self.convert(move |message, trip| {
            let value = trip.decode(|message| format.read(message), message)?;
            trip.head = trip.head.clone().without_header(NAME).without_header(VERSION);
            Ok(value)
        })
    }
}

impl<T: Send + 'static> Route<T> {
    /// Writes each value as [`Format::write`] does.
    pub fn write_format<M>(self, format: &Format<T>) -> Route<Message>
    where
        T: ToMessage<M>,
    {
        let format = format.clone();
        self.encode().map(move |message| format.mark(message))
    }
}

opaque_debug!(Format<T>);
