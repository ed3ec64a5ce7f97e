//! The limits of an engine.

use jcoupling_core::transport::Url;
use jcoupling_core::{Error, ErrorKind, Result};

/// The limits of an engine. Each can also be set in the URL: `local://?max_depth=1000`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The messages that a destination or subscription holds, unless it has a limit of its own.
    /// Default: 2 million in memory, 1,000 million on disk.
    pub max_depth: Option<u64>,
    /// The same in bytes. Default: 1 GiB in memory, 256 GiB on disk.
    pub max_bytes: Option<u64>,
    /// How many destinations and subscriptions there can be, unexpired tickets included. Default: 1 million.
    pub max_destinations: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { max_depth: None, max_bytes: None, max_destinations: 1_000_000 }
    }
}

impl Settings {
    pub(crate) fn take_from(url: &mut Url) -> Result<Self> {
        let (max_depth, max_bytes) = (url.take("max_depth")?, url.take("max_bytes")?);
        if max_depth == Some(0) || max_bytes == Some(0) {
            return Err(Error::new(ErrorKind::Invalid, "max_depth and max_bytes must be at least 1"));
        }
        let max_destinations = url.take("max_destinations")?.unwrap_or(Self::default().max_destinations);
        Ok(Self { max_depth, max_bytes, max_destinations })
    }

    pub(crate) fn depth_for(&self, on_disk: bool) -> u64 {
        self.max_depth.unwrap_or(if on_disk { 1_000_000_000 } else { 2_000_000 })
    }

    pub(crate) fn bytes_for(&self, on_disk: bool) -> u64 {
        self.max_bytes.unwrap_or(if on_disk { 256 << 30 } else { 1 << 30 })
    }
}
