//! The client: an [`Integrator`] whose intermediary is a hub.

pub(crate) mod dial;
mod driver;
mod handles;
mod links;
mod sends;
pub(crate) mod settings;
mod state;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use jcoupling_core::transport::{
    Batch, Failure, Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, Url, async_trait, runtime,
};
use jcoupling_core::{
    Capabilities, ConnectionState, Destination, DestinationInfo, Error, ErrorKind, Options, QueueLimits, Result,
};
use tokio::sync::{oneshot, watch};

use self::driver::Driver;
use self::handles::{Receiving, Sending};
use self::links::{Links, stale};
use self::settings::Settings;
use self::state::{Answer, Caller, Shared, State, Wire, closed, link_lane};
use crate::wire::{Frame, Lane, LimitsHead, Place, Request, SendHead, SettlementHead, Tail, read_infos};
use crate::{crew, net};

/// Connects to the hub that a `quic://` URL names. Applications call `jcoupling::connect` instead.
///
/// A wrong token, pin or certificate fails at once, as [`ErrorKind::PermissionDenied`]. Cancelling
/// leaves nothing open.
pub async fn connect(url: Url, _options: Options) -> Result<Arc<dyn Integrator>> {
    Client::connect(Arc::new(Settings::from_url(url)?)).await
}

struct Client {
    shared: Arc<Shared>,
    settings: Arc<Settings>,
    capabilities: Capabilities,
}

impl Client {
    async fn connect(settings: Arc<Settings>) -> Result<Arc<dyn Integrator>> {
        let (mut connected, result) = oneshot::channel();
        let work = async move {
            let dialled = tokio::select! {
                dialled = Driver::dial_first(settings) => dialled,
                () = connected.closed() => return,
            };
            let (driver, line) = match dialled {
                Ok(dialled) => dialled,
                Err(why) => return drop(connected.send(Err(why))),
            };
            let (shared, settings) = (driver.shared.clone(), driver.settings.clone());
            // If nobody waits for it any more, the client is dropped, and so closes.
            let _ =
                connected.send(Ok(Arc::new(Self { shared, settings, capabilities: line.terms.capabilities() }) as _));
            driver.run(line).await;
        };
        crew::spawn(&runtime(), work);
        result.await.unwrap_or_else(|_| Err(net::runtime_gone()))
    }

    /// Waits for a connection on which `ask` is ready to make its call, and then for the answer.
    async fn call(&self, mut ask: impl FnMut(&mut State) -> Result<Option<oneshot::Receiver<Answer>>>) -> Answer {
        let asked = poll_fn(|cx| {
            self.shared.with(|state, _| {
                state.check_open()?;
                state.wire.iter_mut().for_each(|wire| state.links.sync(&mut wire.outbox));
                ask(state).transpose().map_or_else(
                    || {
                        state.add_waiter(cx.waker());
                        Poll::Pending
                    },
                    Poll::Ready,
                )
            })
        });
        let answer = asked.await.map_err(Failure::NotDelivered)?;
        answer.await.unwrap_or_else(|_| Err(Failure::Lost(closed())))
    }

    async fn call_once(&self, lane: Lane, request: Request<'_>) -> Answer {
        self.call(|state| Ok(state.wire.as_mut().map(|wire| ask(wire, lane, request, Tail::None)))).await
    }

    /// Makes a call that does no harm if it is repeated after a break.
    async fn call_until_answered(&self, lane: Lane, request: Request<'_>) -> Result<Bytes> {
        loop {
            match self.call_once(lane, request).await {
                Err(Failure::Lost(_)) => {}
                answer => return answer.map_err(cause_of),
            }
        }
    }

    async fn describe(&self, lane: Lane, request: Request<'_>) -> Result<Vec<DestinationInfo>> {
        read_infos(&self.call_until_answered(lane, request).await?).map_err(|malformed| unreadable(&malformed.0))
    }

