//! What each id compares, and on which servers.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::drive::Flow;
use super::{amqp, channels, nats, ours};
use crate::servers::{Hub, Nats, RabbitMq, Store};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Id {
    LocalStream,
    LocalRequest,
    QuicRequest,
    QuicPipelined,
    QuicStream,
    QuicDurable,
    AmqpStream,
    AmqpRequest,
    LocalStreamBounded,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Side {
    Ours,
    Peer,
}

pub struct About {
    pub peer: &'static str,
    /// The ratio to reach.
    pub goal: f64,
}

impl Id {
    pub const USUAL: [Self; 8] = [
        Self::LocalStream,
        Self::LocalRequest,
        Self::QuicRequest,
        Self::QuicPipelined,
        Self::QuicStream,
        Self::QuicDurable,
        Self::AmqpStream,
        Self::AmqpRequest,
    ];

    pub fn about(self) -> About {
        let (peer, goal) = match self {
            Self::LocalStream | Self::LocalStreamBounded => ("flume", 0.5),
            Self::LocalRequest => ("tokio mpsc + oneshot", 0.5),
            Self::QuicRequest => ("NATS request", 1.2),
            Self::QuicPipelined => ("NATS request, 256 in flight", 2.0),
            Self::QuicStream => ("NATS core, no acks", 1.0),
            Self::QuicDurable => ("JetStream work queue", 3.0),
            Self::AmqpStream => ("bare lapin", 0.9),
            Self::AmqpRequest => ("bare lapin, direct reply-to", 0.45),
        };
        About { peer, goal }
    }

    /// The load, which is the same for both sides.
    fn flow(self, duration: Duration) -> Flow {
        let (in_flight, lead) = match self {
            Self::LocalStream | Self::LocalStreamBounded => (1, None),
            Self::LocalRequest | Self::QuicRequest | Self::AmqpRequest => (1, None),
            Self::QuicPipelined => (256, None),
            // Core NATS confirms nothing, so for it the lead is the window.
            Self::QuicStream => (8192, Some(32_768)),
            Self::QuicDurable => (256, Some(32_768)),
            Self::AmqpStream => (1024, Some(8192)),
        };
        Flow { duration, in_flight, lead }
    }
}

/// Fresh for each id, and kept for all its rounds.
pub enum Servers {
    None,
    Quic(Box<(Hub, Nats)>),
    Amqp(RabbitMq),
}

impl Servers {
    pub async fn start(id: Id) -> Result<Self> {
        let store = match id {
            Id::LocalStream | Id::LocalStreamBounded | Id::LocalRequest => return Ok(Self::None),
            Id::AmqpStream | Id::AmqpRequest => return Ok(Self::Amqp(RabbitMq::start().await?)),
            Id::QuicRequest | Id::QuicPipelined | Id::QuicStream => Store::Memory,
            Id::QuicDurable => Store::Disk,
        };
        Ok(Self::Quic(Box::new((Hub::start(store).await?, Nats::start(store).await?))))
    }

    /// Runs one round on fresh connections, and returns its messages a second.
    pub async fn round(&self, id: Id, side: Side, duration: Duration) -> Result<f64> {
        let (url, peer) = match self {
            Self::None => ("local://", ""),
            Self::Quic(servers) => (&*servers.0.url, &*servers.1.address),
            Self::Amqp(node) => (&*node.url, &*node.url),
        };
        let flow = id.flow(duration);
        match side {
            Side::Ours => match id {
                Id::LocalStream | Id::QuicStream | Id::QuicDurable | Id::AmqpStream => {
                    ours::stream(url, None, flow).await
                }
                Id::LocalStreamBounded => ours::stream(url, Some(channels::BOUND as u64), flow).await,
                Id::LocalRequest | Id::QuicRequest | Id::QuicPipelined | Id::AmqpRequest => {
                    ours::requests(url, flow).await
                }
            },
            Side::Peer => match id {
                Id::LocalStream | Id::LocalStreamBounded => channels::stream(flow).await,
                Id::LocalRequest => channels::requests(flow).await,
                Id::QuicRequest | Id::QuicPipelined => nats::requests(peer, flow).await,
                Id::QuicStream => nats::stream(peer, flow).await,
                Id::QuicDurable => nats::work_queue(peer, flow).await,
                Id::AmqpStream => amqp::stream(peer, flow).await,
                Id::AmqpRequest => amqp::requests(peer, flow).await,
            },
        }
    }
}
