//! The task that serves one connection, from its welcome to the end of its links.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use jcoupling_core::transport::{ReceiveLink, SendLink, Tag};
use jcoupling_core::{Destination, Error, Message, Result};
use parking_lot::{Mutex, MutexGuard};
use quinn::Connection;
use tokio::time::timeout;

use super::access::Rights;
use super::calls::Finished;
use super::feeds::Feeds;
use super::following::{Following, Presence};
use super::receiving::Receiver;
use super::sessions::StoredSends;
use super::shared::{Shared, State};
use super::{Core, Phase};
use crate::pipe::{Broken, End, Pipe};
use crate::wire::{Frame, Lane, Malformed, Outbox, Payload, code};

/// How long the backend has to say how withdrawn sends ended, and a client to hang up.
const GRACE: Duration = Duration::from_secs(2);
/// A client that does not read its answers is not read either.
const MAX_BACKLOG: usize = 16 << 20;
const MAX_WORK_BYTES: usize = 16 << 20;

pub(super) struct Peer {
    pub hub: Arc<Core>,
    pub rights: Arc<Rights>,
    pub shared: Arc<Shared>,
    pub sender: Box<dyn SendLink>,
    /// The last destination sent to, and where that is at the backend.
    pub last_destination: Option<(Destination, Result<Destination>)>,
    /// The last stream that a send came from, and its name at the backend.
    pub last_stream: Option<(u128, u128)>,
    pub session: u128,

    pub receivers: HashMap<u64, Receiver>,
    /// The links with settlements since the last flush, and such links that the client has dropped.
    pub unflushed: Vec<u64>,
    pub retired: Vec<Arc<dyn ReceiveLink>>,
    pub settled: u64,
    /// How the last flush of all links went.
    pub flushed: Result<()>,

    /// Calls on the backend that are under way, each with the bytes that it counts for.
    pub work: FuturesUnordered<BoxFuture<'static, (usize, Finished)>>,
    pub work_bytes: usize,
    pub goodbye: Option<u64>,
    pub is_leaving: bool,
    /// Sends and their bytes, not yet added to the hub's counters.
    pub uncounted: (u64, u64),
    /// Kept for their capacity.
    pub tags: Vec<Tag>,
    pub messages: Vec<Message>,
    due: Vec<u64>,
    backlog: usize,
    /// Answers pile up behind a blob whose arrival the client does not report. Not reading it would be
    /// no remedy, since that report is among its frames.
    is_overrun: bool,
}

impl Peer {
    pub fn new(hub: Arc<Core>, rights: Arc<Rights>, session: [u8; 16]) -> Self {
        let (sends, feeds) = (Following::new(hub.terms), Feeds::new(hub.config.max_client_bytes));
        let state = Mutex::new(State { outbox: Outbox::default(), sends, feeds });
        let shared = Arc::new(Shared { state, rights: rights.clone() });
        Self {
            sender: hub.bus.integrator().open_sender(shared.clone()),
            hub,
            rights,
            shared,
            last_destination: None,
            last_stream: None,
            session: u128::from_be_bytes(session),
            receivers: HashMap::default(),
            unflushed: Vec::new(),
            retired: Vec::new(),
            settled: 0,
            flushed: Ok(()),
            work: FuturesUnordered::new(),
            work_bytes: 0,
            goodbye: None,
            is_leaving: false,
            uncounted: (0, 0),
            tags: Vec::new(),
            messages: Vec::new(),
            due: Vec::new(),
            backlog: 0,
            is_overrun: false,
        }
    }

