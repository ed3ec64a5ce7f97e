//! What a process and a folder use, as Linux counts it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::rounded;

/// Linux reports in this unit whatever its own tick is.
const TICKS_A_SECOND: f64 = 100.0;

fn read(process: u32, file: &str) -> Result<String> {
    let path = format!("/proc/{process}/{file}");
    fs::read_to_string(&path).with_context(|| format!("reading {path}"))
}

/// User and system time of all its threads.
pub fn cpu_seconds(process: u32) -> Result<f64> {
    let stat = read(process, "stat")?;
    let after_name = stat.rsplit_once(')').context("a process has no name")?.1;
    let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / TICKS_A_SECOND)
}

/// The most resident memory that it has had.
pub fn peak_mib(process: u32) -> Result<f64> {
    let status = read(process, "status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("the process has ended")?;
    Ok(rounded(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0))
}

/// The blocks that the files in a folder take.
pub fn disk_mib(folder: &Path) -> Result<f64> {
    let mut total = 0.0;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        total += if metadata.is_dir() { disk_mib(&entry.path())? } else { metadata.blocks() as f64 / 2048.0 };
    }
    Ok(rounded(total))
}