    fn begin_closing(&self) {
        self.shared.with(|state, wakeups| {
            state.is_closing = true;
            state.sends.cancel_all(None, state.wire.as_mut(), wakeups);
            state.wire.iter_mut().for_each(|wire| wire.outbox.nudge());
            state.wake_waiters(wakeups);
        });
        self.shared.closing.notify_one();
    }
}

fn ask(wire: &mut Wire, lane: Lane, request: Request<'_>, tail: Tail<'_>) -> oneshot::Receiver<Answer> {
    let (task, answer) = oneshot::channel();
    wire.call(lane, request, tail, Caller::Task(task));
    answer
}

fn cause_of(failure: Failure) -> Error {
    let (Failure::NotDelivered(error) | Failure::Lost(error)) = failure;
    error
}

fn unreadable(cause: &str) -> Error {
    Error::new(ErrorKind::Transport, format!("the hub's answer cannot be read: {cause}"))
}

/// A transaction as the frames that it stands for.
fn write_batch(batch: &Batch, links: &Links, wire: &Wire) -> Result<Bytes> {
    let mut out = Vec::new();
    for outgoing in &batch.sends {
        wire.check(outgoing)?;
        Frame::Send(SendHead::of(0, (0, 0), outgoing)).write(Tail::Message(&outgoing.message), &mut out);
    }
    for (id, tag, settlement) in &batch.settlements {
        let link = *links.numbers.get(id).ok_or_else(stale)?;
        let tag = links.all.get(&link).ok_or_else(stale)?.wire_tag(*tag)?;
        wire.limits.check_settlement(settlement)?;
        let (how, tail) = SettlementHead::of(settlement)?;
        Frame::Settle { link, tag, how }.write(tail, &mut out);
    }
    let limit = wire.terms.max_frame.saturating_sub(64);
    if out.len() as u64 > limit {
        let cause = format!("a transaction of {} bytes is over the hub's limit of {limit}", out.len());
        return Err(Error::new(ErrorKind::TooLarge, cause));
    }
    Ok(out.into())
}

#[async_trait]
impl Integrator for Client {
    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        Box::new(Sending::open(self.shared.clone(), follower))
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        Ok(Box::new(Receiving::open(self.shared.clone(), spec, sink).await?))
    }

    async fn commit(&self, batch: Batch) -> Result<(), Failure> {
        let earlier = self.shared.with(|state, _| state.sends.next_number());
        let answer = self.call(|State { wire, links, sends, .. }| {
            let Some(wire) = wire else { return Ok(None) };
            if batch.sends.iter().any(|outgoing| sends.has_queued(&outgoing.destination, earlier)) {
                return Ok(None);
            }
            let frames = write_batch(&batch, links, wire)?;
            Ok(Some(ask(wire, Lane::All, Request::Commit, Tail::Bytes(&frames))))
        });
        answer.await.map(drop)
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        let request = Request::Declare { what: Place::of(destination), limits: limits.map(LimitsHead::of) };
        self.call_until_answered(link_lane(destination), request).await.map(drop)
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        let mut found = self.describe(link_lane(destination), Request::Lookup { what: Place::of(destination) }).await?;
        found.pop().ok_or_else(|| unreadable("it describes nothing"))
    }

    async fn list(&self) -> Result<Vec<DestinationInfo>> {
        self.describe(Lane::None, Request::List).await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        let request = Request::Delete { what: Place::of(destination), subscription };
        self.call_once(link_lane(destination), request).await.map(drop).map_err(cause_of)
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        Self::connect(self.settings.clone()).await
    }

    fn connection(&self) -> watch::Receiver<ConnectionState> {
        self.shared.status.subscribe()
    }

    async fn close(&self) -> Result<()> {
        self.begin_closing();
        poll_fn(|cx| {
            self.shared.with(|state, _| match &state.ended {
                Some((_, result)) => Poll::Ready(result.clone()),
                None => {
                    state.add_waiter(cx.waker());
                    Poll::Pending
                }
            })
        })
        .await
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.begin_closing();
    }
}
