//! The QUIC transport of jcoupling: client and hub.

use std::sync::Arc;

use jcoupling_core::transport::{Integrator, Url};
use jcoupling_core::{Error, ErrorKind, Options, Result};

/// Connects to the intermediary that a URL names.
pub async fn connect(url: Url, _options: Options) -> Result<Arc<dyn Integrator>> {
    Err(Error::new(ErrorKind::Unsupported, format!("{}:// is not available", url.scheme())))
}
