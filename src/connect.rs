//! From a URL to a bus.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use jcoupling_core::calls::Call;
use jcoupling_core::transport::{Integrator, Url};
use jcoupling_core::{Bus, Error, ErrorKind, Options, Result};

type Connecting = Pin<Box<dyn Future<Output = Result<Arc<dyn Integrator>>> + Send>>;
type Connector = Arc<dyn Fn(Url, Options) -> Connecting + Send + Sync>;

/// Connects to the intermediary that a URL names.
///
/// | URL | intermediary | feature |
/// | --- | --- | --- |
/// | `local://` | a fresh bus in this process's memory | `local` |
/// | `local:///some/dir` | a durable bus in this process | `local` |
/// | `quic://…` | a hub, which writes its URL when it starts | `quic` |
/// | `amqp://…`, `amqps://…` | RabbitMQ | `amqp` |
///
/// Any field of [`Options`] can follow as a setting, as in `local://?max_attempts=3`.
///
/// ```
/// use jcoupling::Destination;
///
/// let bus = jcoupling::connect("local://").wait()?;
/// let orders = Destination::channel("orders")?;
/// bus.sender().send(&orders, "hello").wait()?;
/// assert_eq!(bus.lookup(&orders).wait()?.depth, 1);
/// # Ok::<(), jcoupling::Error>(())
/// ```
pub fn connect(url: impl AsRef<str>) -> Connect {
    Connect { url: url.as_ref().parse(), options: Options::default(), outbox: None }
}

/// A connection being set up. Its deadline is [`Options::send_timeout`]; cancelling leaves nothing open.
#[derive(Debug)]
#[must_use = "end the call with .await or .wait()"]
pub struct Connect {
    url: Result<Url>,
    options: Options,
    outbox: Option<PathBuf>,
}

impl Connect {
    /// Replaces the default options. Settings in the URL still win.
    pub fn options(mut self, options: Options) -> Self {
        self.options = options;
        self
    }

    /// Puts a durable outbox, in a directory of its own, in front of the transport. The URL's setting
    /// `outbox=DIR` does the same. Needs the feature `local`.
    ///
    /// Connecting then succeeds with the link down. A decoupled send that is followed until
    /// [`Sent`](crate::Stage::Sent) is done once it is on this disk, and is forwarded in order when there
    /// is a link, by this process or the next. All other calls need the link, as they do without an outbox.
    ///
    /// ```
    /// # let directory = tempfile::tempdir().unwrap();
    /// # let url = "local://";
    /// let bus = jcoupling::connect(url).outbox(directory.path()).wait()?;
    /// bus.sender().send(&"channel:readings".parse()?, "36.8").start()?;
    /// bus.close().wait()?;
    /// # Ok::<(), jcoupling::Error>(())
    /// ```
    pub fn outbox(mut self, directory: impl Into<PathBuf>) -> Self {
        self.outbox = Some(directory.into());
        self
    }

    /// Holds this thread until done. Needs no runtime, and may be called inside one.
    pub fn wait(self) -> Result<Bus> {
        self.into_future().wait()
    }
}

impl IntoFuture for Connect {
    type Output = Result<Bus>;
    type IntoFuture = Call<'static, Bus>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { url, mut options, outbox } = self;
        let url = url.and_then(|mut url| options.take_from(&mut url).map(|()| url));
        let limit = options.send_timeout;
        let connect = async move {
            let mut url = url?;
            let connector = connector(url.scheme())?;
            let integrator = match url.take("outbox")?.or(outbox) {
                None => connector(url, options.clone()).await?,
                #[cfg(feature = "local")]
                Some(directory) => {
                    let upstream = options.clone();
                    let connect = move || connector(url.clone(), upstream.clone());
                    jcoupling_local::open_outbox(directory, &options, connect).await?
                }
                #[cfg(not(feature = "local"))]
                Some(_) => return Err(needs_feature("an outbox", "local")),
            };
            Bus::new(integrator, options)
        };
        Call::new("connecting", connect).timeout(limit)
    }
}

/// Makes [`connect`] know a further scheme, in this whole process. A scheme that is taken is refused.
///
/// The connector gets the URL without the settings that are now in the options. It takes its own
/// settings, and calls [`Url::finish`].
///
/// ```
/// use jcoupling::transport::Url;
///
/// jcoupling::register_scheme("scratch", |url: Url, _options| async move {
///     url.finish()?;
///     Ok(jcoupling::connect("local://").await?.integrator().clone())
/// })?;
/// assert!(jcoupling::connect("scratch://").wait().is_ok());
/// # Ok::<(), jcoupling::Error>(())
/// ```
pub fn register_scheme<C, F>(scheme: &str, connector: C) -> Result<()>
where
    C: Fn(Url, Options) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Arc<dyn Integrator>>> + Send + 'static,
{
    let scheme = format!("{scheme}://").parse::<Url>()?.scheme().to_owned();
    let mut schemes = schemes();
    if schemes.iter().any(|(known, _)| *known == scheme) {
        return Err(Error::new(ErrorKind::InUse, format!("the scheme {scheme}:// is registered already")));
    }
    schemes.push((scheme, boxed(connector)));
    Ok(())
}

fn boxed<C, F>(connector: C) -> Connector
where
    C: Fn(Url, Options) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Arc<dyn Integrator>>> + Send + 'static,
{
    Arc::new(move |url, options| Box::pin(connector(url, options)))
}

fn schemes() -> MutexGuard<'static, Vec<(String, Connector)>> {
    static SCHEMES: LazyLock<Mutex<Vec<(String, Connector)>>> = LazyLock::new(|| {
        Mutex::new(vec![
            #[cfg(feature = "local")]
            ("local".into(), boxed(jcoupling_local::connect)),
            #[cfg(feature = "quic")]
            ("quic".into(), boxed(jcoupling_quic::connect)),
            #[cfg(feature = "amqp")]
            ("amqp".into(), boxed(jcoupling_amqp::connect)),
            #[cfg(feature = "amqp")]
            ("amqps".into(), boxed(jcoupling_amqp::connect)),
        ])
    });
    SCHEMES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn connector(scheme: &str) -> Result<Connector> {
    let schemes = schemes();
    if let Some((_, connector)) = schemes.iter().find(|(known, _)| known == scheme) {
        return Ok(connector.clone());
    }
    Err(match scheme {
        "local" | "quic" | "amqp" => needs_feature(&format!("{scheme}://"), scheme),
        "amqps" => needs_feature("amqps://", "amqp"),
        _ => {
            let known: Vec<_> = schemes.iter().map(|(known, _)| format!("{known}://")).collect();
            Error::new(
                ErrorKind::Invalid,
                format!("no transport has the scheme {scheme}://; there are {}", known.join(", ")),
            )
        }
    })
}

fn needs_feature(what: &str, feature: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("{what} needs the feature \"{feature}\" of the jcoupling crate"))
}
