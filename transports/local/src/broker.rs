//! The engine behind its lock, with the clock, the alarm and the writer thread that it lacks.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use jcoupling_core::transport::{Alarm, Incoming, Settlement, Tag, Timestamp};
use jcoupling_core::{Destination, Error, ErrorKind, Message, Result};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::engine::{Engine, LinkKey, SenderKey};
use crate::intake::Intake;
use crate::settings::Settings;
use crate::store;

/// Due times are wall-clock times, and that clock can be set while the alarm sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

pub struct Broker {
    pub engine: Mutex<Engine>,
    /// Signals the writer thread that there is work for the disk.
    pub disk_work: Condvar,
    pub intake: Intake,
    alarm: Alarm,
}

impl Broker {
    fn new(engine: Engine) -> Arc<Self> {
        let broker = Arc::new_cyclic(|this: &Weak<Self>| {
            let this = this.clone();
            let alarm = Alarm::new(move || this.upgrade().iter().for_each(|this| this.with(Engine::on_alarm)));
            Self { engine: Mutex::new(engine), disk_work: Condvar::new(), intake: Intake::default(), alarm }
        });
        broker.with(|_| ());
        broker
    }

    /// Makes one step of the engine, and then does what the engine asks for.
    #[inline]
    pub fn with<T>(&self, step: impl FnOnce(&mut Engine) -> T) -> T {
        self.step(self.engine.lock(), step)
    }

    #[inline]
    fn step<T>(&self, mut engine: MutexGuard<'_, Engine>, step: impl FnOnce(&mut Engine) -> T) -> T {
        if self.intake.is_open() {
            self.intake.close_into(&mut engine);
        }
        let result = step(&mut engine);
        if engine.has_aftermath() {
            self.finish_step(engine);
        }
        result
    }

    fn finish_step(&self, mut engine: MutexGuard<'_, Engine>) {
        let aftermath = engine.finish_step();
        drop(engine);
        if let Some(due) = aftermath.alarm {
            self.alarm.ring_by(Instant::now() + due.since(Timestamp::now()).min(LONGEST_SLEEP));
        }
        if aftermath.disk_work {
            self.disk_work.notify_one();
        }
    }

    #[inline]
    pub fn try_store(&self, sender: SenderKey, destination: &Destination, message: Message) -> Result<(), Message> {
        let Err(message) = self.intake.try_add(sender, destination, message) else { return Ok(()) };
        self.with(|engine| {
            let permit = engine.try_store(sender, destination, message)?;
            permit.into_iter().for_each(|permit| self.intake.open(engine, permit));
            Ok(())
        })
    }

    #[inline]
    pub fn try_take(&self, link: LinkKey) -> Option<Incoming> {
        let mut engine = self.engine.lock();
        if engine.can_take_plain(link)
            || self.intake.is_open() && self.intake.feed(&mut engine) && engine.can_take_plain(link)
        {
            return engine.take_plain(link);
        }
        self.step(engine, |engine| engine.try_take(link))
    }

    #[inline]
    pub fn settle(&self, link: LinkKey, tag: Tag, settlement: Settlement) -> Result<()> {
        let mut engine = self.engine.lock();
        if matches!(settlement, Settlement::Ack) && engine.ack_plain(link, tag) {
            return Ok(());
        }
        self.step(engine, |engine| engine.settle(link, tag, settlement))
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
