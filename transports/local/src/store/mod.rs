//! The durable side of the engine: a directory with a redb database, and the thread that writes to it.

mod database;
mod directory;
mod journal;
mod log;
mod reading;
mod record;
mod tables;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;

use jcoupling_core::Result;

pub use self::database::Store;
use self::directory::Directory;
use self::journal::FileJournal;
pub use self::writer::write;
#[cfg(test)]
pub use self::{reading::Page, record::decode_entry, record::encode_entry};
use crate::engine::Recovered;

/// Opens or creates a store, and folds what its log and journal say of the last run into it.
pub fn open(path: &Path) -> Result<(Store, Recovered, FileJournal)> {
    let mut store = Store::open(Directory::lock(path)?)?;
    store.fold_old_log()?;
    let marks = journal::read(store.directory()).map_err(|cause| store.directory().error("read", &cause))?;
    store.apply_marks(marks)?;
    let journal = FileJournal::create(store.directory()).map_err(|cause| store.directory().error("written", &cause))?;
    let recovered = store.recover()?;
    Ok((store, recovered, journal))
}
