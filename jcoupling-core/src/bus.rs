//! The entry point: one connection, and everything that is made from it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::call::Call;
use crate::dead_letters::DeadLetters;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::management::{Capabilities, ConnectionState, DestinationInfo, QueueLimits};
use crate::options::Options;
use crate::pattern::Space;
use crate::receive::{Endpoint, OpenReceiver, ServiceControl};
use crate::send::{Outbound, Response, Sender};
use crate::ticket::{Collector, Ticket};
use crate::transaction::Transaction;
use crate::transport::{Integrator, check_subscription_name, own_runtime};

/// A connection to an intermediary, from which senders and receivers are made. Cheap to clone.
///
/// Unless a method says otherwise, its deadline is [`Options::send_timeout`], and cancelling it leaves
/// the operation done or not done, never half done.
#[derive(Clone)]
pub struct Bus(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub integrator: Arc<dyn Integrator>,
    pub options: Options,
    pub outbound: Arc<Outbound>,
    pub receivers: Registry<Endpoint>,
    pub services: Registry<ServiceControl>,
    pub closed: AtomicBool,
}

impl Bus {
    /// Builds the API on a transport. Applications call `jcoupling::connect` instead.
    pub fn new(integrator: Arc<dyn Integrator>, options: Options) -> Result<Self> {
        options.check()?;
        Ok(Self(Arc::new(Shared {
            outbound: Outbound::open(integrator.clone(), &options),
            integrator,
            options,
            receivers: Registry::default(),
            services: Registry::default(),
            closed: AtomicBool::new(false),
        })))
    }

    /// A new sender, with a buffer of its own.
    pub fn sender(&self) -> Sender {
        Sender::new(self.clone())
    }

    /// Opens a receiver. Once that is done, an address is owned and a topic is subscribed to.
    pub fn receiver(&self, destination: &Destination) -> OpenReceiver {
        OpenReceiver::new(self.clone(), destination.clone())
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Result<Transaction> {
        self.check_open()?;
        require(self.capabilities().transactions, "transactions")?;
        Ok(Transaction::new(self.clone()))
    }

    /// Waits, until the ticket expires, for the last response to its request, and consumes it.
    ///
    /// Cancelling leaves the response for a later call. For a topic, or to see every response, use
    /// [`collector`](Self::collector).
    pub fn collect<'a>(&'a self, ticket: &'a Ticket) -> Call<'a, Response> {
        Call::new("waiting for the ticket's response", Collector::last_response(self, ticket))
    }

    /// Opens the replies to a ticket's request, to read them one by one.
    pub fn collector<'a>(&'a self, ticket: &'a Ticket) -> Call<'a, Collector> {
        self.call("opening the ticket", Collector::open(self, ticket))
    }

    /// Lists, replays or purges dead letters. To consume them, receive from [`Destination::dead_letters`].
    pub fn dead_letters(&self) -> DeadLetters {
        DeadLetters::new(self.clone())
    }

    /// Creates a destination if it is missing, and sets its limits unless they are `None`.
    /// A topic's limits are the default for its subscriptions.
    pub fn declare<'a>(&'a self, destination: &'a Destination, limits: impl Into<Option<QueueLimits>>) -> Call<'a, ()> {
        let limits = limits.into();
        self.call("declaring a destination", async move {
            self.0.options.check_name(destination.name())?;
            self.check_limits(destination, limits)?;
            self.0.integrator.declare(destination, limits).await
        })
    }

    /// Describes a destination, or fails as [`ErrorKind::NotFound`]. Never creates it.
    pub fn lookup<'a>(&'a self, destination: &'a Destination) -> Call<'a, DestinationInfo> {
        self.call("looking up a destination", self.0.integrator.lookup(destination))
    }

    /// Describes every destination, sorted by kind and name.
    pub fn destinations(&self) -> Call<'_, Vec<DestinationInfo>> {
        self.call("listing destinations", async {
            require(self.capabilities().listing, "a list of destinations")?;
            let mut all = self.0.integrator.list().await?;
            all.sort_by(|a, b| a.destination.cmp(&b.destination));
            Ok(all)
        })
    }

    /// Removes a destination with its messages. Its receivers end as [`ErrorKind::NotFound`].
    pub fn delete<'a>(&'a self, destination: &'a Destination) -> Call<'a, ()> {
        self.call("deleting a destination", self.0.integrator.delete(destination, None))
    }

