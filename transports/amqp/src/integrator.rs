//! The transport as the core sees it.

use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::transport::{
    Batch, Failure, Follower, Integrator, ReceiveLink, ReceiverSpec, SendLink, Sink, async_trait, runtime,
};
use jcoupling_core::{
    Capabilities, ConnectionState, Destination, DestinationInfo, Error, ErrorKind, QueueLimits, Result, Space,
    SubscriptionInfo,
};
use tokio::sync::watch;

use crate::broker::{Broker, on_runtime};
use crate::errors::{closed, unless};
use crate::session::Session;
use crate::settings::{QueueType, Settings};
use crate::topology::ticket_life;
use crate::{names, receiving, sending};

/// How long a call waits for earlier settlements to show; they may be held up by a broker's alarm.
const CATCHING_UP: Duration = Duration::from_secs(1);

pub struct Amqp(Arc<Broker>);

impl Amqp {
    pub async fn connect(settings: Arc<Settings>) -> Result<Arc<dyn Integrator>> {
        let handle = runtime();
        let connect = Broker::connect(settings, handle.clone());
        Ok(Arc::new(on_runtime(&handle, async { connect.await.map(Self) }).await?))
    }

    /// Runs a call after the earlier ones on its destination, and to its end even if it is cancelled.
    async fn manage<T, F>(
        &self,
        destination: &Destination,
        work: impl FnOnce(Arc<Broker>, Arc<Session>, Destination) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        ticket_life(destination)?;
        let session = self.0.session().await?;
        let (broker, turn, destination) = (self.0.clone(), self.0.turn(destination), destination.clone());
        let call = self.0.runtime.spawn(async move {
            let _turn = turn.wait().await;
            work(broker, session, destination).await
        });
        call.await.unwrap_or_else(|_| Err(closed()))
    }
}

#[async_trait]
impl Integrator for Amqp {
    fn capabilities(&self) -> Capabilities {
        let mut can = Capabilities::default();
        (can.durable, can.topic_selectors, can.delay) = (true, true, true);
        (can.transactions, can.tickets) = (true, true);
        // A quorum queue goes on accepting messages for a while after it is full.
        can.queue_limits = self.0.settings.queue_type == QueueType::Classic;
        can
    }

    fn open_sender(&self, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
        Box::new(sending::Handle::new(self.0.clone(), follower))
    }

