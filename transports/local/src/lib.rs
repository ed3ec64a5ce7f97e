//! The in-process transport of jcoupling: `local://` in memory, and `local:///some/dir` on disk.
//!
//! Applications connect by URL. A program that embeds a hub can open the engine here instead:
//!
//! ```
//! use jcoupling_core::{Bus, Destination, Options};
//! use jcoupling_local::{Settings, open_memory};
//!
//! let bus = Bus::new(open_memory(Settings::default()), Options::default())?;
//! bus.sender().send(&Destination::channel("orders")?, "hello").wait()?;
//! # Ok::<(), jcoupling_core::Error>(())
//! ```

mod broker;
mod connection;
mod engine;
mod intake;
mod links;
mod outbox;
mod settings;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use jcoupling_core::transport::{Integrator, Url, runtime};
use jcoupling_core::{Error, ErrorKind, Options, Result};

use crate::broker::Lease;
use crate::connection::Connection;
pub use crate::outbox::open_outbox;
pub use crate::settings::Settings;

/// Opens the engine that a `local://` URL names, with the [`Settings`] that it has.
///
/// All after `local://` is the directory, percent-decoded: `local:///var/bus` is absolute and
/// `local://./bus` is relative. Cancelling releases the directory once it has finished opening.
pub async fn connect(mut url: Url, _options: Options) -> Result<Arc<dyn Integrator>> {
    let settings = Settings::take_from(&mut url)?;
    url.finish()?;
    match directory(url.location())? {
        None => Ok(open_memory(settings)),
        Some(directory) => {
            let opened = runtime().spawn_blocking(move || open_durable(directory, settings)).await;
            opened.map_err(|_| Error::new(ErrorKind::Closed, "the runtime shut down while the store was opening"))?
        }
    }
}

/// A fresh engine in memory.
pub fn open_memory(settings: Settings) -> Arc<dyn Integrator> {
    Connection::open(Lease::in_memory(settings))
}

/// Opens or creates a durable engine. Blocks while the store is checked, which reads all of it.
///
/// A directory that is in use, holds other files or has a newer format is refused and left untouched.
/// It is free again when the last connection to the engine is closed or dropped.
pub fn open_durable(directory: impl AsRef<Path>, settings: Settings) -> Result<Arc<dyn Integrator>> {
    Ok(Connection::open(Lease::on_disk(directory.as_ref(), settings)?))
}

fn directory(location: &str) -> Result<Option<PathBuf>> {
    let invalid = |cause| Err(Error::new(ErrorKind::Invalid, cause));
    let Ok(path) = percent_encoding::percent_decode_str(location).decode_utf8() else {
        return invalid("the directory in a local:// URL must be UTF-8");
    };
    match path.as_bytes() {
        [] | [b'/'] => Ok(None),
        [b'/', drive, b':', ..] if cfg!(windows) && drive.is_ascii_alphabetic() => Ok(Some(path[1..].into())),
        [b'/' | b'.', ..] | [_, b':', ..] => Ok(Some(path.as_ref().into())),
        _ => invalid("a local:// URL has no host: write local:///absolute/dir or local://./relative/dir"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_location_is_nothing_or_a_directory() {
        assert_eq!(directory("").unwrap(), None);
        assert_eq!(directory("/").unwrap(), None);
        assert_eq!(directory("/my%20bus/é").unwrap(), Some("/my bus/é".into()));
        assert_eq!(directory("./bus").unwrap(), Some("./bus".into()));
        assert!(directory("var/bus").unwrap_err().to_string().contains("local:///absolute/dir"));
    }
}
