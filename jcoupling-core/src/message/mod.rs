//! Messages: a body, typed headers and the fields that the library reads.

pub(crate) mod encoding;
mod header;
mod id;
mod typed;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

pub use self::header::HeaderValue;
pub use self::id::MessageId;
use crate::destination::Destination;
use crate::transport::Timestamp;

/// A body of bytes with an id, typed headers and a few fields. Cheap to clone.
///
/// A message gets its id when it is made. A clone is the same message, with the same id, which is
/// how a receiver recognises one that was sent again.
///
/// ```
/// use std::time::Duration;
/// use jcoupling_core::Message;
///
/// let message = Message::new("two hammers")
///     .with_header("priority", 3)
///     .with_ttl(Duration::from_secs(60));
/// assert_eq!(message.text()?, "two hammers");
/// assert_eq!(message.header("priority").and_then(|value| value.as_i64()), Some(3));
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone, PartialEq)]
pub struct Message {
    /// Shared, so that a message is two words: it is moved far more often than it is made.
    content: Arc<Content>,
    /// `Timestamp::EPOCH` until the message is sent. Apart, so that sending a clone copies nothing.
    sent_at: Timestamp,
}

#[derive(Clone, PartialEq)]
struct Content {
    id: MessageId,
    body: Bytes,
    /// Absent on a plain message.
    fields: Option<Arc<Fields>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Fields {
    headers: BTreeMap<String, HeaderValue>,
    content_type: Option<String>,
    correlation_id: Option<String>,
    reply_to: Option<Destination>,
    expiry: Option<Moment>,
    delivery: Option<Moment>,
}

/// A time that may still be relative to the send.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    AfterSend(Duration),
    At(Timestamp),
}

impl Moment {
    fn after(self, sent_at: Timestamp) -> Self {
        match self {
            Self::AfterSend(wait) => Self::At(sent_at + wait),
            Self::At(_) => self,
        }
    }

    fn absolute(self) -> Option<Timestamp> {
        match self {
            Self::AfterSend(_) => None,
            Self::At(time) => Some(time),
        }
    }
}

impl Message {
    /// A message with this body and a new id.
    #[inline]
    pub fn new(body: impl Into<Bytes>) -> Self {
        let content = Arc::new(Content { id: MessageId::generate(), body: body.into(), fields: None });
        Self { content, sent_at: Timestamp::EPOCH }
    }

    /// The id.
    #[inline]
    pub fn id(&self) -> &MessageId {
        &self.content.id
    }

    /// The body, exactly as it was sent.
    #[inline]
    pub fn body(&self) -> &Bytes {
        &self.content.body
    }

    /// Gives up the message for its body.
    #[inline]
    pub fn into_body(self) -> Bytes {
        self.content.body.clone()
    }

    /// The header with this case-sensitive name.
    pub fn header(&self, name: &str) -> Option<&HeaderValue> {
        self.content.fields.as_ref()?.headers.get(name)
    }

