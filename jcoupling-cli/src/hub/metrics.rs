//! The hub's `/metrics` and `/health`: one HTTP request a connection, with little room and little time.

use std::convert::Infallible;
use std::fmt::Write as _;
use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use jcoupling::quic::Hub;
use jcoupling::{Bus, ConnectionState, DestinationInfo};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::exit::Failure;

const MAX_REQUESTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);

pub async fn listen(address: &str) -> Result<TcpListener, Failure> {
    TcpListener::bind(address).await.map_err(|cause| match cause.kind() {
        io::ErrorKind::InvalidInput => Failure::usage(format!("--metrics takes HOST:PORT: {cause}")),
        _ => Failure::error(format!("metrics cannot be served on {address}: {cause}")),
    })
}

pub async fn serve(listener: Option<TcpListener>, hub: &Hub, bus: &Bus) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    let mut requests = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if requests.len() < MAX_REQUESTS => match accepted {
                Ok((stream, _)) => requests.push(timeout(REQUEST_TIME, answer(stream, hub, bus))),
                // As when the process is out of file descriptors.
                Err(_) => sleep(Duration::from_millis(100)).await,
            },
            Some(_) = requests.next() => {}
        }
    }
}

async fn answer(mut stream: TcpStream, hub: &Hub, bus: &Bus) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).split(b'\n');
    let request = lines.next_segment().await?.unwrap_or_default();
    while lines.next_segment().await?.is_some_and(|header| !header.trim_ascii().is_empty()) {}
    let request = String::from_utf8_lossy(&request);
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match (method, path, bus.connection().state()) {
        ("GET" | "HEAD", "/metrics", _) => ("200 OK", render(hub, bus).await),
        ("GET" | "HEAD", "/health", ConnectionState::Connected) => ("200 OK", "ok\n".into()),
        ("GET" | "HEAD", "/health", _) => ("503 Service Unavailable", "the backend cannot be reached\n".into()),
        ("GET" | "HEAD", ..) => ("404 Not Found", "there are /metrics and /health\n".into()),
        _ => ("405 Method Not Allowed", "only GET and HEAD are served\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body },
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}

async fn render(hub: &Hub, bus: &Bus) -> String {
    let (now, is_up) = (hub.metrics(), bus.connection().state().is_connected());
    let mut text = String::new();
    for (name, help, value) in [
        ("backend_up", "Whether the backend can be reached.", u64::from(is_up)),
        ("connections", "Clients that are connected.", now.connections),
        ("connections_accepted_total", "Connections that were let in.", now.connections_accepted),
        ("connections_refused_total", "Connections that were turned away.", now.connections_refused),
        ("protocol_errors_total", "Connections that were ended for breaking the protocol.", now.protocol_errors),
        ("sends_total", "Messages that clients sent.", now.sends),
        ("send_bytes_total", "Bytes of bodies and headers that clients sent.", now.send_bytes),
        ("sends_refused_total", "Sends that lacked a right or were over a limit.", now.sends_refused),
        ("deliveries_total", "Messages that went to clients.", now.deliveries),
        ("delivery_bytes_total", "Bytes of bodies and headers that went to clients.", now.delivery_bytes),
        ("settlements_total", "Deliveries that clients settled.", now.settlements),
    ] {
        describe(&mut text, name, help);
        let _ = writeln!(text, "jcoupling_hub_{name} {value}");
    }
    if is_up && let Ok(all) = bus.destinations().timeout(REQUEST_TIME / 2).await {
        by_destination(&mut text, "depth", "Stored messages that no receiver has.", &all, |info| info.depth);
        by_destination(&mut text, "receivers", "Receivers that are connected.", &all, |info| info.receivers);
    }
    text
}

fn describe(text: &mut String, name: &str, help: &str) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let _ = writeln!(text, "# HELP jcoupling_hub_{name} {help}\n# TYPE jcoupling_hub_{name} {kind}");
}

fn by_destination(
    text: &mut String,
    name: &str,
    help: &str,
    all: &[DestinationInfo],
    value: fn(&DestinationInfo) -> u64,
) {
    describe(text, name, help);
    for info in all {
        // A name has no control characters, so these two are all that a label has to escape.
        let label = info.destination.to_string().replace('\\', "\\\\").replace('"', "\\\"");
        let _ = writeln!(text, "jcoupling_hub_{name}{{destination=\"{label}\"}} {}", value(info));
    }
}