    async fn open_receiver(&self, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Box<dyn ReceiveLink>> {
        if spec.selector.is_some() && spec.destination.space() != Space::Topic {
            return Err(unsupported("selectors on addresses and channels"));
        }
        if spec.limits.is_some_and(|limits| limits != QueueLimits::default()) {
            return Err(unsupported("limits on topics"));
        }
        let destination = spec.destination.clone();
        let opened = self.manage(&destination, |broker, session, _| receiving::open(broker, session, spec, sink));
        Ok(Box::new(opened.await?))
    }

    async fn commit(&self, batch: Batch) -> Result<(), Failure> {
        let session = self.0.session().await.map_err(Failure::NotDelivered)?;
        let commit = self.0.runtime.spawn(receiving::commit(self.0.clone(), session, batch));
        commit.await.unwrap_or_else(|_| Err(Failure::Lost(closed())))
    }

    async fn declare(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        let can_limit = destination.space() != Space::Topic && self.capabilities().queue_limits;
        let declare = async move |_, session: Arc<Session>, destination: Destination| match limits {
            Some(limits) if can_limit => session.declare_limited(&destination, limits).await,
            Some(limits) if limits != QueueLimits::default() => Err(unsupported("limits on topics or quorum queues")),
            _ => session.ensure(&destination, true).await.map(drop),
        };
        self.manage(destination, declare).await
    }

    async fn lookup(&self, destination: &Destination) -> Result<DestinationInfo> {
        self.manage(destination, describe).await
    }

    async fn delete(&self, destination: &Destination, subscription: Option<&str>) -> Result<()> {
        let subscription = subscription.map(Into::into);
        self.manage(destination, |broker, session, destination| remove(broker, session, destination, subscription))
            .await
    }

    async fn new_connection(&self) -> Result<Arc<dyn Integrator>> {
        Self::connect(self.0.settings.clone()).await
    }

    fn connection(&self) -> watch::Receiver<ConnectionState> {
        self.0.state.subscribe()
    }

    async fn close(&self) -> Result<()> {
        self.0.runtime.spawn(receiving::wind_down(self.0.clone())).await.unwrap_or(Ok(()))
    }
}

impl Drop for Amqp {
    fn drop(&mut self) {
        self.0.runtime.spawn(receiving::wind_down(self.0.clone()));
        // The process may be about to end.
        receiving::wait_for_acks_to_leave(&self.0);
    }
}

async fn describe(broker: Arc<Broker>, session: Arc<Session>, destination: Destination) -> Result<DestinationInfo> {
    let _ = tokio::time::timeout(CATCHING_UP, receiving::catch_up(&broker, None)).await;
    let own = session.require(&destination).await?;
    let unread = |queue: &str| broker.receiving(|receiving| receiving.buffered(queue));
    if destination.space() != Space::Topic {
        let roster = session.count_if_any(&names::roster(&destination)).await?.unwrap_or_default();
        let depth = own.messages + unread(&names::queue(&destination));
        // Other clients' consumers are on no roster.
        let consumers = if session.counts_consumers() || roster.consumers == 0 { own.consumers } else { 0 };
        return Ok(DestinationInfo::new(destination, depth, consumers.max(roster.consumers)));
    }
    let mut info = DestinationInfo::new(destination, 0, 0);
    for subscriber in session.subscribers(&info.destination).await? {
        let registration = subscriber.registration;
        let counts = unless(ErrorKind::InUse, session.count_if_any(&registration.queue).await)?;
        let depth = counts.flatten().unwrap_or_default().messages + unread(&registration.queue);
        let mut subscription = SubscriptionInfo::new(&*registration.name, depth, subscriber.receivers);
        subscription.selector = registration.selector;
        (info.depth, info.receivers) = (info.depth + depth, info.receivers + subscriber.receivers);
        info.subscriptions.push(subscription);
    }
    Ok(info)
}

async fn remove(
    broker: Arc<Broker>,
    session: Arc<Session>,
    destination: Destination,
    subscription: Option<String>,
) -> Result<()> {
    session.require(&destination).await?;
    let forget = |queue: &str| broker.sending(|sending| sending.queue_deleted(&destination, queue));
    let queue = names::queue(&destination);
    if destination.space() == Space::Topic {
        let mut doomed = session.read_registry(&destination).await?;
        if let Some(name) = &subscription {
            doomed.retain(|subscriber| *subscriber.registration.name == **name);
            if doomed.is_empty() {
                return Err(session.missing(&format_args!("the subscription {name:?} of {destination}")));
            }
        }
        for subscriber in doomed {
            let registration = subscriber.registration;
            receiving::evict(&broker, &session, &registration.queue, &registration.roster).await?;
            forget(&registration.queue);
            if registration.is_durable() {
                session.unsubscribe(&registration).await?;
            } else {
                // The queue is its receiver's own, which removes it.
                session.delete(&registration.roster).await?;
            }
        }
        if subscription.is_some() {
            return session.read_registry(&destination).await.map(drop);
        }
    } else if let Some(name) = &subscription {
        return Err(session.missing(&format_args!("the subscription {name:?} of {destination}")));
    } else {
        let roster = names::roster(&destination);
        receiving::evict(&broker, &session, &queue, &roster).await?;
        session.delete(&roster).await?;
    }
    forget(&queue);
    session.delete(&queue).await
}

fn unsupported(what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("RabbitMQ does not support {what}"))
}
