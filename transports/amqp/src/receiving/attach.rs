//! A receiver's place on the broker: taking it, taking it again after a break, and leaving it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use jcoupling_core::transport::{ReceiverSpec, Sink};
use jcoupling_core::{Destination, Error, ErrorKind, Result, Space};
use lapin::types::FieldTable;
use lapin::{BasicProperties, Consumer};

use super::Receiving;
use super::handle::Handle;
use super::link::Link;
use crate::broker::Broker;
use crate::errors::{closed, deleted};
use crate::names;
use crate::session::Session;
use crate::topology::{Lifetime, Registration, Traits, long, table, ticket_life};

/// How long a roster outlasts its last receiver, and waits for its first. Attending one that has expired closes
/// the channel that all the others are attended on, so this is longer than a stall that the link survives.
const ROSTER_MILLIS: u64 = 60_000;
/// How long an address's last owner, on another connection, is given to finish leaving.
const HANDOVER: Duration = Duration::from_millis(300);
const RETRY: Duration = Duration::from_millis(250);
/// How long leaving waits for messages that are being stored again.
const PACKING: Duration = Duration::from_secs(2);
/// How long deleting a queue waits for its receivers to leave.
const NOTICE: Duration = Duration::from_secs(5);

pub struct Place {
    pub session: Arc<Session>,
    pub queue: Arc<str>,
    pub roster: Arc<str>,
    pub traits: Traits,
    /// Whether other receivers can consume from the queue.
    pub is_shared: bool,
    destination: Destination,
    registration: Option<Registration>,
    /// Of the consumer on the roster.
    tag: Arc<str>,
}

/// Must run in its destination's turn.
pub async fn open(
    broker: Arc<Broker>,
    session: Arc<Session>,
    spec: ReceiverSpec,
    sink: Arc<dyn Sink>,
) -> Result<Handle> {
    if broker.receiving(|receiving| receiving.owns(&spec.destination, None)) {
        return Err(in_use(&spec.destination));
    }
    let (place, attendance) = Place::take(&session, &spec).await?;
    let id = broker.receiving(|receiving| {
        let id = receiving.desk.next_serial();
        let is_open = !receiving.desk.is_shut;
        is_open.then(|| receiving.links.insert(id, Link::new(id, Arc::new(spec), sink))).map(|_| id)
    });
    let id = id.ok_or_else(closed)?;
    if !settle_in(&broker, id, place, attendance) {
        // The link broke meanwhile. If it is up again already, this receiver was too late for that.
        broker.receiving(|receiving| receiving.desk.spawn(|broker, session| again(broker, session, id)));
    }
    Ok(Handle::new(broker, id))
}

/// Takes a link's place on a new session, trying for as long as the obstacle may pass.
pub async fn again(broker: Arc<Broker>, session: Arc<Session>, id: u64) {
    // The broker frees an address once it has noticed that the old connection is dead.
    let noticed = Instant::now() + Duration::from_secs(3 * u64::from(broker.settings.heartbeat_seconds));
    let needs_place = |receiving: &mut Receiving| {
        let link = receiving.links.get(&id).filter(|link| link.place.is_none() && !link.is_closed);
        link.filter(|_| receiving.desk.is_in(&session)).map(|link| link.spec.clone())
    };
    while let Some(spec) = broker.receiving(needs_place) {
        let turn = broker.turn(&spec.destination).wait().await;
        if broker.receiving(needs_place).is_none() {
            return;
        }
        match Place::take(&session, &spec).await {
            Ok((place, attendance)) => {
                if !settle_in(&broker, id, place.clone(), attendance) {
                    place.vacate(&broker, id).await;
                }
            }
            Err(error) if error.kind() == ErrorKind::Disconnected => {}
            Err(error) if error.kind() == ErrorKind::InUse && Instant::now() < noticed => {}
            Err(error) => broker.receiving(|receiving| receiving.end(id, error)),
        }
        drop(turn);
        tokio::time::sleep(RETRY).await;
    }
}

