//! All that belongs to one bus's connection, and the task that keeps it connected.
//!
//! The sending and the receiving side are each a state machine behind a lock of its own. They queue
//! frames as they go, and leave whatever needs an answer to a task that reports back.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use jcoupling_core::transport::{Alarm, Backoff};
use jcoupling_core::{ConnectionState, Destination, Error, ErrorKind, Result};
use lapin::Channel;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot, watch};

use crate::control::{Control, Signal};
use crate::errors::closed;
use crate::line::{Arrival, Feed};
use crate::receiving::Receiving;
use crate::sending::Sending;
use crate::session::Session;
use crate::settings::{Host, Settings};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Broker {
    pub settings: Arc<Settings>,
    pub runtime: Handle,
    pub state: watch::Sender<ConnectionState>,
    /// Told whenever the receiving side finishes something that a call may be waiting for.
    pub progress: Notify,
    gone: watch::Sender<bool>,
    session: Mutex<Option<Arc<Session>>>,
    sending: Mutex<Sending>,
    receiving: Mutex<Receiving>,
    /// For each destination, the end of the latest call that is under way.
    turns: Mutex<HashMap<Destination, (u64, oneshot::Receiver<()>)>>,
}

/// A session with the channels that the two sides start on.
struct Fresh {
    session: Arc<Session>,
    inbox: Feed,
    outlet: Channel,
    intake: Channel,
}

impl Broker {
    /// Must run on `runtime`.
    pub async fn connect(settings: Arc<Settings>, runtime: Handle) -> Result<Arc<Self>> {
        let (host, fresh) = first_to_answer(&settings, 0, |host| Fresh::open(&settings, host)).await?;
        let broker = Arc::new_cyclic(|this: &std::sync::Weak<Self>| {
            let alarm = |ring: fn(&Self)| {
                let this = this.clone();
                Alarm::new(move || this.upgrade().iter().for_each(|this| ring(this)))
            };
            let sending = Sending::new(this.clone(), runtime.clone(), alarm(|this| this.sending(Sending::tick)));
            let receiving =
                Receiving::new(this.clone(), runtime.clone(), alarm(|this| this.receiving(Receiving::tick)));
            Self {
                settings,
                runtime,
                state: watch::Sender::new(ConnectionState::Connected),
                progress: Notify::new(),
                gone: watch::Sender::new(false),
                session: Mutex::default(),
                sending: Mutex::new(sending),
                receiving: Mutex::new(receiving),
                turns: Mutex::default(),
            }
        });
        broker.resume(&fresh);
        broker.runtime.spawn(broker.clone().stay_connected(host, fresh));
        Ok(broker)
    }

    pub fn sending<T>(&self, change: impl FnOnce(&mut Sending) -> T) -> T {
        let mut sending = self.sending.lock();
        let result = change(&mut sending);
        let _wakeups = sending.take_wakeups();
        drop(sending);
        result
    }

    pub fn receiving<T>(&self, change: impl FnOnce(&mut Receiving) -> T) -> T {
        let mut receiving = self.receiving.lock();
        let result = change(&mut receiving);
        let _wakeups = receiving.take_wakeups();
        drop(receiving);
        result
    }

    /// Waits until this is true of the receiving side.
    pub async fn until(&self, mut holds: impl FnMut(&Receiving) -> bool) {
        loop {
            let progress = self.progress.notified();
            if self.receiving(|receiving| holds(receiving)) {
                return;
            }
            progress.await;
        }
    }

    pub fn current_session(&self) -> Option<Arc<Session>> {
        self.session.lock().clone()
    }

    /// Waits for the link to be up. Fails only once the connection is closed.
    pub async fn session(&self) -> Result<Arc<Session>> {
        let mut state = self.state.subscribe();
        loop {
            if let ConnectionState::Closed(why) = &*state.borrow_and_update() {
                return Err(why.clone());
            }
            if let Some(session) = self.current_session().filter(|session| session.is_up()) {
                return Ok(session);
            }
            let _ = state.changed().await;
        }
    }

    /// Joins the line of calls on a destination, so that they take effect in order.
    pub fn turn(self: &Arc<Self>, destination: &Destination) -> Turn {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (serial, (done, end)) = (NEXT.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let previous = self.turns.lock().insert(destination.clone(), (serial, end)).map(|(_, end)| end);
        Turn { broker: self.clone(), destination: destination.clone(), serial, previous, _done: done }
    }

    /// Stops for good, and waits until both connections have ended.
    pub async fn shut(&self) {
        self.announce(None, ConnectionState::Closed(closed()));
        self.sending(Sending::shut);
        self.receiving(Receiving::shut);
        let _ = self.gone.subscribe().wait_for(|gone| *gone).await;
    }

    fn announce(&self, session: Option<Arc<Session>>, state: ConnectionState) {
        let mut current = self.session.lock();
        if !matches!(*self.state.borrow(), ConnectionState::Closed(_)) {
            *current = session;
            self.state.send_replace(state);
        }
    }

    fn resume(&self, fresh: &Fresh) {
        self.sending(|sending| sending.resume(fresh.session.clone(), fresh.outlet.clone()));
        self.receiving(|receiving| receiving.resume(fresh.session.clone(), fresh.intake.clone()));
        self.announce(Some(fresh.session.clone()), ConnectionState::Connected);
    }

    async fn stay_connected(self: Arc<Self>, mut host: usize, mut fresh: Fresh) {
        let mut state = self.state.subscribe();
        let is_closed = async move { drop(state.wait_for(|state| matches!(state, ConnectionState::Closed(_))).await) };
        let keep_going = async {
            loop {
                let why = self.serve(&mut fresh).await;
                fresh.session.fail(why.clone());
                fresh.session.inward.cut();
                fresh.session.outward.cut();
                let why = Error::new(ErrorKind::Disconnected, why.cause().to_owned());
                tracing::warn!(error = %why, "the link to RabbitMQ broke");
                self.announce(None, ConnectionState::Reconnecting(why.clone()));
                self.sending(|sending| sending.suspend(&why));
                self.receiving(Receiving::suspend);
                (host, fresh) = self.reconnect(host + 1).await;
                self.resume(&fresh);
            }
        };
        tokio::select! {
            biased;
            () = is_closed => {}
            () = keep_going => {}
        }
        // Last, so that a peer who finds the inbox gone has had all that was said to it.
        fresh.session.outward.close().await;
        fresh.session.inward.close().await;
        self.gone.send_replace(true);
    }

    async fn reconnect(&self, first_host: usize) -> (usize, Fresh) {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            tokio::time::sleep(backoff.next_pause()).await;
            match first_to_answer(&self.settings, first_host, |host| Fresh::open(&self.settings, host)).await {
                Ok(connected) => return connected,
                Err(why) => self.announce(None, ConnectionState::Reconnecting(why)),
            }
        }
    }

