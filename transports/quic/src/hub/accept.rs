//! Letting clients in. Until one has shown its credentials, it gets little room and little time.

use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, Endpoint, Incoming, VarInt};
use rustls::pki_types::CertificateDer;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::access::Rights;
use super::peer::Peer;
use super::{Core, Phase};
use crate::crew;
use crate::net::CONNECTION_WINDOW;
use crate::pipe::{Broken, Pipe};
use crate::wire::{Frame, MAX_HELLO, Malformed, code, split_frame};

pub(super) const GREETING_TIME: Duration = Duration::from_secs(5);
const MAX_STRANGERS: usize = 512;
/// With this many strangers, a new one must first show that its address is its own.
const CAUTIOUS_FROM: usize = 64;

pub(super) async fn accept(endpoint: Endpoint, hub: Arc<Core>) {
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    let mut while_accepting = JoinSet::new();
    if let Some(limit) = hub.config.busy_poll.filter(|limit| !limit.is_zero()) {
        while_accepting.spawn(hub.exchanges.clone().poll_busily(limit));
    }
    while let Some(incoming) = endpoint.accept().await {
        if MAX_STRANGERS - strangers.available_permits() >= CAUTIOUS_FROM && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Ok(place) = strangers.clone().try_acquire_owned()
            && *hub.phase.borrow() == Phase::Serving
        {
            crew::spawn(&Handle::current(), welcome(incoming, hub.clone(), place));
        } else {
            hub.counters.connections_refused.add(1);
            incoming.refuse();
        }
    }
}

struct Greeted {
    pipe: Pipe,
    rights: Option<Arc<Rights>>,
    session: [u8; 16],
    attempt: u64,
}

async fn welcome(incoming: Incoming, hub: Arc<Core>, place: OwnedSemaphorePermit) {
    let (address, mut established) = (incoming.remote_address(), None);
    let greeted = timeout(GREETING_TIME, async { greet(established.insert(incoming.await?), &hub).await }).await;
    let refuse = |code: VarInt, reason: &str| {
        hub.counters.connections_refused.add(1);
        tracing::info!(%address, reason, "a client was turned away");
        established.iter().for_each(|connection| connection.close(code, reason.as_bytes()));
    };
    let (Greeted { pipe, rights, session, attempt }, connection) = match (greeted, &established) {
        (Ok(Ok(greeted)), Some(connection)) => (greeted, connection),
        (Ok(Err(broken)), _) => return refuse(code::MALFORMED, &broken.to_string()),
        _ => return refuse(code::UNAVAILABLE, "the client took too long to say who it is"),
    };
    let Some(rights) = rights else { return refuse(code::DENIED, "the hub does not accept this token or certificate") };
    let key = (rights.seal.clone(), session);
    let seat = match hub.sessions.join(&key, attempt, connection, hub.config.max_connections) {
        Ok(seat) => seat,
        Err(reason) => return refuse(code::UNAVAILABLE, reason),
    };
    drop(place);
    hub.counters.connections_accepted.add(1);
    tracing::debug!(%address, user = rights.name(), "a client connected");
    connection.set_receive_window(CONNECTION_WINDOW);
    let mut departure = Departure { hub: &hub, key, attempt, remember: false };
    let mut stored = seat.lock().await;
    departure.remember = Peer::new(hub.clone(), rights, session).serve(connection, pipe, &mut stored).await;
}

/// Frees the client's place even if the backend panics.
struct Departure<'a> {
    hub: &'a Core,
    key: super::sessions::Key,
    attempt: u64,
    remember: bool,
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        self.hub.sessions.leave(std::mem::take(&mut self.key), self.attempt, self.remember);
    }
}

async fn greet(connection: &Connection, hub: &Core) -> Result<Greeted, Broken> {
    let (bulk, main) = (connection.accept_bi().await?, connection.accept_bi().await?);
    let mut pipe = Pipe::new(bulk, main, hub.terms.max_frame as usize);
    let greeting = pipe.greeting().await?;
    let Some((Frame::Hello { token, session, attempt }, _)) = split_frame(&mut &greeting[..], MAX_HELLO)? else {
        return Err(Malformed::new("the client's first frame is not Hello").into());
    };
    let chain = connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer<'static>>>().ok());
    let rights = hub.access.recognise(token, chain.as_ref().and_then(|chain| chain.first()));
    Ok(Greeted { pipe, rights, session, attempt })
}
