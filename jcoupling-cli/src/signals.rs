//! Ctrl-C and SIGTERM.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Wrappers such as `timeout` signal both a process and its group, and that must not count as insisting.
const ECHO: Duration = Duration::from_millis(100);

/// When any listener last heard an interrupt.
static LATEST: Mutex<Option<Instant>> = Mutex::new(None);

/// Each Ctrl-C or SIGTERM from now on, none of which ends the process by itself any more.
#[derive(Debug)]
pub struct Interrupts {
    signals: Signals,
    latest: Option<Instant>,
}

impl Interrupts {
    pub fn listen() -> io::Result<Self> {
        Ok(Self { signals: Signals::listen()?, latest: *LATEST.lock().unwrap_or_else(PoisonError::into_inner) })
    }

    /// Cancelling misses nothing.
    pub async fn next(&mut self) {
        self.signals.next().await;
        while self.latest.is_some_and(|latest| latest.elapsed() < ECHO) {
            self.signals.next().await;
        }
        self.latest = Some(Instant::now());
        *LATEST.lock().unwrap_or_else(PoisonError::into_inner) = self.latest;
    }
}

/// Starts listening now, and returns a future that ends at the first Ctrl-C or SIGTERM.
pub fn interrupted() -> io::Result<impl Future<Output = ()> + Send + 'static> {
    let mut interrupts = Interrupts::listen()?;
    Ok(async move { interrupts.next().await })
}

#[cfg(unix)]
#[derive(Debug)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};

        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
#[derive(Debug)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn listen() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
