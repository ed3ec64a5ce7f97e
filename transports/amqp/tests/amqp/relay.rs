//! A TCP relay to the broker that records what the client says, and can hold or cut its connections.

use std::net::SocketAddr;
use std::sync::Arc;

use amq_protocol::frame::{AMQPFrame, parse_frame};
use amq_protocol::protocol::AMQPClass;
use lapin::BasicProperties;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::{Tested, eventually};

/// What passes through.
#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Both,
    /// The client hears nothing, as if it were frozen.
    ToBrokerOnly,
    /// Every connection is cut, and new ones are too.
    Cut,
}

pub struct Relay {
    /// The broker's URL, with the relay in the broker's place.
    pub url: String,
    pub address: SocketAddr,
    flow: watch::Sender<Flow>,
    frames: Arc<Mutex<Vec<AMQPFrame>>>,
    _task: JoinSet<()>,
}

impl Relay {
    pub async fn to(url: &str) -> Tested<Self> {
        Self::on("127.0.0.1:0", url).await
    }

    pub async fn on(address: &str, url: &str) -> Tested<Self> {
        let rest = url.strip_prefix("amqp://").ok_or("this test reads frames, so it needs an amqp:// URL")?;
        let after_login = rest.rsplit('@').next().unwrap();
        let hosts = after_login.split(['/', '?']).next().unwrap();
        let host = hosts.split(',').next().unwrap();
        let broker = if host.ends_with(']') || !host.contains(':') { format!("{host}:5672") } else { host.into() };
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        let url = format!("{}{address}{}", &url[..url.len() - after_login.len()], &after_login[hosts.len()..]);
        let (flow, frames, mut task) = (watch::Sender::new(Flow::Both), Arc::<Mutex<_>>::default(), JoinSet::new());
        let (flows, record) = (flow.subscribe(), Arc::clone(&frames));
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(pass(client, broker.clone(), flows.clone(), record.clone()));
            }
        });
        Ok(Self { url, address, flow, frames, _task: task })
    }

    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }

    pub fn methods(&self) -> Vec<AMQPClass> {
        let method =
            |frame: &AMQPFrame| if let AMQPFrame::Method(_, method) = frame { Some(method.clone()) } else { None };
        self.frames.lock().iter().filter_map(method).collect()
    }

    /// The properties of each message that was published.
    pub fn published(&self) -> Vec<BasicProperties> {
        let properties = |frame: &AMQPFrame| match frame {
            AMQPFrame::Header(_, header) => Some(header.properties.clone()),
            _ => None,
        };
        self.frames.lock().iter().filter_map(properties).collect()
    }

    /// How many control messages of this type were published.
    pub fn count(&self, signal: &str) -> usize {
        let word = format!("jc.1.{signal}");
        self.published().iter().filter(|it| it.kind().as_ref().is_some_and(|kind| kind.as_str() == word)).count()
    }

    pub async fn await_signal(&self, signal: &str) {
        eventually(&format!("the client has sent its {signal}"), async || self.count(signal) > 0).await;
    }
}

async fn pass(
    client: TcpStream,
    broker: String,
    mut flow: watch::Receiver<Flow>,
    record: Arc<Mutex<Vec<AMQPFrame>>>,
) -> std::io::Result<()> {
    let broker = TcpStream::connect(broker).await?;
    client.set_nodelay(true).and(broker.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_broker, mut to_broker)) =
        (client.into_split(), broker.into_split());
    let up = async {
        let mut unparsed = Vec::new();
        loop {
            let start = unparsed.len();
            if from_client.read_buf(&mut unparsed).await? == 0 {
                return Ok(());
            }
            to_broker.write_all(&unparsed[start..]).await?;
            let mut rest = &unparsed[..];
            while let Ok((after, frame)) = parse_frame(rest) {
                record.lock().push(frame);
                rest = after;
            }
            unparsed = [rest, &[]].concat();
            unparsed.reserve(1 << 16);
        }
    };
    let mut open = flow.clone();
    let down = async {
        let mut bytes = vec![0; 1 << 16];
        loop {
            let count = from_broker.read(&mut bytes).await?;
            if count == 0 || open.wait_for(|flow| *flow == Flow::Both).await.is_err() {
                return Ok(());
            }
            to_client.write_all(&bytes[..count]).await?;
        }
    };
    tokio::select! {
        biased;
        _ = async { drop(flow.wait_for(|flow| *flow == Flow::Cut).await) } => Ok(()),
        ended = up => ended,
        ended = down => ended,
    }
}
