//! The engine behind its lock, with the clock, the alarm and the writer thread that it lacks.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use jcoupling_core::transport::{Alarm, Timestamp};
use jcoupling_core::{Error, ErrorKind, Result};
use parking_lot::{Condvar, Mutex};

use crate::engine::Engine;
use crate::settings::Settings;
use crate::store;

/// Due times are wall-clock times, and that clock can be set while the alarm sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

pub struct Broker {
    pub engine: Mutex<Engine>,
    /// Signals the writer thread that there is work for the disk.
    pub disk_work: Condvar,
    alarm: Alarm,
}

impl Broker {
    fn new(engine: Engine) -> Arc<Self> {
        let broker = Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let alarm = Alarm::new(move || this.upgrade().iter().for_each(|this| this.with(Engine::on_alarm)));
            Self { engine: Mutex::new(engine), disk_work: Condvar::new(), alarm }
        });
        broker.with(|_| ());
        broker
    }

    /// Makes one step of the engine, and then does what the engine asks for.
    #[inline]
    pub fn with<T>(&self, step: impl FnOnce(&mut Engine) -> T) -> T {
        let mut engine = self.engine.lock();
        let result = step(&mut engine);
        if engine.has_aftermath() {
            let aftermath = engine.finish_step();
            drop(engine);
            if let Some(due) = aftermath.alarm {
                self.alarm.ring_by(Instant::now() + due.since(Timestamp::now()).min(LONGEST_SLEEP));
            }
            if aftermath.disk_work {
                self.disk_work.notify_one();
            }
        }
        result
    }

    /// Returns once all the steps so far are on disk.
    pub async fn flush(&self) -> Result<()> {
        match self.with(Engine::flush) {
            Some(synced) => wait_for(synced).await,
            None => Ok(()),
        }
    }
}

pub async fn wait_for(synced: crate::engine::Synced) -> Result<()> {
    synced.await.unwrap_or_else(|_| Err(Error::new(ErrorKind::Closed, "the store is closed")))
}

/// Keeps an engine running. The last connection's drops it, which flushes and frees the directory.
pub struct Lease {
    pub broker: Arc<Broker>,
    writer: Option<JoinHandle<()>>,
}

impl Lease {
    pub fn in_memory(settings: Settings) -> Arc<Self> {
        Arc::new(Self { broker: Broker::new(Engine::new(settings, Box::new(Timestamp::now))), writer: None })
    }

    pub fn on_disk(directory: &Path, settings: Settings) -> Result<Arc<Self>> {
        let (store, recovered, journal) = store::open(directory)?;
        let broker = Broker::new(Engine::recover(settings, Box::new(Timestamp::now), recovered, Box::new(journal)));
        let shared = broker.clone();
        let writer =
            std::thread::Builder::new().name("jcoupling-store".into()).spawn(move || store::write(store, &shared));
        let writer = writer
            .map_err(|cause| Error::new(ErrorKind::Storage, format!("cannot start the store's thread: {cause}")))?;
        Ok(Arc::new(Self { broker, writer: Some(writer) }))
    }

    pub fn is_durable(&self) -> bool {
        self.writer.is_some()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.broker.with(Engine::shut_down);
        let writer = self.writer.take().filter(|writer| writer.thread().id() != std::thread::current().id());
        if writer.is_some_and(|writer| writer.join().is_err()) {
            tracing::error!("the store's thread panicked");
        }
    }
}
