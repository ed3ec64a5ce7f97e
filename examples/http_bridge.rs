//! A messaging bridge from HTTP: a POST becomes a message, and its outcome becomes the status.
//!
//! | request | meaning | success |
//! | --- | --- | --- |
//! | `POST /send/NAME` | store the body on a channel | 202 |
//! | `POST /request/NAME` | hand it to a waiting service, and return the response | 200 |
//!
//! A fault is 422. A message that was not delivered, and can safely be posted again, is 503; one that
//! may have been is 504. The program calls itself over loopback, and ends; with `--serve` it goes on.
//!
//! ```sh
//! cargo run --example http_bridge -- --serve
//! ```

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use jcoupling::patterns::{Gateway, Hop, from};
use jcoupling::{Destination, Error, ErrorKind, Fault, Message, Outcome, Sender};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// The web reaches these channels and no others.
const CHANNELS: [&str; 3] = ["shout", "inbox", "unattended"];
const PATIENCE: Duration = Duration::from_secs(5);

fn channel(name: &str) -> jcoupling::Result<Destination> {
    Destination::channel(format!("example.http.{name}"))
}

async fn carry(
    State(sender): State<Sender>,
    Path((verb, name)): Path<(String, String)>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Refusal> {
    if !CHANNELS.contains(&name.as_str()) {
        return Ok(StatusCode::NOT_FOUND.into_response());
    }
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let message = content_type.into_iter().fold(Message::new(body), Message::with_content_type);
    let hop = Hop::new(&channel(&name)?).timeout(PATIENCE);
    let gateway = |hop| Gateway::<Message, Message>::new(&sender, hop);
    Ok(match verb.as_str() {
        "send" => gateway(hop).send(&message).await.map(|()| StatusCode::ACCEPTED)?.into_response(),
        "request" => {
            let response = gateway(hop.coupled()).request(&message).await?;
            let kind = response.content_type().and_then(|kind| HeaderValue::from_str(kind).ok());
            let kind = kind.unwrap_or(HeaderValue::from_static("application/octet-stream"));
            let headers = [(CONTENT_TYPE, kind), (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"))];
            (headers, response.into_body()).into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    })
}

struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match (self.0.kind(), self.0.outcome()) {
            (ErrorKind::Fault, _) => StatusCode::UNPROCESSABLE_ENTITY,
            (ErrorKind::NoResponse, _) => return StatusCode::NO_CONTENT.into_response(),
            (ErrorKind::TooLarge, _) => StatusCode::PAYLOAD_TOO_LARGE,
            (_, Some(Outcome::NotDelivered)) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::GATEWAY_TIMEOUT,
        };
        (status, self.0.fault().map_or_else(|| self.0.kind().to_string(), Fault::to_string)).into_response()
    }
}

/// Yields the status and the body.
async fn http_post(server: SocketAddr, path: &str, body: &str) -> std::io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(server).await?, String::new());
    let head = format!("POST {path} HTTP/1.1\r\nHost: {server}\r\nConnection: close\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?;
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    Ok(format!("{} {body}", head.split(' ').nth(1).unwrap_or_default()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    let shout = |message: Message| match message.text()? {
        "" => Err(Fault::new("empty", "nothing to shout")),
        text => Ok(Message::new(text.to_uppercase()).with_content_type("text/plain; charset=utf-8")),
    };
    from(&bus, &channel("shout")?).try_map(shout).reply().start().await?.detach();

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = listener.local_addr()?;
    let bridge = Router::new().route("/{verb}/{name}", post(carry)).with_state(bus.sender());
    tokio::spawn(axum::serve(listener, bridge).into_future());

    for (path, body, expected) in [
        ("/request/shout", "hello", "200 HELLO"),
        ("/request/shout", "", "422 empty: nothing to shout"),
        ("/request/unattended", "anyone?", "503 timed-out"),
        ("/send/inbox", "for later", "202 "),
        ("/send/payroll", "a raise", "404 "),
    ] {
        let response = http_post(server, path, body).await?;
        println!("POST {path} {body:?}: {response}");
        assert_eq!(response, expected);
    }
    let stored = bus.receiver(&channel("inbox")?).await?;
    let delivery = stored.receive().timeout(Duration::from_secs(30)).await?;
    assert_eq!(delivery.text()?, "for later");
    delivery.ack().await?;
    stored.close().await?;

    if std::env::args().any(|argument| argument == "--serve") {
        println!("try: curl -d hello http://{server}/request/shout");
        tokio::signal::ctrl_c().await?;
    }
    Ok(bus.close().await?)
}