    /// What this task pushes to the outbox, it writes before it sleeps.
    #[inline]
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.shared.state.lock()
    }

    /// Returns whether `stored` is worth keeping for the client's return.
    pub async fn serve(mut self, connection: &Connection, mut pipe: Pipe, stored: &mut StoredSends) -> bool {
        let remembers = !self.hub.bus.capabilities().deduplication;
        self.state().sends.stored = remembers.then(|| std::mem::take(stored));
        let _present = self.hub.present.subscribe();
        match self.attend(&mut pipe).await {
            Ok(()) => connection.close(code::UNAVAILABLE, b"the hub has hung up"),
            Err(broken) => {
                if let Broken::Protocol(Malformed(cause)) = &broken {
                    self.hub.counters.protocol_errors.add(1);
                    let (address, user) = (connection.remote_address(), self.rights.name());
                    tracing::warn!(%address, user, cause, "a client broke the protocol");
                }
                broken.close(connection);
            }
        }
        drop(pipe);
        self.clear_up().await;
        if self.goodbye.is_some() {
            self.end_stream();
        }
        *stored = self.state().sends.stored.take().unwrap_or_default();
        remembers && self.goodbye.is_none()
    }

    async fn attend(&mut self, pipe: &mut Pipe) -> Result<(), Broken> {
        let (mut phase, busy) = (self.hub.phase.subscribe(), self.hub.busy.subscribe());
        pipe.greet(Frame::Welcome(self.hub.terms)).await?;
        let said_goodbye = |peer: &Self| peer.goodbye.is_some();
        tokio::select! {
            biased;
            ended = self.run(pipe, said_goodbye) => ended?,
            _ = phase.wait_for(|phase| *phase >= Phase::Draining) => {}
        }
        self.state().feeds.drain();
        let drained = async {
            self.run(pipe, |peer| said_goodbye(peer) || peer.state().feeds.unsettled() == 0).await?;
            drop(busy);
            // Other clients' handlers may still have answers for this one.
            self.run(pipe, said_goodbye).await
        };
        tokio::select! {
            biased;
            ended = drained => ended?,
            _ = phase.wait_for(|phase| *phase >= Phase::Stopping) => {}
        }
        self.take_leave(pipe).await
    }

    /// Ends in order: the client hears how its sends ended and that its settlements are safe.
    async fn take_leave(&mut self, pipe: &mut Pipe) -> Result<(), Broken> {
        self.is_leaving = true;
        self.withdraw_sends(Presence::Leaving);
        timeout(GRACE, self.run(pipe, |peer| peer.state().sends.unsent == 0)).await.unwrap_or(Ok(()))?;
        let limit = self.hub.bus.options().send_timeout;
        self.flush_all(None);
        let flushed = match timeout(limit, self.run(pipe, |peer| peer.work.is_empty())).await {
            Ok(ended) => ended.map(|()| self.flushed.clone())?,
            Err(_) => Err(Error::new(jcoupling_core::ErrorKind::TimedOut, "the hub's backend did not confirm in time")),
        };
        self.drop_receivers();
        match self.goodbye {
            Some(call) => self.answer(Lane::All, call, flushed.map(|()| Default::default()).map_err(Into::into)),
            None => {
                self.state().outbox.say(Lane::None, Frame::Leaving { settled: flushed.ok().map(|()| self.settled) })
            }
        }
        // Closing discards what is unsent, so the client hangs up first.
        timeout(GRACE, self.run(pipe, |_| false)).await.unwrap_or(Ok(()))
    }

    fn run(&mut self, pipe: &mut Pipe, is_done: impl Fn(&Self) -> bool) -> impl Future<Output = Result<(), Broken>> {
        poll_fn(move |cx| {
            pipe.drive(self, cx)?;
            if is_done(self) { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
    }

    fn withdraw_sends(&mut self, presence: Presence) {
        let ids = self.state().sends.withdraw_all(presence);
        ids.into_iter().for_each(|id| self.sender.cancel(id));
    }

    /// Leaves nothing that could act after the client's next connection has begun.
    async fn clear_up(&mut self) {
        self.withdraw_sends(Presence::Gone);
        self.work.clear();
        self.drop_receivers();
        let unheard = self.state().sends.take_unheard();
        unheard.into_iter().for_each(|outgoing| self.hub.salvage(outgoing));
        let decided = poll_fn(|cx| {
            let mut state = self.shared.state.lock();
            state.outbox.set_writer(Some(cx.waker()));
            if state.sends.unsent == 0 { Poll::Ready(()) } else { Poll::Pending }
        });
        let _ = timeout(GRACE, decided).await;
    }
}

impl End for Peer {
    #[inline]
    fn handle(&mut self, frame: Frame<'_>, payload: Payload<'_>, cx: &mut Context<'_>) -> Result<(), Malformed> {
        match frame {
            Frame::Heard { send } => self.state().sends.heard(send),
            _ if self.is_leaving => {}
            _ if self.is_overrun => return Err(Malformed::new("the client asks for more than it reads")),
            Frame::Send(head) => self.send(head, payload.message()?)?,
            Frame::Sends(head) => self.send_series(head, payload)?,
            Frame::Cancel { send } => self.cancel(send),
            Frame::Call { call, request } => self.call(call, request, payload, cx)?,
            frame => self.handle_receiving(frame, payload, cx)?,
        }
        Ok(())
    }

    #[inline]
    fn with_outbox<T>(&mut self, act: impl FnOnce(&mut Outbox) -> T) -> T {
        act(&mut self.state().outbox)
    }

    fn turn(&mut self, take: impl FnOnce(&mut Outbox), cx: &mut Context<'_>) -> bool {
        self.advance(cx);
        let mut guard = self.shared.state.lock();
        let State { outbox, feeds, .. } = &mut *guard;
        take(outbox);
        feeds.take_due(outbox, &mut self.due);
        self.backlog = outbox.backlog();
        self.is_overrun = outbox.queued_bytes().saturating_sub(MAX_BACKLOG) / 2 > self.hub.config.max_client_bytes;
        let (delivered, sent) = (std::mem::take(&mut feeds.uncounted), std::mem::take(&mut self.uncounted));
        if !self.due.is_empty() {
            outbox.set_writer(None);
        }
        drop(guard);
        let counters = &self.hub.counters;
        counters.sends.add(sent.0);
        counters.send_bytes.add(sent.1);
        counters.deliveries.add(delivered.0);
        counters.delivery_bytes.add(delivered.1);
        let has_refreshed = !self.due.is_empty();
        self.due.drain(..).filter_map(|link| self.receivers.get(&link)?.link()).for_each(|link| link.refresh());
        has_refreshed
    }

    fn wants_frames(&self) -> bool {
        self.backlog < MAX_BACKLOG && self.work_bytes < MAX_WORK_BYTES
    }
}
