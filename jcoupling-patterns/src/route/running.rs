//! Starting a route, feeding it and stopping it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use jcoupling_core::{
    Bus, Delivery, Destination, Error, ErrorKind, Message, MessageId, Receiver, Result, Sender, Service, Space, Stage,
    Time,
};
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::{Next, Origin, Plan, Trip};
use crate::error::{Remedy, RouteError, Verdict, misuse};
use crate::headers::set_aside;

/// How long a stopping route lets waits that have no deadline go on.
const GRACE: Duration = Duration::from_secs(1);
const MAX_CONCURRENCY: usize = 1 << 16;

/// A complete route that has not started.
#[must_use = "a route does nothing until it is started"]
pub struct Flow(pub(crate) Plan);

impl Flow {
    /// Works on up to this many inputs at once, in no particular order. The default is 1, which keeps the order.
    pub fn concurrency(mut self, inputs: usize) -> Self {
        (self.0.concurrency, self.0.is_pipelined) = (inputs.clamp(1, MAX_CONCURRENCY), false);
        self
    }

    /// Like [`concurrency`](Self::concurrency), but takes the next input only when the last has come to its
    /// first wait. If that is a hop or a stateful step, the order is kept and their commits are shared.
    pub fn pipeline(self, inputs: usize) -> Self {
        Self(Plan { is_pipelined: true, ..self.concurrency(inputs).0 })
    }

    /// Opens the source, loads the stored state and starts to work. Reports any wrong setting of a step.
    /// Cancelling leaves nothing running.
    pub async fn start(self) -> Result<Running> {
        let plan = self.0;
        plan.refusal.map_or(Ok(()), Err)?;
        let runtime = tokio::runtime::Handle::try_current().map_err(|_| misuse("a route needs a tokio runtime"))?;
        if plan.invalid.as_ref() == Some(&plan.source) {
            return Err(misuse(format!("{} cannot be its own invalid-message channel", plan.source)));
        }
        let mut open = plan.bus.receiver(&plan.source);
        if let Some(name) = &plan.subscription {
            open = open.subscription(name);
        }
        if let Some(selector) = plan.selector {
            open = open.selector(selector);
        }
        let receiver = open.await?;
        let context = Context::new(plan.bus, plan.source, plan.subscription, plan.invalid);
        let tasks = plan.tasks.into_iter().map(|prepare| prepare(&context)).collect::<Result<Vec<_>>>()?;
        let tasks = tasks.into_iter().map(|task| runtime.spawn(task)).collect();

        let (in_use, unused) = oneshot::channel();
        let entry = Arc::new(Entry { next: plan.entry, context: context.clone(), _in_use: in_use });
        let service = if plan.is_pipelined {
            let room = Arc::new(Semaphore::new(plan.concurrency));
            receiver.serve_deliveries(move |delivery| entry.clone().begin(delivery, room.clone()).map(Ok)).start()
        } else {
            let serve = receiver.serve_deliveries(move |delivery| entry.clone().handle(delivery).map(Ok));
            serve.concurrency(plan.concurrency).start()
        };
        let (report, result) = watch::channel(None);
        let supervised = supervise(context.clone(), receiver, service, unused, tasks);
        runtime.spawn(supervised.map(move |result| report.send_replace(Some(result))));
        Ok(Running { context, result, stops_on_drop: true })
    }
}

/// What the steps of one running route share.
pub(crate) struct Context {
    pub bus: Bus,
    pub sender: Sender,
    pub source: Destination,
    /// Tells this route's outputs from those of another route that got the same input.
    pub identity: String,
    pub invalid: Option<Destination>,
    /// When the grace ends, once the route is stopping.
    stopping: watch::Sender<Option<Instant>>,
    failure: OnceLock<Error>,
}

impl Context {
    fn new(bus: Bus, source: Destination, subscription: Option<String>, invalid: Option<Destination>) -> Arc<Self> {
        let unnamed = || (source.space() == Space::Topic).then(|| MessageId::generate().to_string());
        let identity = format!("{source}#{}", subscription.or_else(unnamed).unwrap_or_default());
        let (stopping, failure) = (watch::Sender::new(None), OnceLock::new());
        Arc::new(Self { sender: bus.sender(), bus, source, identity, invalid, stopping, failure })
    }

    pub fn stop(&self) {
        self.stopping.send_modify(|end| *end = end.or(Some(Instant::now() + GRACE)));
    }

    pub fn fail(&self, error: Error) {
        tracing::error!(%error, source = %self.source, "a route stops");
        self.failure.get_or_init(|| error);
        self.stop();
    }

    /// Stops the route because its store failed, and yields the error that puts the input back.
    pub fn broken(&self, error: Error) -> RouteError {
        self.fail(error);
        RouteError::stopped()
    }

    /// Ends when waiting should be given up because the route is stopping.
    pub async fn interrupted(&self) {
        tokio::time::sleep_until(self.stopped().await).await;
    }

    pub fn is_interrupted(&self) -> bool {
        self.stopping.borrow().is_some_and(|end| end <= Instant::now())
    }

