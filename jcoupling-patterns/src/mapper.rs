//! The messaging mapper: between the application's values and messages.

use jcoupling_core::{Message, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Marks the mapping that every serde type has. The compiler infers it.
#[derive(Debug)]
pub enum AsJson {}

/// Marks a mapping that is written out. The compiler infers it.
#[derive(Debug)]
pub enum ByHand {}

/// A value that can be sent: a [`Message`] as it is, any `Serialize` type as JSON, or a type of your
/// own that is not `Serialize`, as you say.
///
/// ```
/// use jcoupling::{Message, Result};
/// use jcoupling::patterns::{FromMessage, ToMessage};
///
/// struct Name(String);
///
/// impl ToMessage for Name {
///     fn to_message(&self) -> Result<Message> {
///         Ok(Message::new(format!("{:20}", self.0)).with_content_type("text/plain"))
///     }
/// }
///
/// impl FromMessage for Name {
///     fn from_message(message: &Message) -> Result<Self> {
///         Ok(Self(message.text()?.trim_end().into()))
///     }
/// }
///
/// assert_eq!(Name::from_message(&Name("hammer".into()).to_message()?)?.0, "hammer");
/// # Ok::<(), jcoupling::Error>(())
/// ```
pub trait ToMessage<How = ByHand> {
    /// The message that stands for this value.
    fn to_message(&self) -> Result<Message>;
}

/// A value that can be received: the inverse of [`ToMessage`]. Serde types are read from JSON, or from
/// bincode if the content type says so.
pub trait FromMessage<How = ByHand>: Sized {
    /// The value that a message stands for. In a route, any error makes the message invalid.
    fn from_message(message: &Message) -> Result<Self>;
}

impl ToMessage for Message {
    fn to_message(&self) -> Result<Message> {
        Ok(self.clone())
    }
}

impl FromMessage for Message {
    fn from_message(message: &Message) -> Result<Self> {
        Ok(message.clone())
    }
}

impl<T: Serialize + ?Sized> ToMessage<AsJson> for T {
    fn to_message(&self) -> Result<Message> {
        Message::json(self)
    }
}

impl<T: DeserializeOwned> FromMessage<AsJson> for T {
    fn from_message(message: &Message) -> Result<Self> {
        message.decode()
    }
}

pub(crate) type Encode<T> = fn(&T) -> Result<Message>;
pub(crate) type Decode<T> = fn(&Message) -> Result<T>;