    /// All the headers, by name.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &HeaderValue)> {
        let headers = self.content.fields.iter().flat_map(|fields| &fields.headers);
        headers.map(|(name, value)| (name.as_str(), value))
    }

    /// The media type of the body.
    pub fn content_type(&self) -> Option<&str> {
        self.content.fields.as_ref()?.content_type.as_deref()
    }

    /// The conversation that this message belongs to.
    pub fn correlation_id(&self) -> Option<&str> {
        self.content.fields.as_ref()?.correlation_id.as_deref()
    }

    /// Where a response or fault goes if no sender is waiting for it.
    #[inline]
    pub fn reply_to(&self) -> Option<&Destination> {
        self.content.fields.as_ref()?.reply_to.as_ref()
    }

    /// When the message was last sent, by the sender's clock.
    pub fn sent_at(&self) -> Option<SystemTime> {
        (self.sent_at != Timestamp::EPOCH).then(|| self.sent_at.into())
    }

    /// When the message expires. A time to live becomes a time when the message is sent.
    #[inline]
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.content.fields.as_ref()?.expiry?.absolute().map(Into::into)
    }

    /// The time before which nobody receives the message. A delay becomes a time when it is sent.
    #[inline]
    pub fn deliver_at(&self) -> Option<SystemTime> {
        self.content.fields.as_ref()?.delivery?.absolute().map(Into::into)
    }

    /// The bytes that count towards the limits of buffers and destinations: body and headers.
    #[inline]
    pub fn size(&self) -> usize {
        self.content.body.len() + self.header_size()
    }

    /// Replaces the id, for instance with [`MessageId::generate`] to make a clone a new message.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<MessageId>) -> Self {
        Arc::make_mut(&mut self.content).id = id.into();
        self
    }

    /// Replaces the body and keeps everything else.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        Arc::make_mut(&mut self.content).body = body.into();
        self
    }

    /// Sets a header. Names that start with `jc.` are the library's.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<HeaderValue>) -> Self {
        self.edit(|fields| drop(fields.headers.insert(name.into(), value.into())))
    }

    /// Removes a header.
    #[must_use]
    pub fn without_header(self, name: &str) -> Self {
        self.edit(|fields| drop(fields.headers.remove(name)))
    }

    /// Sets the media type of the body.
    #[must_use]
    pub fn with_content_type(self, content_type: impl Into<String>) -> Self {
        self.edit(|fields| fields.content_type = Some(content_type.into()))
    }

    /// Sets the correlation id.
    #[must_use]
    pub fn with_correlation_id(self, id: impl Into<String>) -> Self {
        self.edit(|fields| fields.correlation_id = Some(id.into()))
    }

    /// Sets, or with `None` removes, the destination for responses that no sender waits for.
    #[must_use]
    pub fn with_reply_to(self, destination: impl Into<Option<Destination>>) -> Self {
        self.edit(|fields| fields.reply_to = destination.into())
    }

    /// Lets the message expire this long after it is sent.
    #[must_use]
    pub fn with_ttl(self, ttl: Duration) -> Self {
        self.edit(|fields| fields.expiry = Some(Moment::AfterSend(ttl)))
    }

    /// Lets the message expire at this time, or with `None` never.
    #[must_use]
    pub fn with_expires_at(self, time: impl Into<Option<SystemTime>>) -> Self {
        self.edit(|fields| fields.expiry = time.into().map(|time| Moment::At(time.into())))
    }

    /// Holds the message back for this long after it is sent. Only a decoupled message can wait.
    #[must_use]
    pub fn with_delay(self, delay: Duration) -> Self {
        self.edit(|fields| fields.delivery = Some(Moment::AfterSend(delay)))
    }

    /// Holds the message back until this time, or with `None` not at all.
    #[must_use]
    pub fn with_deliver_at(self, time: impl Into<Option<SystemTime>>) -> Self {
        self.edit(|fields| fields.delivery = time.into().map(|time| Moment::At(time.into())))
    }

    /// Sets the send time, as a transport does for a message that it reads. Sending overwrites it.
    #[must_use]
    pub fn with_sent_at(mut self, time: SystemTime) -> Self {
        self.sent_at = time.into();
        self
    }

    fn edit(mut self, change: impl FnOnce(&mut Fields)) -> Self {
        let content = Arc::make_mut(&mut self.content);
        let fields = Arc::make_mut(content.fields.get_or_insert_default());
        change(fields);
        if *fields == Fields::default() {
            content.fields = None;
        }
        self
    }

    #[inline]
    pub(crate) fn header_size(&self) -> usize {
        // Counted for each header besides its name and value, so that their number is bounded too.
        const PER_HEADER: usize = 8;
        let Some(fields) = &self.content.fields else { return 0 };
        let headers = fields.headers.iter().map(|(name, value)| PER_HEADER + name.len() + value.size());
        headers.sum::<usize>()
            + fields.content_type.as_ref().map_or(0, String::len)
            + fields.correlation_id.as_ref().map_or(0, String::len)
    }

    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.content.fields.is_none()
    }

    #[inline]
    pub(crate) fn stamped_at(&self) -> Timestamp {
        self.sent_at
    }

    /// Whether a message sent at `now` has to wait.
    #[inline]
    pub(crate) fn is_delayed(&self, now: Timestamp) -> bool {
        match self.content.fields.as_ref().and_then(|fields| fields.delivery) {
            Some(Moment::AfterSend(delay)) => !delay.is_zero(),
            Some(Moment::At(time)) => time > now,
            None => false,
        }
    }

    #[inline]
    pub(crate) fn is_expired(&self) -> bool {
        self.expires_at().is_some_and(|expiry| expiry <= SystemTime::now())
    }

    /// Records the send time and fixes relative times, so that forwarding does not restart them.
    #[inline]
    pub(crate) fn stamp(&mut self, now: Timestamp) {
        self.sent_at = now;
        let Some(fields) = &self.content.fields else { return };
        let times =
            (fields.expiry.map(|expiry| expiry.after(now)), fields.delivery.map(|delivery| delivery.after(now)));
        if times != (fields.expiry, fields.delivery) {
            *self = self.clone().edit(|fields| (fields.expiry, fields.delivery) = times);
        }
    }
}

/// Bodies and header values may be secret, so this shows their sizes and names only.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("id", &self.content.id)
            .field("body_len", &self.content.body.len())
            .field("headers", &self.headers().map(|(name, _)| name).collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}

macro_rules! from_body {
    ($($type:ty => $bytes:expr,)+) => {
        $(impl From<$type> for Message {
            #[inline]
            fn from(body: $type) -> Self {
                Self::new($bytes(body))
            }
        })+
    };
}

from_body! {
    Bytes => Bytes::from,
    Vec<u8> => Bytes::from,
    String => Bytes::from,
    &[u8] => Bytes::copy_from_slice,
    &str => |text: &str| Bytes::copy_from_slice(text.as_bytes()),
    &String => |text: &String| Bytes::copy_from_slice(text.as_bytes()),
}

impl<const N: usize> From<&[u8; N]> for Message {
    fn from(body: &[u8; N]) -> Self {
        body.as_slice().into()
    }
}

impl From<&Message> for Message {
    fn from(message: &Message) -> Self {
        message.clone()
    }
}