    /// Reads the inbox until the session breaks, and returns why it did.
    async fn serve(&self, Fresh { session, inbox, .. }: &mut Fresh) -> Error {
        let events = [&session.inward, &session.outward].map(|line| Box::pin(line.connection.events_listener()));
        let mut events = futures_util::stream::select_all(events);
        let mut broken = session.broken.subscribe();
        let mut given_up = pin!(async { broken.wait_for(Option::is_some).await.ok().and_then(|why| why.clone()) });
        let ended = || Error::new(ErrorKind::Disconnected, format!("{}: the connection ended", session.broker));
        while session.is_up() {
            tokio::select! {
                biased;
                messages = inbox.next() => match messages {
                    Some(Ok(messages)) => messages.into_iter().for_each(|message| self.dispatch(message)),
                    Some(Err(error)) => return session.error(&error),
                    None => break,
                },
                Some(event) = events.next() => match event {
                    lapin::Event::Error(error) if !session.is_up() => return session.error(&error),
                    lapin::Event::ConnectionUnblocked => self.sending(Sending::release_all),
                    _ => {}
                },
                why = &mut given_up => return why.unwrap_or_else(ended),
            }
        }
        session.broken.borrow().clone().unwrap_or_else(ended)
    }

    fn dispatch(&self, message: Arrival) {
        if Signal::of(&message.properties).is_none() {
            return self.sending(|sending| sending.hear_foreign(&message.properties, message.body));
        }
        match Control::read(&message.properties, message.body) {
            Some(control) if control.signal.is_for_receivers() => self.receiving(|receiving| receiving.hear(control)),
            Some(control) => self.sending(|sending| sending.hear(control)),
            None => {}
        }
    }
}

impl Fresh {
    async fn open(settings: &Arc<Settings>, host: &Host) -> Result<Self> {
        let (session, inbox) = Session::open(settings, host).await?;
        let (outlet, intake) = tokio::try_join!(session.confirming_channel(), session.channel(&session.inward))?;
        Ok(Self { session: Arc::new(session), inbox, outlet, intake })
    }
}

/// Tries each host once, beginning with this one, and returns which of them answered.
pub async fn first_to_answer<'a, T, F: Future<Output = Result<T>>>(
    settings: &'a Settings,
    first: usize,
    open: impl Fn(&'a Host) -> F,
) -> Result<(usize, T)> {
    let (mut kind, mut causes) = (ErrorKind::Disconnected, Vec::new());
    for index in (0..settings.hosts.len()).map(|offset| (first + offset) % settings.hosts.len()) {
        let (host, limit) = (&settings.hosts[index], settings.connection_timeout);
        match tokio::time::timeout(limit, open(host)).await {
            Ok(Ok(opened)) => return Ok((index, opened)),
            Ok(Err(error)) => {
                kind = if error.kind() == ErrorKind::Disconnected { kind } else { error.kind() };
                causes.push(error.cause().to_owned());
            }
            Err(_) => {
                causes.push(format!("{}: no answer in {}", settings.describe(host), humantime::format_duration(limit)));
            }
        }
    }
    Err(Error::new(kind, format!("cannot connect to {}", causes.join("; nor to "))))
}

/// Runs work on the runtime, for a caller that may have none. Cancelling stops the work.
pub async fn on_runtime<T: Send + 'static>(
    runtime: &Handle,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let mut tasks = tokio::task::JoinSet::new();
    tasks.spawn_on(work, runtime);
    tasks.join_next().await.and_then(Result::ok).unwrap_or_else(|| Err(closed()))
}

/// A place in the line of calls on a destination. It must be waited for before it is dropped.
pub struct Turn {
    broker: Arc<Broker>,
    destination: Destination,
    serial: u64,
    previous: Option<oneshot::Receiver<()>>,
    _done: oneshot::Sender<()>,
}

impl Turn {
    pub async fn wait(mut self) -> Self {
        if let Some(previous) = self.previous.take() {
            let _ = previous.await;
        }
        self
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut turns = self.broker.turns.lock();
        if turns.get(&self.destination).is_some_and(|(serial, _)| *serial == self.serial) {
            turns.remove(&self.destination);
        }
    }
}
