//! Choosing a transport from a configuration file.

use std::collections::BTreeMap;
use std::fmt;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use jcoupling_core::calls::Call;
use jcoupling_core::transport::{Url, read_text_file, read_toml_file};
use jcoupling_core::{Bus, Error, ErrorKind, Options, Result};
use serde::{Deserialize, Deserializer, de};

/// Named transports from a TOML file, so that a program names a transport and its operator says what that is.
///
/// Each has its URL in `url`, in the environment variable that `url_env` names or in the file that
/// `url_file` names, and may set any field of [`Options`]. Unknown keys are refused.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("transports.toml");
/// std::fs::write(&path, r#"
///     default = "test"
///
///     [transports.test]
///     url = "local://"
///     send_timeout = "5s"
///
///     [transports.production]
///     url_env = "BROKER_URL"
/// "#)?;
/// let bus = jcoupling::Transports::from_file(&path)?.connect("test").wait()?;
/// assert_eq!(bus.options().send_timeout.as_secs(), 5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Transports {
    path: PathBuf,
    default: Option<String>,
    by_name: BTreeMap<String, Transport>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    default: Option<String>,
    #[serde(default)]
    transports: BTreeMap<String, Transport>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "Table")]
struct Transport {
    url: UrlSource,
    options: Options,
}

#[derive(Clone)]
enum UrlSource {
    Here(String),
    Variable(String),
    File(PathBuf),
}

impl Transports {
    /// Reads the file, in UTF-8 or UTF-16. An error is [`ErrorKind::Invalid`] and names the file, and
    /// the line and key if it has them, but never a URL.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let File { default, transports } = read_toml_file(path)?;
        let this = Self { path: path.into(), default, by_name: transports };
        if this.by_name.is_empty() {
            return Err(this.invalid("it has no [transports.NAME] table"));
        }
        match &this.default {
            Some(name) if !this.by_name.contains_key(name) => {
                Err(this.invalid(format_args!("the key default must be one of {}", this.list())))
            }
            _ => Ok(this),
        }
    }

    /// The names of the transports, sorted.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// Connects to the transport of this name, as [`connect`](crate::connect) does; cancelling leaves
    /// nothing open. Its `url_env` or `url_file` is read now, a relative path from the configuration file's folder.
    pub fn connect(&self, name: &str) -> Call<'static, Bus> {
        call(self.prepare(name))
    }

    /// Like [`connect`](Self::connect), for the transport that `default` names, or else the only one.
    pub fn connect_default(&self) -> Call<'static, Bus> {
        let only = self.names().next().filter(|_| self.by_name.len() == 1);
        call(match self.default.as_deref().or(only) {
            Some(name) => self.prepare(name),
            None => Err(self.invalid(format_args!("it has no key default, so name one of {}", self.list()))),
        })
    }

    fn prepare(&self, name: &str) -> Result<crate::Connect> {
        let Some(transport) = self.by_name.get(name) else {
            return Err(self.invalid(format_args!("it has no transport of that name, only {}", self.list())));
        };
        let unreadable = |cause: &dyn fmt::Display| self.invalid(format_args!("transport {name:?}, {cause}"));
        let url = match &transport.url {
            UrlSource::Here(url) => url.clone(),
            UrlSource::Variable(variable) => std::env::var(variable)
                .map_err(|_| unreadable(&format_args!("key url_env: {variable} is not set, or not UTF-8")))?,
            UrlSource::File(file) => read_text_file(&self.path.parent().unwrap_or(Path::new("")).join(file))
                .map_err(|cause| unreadable(&format_args!("key url_file: {cause}")))?,
        };
        url.parse::<Url>().map_err(|cause| unreadable(&cause))?;
        Ok(crate::connect(url).options(transport.options.clone()))
    }

    fn list(&self) -> String {
        self.names().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
    }

    fn invalid(&self, cause: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Invalid, format!("{}: {cause}", self.path.display()))
    }
}

fn call(connect: Result<crate::Connect>) -> Call<'static, Bus> {
    Call::new("connecting", async { connect?.await })
}

/// URLs may hold secrets, so this shows the names only.
impl fmt::Debug for Transports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with a url")]
struct Table {
    url: Option<UrlText>,
    url_env: Option<VariableName>,
    url_file: Option<PathBuf>,
    max_body: Option<usize>,
    max_headers: Option<usize>,
    max_name: Option<NonZeroUsize>,
    send_timeout: Option<DurationText>,
    send_buffer: Option<NonZeroUsize>,
    send_buffer_bytes: Option<usize>,
    prefetch: Option<usize>,
    max_attempts: Option<NonZeroU32>,
    retry_backoff: Option<DurationText>,
    ticket_ttl: Option<DurationText>,
    create: Option<bool>,
}

impl TryFrom<Table> for Transport {
    type Error = Error;

    fn try_from(table: Table) -> Result<Self> {
        let url = match (table.url, table.url_env, table.url_file) {
            (Some(UrlText(url)), None, None) => UrlSource::Here(url),
            (None, Some(VariableName(name)), None) => UrlSource::Variable(name),
            (None, None, Some(path)) => UrlSource::File(path),
            _ => {
                return Err(Error::new(ErrorKind::Invalid, "a transport has exactly one of url, url_env and url_file"));
            }
        };
        let mut options = Options::default();
        macro_rules! set {
            ($($field:ident),+) => {
                $(options.$field = table.$field.map_or(options.$field, Into::into);)+
            };
        }
        set!(max_body, max_headers, max_name, send_timeout, send_buffer, send_buffer_bytes);
        set!(prefetch, max_attempts, retry_backoff, ticket_ttl, create);
        // Taking no settings still checks the ranges, while an error can yet be given its line.
        options.take_from(&mut "none://".parse()?)?;
        Ok(Self { url, options })
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct UrlText(String);

impl TryFrom<String> for UrlText {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse::<Url>().map(|_| Self(text))
    }
}

/// Checked so that a URL put here by mistake is never repeated in an error.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct VariableName(String);

impl TryFrom<String> for VariableName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        is_name.then_some(Self(name)).ok_or("expected the name of an environment variable, with no $ or %")
    }
}

struct DurationText(Duration);

impl<'de> Deserialize<'de> for DurationText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duration = String::deserialize(deserializer).ok().and_then(|text| humantime::parse_duration(&text).ok());
        duration.map(Self).ok_or_else(|| de::Error::custom(r#"expected a duration such as "500ms", "5s" or "2m""#))
    }
}

impl From<DurationText> for Duration {
    fn from(text: DurationText) -> Self {
        text.0
    }
}
