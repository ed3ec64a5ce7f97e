//! The URL that selects and configures a transport.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::error::{Error, ErrorKind, Result};

/// `scheme://location?name=value&…`, split but not otherwise interpreted.
///
/// A transport takes the settings that it knows and calls [`finish`](Self::finish). Any part may be a
/// secret, so `Debug` shows only the scheme, and errors never repeat a value.
#[derive(Clone)]
pub struct Url {
    scheme: String,
    location: String,
    settings: Vec<(String, String)>,
}

impl Url {
    /// The scheme, in lower case.
    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// All between `://` and `?`, still percent-encoded.
    pub fn location(&self) -> &str {
        &self.location
    }

    /// Removes a setting and parses its percent-decoded value. Names ignore case.
    pub fn take<T: FromStr<Err: fmt::Display>>(&mut self, name: &str) -> Result<Option<T>> {
        let Some(position) = self.settings.iter().position(|(key, _)| key == name) else {
            return Ok(None);
        };
        let value = self.settings.remove(position).1.parse();
        value.map(Some).map_err(|cause| invalid(format!("the URL's setting {name} is wrong: {cause}")))
    }

    /// Removes a setting that reads like `500ms`, `5s` or `2m`.
    pub fn take_duration(&mut self, name: &str) -> Result<Option<Duration>> {
        Ok(self.take::<humantime::Duration>(name)?.map(Into::into))
    }

    /// Refuses any setting that nobody has taken.
    pub fn finish(&self) -> Result<()> {
        match self.settings.first() {
            Some((name, _)) => Err(invalid(format!("{}:// has no setting {name:?}", self.scheme))),
            None => Ok(()),
        }
    }
}

impl FromStr for Url {
    type Err = Error;

    /// White space and a byte-order mark around the URL are ignored, as a file or a shell leaves them.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let is_scheme =
            |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
        let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) else {
            return Err(invalid("a URL starts with a scheme, as in local://, quic://HOST or amqp://HOST".into()));
        };
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut settings = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let is_name = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
            let Some((name, value)) = pair.split_once('=').filter(|(name, _)| is_name(name)) else {
                return Err(invalid("after ? a URL has NAME=VALUE settings; write any other ? as %3F".into()));
            };
            let name = name.to_ascii_lowercase();
            let Ok(value) = percent_decode_str(value).decode_utf8() else {
                return Err(invalid(format!("the URL's setting {name} is not UTF-8")));
            };
            if settings.iter().any(|(earlier, _)| *earlier == name) {
                return Err(invalid(format!("the URL has the setting {name} twice")));
            }
            settings.push((name, value.into_owned()));
        }
        Ok(Self { scheme: scheme.to_ascii_lowercase(), location: location.into(), settings })
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://…", self.scheme)
    }
}

fn invalid(cause: String) -> Error {
    Error::new(ErrorKind::Invalid, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_taken_once_and_the_rest_refused() {
        let mut url: Url = "\u{feff}QUIC://h:1/p?Wait=1m%2030s&n=3&x=y\r\n".parse().unwrap();
        assert_eq!((url.scheme(), url.location()), ("quic", "h:1/p"));
        assert_eq!(url.take_duration("wait").unwrap(), Some(Duration::from_secs(90)));
        assert_eq!(url.take::<u8>("n").unwrap(), Some(3));
        assert_eq!(url.take::<u8>("n").unwrap(), None);
        assert_eq!(url.finish().unwrap_err().to_string(), "quic:// has no setting \"x\"");
    }

    #[test]
    fn no_error_or_debug_repeats_a_secret() {
        for text in ["user:secret@host", "amqp://u:p?secret@h", "a://h?t=secret&t=secret", "u:secret@a://h"] {
            assert!(!format!("{:?}", text.parse::<Url>().unwrap_err()).contains("secret"), "{text}");
        }
        let mut url: Url = "amqp://u:secret@h?n=secret".parse().unwrap();
        assert!(!format!("{url:?}").contains("secret"));
        assert!(!format!("{:?}", url.take::<u8>("n")).contains("secret"));
    }
}
