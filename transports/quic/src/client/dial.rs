//! One attempt to reach a hub and be let in.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use jcoupling_core::{Error, ErrorKind, Result};
use quinn::{Connection, ConnectionError, EndpointConfig, TransportErrorCode};
use tokio::time::{sleep, timeout};

use super::settings::Settings;
use crate::net::{self, Host};
use crate::pipe::{Broken, Pipe};
use crate::wire::{Frame, MAX_HELLO, Malformed, Terms, code, split_frame};

/// How long one address has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const NO_APPLICATION_PROTOCOL: u8 = 120;

pub(crate) struct Line {
    pub connection: Connection,
    pub pipe: Pipe,
    pub terms: Terms,
}

/// Whether trying again could help.
pub(super) fn is_passing(error: &Error) -> bool {
    error.kind() == ErrorKind::Disconnected
}

pub(super) async fn dial(settings: &Settings, session: [u8; 16], attempt: u64) -> Result<Line> {
    let greeted = async {
        let connection = reach(settings).await?;
        let hello = Frame::Hello { token: &settings.token, session, attempt };
        let (pipe, terms) = greet(&connection, hello).await.map_err(|broken| {
            broken.close(&connection);
            explain(&broken)
        })?;
        Ok(Line { connection, pipe, terms })
    };
    timeout(settings.connect_timeout, greeted).await.unwrap_or_else(|_| {
        let hosts: Vec<_> = settings.hosts.iter().map(Host::to_string).collect();
        let limit = humantime::format_duration(settings.connect_timeout);
        Err(unreachable(format!("no hub answered at {} within {limit} (connect_timeout)", hosts.join(" or "))))
    })
}

async fn greet(connection: &Connection, hello: Frame<'_>) -> Result<(Pipe, Terms), Broken> {
    // Writing to the second stream opens the first with it.
    let (bulk, main) = (connection.open_bi().await?, connection.open_bi().await?);
    let mut pipe = Pipe::new(bulk, main, u32::MAX as usize);
    pipe.greet(hello).await?;
    match split_frame(&mut &pipe.greeting().await?[..], MAX_HELLO)? {
        Some((Frame::Welcome(terms), _)) => Ok((pipe, terms)),
        _ => Err(Malformed::new("the hub's first frame is not Welcome").into()),
    }
}

/// Completes a handshake with the first address that answers.
pub(crate) async fn reach(settings: &Settings) -> Result<Connection> {
    let hosts = settings.hosts.iter().zip(0..).map(|(host, turn)| async move {
        sleep_for_turn(turn).await;
        let addresses = host.resolve().await;
        let addresses = addresses.map_err(|cause| unreachable(format!("{} cannot be found: {cause}", host.name)))?;
        reach_any(settings, host, addresses).await
    });
    first_success(hosts.collect()).await
}

pub(crate) async fn reach_any(settings: &Settings, host: &Host, addresses: Vec<SocketAddr>) -> Result<Connection> {
    let attempts = addresses.into_iter().zip(0..).map(|(address, turn)| async move {
        sleep_for_turn(turn).await;
        let failed = |cause: &dyn std::fmt::Display| unreachable(format!("{address} cannot be reached: {cause}"));
        let local =
            if address.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
        let endpoint = net::bind(local, EndpointConfig::default(), None).map_err(|cause| failed(&cause))?;
        let name = settings.server_name.as_ref().unwrap_or(&host.name);
        let connecting = endpoint.connect_with(settings.quic.clone(), address, name).map_err(|cause| failed(&cause))?;
        connecting.await.map_err(|error| explain(&error.into()))
    });
    first_success(attempts.collect()).await
}

async fn sleep_for_turn(turn: u32) {
    if turn > 0 {
        sleep(HEAD_START * turn).await;
    }
}

async fn first_success(mut attempts: FuturesUnordered<impl Future<Output = Result<Connection>>>) -> Result<Connection> {
    let mut last = unreachable("the hub's name has no address".into());
    while let Some(result) = attempts.next().await {
        match result {
            Err(error) if is_passing(&error) => last = error,
            result => return result,
        }
    }
    Err(last)
}

fn unreachable(cause: String) -> Error {
    Error::new(ErrorKind::Disconnected, cause)
}

/// Why a hub did not let this client in.
fn explain(broken: &Broken) -> Error {
    let alert = |code: TransportErrorCode| u64::from(code).checked_sub(0x100).and_then(|code| u8::try_from(code).ok());
    let (kind, cause) = match broken {
        Broken::Link(ConnectionError::TransportError(error)) if alert(error.code).is_some() => {
            let reason = error.reason.trim_start_matches("unexpected error: ");
            (ErrorKind::PermissionDenied, format!("the hub is not trusted: {reason}"))
        }
        Broken::Link(ConnectionError::ConnectionClosed(close)) => match alert(close.error_code) {
            Some(NO_APPLICATION_PROTOCOL) => {
                (ErrorKind::Unsupported, "the server does not speak version 1 of jcoupling's protocol".into())
            }
            Some(_) => (ErrorKind::PermissionDenied, format!("the hub refused this client's certificate: {close}")),
            None => (ErrorKind::Disconnected, format!("the hub takes no connection now: {close}")),
        },
        Broken::Link(ConnectionError::ApplicationClosed(close)) if close.error_code == code::DENIED => {
            (ErrorKind::PermissionDenied, broken.to_string())
        }
        _ => (ErrorKind::Disconnected, format!("the hub cannot be reached: {broken}")),
    };
    Error::new(kind, cause)
}
