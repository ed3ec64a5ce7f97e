//! NATS and JetStream through async-nats, without TLS.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::stream::{Config, RetentionPolicy, StorageType};
use async_nats::{Client, ConnectOptions, Subject, Subscriber, jetstream};
use futures_util::StreamExt;
use jcoupling::Bytes;

use super::drive::{self, Caller, Consumer, Flow, Producer, Served};
use crate::task::Task;
use crate::window::Window;

const NAME: &str = "peer";
/// More than any lead, so that no buffer is what holds a stream back.
const ROOM: usize = 1 << 16;

fn subject() -> Subject {
    Subject::from_static(NAME)
}

async fn connect(address: &str) -> Result<Client> {
    let options = ConnectOptions::new().client_capacity(ROOM).subscription_capacity(ROOM);
    Ok(options.skip_subject_validation(true).connect(address).await?)
}

/// Returns once the server has the subscription, which a message to the client itself proves.
async fn subscribe(client: &Client) -> Result<Subscriber> {
    let mut subscriber = client.subscribe(subject()).await?;
    client.publish(subject(), Bytes::new()).await?;
    subscriber.next().await.context("the subscription ended")?;
    Ok(subscriber)
}

pub async fn requests(address: &str, flow: Flow) -> Result<f64> {
    let (near, far, served) = (connect(address).await?, connect(address).await?, Served::default());
    let (mut requests, counter, responder) = (subscribe(&far).await?, served.clone(), far.clone());
    let _responding = Task::spawn(async move {
        while let Some(request) = requests.next().await {
            counter.count();
            responder.publish(request.reply.context("a request has no reply subject")?, request.payload).await?;
        }
        Ok(())
    });
    let rate = drive::requests(vec![near; flow.in_flight], &served, flow).await?;
    far.drain().await?;
    Ok(rate)
}

impl Caller for Client {
    async fn call(&mut self, body: Bytes) -> Result<()> {
        drive::check(&self.request(subject(), body).await?.payload)
    }
}

pub async fn stream(address: &str, flow: Flow) -> Result<f64> {
    let (near, far) = (connect(address).await?, connect(address).await?);
    let rate = drive::stream(near, subscribe(&far).await?, flow).await?;
    far.drain().await?;
    Ok(rate)
}

impl Producer for Client {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        Ok(self.publish(subject(), body).await?)
    }
}

impl Consumer for Subscriber {
    async fn consume(&mut self) -> Result<bool> {
        drive::is_last(&self.next().await.context("the subscription ended")?.payload)
    }
}

pub async fn work_queue(address: &str, flow: Flow) -> Result<f64> {
    let (near, far) = (jetstream::new(connect(address).await?), jetstream::new(connect(address).await?));
    let config = Config {
        name: NAME.into(),
        subjects: vec![NAME.into()],
        retention: RetentionPolicy::WorkQueue,
        storage: StorageType::File,
        ..Config::default()
    };
    let mut queue = far.create_stream(config).await?;
    let config = pull::Config {
        durable_name: Some(NAME.into()),
        ack_policy: AckPolicy::Explicit,
        max_ack_pending: ROOM as i64,
        ..pull::Config::default()
    };
    let consumer = queue.create_consumer(config).await?;
    let messages = consumer.stream().max_messages_per_batch(4096).messages().await?;
    let rate = drive::stream(Publisher { context: near, window: Window::new(flow.in_flight) }, messages, flow).await?;
    // The server removes acknowledged messages a little later.
    for _ in 0..500 {
        if queue.info().await?.state.messages == 0 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let left = queue.cached_info().state.messages;
    ensure!(left == 0, "{left} messages were left in the work queue");
    far.delete_stream(NAME).await?;
    Ok(rate)
}

struct Publisher {
    context: jetstream::Context,
    window: Window<PublishAckFuture>,
}

impl Producer for Publisher {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        let confirmation = self.context.publish(subject(), body).await?;
        self.window.add(confirmation).await
    }

    async fn flush(&mut self) -> Result<()> {
        self.window.drain().await
    }
}

impl Consumer for pull::Stream {
    async fn consume(&mut self) -> Result<bool> {
        let message = self.next().await.context("the consumer ended")??;
        let is_last = drive::is_last(&message.payload)?;
        let acked = if is_last { message.double_ack().await } else { message.ack().await };
        acked.map(|()| is_last).map_err(|error| anyhow!(error))
    }
}
