//! Writing bodies to standard output.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::exit::{Failure, harmless};
use crate::signals::Interrupts;

/// How long a write may still take after Ctrl-C.
const LAST_WRITE: Duration = Duration::from_secs(2);
/// A write to a pipe reports nothing until it is complete, and up to this size it is all or nothing.
const PIPE_ATOM: usize = 4096;

/// How a body is printed.
#[derive(Clone, Copy, Debug)]
pub enum Framing {
    Raw,
    Line,
    TerminalLine,
}

impl Framing {
    pub fn new(raw: bool) -> Self {
        match raw {
            true => Self::Raw,
            false if io::stdout().is_terminal() => Self::TerminalLine,
            false => Self::Line,
        }
    }

    pub fn push(self, buffer: &mut Vec<u8>, body: &[u8]) {
        match self {
            Self::Raw => return buffer.extend_from_slice(body),
            Self::Line => buffer.extend_from_slice(body),
            Self::TerminalLine => buffer.extend(harmless(&String::from_utf8_lossy(body), &['\n', '\t']).bytes()),
        }
        if !body.ends_with(b"\n") {
            buffer.push(b'\n');
        }
    }
}

/// How a write ended.
pub struct Written {
    pub bytes: usize,
    /// Whether Ctrl-C came meanwhile.
    pub interrupted: bool,
    pub result: io::Result<()>,
}

/// Writes on another thread, so that a reader that has stalled cannot make the command deaf to Ctrl-C.
pub async fn write(buffer: Vec<u8>, interrupts: &mut Interrupts) -> Written {
    let progress = Arc::new(AtomicUsize::new(0));
    let counter = progress.clone();
    let mut writing = tokio::task::spawn_blocking(move || {
        let mut stdout = io::stdout().lock();
        chunks(&buffer).try_for_each(|chunk| {
            stdout.write_all(chunk)?;
            stdout.flush()?;
            counter.fetch_add(chunk.len(), Ordering::Release);
            Ok(())
        })
    });
    let (ended, interrupted) = tokio::select! {
        ended = &mut writing => (Ok(ended), false),
        () = interrupts.next() => (tokio::time::timeout(LAST_WRITE, writing).await, true),
    };
    let result = match ended {
        Ok(joined) => joined.unwrap_or_else(|panic| Err(panic.into())),
        // A reader that has stopped reading is as good as gone.
        Err(_) => Err(io::ErrorKind::BrokenPipe.into()),
    };
    let named = |error: io::Error| io::Error::new(error.kind(), format!("cannot write to standard output: {error}"));
    Written { bytes: progress.load(Ordering::Acquire), interrupted, result: result.map_err(named) }
}

/// Cuts after a newline where it can, because standard output would make two writes of anything else.
fn chunks(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let most = text.len().min(PIPE_ATOM);
        let length = text[..most].iter().rposition(|&byte| byte == b'\n').map_or(most, |newline| newline + 1);
        text.split_off(..length).filter(|chunk| !chunk.is_empty())
    })
}

/// Writes a command's whole result.
pub async fn print(text: impl Into<Vec<u8>>) -> Result<(), Failure> {
    Ok(write(text.into(), &mut Interrupts::listen()?).await.result?)
}