/// Returns whether the link still had use for the place.
fn settle_in(broker: &Arc<Broker>, id: u64, place: Arc<Place>, attendance: Consumer) -> bool {
    let settled = broker.receiving(|receiving| {
        receiving.with(id, |link, desk| {
            let is_wanted = !link.is_closed && desk.is_in(&place.session);
            if is_wanted {
                link.subscriber = place.registration.as_ref().map(|registration| registration.name.clone());
                (link.place, link.pace.looked) = (Some(place.clone()), Some((Instant::now(), true)));
                link.pump(desk);
            }
            is_wanted
        })
    });
    broker.runtime.spawn(attend(broker.clone(), id, place, attendance));
    settled == Some(true)
}

/// Ends the link at a notice on its roster, or when that is deleted. Both reach a receiver that is not consuming.
async fn attend(broker: Arc<Broker>, id: u64, place: Arc<Place>, mut attendance: Consumer) {
    let is_here = |receiving: &mut Receiving| {
        let link = receiving.links.get(&id).filter(|link| !link.is_closed);
        link.and_then(|link| link.place.as_ref()).is_some_and(|current| Arc::ptr_eq(current, &place))
    };
    let mut has_channel_failed = false;
    loop {
        let left = ticket_life(&place.destination).map(|left| left.map_or(Duration::MAX, Duration::from_millis));
        let ended = match left {
            Ok(left) => tokio::time::timeout(left, attendance.next()).await,
            Err(expired) => {
                broker.receiving(|receiving| receiving.end(id, expired));
                // Closing cancels the consumer.
                return while attendance.next().await.is_some() {};
            }
        };
        match ended {
            Ok(None) => {}
            Ok(Some(Ok(_notice))) => {
                broker.receiving(|receiving| receiving.end(id, deleted()));
                continue;
            }
            failed => {
                has_channel_failed |= failed.is_ok();
                continue;
            }
        }
        loop {
            let turn = broker.turn(&place.destination).wait().await;
            if !broker.receiving(is_here) {
                return;
            }
            match place.session.count_if_any(&place.roster).await {
                Ok(None) if !has_channel_failed => return broker.receiving(|receiving| receiving.end(id, deleted())),
                Ok(_) if let Ok(again) = place.enrol().await => {
                    (attendance, has_channel_failed) = (again, false);
                    break;
                }
                _ => drop(turn),
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}

/// Ends the receivers of a queue that is about to be deleted, here and on other connections.
///
/// One that began to consume from it just afterwards would close the channel that it shares with others.
pub async fn evict(broker: &Broker, session: &Session, queue: &str, roster: &str) -> Result<()> {
    // These leave the roster after this call, which has the destination's turn.
    let own = broker.receiving(|receiving| receiving.end_on(queue));
    let all_gone = async {
        broker.until(|receiving| !receiving.links.values().any(|link| link.is_on(queue) && link.is_draining)).await;
        let mut pause = Duration::from_millis(2);
        while let Some(attending) = session.count_if_any(roster).await?.filter(|counts| counts.consumers > own) {
            // Confirmed, because one that meets a quorum queue as it is deleted ends the connection.
            for _ in 0..attending.consumers {
                if session.put(roster, BasicProperties::default(), &[]).await.is_err() {
                    break;
                }
            }
            tokio::time::sleep(pause).await;
            pause = RETRY.min(pause * 2);
        }
        Ok(())
    };
    tokio::time::timeout(NOTICE, all_gone).await.unwrap_or(Ok(()))
}

/// The errand of closing a link.
pub fn leave(broker: Arc<Broker>, id: u64, place: Arc<Place>) -> impl Future<Output = bool> + Send {
    let turn = broker.turn(&place.destination);
    async move {
        let _turn = turn.wait().await;
        // The next receiver must find what this one gives back in its place.
        broker.until(|receiving| receiving.links.get(&id).is_none_or(|link| !link.is_draining)).await;
        let now = broker.receiving(|receiving| receiving.desk.next_serial());
        // This errand is one of them.
        let is_packed = |receiving: &Receiving| receiving.desk.errands_of(Some(id), now).nth(1).is_none();
        let _ = tokio::time::timeout(PACKING, broker.until(is_packed)).await;
        let _ = broker.receiving(|receiving| receiving.desk.barrier()).await;
        place.vacate(&broker, id).await;
        true
    }
}

impl Place {
    async fn take(session: &Arc<Session>, spec: &ReceiverSpec) -> Result<(Arc<Self>, Consumer)> {
        let destination = spec.destination.clone();
        let traits = session.ensure(&destination, spec.create).await?;
        let registration = (destination.space() == Space::Topic).then(|| {
            let name = spec.subscription.clone().unwrap_or_else(|| names::unique("jc."));
            Registration::new(&destination, name, spec.selector.clone())
        });
        let (queue, roster) = match &registration {
            Some(registration) => (registration.queue.clone(), registration.roster.clone()),
            None => (names::queue(&destination), names::roster(&destination)),
        };
        let is_shared = destination.space() == Space::Channel || spec.subscription.is_some();
        let (session, tag) = (session.clone(), names::unique("jc."));
        let place = Self { session, queue, roster, traits, is_shared, destination, registration, tag };
        match place.destination.space() {
            Space::Address => place.lock().await?,
            // Another client's exclusive queue is refused here.
            Space::Channel => drop(place.session.count(&place.queue).await?),
            Space::Topic => {}
        }
        match place.enrol().await {
            Ok(attendance) => Ok((Arc::new(place), attendance)),
            Err(error) => {
                place.clear_up(true).await;
                Err(error)
            }
        }
    }

    async fn lock(&self) -> Result<()> {
        let (lock, began, mut pause) = (names::lock(&self.destination), Instant::now(), Duration::from_millis(10));
        loop {
            match self.session.declare(&lock, Lifetime::Connection, FieldTable::default()).await {
                Err(error) if error.kind() != ErrorKind::InUse => return Err(error),
                Err(_) if began.elapsed() >= HANDOVER => return Err(in_use(&self.destination)),
                Err(_) => tokio::time::sleep(pause).await,
                Ok(_) => return Ok(()),
            }
            pause *= 2;
        }
    }

    async fn enrol(&self) -> Result<Consumer> {
        let (session, expiring) = (&self.session, table([("x-expires", long(ROSTER_MILLIS))]));
        let (lifetime, arguments) = match &self.registration {
            Some(registration) if registration.is_durable() => (Lifetime::Stored, FieldTable::default()),
            // Each sender's look at a roster puts off its expiry, so this one must go with its consumer.
            Some(_) => (Lifetime::Consumer, expiring),
            None => (Lifetime::Stored, expiring),
        };
        if let Some(registration) = &self.registration {
            session.subscribe(&self.destination, registration).await?;
        }
        session.provide(&self.roster, lifetime, arguments).await?;
        let attendance = session.attend(&self.roster, &self.tag).await?;
        if let Some(registration) = &self.registration {
            session.register(&self.destination, registration).await?;
        }
        Ok(attendance)
    }

    async fn vacate(&self, broker: &Broker, link: u64) {
        self.session.leave(&self.tag).await;
        // A call that was cancelled leaves after the next one has come.
        self.clear_up(!broker.receiving(|receiving| receiving.owns(&self.destination, Some(link)))).await;
    }

    /// What cannot be removed now goes with the connection, or expires.
    async fn clear_up(&self, unlock: bool) {
        let _ = match &self.registration {
            Some(registration) if !registration.is_durable() => self.session.unsubscribe(registration).await,
            None if unlock && !self.is_shared => self.session.delete(&names::lock(&self.destination)).await,
            None if ticket_life(&self.destination).is_err() => self.session.delete(&self.queue).await,
            _ => Ok(()),
        };
    }
}

impl Receiving {
    /// Whether a receiver of this connection, other than `except`, has this address.
    fn owns(&self, destination: &Destination, except: Option<u64>) -> bool {
        let is_owner =
            |link: &Link| link.spec.destination == *destination && !link.is_closed && Some(link.id) != except;
        destination.space() == Space::Address && self.links.values().any(is_owner)
    }
}

fn in_use(address: &Destination) -> Error {
    Error::new(ErrorKind::InUse, format!("{address} has a receiver already"))
}
