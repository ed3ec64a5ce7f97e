//! A store's directory: whether it is ours, which format it has, and who is using it.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use jcoupling_core::{Error, ErrorKind, Result};

/// The marker file, which is also the lock. It stays empty until the database exists.
const MARKER: &str = "FORMAT";
const MAGIC: &str = "jcoupling store ";
const VERSION: u32 = 1;
pub const DATABASE: &str = "store.redb";
/// What file systems and desktops put into a directory that is empty to its owner.
const LITTER: [&str; 4] = ["lost+found", ".DS_Store", "Thumbs.db", "desktop.ini"];
/// A process that has just been told to end may need a moment to let go.
const LOCK_TRIES: u32 = 25;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// A directory that this process has locked.
pub struct Directory {
    path: PathBuf,
    marker: File,
    pub is_new: bool,
}

impl Directory {
    /// Changes nothing in a directory that it refuses.
    pub fn lock(path: &Path) -> Result<Self> {
        let refuse = |kind, cause: &dyn Display| Error::new(kind, format!("{} {cause}", path.display()));
        let failed =
            |cause: io::Error| refuse(ErrorKind::Storage, &format_args!("cannot be opened as a store: {cause}"));
        let foreign = || refuse(ErrorKind::Storage, &"is not a jcoupling store, and is not empty");

        create_private(path).map_err(failed)?;
        let mut names = Vec::new();
        for entry in fs::read_dir(path).map_err(failed)? {
            names.push(entry.map_err(failed)?.file_name());
        }
        names.retain(|name| !LITTER.iter().any(|litter| name == litter));
        if !names.is_empty() && !names.iter().any(|name| name == MARKER) {
            return Err(foreign());
        }
        let mut marker = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path.join(MARKER))
            .map_err(failed)?;
        if !acquire(&marker).map_err(failed)? {
            return Err(refuse(
                ErrorKind::InUse,
                &"is locked: another process, or another bus in this one, is using it",
            ));
        }
        let mut text = Vec::new();
        (&mut marker).take(256).read_to_end(&mut text).map_err(failed)?;
        let text = String::from_utf8_lossy(&text);
        match text
            .trim_start_matches('\u{feff}')
            .strip_prefix(MAGIC)
            .and_then(|version| version.trim().parse::<u32>().ok())
        {
            Some(VERSION) => {}
            Some(newer) if newer > VERSION => {
                let cause = format!(
                    "has store format {newer}, which is newer than this version's {VERSION}: upgrade jcoupling"
                );
                return Err(refuse(ErrorKind::Storage, &cause));
            }
            None if text.is_empty() && names.iter().all(|name| name == MARKER || name == DATABASE) => {}
            _ => return Err(foreign()),
        }
        // The writer reopens files by name, and the process may change its working directory.
        Ok(Self { path: std::path::absolute(path).map_err(failed)?, marker, is_new: text.is_empty() })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Records that the database exists.
    pub fn finish_creation(&mut self) -> io::Result<()> {
        self.sync_entries()?;
        self.marker.rewind()?;
        self.marker.write_all(format!("{MAGIC}{VERSION}\n").as_bytes())?;
        self.marker.sync_all()?;
        self.is_new = false;
        Ok(())
    }

    fn sync_entries(&self) -> io::Result<()> {
        if cfg!(unix) {
            File::open(&self.path)?.sync_all()?;
            // The parent may be unreadable, and then it is not ours to have changed.
            let _ = self.path.parent().map(|parent| File::open(parent)?.sync_all());
        }
        Ok(())
    }

    /// "The store in DIR cannot be `verb`".
    pub fn error(&self, verb: &str, cause: &dyn Display) -> Error {
        Error::new(ErrorKind::Storage, format!("the store in {} cannot be {verb}: {cause}", self.path.display()))
    }

    pub fn damaged(&self, cause: &dyn Display) -> Error {
        Error::new(ErrorKind::Storage, format!("the store in {} is damaged: {cause}", self.path.display()))
    }
}

/// Messages may be secret, so a directory that is made here is its owner's alone.
fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

fn acquire(marker: &File) -> io::Result<bool> {
    for _ in 0..LOCK_TRIES {
        match marker.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
    Ok(false)
}
