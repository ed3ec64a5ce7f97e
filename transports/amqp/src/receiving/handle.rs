//! The calls on a receiving link, and on all of them when the connection closes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use jcoupling_core::transport::{ReceiveLink, Settlement, Tag, async_trait};
use jcoupling_core::{Error, ErrorKind, Message, Result};

use super::link::Link;
use super::settle::stale;
use super::{Desk, Receiving};
use crate::broker::Broker;

/// How long closing waits for answers, retries and dead letters to be stored, and then for the broker.
const LAST_ERRANDS: Duration = Duration::from_secs(20);
const LAST_BARRIER: Duration = Duration::from_secs(5);
/// How long dropping a connection may hold its thread.
const LAST_WRITE: Duration = Duration::from_millis(250);

pub struct Handle {
    broker: Arc<Broker>,
    id: u64,
}

impl Handle {
    pub fn new(broker: Arc<Broker>, id: u64) -> Self {
        Self { broker, id }
    }

    fn with<T>(&self, change: impl FnOnce(&mut Link, &mut Desk) -> T) -> Option<T> {
        self.broker.receiving(|receiving| receiving.with(self.id, change))
    }

    /// For a call that must not go ahead on a channel that the broker has closed.
    fn checked(&self, change: impl FnOnce(&mut Link, &mut Desk) -> Result<()>) -> Result<()> {
        self.broker.receiving(|receiving| {
            receiving.check_intake();
            receiving.with(self.id, change).unwrap_or_else(|| Err(stale()))
        })
    }
}

#[async_trait]
impl ReceiveLink for Handle {
    fn refresh(&self) {
        self.with(Link::pump);
    }

    fn taken(&self, tag: Tag) {
        self.with(|link, desk| link.taken(desk, tag));
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.checked(|link, desk| link.respond_partly(desk, tag, response))
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.checked(|link, desk| link.settle(desk, tag, settlement))
    }

    async fn flush(&self) -> Result<()> {
        catch_up(&self.broker, Some(self.id)).await;
        pass_barrier(&self.broker).await;
        if self.with(|link, _| std::mem::take(&mut link.is_in_doubt)) == Some(true) { Err(in_doubt()) } else { Ok(()) }
    }

    fn close(&self) {
        self.with(Link::close);
    }

    fn abort(&self) {
        self.with(Link::abort);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.with(|link, desk| {
            link.abort(desk);
            link.is_dropped = true;
        });
    }
}

/// Waits for the errands that this link, or any, has begun.
pub async fn catch_up(broker: &Broker, link: Option<u64>) {
    let mark = broker.receiving(|receiving| receiving.desk.next_serial());
    broker.until(|receiving| receiving.desk.errands_of(link, mark).next().is_none()).await;
}

/// If the link breaks first, each link that had a settlement at stake is marked by then.
async fn pass_barrier(broker: &Broker) {
    let _ = broker.receiving(|receiving| receiving.desk.barrier()).await;
}

fn abort_all(Receiving { links, desk }: &mut Receiving) {
    for link in links.values_mut() {
        // What an earlier break lost has been delivered again since.
        link.is_in_doubt &= desk.intake.is_none();
        if !link.is_closed {
            link.recall(desk);
            link.sink.end(crate::errors::closed(), &mut desk.wakeups);
        }
        link.abort(desk);
    }
    desk.flush();
}

/// Ends every receiver, sees its settlements through as far as the broker allows, and disconnects.
pub async fn wind_down(broker: Arc<Broker>) -> Result<()> {
    broker.receiving(abort_all);
    let is_stuck = async {
        // A broker says that it is blocked only after the first message that it holds up.
        while broker.current_session().is_some_and(|session| !session.outward.is_blocked()) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        biased;
        () = broker.until(|receiving| receiving.desk.errand_count() == 0) => {}
        _ = tokio::time::timeout(LAST_ERRANDS, is_stuck) => {}
    }
    let last_calls = async {
        pass_barrier(&broker).await;
        if let Some(session) = broker.current_session() {
            session.crashes.lock().await.clear_up(&session).await;
        }
    };
    let is_late = tokio::time::timeout(LAST_BARRIER, last_calls).await.is_err();
    let is_in_doubt = broker.receiving(|Receiving { links, desk }| {
        let unconfirmed = is_late && desk.intake.as_ref().is_some_and(|intake| intake.is_unconfirmed());
        unconfirmed || desk.has_settling_errands() || links.values().any(|link| link.is_in_doubt)
    });
    broker.shut().await;
    if is_in_doubt { Err(in_doubt()) } else { Ok(()) }
}

/// Holds this thread, briefly, until the acknowledgements so far are on their way. It needs no runtime.
pub fn wait_for_acks_to_leave(broker: &Broker) {
    let last_write = broker.receiving(|Receiving { desk, .. }| {
        desk.flush();
        desk.intake.as_mut()?.last_write.take()
    });
    broker.current_session().iter().for_each(|session| session.outward.hurry());
    let (Some(mut written), began) = (last_write, Instant::now()) else { return };
    while (&mut written).now_or_never().is_none() && began.elapsed() < LAST_WRITE {
        std::thread::sleep(Duration::from_micros(200));
    }
}

fn in_doubt() -> Error {
    let cause = "a settlement may not have reached RabbitMQ, so its message may come again";
    Error::new(ErrorKind::Disconnected, cause)
}
