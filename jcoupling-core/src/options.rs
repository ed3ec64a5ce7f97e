//! The settings of a bus.

use std::time::Duration;

use crate::destination::MAX_NAME_BYTES;
use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;
use crate::transport::Url;

pub(crate) const MAX_HEADERS_CEILING: usize = 512 * 1024;
/// AMQP's short strings hold no more, and a message must mean the same on every transport.
const MAX_FIELD_BYTES: usize = 255;

/// Limits and defaults for everything done through one bus.
///
/// Each field can also be set in the URL, which wins: `local://?max_attempts=3&send_timeout=5s`.
///
/// ```
/// # use jcoupling_core as jcoupling;
/// let mut options = jcoupling::Options::default();
/// options.max_attempts = 3;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The largest body, in bytes. Default: 16 MiB.
    pub max_body: usize,
    /// The most bytes of headers in a message, up to 512 KiB. Default: 64 KiB.
    pub max_headers: usize,
    /// The longest destination name, in bytes. Default and most: 200.
    pub max_name: usize,
    /// The deadline of a send, and of any other call on the intermediary. Default: 30 s.
    pub send_timeout: Duration,
    /// How many unfinished `.start()` sends a sender holds, and how many unread responses a request
    /// holds. Default: 65,536.
    pub send_buffer: usize,
    /// The same in bytes; an empty buffer admits a message of any size. Default: 64 MiB.
    pub send_buffer_bytes: usize,
    /// The most stored messages that a receiver fetches ahead over a network. Default: 1,024.
    pub prefetch: usize,
    /// How many times a stored message is handed to an application before it becomes a dead letter.
    /// Default: 5.
    pub max_attempts: u32,
    /// The wait after a handler's first failure; it doubles with each attempt, up to a minute.
    /// Default: 100 ms.
    pub retry_backoff: Duration,
    /// How long a ticket is valid. Default: 24 h.
    pub ticket_ttl: Duration,
    /// Whether first use creates a destination. Default: true.
    pub create: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_body: 16 << 20,
            max_headers: 64 << 10,
            max_name: MAX_NAME_BYTES,
            send_timeout: Duration::from_secs(30),
            send_buffer: 1 << 16,
            send_buffer_bytes: 64 << 20,
            prefetch: 1024,
            max_attempts: 5,
            retry_backoff: Duration::from_millis(100),
            ticket_ttl: Duration::from_secs(24 * 60 * 60),
            create: true,
        }
    }
}

impl Options {
    /// Moves the settings that are named after these fields out of the URL and into the options.
    pub fn take_from(&mut self, url: &mut Url) -> Result<()> {
        macro_rules! take {
            ($method:ident: $($field:ident),+) => {
                $(if let Some(value) = url.$method(stringify!($field))? {
                    self.$field = value;
                })+
            };
        }
        take!(take: max_body, max_headers, max_name, send_buffer, send_buffer_bytes, prefetch, max_attempts, create);
        take!(take_duration: send_timeout, retry_backoff, ticket_ttl);
        self.check()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let flaw = if self.max_headers > MAX_HEADERS_CEILING {
            "max_headers can be at most 524288"
        } else if !(1..=MAX_NAME_BYTES).contains(&self.max_name) {
            "max_name must be from 1 to 200"
        } else if self.max_attempts == 0 {
            "max_attempts must be at least 1"
        } else if self.send_buffer == 0 {
            "send_buffer must be at least 1"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Invalid, flaw))
    }

    /// Refuses a message that is over a limit. The id, the content type, the correlation id and each
    /// header's name may have 255 bytes.
    #[inline]
    pub fn check_message(&self, message: &Message) -> Result<()> {
        if message.body().len() > self.max_body {
            return Err(Error::too_large("body", message.body().len(), "max_body", self.max_body));
        }
        check_field("message id", message.id().text_len())?;
        if message.is_plain() { Ok(()) } else { self.check_fields(message) }
    }

    fn check_fields(&self, message: &Message) -> Result<()> {
        let size = message.header_size();
        if size > self.max_headers {
            return Err(Error::too_large("headers", size, "max_headers", self.max_headers));
        }
        check_field("content type", message.content_type().map_or(0, str::len))?;
        check_field("correlation id", message.correlation_id().map_or(0, str::len))?;
        message.headers().try_for_each(|(name, _)| check_field("header name", name.len()))
    }

    #[inline]
    pub(crate) fn check_name(&self, name: &str) -> Result<()> {
        if name.len() > self.max_name && !name.starts_with("jc.") {
            return Err(Error::too_large("name", name.len(), "max_name", self.max_name));
        }
        Ok(())
    }

    pub(crate) fn backoff_after(&self, attempt: u32) -> Duration {
        let longest = self.retry_backoff.max(Duration::from_secs(60));
        self.retry_backoff.saturating_mul(1 << attempt.saturating_sub(1).min(31)).min(longest)
    }
}

#[inline]
fn check_field(what: &str, size: usize) -> Result<()> {
    if size > MAX_FIELD_BYTES {
        return Err(Error::too_large(what, size, "fixed", MAX_FIELD_BYTES));
    }
    Ok(())
}
