//! Ctrl-C and SIGTERM.

use std::io;

/// Each Ctrl-C or SIGTERM from now on, none of which ends the process by itself any more.
#[derive(Debug)]
pub struct Interrupts {
    #[cfg(unix)]
    signals: [tokio::signal::unix::Signal; 2],
    #[cfg(windows)]
    ctrl_c: tokio::signal::windows::CtrlC,
}

#[cfg(unix)]
impl Interrupts {
    pub fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};

        Ok(Self { signals: [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?] })
    }

    /// Cancelling misses nothing.
    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.signals;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
impl Interrupts {
    pub fn listen() -> io::Result<Self> {
        Ok(Self { ctrl_c: tokio::signal::windows::ctrl_c()? })
    }

    /// Cancelling misses nothing.
    pub async fn next(&mut self) {
        self.ctrl_c.recv().await;
    }
}

/// Starts listening now, and returns a future that ends at the first Ctrl-C or SIGTERM.
pub fn interrupted() -> io::Result<impl Future<Output = ()> + Send + 'static> {
    let mut interrupts = Interrupts::listen()?;
    Ok(async move { interrupts.next().await })
}