    /// Removes a durable subscription with its messages. Its receivers end as [`ErrorKind::NotFound`].
    pub fn unsubscribe<'a>(&'a self, topic: &'a Destination, subscription: &'a str) -> Call<'a, ()> {
        self.call("removing a subscription", async move {
            require_topic(topic, "subscriptions")?;
            check_subscription_name(subscription)?;
            self.0.integrator.delete(topic, Some(subscription)).await
        })
    }

    /// Opens another connection to the same intermediary, with the same options. It closes independently.
    pub fn new_connection(&self) -> Call<'_, Bus> {
        self.call("connecting", async { Bus::new(self.0.integrator.new_connection().await?, self.0.options.clone()) })
    }

    /// Watches whether the intermediary can be reached.
    pub fn connection(&self) -> Connection {
        Connection(self.0.integrator.connection())
    }

    /// The extras that the transport supports.
    pub fn capabilities(&self) -> Capabilities {
        self.0.integrator.capabilities()
    }

    /// The settings in force.
    #[inline]
    pub fn options(&self) -> &Options {
        &self.0.options
    }

    /// The transport under this bus, for a hub or a wrapper to build on.
    pub fn integrator(&self) -> &Arc<dyn Integrator> {
        &self.0.integrator
    }

    /// How many sends the bus is keeping track of: those under way, and those with an unread result.
    /// For tests of leaks; not part of the API.
    #[doc(hidden)]
    pub fn open_sends(&self) -> usize {
        self.0.outbound.len()
    }

    /// Shuts down in order: lets running handlers finish, closes the receivers, waits for started sends
    /// to be stored, flushes acknowledgements and ends the connection.
    ///
    /// Each step waits at most [`Options::send_timeout`]. A started coupled send gets one second to be
    /// taken. Fails if a send whose handle was dropped has failed unreported. Cancelling closes at once.
    pub fn close(&self) -> Call<'_, ()> {
        Call::new("closing", crate::close::close(self))
    }

    pub(crate) fn call<'a, T>(
        &'a self,
        what: &'static str,
        work: impl Future<Output = Result<T>> + Send + 'a,
    ) -> Call<'a, T> {
        let checked = async move {
            self.check_open()?;
            work.await
        };
        Call::new(what, checked).timeout(self.0.options.send_timeout)
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.0.closed.load(Ordering::Acquire) { Err(Error::closed("bus")) } else { Ok(()) }
    }

    pub(crate) fn check_limits(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        let Some(limits) = limits.filter(|limits| *limits != QueueLimits::default()) else { return Ok(()) };
        if limits.max_depth == Some(0) || limits.max_bytes == Some(0) {
            return Err(Error::new(ErrorKind::Invalid, "max_depth and max_bytes must be at least 1"));
        }
        match destination.space() {
            Space::Topic => require(self.capabilities().topic_limits, "limits on topics"),
            _ => require(self.capabilities().queue_limits, "limits on addresses and channels"),
        }
    }
}

impl Drop for Shared {
    /// Started sends go on without their bus, each until it is sent or its deadline passes.
    fn drop(&mut self) {
        if self.outbound.has_unsent(None) {
            let outbound = self.outbound.clone();
            own_runtime().spawn(async move { outbound.all_sent(None).await });
        }
    }
}

pub(crate) fn require(capability: bool, what: &str) -> Result<()> {
    if capability {
        Ok(())
    } else {
        Err(Error::new(ErrorKind::Unsupported, format!("this transport does not support {what}")))
    }
}

pub(crate) fn require_topic(destination: &Destination, what: &str) -> Result<()> {
    match destination.space() {
        Space::Topic => Ok(()),
        _ => Err(Error::new(ErrorKind::Invalid, format!("{destination} is not a topic, and only topics have {what}"))),
    }
}

/// The live objects that closing the bus must reach.
pub(crate) struct Registry<T>(Mutex<Vec<Weak<T>>>);

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Registry<T> {
    pub fn add(&self, member: &Arc<T>) {
        let mut members = self.0.lock();
        if members.len() == members.capacity() {
            members.retain(|member| member.strong_count() > 0);
            let live = members.len();
            members.reserve(live);
        }
        members.push(Arc::downgrade(member));
    }

    pub fn live(&self) -> Vec<Arc<T>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

/// A view of whether the intermediary can be reached.
#[derive(Clone, Debug)]
pub struct Connection(watch::Receiver<ConnectionState>);

impl Connection {
    /// The state now.
    pub fn state(&self) -> ConnectionState {
        self.0.borrow().clone()
    }

    /// Waits, with no deadline, for a state that this view has not yet returned from here. Quick
    /// changes may be seen as one. Cancelling misses nothing.
    pub fn changed(&mut self) -> Call<'_, ConnectionState> {
        Call::new("waiting for the connection to change", async {
            if self.0.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
            Ok(self.0.borrow_and_update().clone())
        })
    }
}

opaque_debug!(Bus);
