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
/// # use jcoupling_core as jcoupling;
/// use jcoupling::Message;
///
/// let message = Message::new("two hammers")
///     .with_header("priority", 3)
///     .with_ttl(Duration::from_secs(60));
/// assert_eq!(message.text()?, "two hammers");
/// assert_eq!(message.header("priority").and_then(|value| value.as_i64()), Some(3));
/// # Ok::<(), jcoupling_core::Error>(())
/// ```
#[derive(Clone, PartialEq)]
// Every copy is then made of the same pieces, and need not wait for the one before it.
#[repr(align(16))]
pub struct Message {
    id: MessageId,
    body: Bytes,
    /// Absent on a plain message, which so needs no allocation beyond its body's.
    fields: Option<Arc<Fields>>,
    /// `Timestamp::EPOCH` until the message is sent.
    sent_at: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Fields {
    headers: BTreeMap<String, HeaderValue>,
    content_type: Option<String>,
    correlation_id: Option<String>,
    reply_to: Option<Destination>,
    expiry: Option<Moment>,
    delivery: Option<Moment>,
    /// The bytes that count as headers. Kept, because every buffer on a message's way asks for them.
    size: usize,
}

impl Fields {
    fn measure(&mut self) {
        let headers = self.headers.iter().map(|(name, value)| header_size(name, value)).sum::<usize>();
        self.size = headers + text_size(&self.content_type) + text_size(&self.correlation_id);
    }

    fn set_header(&mut self, name: String, value: HeaderValue) {
        self.remove_header(&name);
        self.size += header_size(&name, &value);
        self.headers.insert(name, value);
    }

    fn remove_header(&mut self, name: &str) {
        self.size -= self.headers.remove(name).map_or(0, |value| header_size(name, &value));
    }
}

fn header_size(name: &str, value: &HeaderValue) -> usize {
    // Counted besides name and value, so that the number of headers is bounded too.
    const PER_HEADER: usize = 8;
    PER_HEADER + name.len() + value.size()
}

fn text_size(text: &Option<String>) -> usize {
    text.as_ref().map_or(0, String::len)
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
    /// A message with this body and a new id. For a borrowed `&str` or slice use `Message::from`, which copies it.
    #[inline]
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { id: MessageId::generate(), body: body.into(), fields: None, sent_at: Timestamp::EPOCH }
    }

    /// The id.
    #[inline]
    pub fn id(&self) -> &MessageId {
        &self.id
    }

    /// The body, exactly as it was sent.
    #[inline]
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// Gives up the message for its body.
    #[inline]
    pub fn into_body(self) -> Bytes {
        self.body
    }

    /// The header with this case-sensitive name.
    pub fn header(&self, name: &str) -> Option<&HeaderValue> {
        self.fields.as_ref()?.headers.get(name)
    }

    /// All the headers, by name.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &HeaderValue)> {
        let headers = self.fields.iter().flat_map(|fields| &fields.headers);
        headers.map(|(name, value)| (name.as_str(), value))
    }

    /// The media type of the body.
    pub fn content_type(&self) -> Option<&str> {
        self.fields.as_ref()?.content_type.as_deref()
    }

    /// The conversation that this message belongs to.
    pub fn correlation_id(&self) -> Option<&str> {
        self.fields.as_ref()?.correlation_id.as_deref()
    }

    /// Where a response or fault goes if no sender is waiting for it.
    #[inline]
    pub fn reply_to(&self) -> Option<&Destination> {
        self.fields.as_ref()?.reply_to.as_ref()
    }

    /// When the message was last sent, by the sender's clock.
    pub fn sent_at(&self) -> Option<SystemTime> {
        (self.sent_at != Timestamp::EPOCH).then(|| self.sent_at.into())
    }

    /// When the message expires. A time to live becomes a time when the message is sent.
    #[inline]
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.fields.as_ref()?.expiry?.absolute().map(Into::into)
    }

    /// The time before which nobody receives the message. A delay becomes a time when it is sent.
    #[inline]
    pub fn deliver_at(&self) -> Option<SystemTime> {
        self.fields.as_ref()?.delivery?.absolute().map(Into::into)
    }

    /// The bytes that count towards the limits of buffers and destinations: body and headers.
    #[inline]
    pub fn size(&self) -> usize {
        self.body.len() + self.header_size()
    }

    /// Replaces the id, for instance with [`MessageId::generate`] to make a clone a new message.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<MessageId>) -> Self {
        self.id = id.into();
        self
    }

    /// Replaces the body and keeps everything else.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets a header. Names that start with `jc.` are the library's.
    #[must_use]
    pub fn with_header(self, name: impl Into<String>, value: impl Into<HeaderValue>) -> Self {
        self.edit(|fields| fields.set_header(name.into(), value.into()))
    }

    /// Removes a header.
    #[must_use]
    pub fn without_header(self, name: &str) -> Self {
        self.edit(|fields| fields.remove_header(name))
    }

    /// Sets the media type of the body.
    #[must_use]
    pub fn with_content_type(self, content_type: impl Into<String>) -> Self {
        self.edit(|fields| {
            fields.content_type = Some(content_type.into());
            fields.measure();
        })
    }

    /// Sets the correlation id.
    #[must_use]
    pub fn with_correlation_id(self, id: impl Into<String>) -> Self {
        self.edit(|fields| {
            fields.correlation_id = Some(id.into());
            fields.measure();
        })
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
        let fields = Arc::make_mut(self.fields.get_or_insert_default());
        change(fields);
        if *fields == Fields::default() {
            self.fields = None;
        }
        self
    }

    #[inline]
    pub(crate) fn header_size(&self) -> usize {
        self.fields.as_ref().map_or(0, |fields| fields.size)
    }

    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.fields.is_none()
    }

    #[inline]
    pub(crate) fn stamped_at(&self) -> Timestamp {
        self.sent_at
    }

    /// Whether a message sent at `now` has to wait.
    #[inline]
    pub(crate) fn is_delayed(&self, now: Timestamp) -> bool {
        match self.fields.as_ref().and_then(|fields| fields.delivery) {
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
        if self.fields.is_some() {
            self.fix_times(now);
        }
    }

    fn fix_times(&mut self, now: Timestamp) {
        let Some(fields) = &mut self.fields else { return };
        let times =
            (fields.expiry.map(|expiry| expiry.after(now)), fields.delivery.map(|delivery| delivery.after(now)));
        if times != (fields.expiry, fields.delivery) {
            let fields = Arc::make_mut(fields);
            (fields.expiry, fields.delivery) = times;
        }
    }
}

/// Bodies and header values may be secret, so this shows their sizes and names only.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("id", &self.id)
            .field("body_len", &self.body.len())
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
