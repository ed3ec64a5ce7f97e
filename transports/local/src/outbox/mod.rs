//! A durable outbox in front of any transport.
//!
//! It is a durable engine with a queue, called a lane, for each destination. A send that is stored goes
//! through its lane in an envelope. Any other send waits in memory, while a coupled placeholder keeps
//! its place in the lane, so that order holds for both.

mod envelope;
mod lane;
mod relay;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::transport::{
    Backoff, Batch, Failure, Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait, runtime,
};
use jcoupling_core::{
    Bus, Capabilities, ConnectionState, Destination, DestinationInfo, Error, ErrorKind, Options, QueueLimits, Result,
};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use self::relay::{Relay, Sending};
use crate::connection::closed;
use crate::{Settings, open_durable};

/// How long opening waits for the first attempt to connect, and closing for a sign of progress.
const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// Puts an outbox in `directory` in front of the transport that `connect` yields.
///
/// Applications write `jcoupling::connect(url).outbox(directory)`, which says what an outbox does.
/// `connect` is called until it succeeds, or fails in a way that trying again cannot mend.
/// Cancelling releases the directory.
pub async fn open_outbox<C, F>(directory: PathBuf, options: &Options, connect: C) -> Result<Arc<dyn Integrator>>
where
    C: Fn() -> F + Send + 'static,
    F: Future<Output = Result<Arc<dyn Integrator>>> + Send + 'static,
{
    let runtime = runtime();
    let store =
        runtime.spawn_blocking(move || open_durable(directory, Settings::default())).await.map_err(|_| closed())??;
    let outbox = Outbox {
        relay: Relay::new(Bus::new(store, Options::default())?, runtime.clone()),
        limit: options.send_timeout,
    };
    outbox.relay.resume().await?;
    let (tried, first_try) = oneshot::channel();
    outbox.relay.spawn(stay_connected(outbox.relay.clone(), connect, outbox.limit, tried));
    match runtime.spawn(async { timeout(PATIENCE, first_try).await }).await {
        Ok(Ok(Ok(Err(error)))) if is_final(&error) => {
            outbox.relay.stop();
            outbox.relay.store.close().await.and(Err(error))
        }
        _ => Ok(Arc::new(outbox)),
    }
}

async fn stay_connected<F>(
    relay: Arc<Relay>,
    connect: impl Fn() -> F,
    limit: Duration,
    tried: oneshot::Sender<Result<()>>,
) where
    F: Future<Output = Result<Arc<dyn Integrator>>>,
{
    let (mut tried, mut backoff) = (Some(tried), Backoff::new(FIRST_RETRY, LONGEST_RETRY));
    let upstream = loop {
        let attempt = timeout(limit, connect())
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::TimedOut, "timed out connecting")));
        match &attempt {
            Ok(upstream) => relay.connected(upstream.clone()),
            Err(error) if is_final(error) => drop(relay.state.send_replace(ConnectionState::Closed(error.clone()))),
            Err(error) => drop(relay.state.send_replace(ConnectionState::Reconnecting(error.clone()))),
        }
        if let Some(tried) = tried.take() {
            let _ = tried.send(attempt.as_ref().map(drop).map_err(Clone::clone));
        }
        match attempt {
            Ok(upstream) => break upstream,
            Err(error) if is_final(&error) => {
                return tracing::error!(%error, "the outbox cannot connect, and keeps its messages");
            }
            Err(_) => sleep(backoff.next_pause()).await,
        }
    };
    // From here on the transport reconnects by itself.
    let mut state = upstream.connection();
    loop {
        relay.state.send_replace(state.borrow_and_update().clone());
        if state.changed().await.is_err() {
            return;
        }
    }
}

/// Whether the same call would fail again, however long one waits.
fn is_final(error: &Error) -> bool {
    use ErrorKind::{Invalid, NotFound, PermissionDenied, TooLarge, Unsupported};
    matches!(error.kind(), Invalid | NotFound | PermissionDenied | TooLarge | Unsupported)
}

struct Outbox {
    relay: Arc<Relay>,
    limit: Duration,
}

impl Outbox {
    async fn upstream(&self) -> Result<&Arc<dyn Integrator>> {
        self.relay.upstream().await.map(|upstream| &upstream.integrator)
    }
}

/// Forwards what can be forwarded while the link is up and messages are moving.
async fn linger(relay: Arc<Relay>, limit: Duration) {
    let (began, mut moved, mut least) = (Instant::now(), Instant::now(), u64::MAX);
    while relay.state.borrow().is_connected() && moved.elapsed() < PATIENCE && began.elapsed() < limit {
        match relay.backlog().await {
            0 => return,
            left if left < least => (least, moved) = (left, Instant::now()),
            _ => {}
        }
        sleep(Duration::from_millis(5)).await;
    }
}

#[async_trait]
impl Integrator for Outbox {
    fn capabilities(&self) -> Capabilities {
        self.relay.capabilities()
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        Box::new(Sending::new(self.relay.clone(), follower))
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        self.upstream().await?.open_receiver(spec, sink).await
    }

    async fn commit(&self, batch: Batch) -> Result<(), Failure> {
        self.upstream().await.map_err(Failure::NotDelivered)?.commit(batch).await
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        self.upstream().await?.declare(destination, limits).await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.upstream().await?.lookup(destination).await
    }

    async fn list(&self) -> Result<Vec<DestinationInfo>> {
        self.upstream().await?.list().await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        self.upstream().await?.delete(destination, subscription).await
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        self.upstream().await?.new_connection().await
    }

    fn connection(&self) -> watch::Receiver<ConnectionState> {
        self.relay.state.subscribe()
    }

    async fn close(&self) -> Result<()> {
        let _ = self.relay.runtime.spawn(linger(self.relay.clone(), self.limit / 2)).await;
        let was_connected = self.relay.state.borrow().is_connected();
        for task in self.relay.stop() {
            let _ = task.await;
        }
        self.relay.state.send_replace(ConnectionState::Closed(closed()));
        let stored = self.relay.store.close().await;
        let Some(upstream) = self.relay.upstream.get().map(|upstream| upstream.integrator.clone()) else {
            return stored;
        };
        // Being offline is no failure here, and no reason to wait.
        let closing = self.relay.runtime.spawn(async move { upstream.close().await });
        if was_connected { stored.and(closing.await.unwrap_or(Ok(()))) } else { stored }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.relay.stop();
    }
}
