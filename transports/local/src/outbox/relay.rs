//! What the lanes and the senders share: the store, the link upstream, and who hears each report.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use jcoupling_core::transport::{
    Failure, Follower, Integrator, Interest, Outgoing, Report, SendId, SendLink, Wakeups, ticket_expiry,
};
use jcoupling_core::{
    Bus, Capabilities, ConnectionState, Destination, Error, ErrorKind, Message, Result, Space, Stage, Time,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::{closed, envelope, lane};

/// Stands for a topic's subscriptions, which are not known until the message is forwarded.
const SUBSCRIBER: &str = "jc.outbox";

pub struct Relay {
    pub store: Bus,
    pub runtime: Handle,
    pub upstream: OnceLock<Upstream>,
    pub state: watch::Sender<ConnectionState>,
    /// Messages that the lanes have taken and not yet acknowledged.
    pub in_flight: AtomicU64,
    routes: Arc<Routes>,
    next_id: AtomicU64,
    /// The stream and next sequence of each lane.
    lanes: Mutex<HashMap<Destination, (u128, u64)>>,
    /// Sends that are not stored, while their placeholders wait. Held across `SendLink::send`, so that no cancel overtakes that.
    waiting: Mutex<HashMap<SendId, Outgoing>>,
    placeholders: Box<dyn SendLink>,
    /// `None` once stopped.
    tasks: Mutex<Option<Vec<JoinHandle<()>>>>,
}

pub struct Upstream {
    pub integrator: Arc<dyn Integrator>,
    link: Box<dyn SendLink>,
}

/// Who follows each send on the one link upstream, and by which id.
#[derive(Default)]
struct Routes(Mutex<HashMap<SendId, Route>>);

type Route = (Arc<dyn Follower>, SendId);

impl Follower for Routes {
    fn report(&self, id: SendId, report: Report, wakeups: &mut Wakeups) -> Interest {
        let Some((follower, known_as)) = self.0.lock().get(&id).cloned() else { return Interest::Unheard };
        let interest = follower.report(known_as, report, wakeups);
        if interest != Interest::More {
            self.0.lock().remove(&id);
        }
        interest
    }
}

impl Relay {
    pub fn new(store: Bus, runtime: Handle) -> Arc<Self> {
        let offline = Error::new(ErrorKind::Disconnected, "not connected yet");
        Arc::new(Self {
            placeholders: store.integrator().open_sender(Arc::new(Routes::default())),
            store,
            runtime,
            upstream: OnceLock::new(),
            state: watch::Sender::new(ConnectionState::Reconnecting(offline)),
            in_flight: AtomicU64::new(0),
            routes: Arc::default(),
            next_id: AtomicU64::new(0),
            lanes: Mutex::default(),
            waiting: Mutex::default(),
            tasks: Mutex::new(Some(Vec::new())),
        })
    }

    /// Starts the lanes that an earlier process left messages in.
    pub async fn resume(self: &Arc<Self>) -> Result<()> {
        for info in self.store.destinations().await? {
            if envelope::is_lane(&info.destination) && info.depth > 0 {
                self.lane(&mut self.lanes.lock(), info.destination);
            }
        }
        Ok(())
    }

    fn lane<'a>(
        self: &Arc<Self>,
        lanes: &'a mut HashMap<Destination, (u128, u64)>,
        lane: Destination,
    ) -> &'a mut (u128, u64) {
        lanes.entry(lane).or_insert_with_key(|lane| {
            self.spawn(lane::run(self.clone(), lane.clone()));
            (u128::from_str_radix(&jcoupling_core::MessageId::generate().to_string(), 16).unwrap_or_default(), 0)
        })
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            tasks.push(self.runtime.spawn(task));
        }
    }

    pub fn stop(&self) -> Vec<JoinHandle<()>> {
        let tasks = self.tasks.lock().take().unwrap_or_default();
        tasks.iter().for_each(JoinHandle::abort);
        tasks
    }

    pub fn connected(&self, integrator: Arc<dyn Integrator>) {
        let _ = self.upstream.set(Upstream { link: integrator.open_sender(self.routes.clone()), integrator });
        self.state.send_replace(ConnectionState::Connected);
    }

    /// Waits for the first connection.
    pub async fn upstream(&self) -> Result<&Upstream> {
        let mut state = self.state.subscribe();
        loop {
            let failure = match &*state.borrow_and_update() {
                ConnectionState::Closed(why) => Some(why.clone()),
                _ => None,
            };
            if let Some(known) = self.upstream.get().map(Ok).or(failure.map(Err)) {
                return known;
            }
            state.changed().await.map_err(|_| closed())?;
        }
    }

    /// Before the first connection: only what the outbox can accept by itself.
    pub fn capabilities(&self) -> Capabilities {
        let mut offline = Capabilities::default();
        (offline.delay, offline.tickets) = (true, true);
        self.upstream.get().map_or(offline, |upstream| upstream.integrator.capabilities())
    }

    pub async fn backlog(&self) -> u64 {
        let lanes = self.store.destinations().await.unwrap_or_default();
        let waiting: u64 =
            lanes.iter().filter(|info| envelope::is_lane(&info.destination)).map(|info| info.depth).sum();
        waiting + self.in_flight.load(Relaxed)
    }

    /// The send that stores `outgoing` in its lane.
    pub fn enveloped(self: &Arc<Self>, outgoing: &Outgoing) -> Outgoing {
        let lane = envelope::lane_for(&outgoing.destination);
        let (stream, sequence) = {
            let mut lanes = self.lanes.lock();
            let (stream, next) = self.lane(&mut lanes, lane.clone());
            *next += 1;
            (*stream, *next)
        };
        Outgoing::new(lane, envelope::seal(outgoing, stream, sequence))
    }

    fn add_route(&self, follower: Arc<dyn Follower>, known_as: SendId) -> SendId {
        let id = SendId(self.next_id.fetch_add(1, Relaxed));
        self.routes.0.lock().insert(id, (follower, known_as));
        id
    }

    pub fn forward(&self, upstream: &Upstream, follower: Arc<dyn Follower>, known_as: SendId, outgoing: Outgoing) {
        upstream.link.send(self.add_route(follower, known_as), outgoing);
    }

    /// A placeholder has reached the front of its lane.
    pub fn release(&self, upstream: &Upstream, placeholder: &Message) {
        let Ok(id) = placeholder.body()[..].try_into().map(|id| SendId(u64::from_be_bytes(id))) else { return };
        let mut waiting = self.waiting.lock();
        if let Some(outgoing) = waiting.remove(&id) {
            upstream.link.send(id, outgoing);
        }
    }

    fn cancel(&self, id: SendId) {
        let mut wakeups = Wakeups::new();
        let mut waiting = self.waiting.lock();
        if waiting.remove(&id).is_some() {
            self.placeholders.cancel(id);
            let why = Error::new(ErrorKind::Cancelled, "the link is down, or earlier messages are still in the outbox");
            self.routes.report(id, Report::Failed(Failure::NotDelivered(why)), &mut wakeups);
        } else if let Some(upstream) = self.upstream.get() {
            upstream.link.cancel(id);
        }
        drop(waiting);
    }
}