    pub async fn unless_interrupted<T>(&self, work: impl Future<Output = T>) -> Result<T, RouteError> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = self.interrupted() => Err(RouteError::stopped()),
        }
    }

    pub async fn sleep(&self, time: Duration) -> Result<(), RouteError> {
        self.unless_interrupted(tokio::time::sleep(time)).await
    }

    async fn stopped(&self) -> Instant {
        let end = self.stopping.subscribe().wait_for(Option::is_some).await.map(|end| *end);
        end.ok().flatten().unwrap_or_else(Instant::now)
    }
}

/// The fields drop in this order, so the steps have let go of their stores once it counts as unused.
struct Entry {
    next: Next<Message>,
    context: Arc<Context>,
    _in_use: oneshot::Sender<()>,
}

impl Entry {
    async fn handle(self: Arc<Self>, delivery: Delivery) {
        let (time, followed) = (delivery.time(), delivery.followed_until());
        let received = delivery.message().clone();
        // A ticket would take the route's own acknowledgement for the end of the matter.
        let has_ticket = received.reply_to().is_some_and(Destination::is_reserved);
        let until = match followed {
            _ if has_ticket => Stage::Response,
            Stage::Sent | Stage::Received => Stage::Sent,
            further => further,
        };
        let hold = Origin::new(delivery).hold();
        let trip = Trip {
            head: received.clone().with_reply_to(None),
            time,
            until,
            reply_to: received.reply_to().filter(|_| until < Stage::Response).cloned(),
            request_id: received.id().clone(),
            is_patient: time == Time::Decoupled && followed < Stage::Processed,
            origins: vec![hold.origin.clone()],
            context: self.context.clone(),
        };
        hold.conclude(match self.next.run_guarded(trip.head.clone(), trip.clone()).await {
            Err(error) if error.remedy == Remedy::Reject => divert(&trip, error).await,
            verdict => verdict,
        });
    }

    /// Takes the input as far as its first wait, and returns when there is room for another.
    async fn begin(self: Arc<Self>, delivery: Delivery, room: Arc<Semaphore>) {
        let place = room.clone().acquire_owned().await;
        let mut work = self.handle(delivery).map(|()| drop(place)).boxed();
        // Unconstrained, since a forced yield would let the next input overtake.
        if tokio::task::unconstrained(&mut work).now_or_never().is_none() {
            tokio::spawn(work);
        }
        drop(room.acquire().await);
    }
}

/// Moves an invalid input to the invalid-message channel, if the route has one.
async fn divert(trip: &Trip, error: RouteError) -> Verdict {
    let Some(channel) = &trip.context.invalid else { return Err(error) };
    trip.aside().forward(&channel.into(), set_aside(trip.head.clone(), &error.fault)).await?;
    let is_awaited = trip.until > Stage::Sent || trip.reply_to.is_some();
    if is_awaited { Err(RouteError { remedy: Remedy::Report, ..error }) } else { Ok(None) }
}

async fn supervise(
    context: Arc<Context>,
    receiver: Receiver,
    service: Service,
    unused: oneshot::Receiver<()>,
    tasks: Vec<JoinHandle<()>>,
) -> Result<()> {
    tokio::select! {
        _ = service.ended() => context.stop(),
        _ = context.stopped() => {}
    }
    let served = service.shutdown().await;
    let _ = unused.await;
    for task in tasks {
        if let Err(cause) = task.await {
            context.fail(Error::new(ErrorKind::Storage, format!("a stateful step ended early: {cause}")));
        }
    }
    let closed = receiver.close().await.or_else(|error| match error.kind() {
        ErrorKind::Closed => Ok(()),
        _ => Err(error),
    });
    context.failure.get().cloned().map_or(served.and(closed), Err)
}

/// A running route. Dropping it stops the route, as [`shutdown`](Self::shutdown) does.
#[must_use = "dropping a route stops it; keep it, or call .detach()"]
pub struct Running {
    context: Arc<Context>,
    result: watch::Receiver<Option<Result<()>>>,
    stops_on_drop: bool,
}

impl Running {
    /// Stops taking input, finishes the work in hand and frees the source and the steps' names.
    ///
    /// Work that waits with no deadline gets one second; then its input goes back, or its output stays in
    /// the store. Cancelling lets the route finish unwatched.
    pub async fn shutdown(self) -> Result<()> {
        self.context.stop();
        self.ended().await
    }

    /// Waits until the route ends: with `Ok` if its bus was closed, or with the error that stopped it,
    /// such as a store that cannot be written. Cancelling changes nothing.
    pub async fn ended(&self) -> Result<()> {
        let result = self.result.clone().wait_for(Option::is_some).await.map(|result| result.clone());
        result.ok().flatten().unwrap_or_else(|| Err(Error::new(ErrorKind::Closed, "the route's runtime has ended")))
    }

    /// Lets the route run until its bus is closed.
    pub fn detach(mut self) {
        self.stops_on_drop = false;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.stops_on_drop {
            self.context.stop();
        }
    }
}

opaque_debug!(Flow, Running);
