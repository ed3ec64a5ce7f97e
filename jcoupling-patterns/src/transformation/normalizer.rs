//! The normalizer.

use jcoupling_core::{Fault, Message};

use crate::error::RouteError;
use crate::route::Route;

type Reader<T> = Box<dyn Fn(&Message) -> Option<Result<T, Fault>> + Send + Sync>;

/// The formats that [`Route::normalize`] knows, each with its translation into the canonical type `T`.
///
/// ```
/// let cents = jcoupling::patterns::Normalizer::new()
///     .content_type("application/json", |message| Ok(message.decode::<u64>()?))
///     .content_type("text/plain", |message| Ok(message.text()?.trim().parse()?));
/// ```
#[must_use]
pub struct Normalizer<T>(Vec<Reader<T>>);

impl<T> Normalizer<T> {
    /// A normalizer that knows no format.
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds a format. The first that recognises a message translates it.
    pub fn format(
        mut self,
        recognises: impl Fn(&Message) -> bool + Send + Sync + 'static,
        translate: impl Fn(&Message) -> Result<T, Fault> + Send + Sync + 'static,
    ) -> Self {
        self.0.push(Box::new(move |message| recognises(message).then(|| translate(message))));
        self
    }

    /// Adds a format that is known by its media type, in any letter case and with any parameters.
    pub fn content_type(
        self,
        media_type: impl Into<String>,
        translate: impl Fn(&Message) -> Result<T, Fault> + Send + Sync + 'static,
    ) -> Self {
        let media_type = media_type.into();
        let recognises = move |message: &Message| {
            let given = message.content_type().and_then(|given| given.split(';').next());
            given.is_some_and(|given| given.trim().eq_ignore_ascii_case(&media_type))
        };
        self.format(recognises, translate)
    }
}

impl<T> Default for Normalizer<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl Route<Message> {
    /// Translates each message from whichever format it is in. One in no known format, or that its
    /// translation fails for, is invalid.
    pub fn normalize<T: Send + 'static>(self, formats: Normalizer<T>) -> Route<T> {
        self.encode().convert(move |message, _| match formats.0.iter().find_map(|read| read(&message)) {
            Some(translated) => translated.map_err(|fault| Fault::new(Fault::UNDECODABLE, fault.text()).into()),
            None => Err(RouteError::invalid(match message.content_type() {
                Some(kind) => format!("no known format fits the message, whose content type is {kind:?}"),
                None => "no known format fits the message, which has no content type".into(),
            })),
        })
    }
}

opaque_debug!(Normalizer<T>);