pub struct Sending {
    relay: Arc<Relay>,
    stored: Box<dyn SendLink>,
    direct: Arc<Direct>,
}

/// The sends of one sender that are not stored, with their ids upstream.
struct Direct {
    follower: Arc<dyn Follower>,
    ids: Mutex<HashMap<SendId, Passing>>,
}

struct Passing {
    upstream_id: SendId,
    /// Whether some copy is known to be sent, after which a cancel may bring no further report.
    is_under_way: bool,
}

impl Follower for Direct {
    fn report(&self, id: SendId, report: Report, wakeups: &mut Wakeups) -> Interest {
        let interest = self.follower.report(id, report, wakeups);
        let mut ids = self.ids.lock();
        match ids.get_mut(&id) {
            Some(passing) if interest == Interest::More => passing.is_under_way = true,
            _ => drop(ids.remove(&id)),
        }
        interest
    }
}

impl Sending {
    pub fn new(relay: Arc<Relay>, follower: Arc<dyn Follower>) -> Self {
        let stored = relay.store.integrator().open_sender(follower.clone());
        Self { relay, stored, direct: Arc::new(Direct { follower, ids: Mutex::default() }) }
    }
}

impl SendLink for Sending {
    fn send(&self, id: SendId, outgoing: Outgoing) {
        let (relay, is_topic) = (&self.relay, outgoing.destination.space() == Space::Topic);
        // A ticket has to know how many subscriptions will answer.
        let needs_routing = is_topic && outgoing.message.reply_to().and_then(ticket_expiry).is_some();
        if outgoing.time == Time::Decoupled && outgoing.until == Stage::Sent && !needs_routing {
            if is_topic {
                self.direct.follower.report(id, Report::Routed([SUBSCRIBER.into()].into()), &mut Wakeups::new());
            }
            return self.stored.send(id, relay.enveloped(&outgoing));
        }
        let (lane, upstream_id) = (envelope::lane_for(&outgoing.destination), relay.add_route(self.direct.clone(), id));
        self.direct.ids.lock().insert(id, Passing { upstream_id, is_under_way: false });
        relay.lane(&mut relay.lanes.lock(), lane.clone());
        relay.waiting.lock().insert(upstream_id, outgoing);
        let mut placeholder = Outgoing::new(lane, Message::from(&upstream_id.0.to_be_bytes()));
        placeholder.time = Time::Coupled;
        relay.placeholders.send(upstream_id, placeholder);
    }

    fn cancel(&self, id: SendId) {
        let Some(Passing { upstream_id, is_under_way }) = self.direct.ids.lock().remove(&id) else {
            return self.stored.cancel(id);
        };
        self.relay.cancel(upstream_id);
        if is_under_way {
            // No last report may come to remove the route, and one that does come is late after this long.
            let routes = self.relay.routes.clone();
            self.relay.runtime.spawn(async move {
                tokio::time::sleep(2 * super::PATIENCE).await;
                routes.0.lock().remove(&upstream_id);
            });
        }
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let unfinished: Vec<_> = self.direct.ids.lock().keys().copied().collect();
        unfinished.into_iter().for_each(|id| self.cancel(id));
    }
}
