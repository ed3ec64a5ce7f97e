//! RabbitMQ through bare lapin.

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use jcoupling::Bytes;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, QueueDeclareOptions};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties, PublisherConfirm};

use super::drive::{self, Caller, Consumer, Flow, Producer, Served};
use crate::task::Task;

const QUEUE: &str = "peer";
const DIRECT_REPLY_TO: &str = "amq.rabbitmq.reply-to";
const PERSISTENT: u8 = 2;
/// As our default.
const PREFETCH: u16 = 1024;
const ACK_BATCH: u64 = 256;

/// A queue with a connection for each of its ends.
struct Ends {
    near: Channel,
    far: Channel,
    connections: [Connection; 2],
}

impl Ends {
    async fn open(url: &str, options: QueueDeclareOptions) -> Result<Self> {
        let connect = || Connection::connect(url, ConnectionProperties::default());
        let connections = [connect().await?, connect().await?];
        let (near, far) = (connections[0].create_channel().await?, connections[1].create_channel().await?);
        far.queue_declare(QUEUE.into(), options, Default::default()).await?;
        Ok(Self { near, far, connections })
    }

    async fn close(self) -> Result<()> {
        // Closing a channel puts back what it has not acknowledged.
        self.far.close(200, "done".into()).await?;
        let channel = self.connections[1].create_channel().await?;
        let left = channel.queue_delete(QUEUE.into(), Default::default()).await?;
        ensure!(left == 0, "{left} messages were left in the queue");
        for connection in &self.connections {
            connection.close(200, "done".into()).await?;
        }
        Ok(())
    }
}

async fn consume(channel: &Channel, queue: &str, no_ack: bool) -> Result<lapin::Consumer> {
    let options = BasicConsumeOptions { no_ack, ..Default::default() };
    Ok(channel.basic_consume(queue.into(), "".into(), options, Default::default()).await?)
}

async fn publish(channel: &Channel, key: &str, body: &[u8], properties: BasicProperties) -> Result<PublisherConfirm> {
    Ok(channel.basic_publish("".into(), key.into(), Default::default(), body, properties).await?)
}

pub async fn stream(url: &str, flow: Flow) -> Result<f64> {
    let ends = Ends::open(url, QueueDeclareOptions { durable: true, ..Default::default() }).await?;
    ends.near.confirm_select(Default::default()).await?;
    ends.far.basic_qos(PREFETCH, Default::default()).await?;
    let publisher = Publisher { channel: ends.near.clone(), open: FuturesUnordered::new(), size: flow.in_flight };
    let acker = Acker { channel: ends.far.clone(), deliveries: consume(&ends.far, QUEUE, false).await? };
    let rate = drive::stream(publisher, acker, flow).await?;
    ends.close().await?;
    Ok(rate)
}

/// A publish waits for its own write, so the window's publishes run side by side and share their writes.
struct Publisher {
    channel: Channel,
    open: FuturesUnordered<BoxFuture<'static, Result<()>>>,
    size: usize,
}

impl Producer for Publisher {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        let channel = self.channel.clone();
        self.open.push(Box::pin(async move {
            let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
            let confirmation = publish(&channel, QUEUE, &body, properties).await?.await?;
            ensure!(confirmation.is_ack(), "the broker refused a message");
            Ok(())
        }));
        if self.open.len() < self.size { Ok(()) } else { self.open.next().await.unwrap_or(Ok(())) }
    }

    async fn flush(&mut self) -> Result<()> {
        while self.open.next().await.transpose()?.is_some() {}
        Ok(())
    }
}

struct Acker {
    channel: Channel,
    deliveries: lapin::Consumer,
}

impl Consumer for Acker {
    async fn consume(&mut self) -> Result<bool> {
        let delivery = self.deliveries.next().await.context("the consumer ended")??;
        let is_last = drive::is_last(&delivery.data)?;
        if is_last || delivery.delivery_tag % ACK_BATCH == 0 {
            self.channel.basic_ack(delivery.delivery_tag, BasicAckOptions { multiple: true }).await?;
        }
        if is_last {
            // An ack has no answer, but the next call on its channel has.
            self.channel.basic_qos(PREFETCH, Default::default()).await?;
        }
        Ok(is_last)
    }
}

/// The quickest that RabbitMQ offers: transient messages, no confirms and no acks.
pub async fn requests(url: &str, flow: Flow) -> Result<f64> {
    let ends = Ends::open(url, QueueDeclareOptions { exclusive: true, ..Default::default() }).await?;
    let (mut requests, served) = (consume(&ends.far, QUEUE, true).await?, Served::default());
    let (channel, counter) = (ends.far.clone(), served.clone());
    let _responding = Task::spawn(async move {
        while let Some(request) = requests.next().await.transpose()? {
            counter.count();
            let reply_to = request.properties.reply_to().as_ref().context("a request has no reply-to")?;
            publish(&channel, reply_to.as_str(), &request.data, BasicProperties::default()).await?;
        }
        Ok(())
    });
    let requester =
        Requester { channel: ends.near.clone(), replies: consume(&ends.near, DIRECT_REPLY_TO, true).await? };
    let rate = drive::requests(vec![requester], &served, flow).await?;
    ends.close().await?;
    Ok(rate)
}

struct Requester {
    channel: Channel,
    replies: lapin::Consumer,
}

impl Caller for Requester {
    async fn call(&mut self, body: Bytes) -> Result<()> {
        publish(&self.channel, QUEUE, &body, BasicProperties::default().with_reply_to(DIRECT_REPLY_TO.into())).await?;
        drive::check(&self.replies.next().await.context("the replies ended")??.data)
    }
}
