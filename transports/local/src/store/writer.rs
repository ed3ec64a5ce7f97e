//! The one thread that touches the database.

use std::time::{Duration, Instant};

use super::{Store, journal};
use crate::broker::Broker;
use crate::engine::{Engine, Work};

/// How long acknowledgements wait for a send to share a commit with.
const LINGER: Duration = Duration::from_millis(5);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// Commits and loads until the engine is shut down.
pub fn write(mut store: Store, broker: &Broker) {
    loop {
        let (mut work, is_last) = next_work(broker);
        if !commit(&mut store, broker, &mut work) {
            return;
        }
        if is_last {
            // If this fails, the next run folds the log.
            let _ = store.fold_log();
            return journal::remove(store.directory());
        }
        for load in work.loads {
            let page = store.load(&load);
            broker.with(|engine| engine.loaded(load, page));
        }
    }
}

fn next_work(broker: &Broker) -> (Work, bool) {
    let mut engine = broker.engine.lock();
    while engine.work_is_urgent().is_none() {
        broker.disk_work.wait(&mut engine);
    }
    let until = Instant::now() + LINGER;
    while engine.work_is_urgent() == Some(false) && !broker.disk_work.wait_until(&mut engine, until).timed_out() {}
    (engine.take_work(), engine.is_shut_down())
}

/// Tries until it works, as it will when a full disk has room again. False if the engine shut down first.
fn commit(store: &mut Store, broker: &Broker, work: &mut Work) -> bool {
    let mut pause = FIRST_RETRY;
    while let Err(error) = store.commit(work) {
        if pause == FIRST_RETRY {
            tracing::error!(%error, "sends are refused until the store can be written again");
        }
        if broker.with(|engine| {
            engine.commit_failed(work, &error);
            engine.is_shut_down()
        }) {
            return false;
        }
        let (mut engine, until) = (broker.engine.lock(), Instant::now() + pause);
        while !Engine::is_shut_down(&engine) && !broker.disk_work.wait_until(&mut engine, until).timed_out() {}
        pause = (pause * 2).min(LONGEST_RETRY);
    }
    broker.with(|engine| engine.committed(work));
    true
}
