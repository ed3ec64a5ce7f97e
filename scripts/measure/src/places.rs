//! Where programs, results and scratch files are.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap_or(Path::new(".")).join(path)
}

/// The `jcoupling` program of the same profile as this one.
pub fn jcoupling() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("jcoupling"))
}

/// A folder for a server. It is not in `/tmp`, which may be memory, where a sync costs nothing.
pub fn scratch() -> Result<TempDir> {
    let parent = in_repository("target/bench");
    fs::create_dir_all(&parent)?;
    Ok(tempfile::Builder::new().prefix("scratch-").tempdir_in(parent)?)
}

/// The file that the user chose, or else the one of this name in `target/bench`.
pub fn results(chosen: Option<PathBuf>, name: &str) -> PathBuf {
    chosen.unwrap_or_else(|| in_repository("target/bench").join(name))
}

pub fn write_json(path: &Path, value: &impl serde::Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value)? + "\n";
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, text));
    written.with_context(|| format!("writing {}", path.display()))
}
