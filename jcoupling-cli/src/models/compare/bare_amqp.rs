//! AMQP 0-9-1 without jcoupling, as the baseline: the best that a client can do with the broker alone.
//!
//! A send is a persistent publish and its confirm. For time coupling it adds the usual advice, a time to
//! live of zero. A response uses `reply_to`, and a fault is a rejection.

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt};
use jcoupling::amqp::plain_connection;
use jcoupling::transport::Url;
use jcoupling::{Destination, Space, Stage, Time};
use lapin::message::Delivery;
use lapin::options::{BasicConsumeOptions, BasicPublishOptions, BasicRejectOptions, QueueDeclareOptions};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, Connection, Consumer, ErrorKind, PublisherConfirm};

use super::subject::{ANSWER, BODY, Ended, Handle, Means, Seen, Settlement, Subject, Terms};
use crate::models::table::Row;

const TOPICS: &str = "amq.topic";
const PERSISTENT: u8 = 2;
/// If the program is killed, the broker removes its queues after this many milliseconds.
const ABANDONED_AFTER: u32 = 600_000;

pub struct BareAmqp {
    url: Url,
    connection: Connection,
    publisher: Channel,
    /// Answers go out unconfirmed, as nobody waits for that.
    responder: Channel,
    replies: Inbox,
    requests: AtomicU64,
}

pub struct Inbox {
    channel: Channel,
    consumer: Consumer,
}

impl BareAmqp {
    pub async fn connect(url: Url) -> Seen<Self> {
        let connection = plain_connection(url.clone()).await?;
        let (publisher, responder) = (confirming(&connection).await?, connection.create_channel().await?);
        let channel = connection.create_channel().await?;
        let consumer = consume(&channel, private_queue(&channel).await?, false).await?;
        Ok(Self { url, connection, publisher, responder, replies: Inbox { channel, consumer }, requests: 0.into() })
    }

    pub async fn disconnect(self) {
        // The findings stand whether or not the broker hears the goodbye.
        let closed = async { Ok(self.connection.close(200, "done".into()).await?) };
        let _ = super::probes::in_time("closing", closed).await;
    }

    async fn reply_to(&self, request: ShortString) -> Seen<Ended> {
        loop {
            let reply = self.receive(&self.replies).await?;
            reply.ack(Default::default()).await?;
            if reply.properties.correlation_id().as_ref() == Some(&request) && reply.data == ANSWER.as_bytes() {
                return Ok(Ended::Answered);
            }
        }
    }
}

async fn confirming(connection: &Connection) -> Seen<Channel> {
    let channel = connection.create_channel().await?;
    channel.confirm_select(Default::default()).await?;
    Ok(channel)
}

async fn private_queue(channel: &Channel) -> Seen<ShortString> {
    let options = QueueDeclareOptions { exclusive: true, auto_delete: true, ..Default::default() };
    Ok(channel.queue_declare("".into(), options, FieldTable::default()).await?.name().clone())
}

async fn consume(channel: &Channel, queue: ShortString, exclusive: bool) -> lapin::Result<Consumer> {
    channel.basic_qos(1, Default::default()).await?;
    let options = BasicConsumeOptions { exclusive, ..Default::default() };
    channel.basic_consume(queue, "".into(), options, FieldTable::default()).await
}

async fn publish(channel: &Channel, to: &Destination, properties: BasicProperties) -> Seen<PublisherConfirm> {
    let exchange = if to.space() == Space::Topic { TOPICS } else { "" };
    let options = BasicPublishOptions { mandatory: true, ..Default::default() };
    let properties = properties.with_delivery_mode(PERSISTENT);
    Ok(channel.basic_publish(exchange.into(), to.name().into(), options, BODY, properties).await?)
}

async fn confirmed(confirm: PublisherConfirm) -> Seen<Ended> {
    Ok(match confirm.await? {
        Confirmation::Ack(None) => Ended::Done,
        _ => Ended::NotDelivered,
    })
}

impl Subject for BareAmqp {
    type Inbox = Inbox;
    type Taken = Delivery;

    fn means(&self, row: Row) -> Means {
        match row {
            Row::Multicast | Row::Join | Row::Response | Row::BlockingReply | Row::NonBlockingReply => {
                Means::Workaround
            }
            _ => Means::Native,
        }
    }

    async fn declare(&self, destination: &Destination) -> Seen {
        if destination.space() != Space::Topic {
            let mut arguments = FieldTable::default();
            arguments.insert("x-expires".into(), AMQPValue::LongUInt(ABANDONED_AFTER));
            let options = QueueDeclareOptions { durable: true, ..Default::default() };
            self.publisher.queue_declare(destination.name().into(), options, arguments).await?;
        }
        Ok(())
    }

    async fn remove(&self, destination: &Destination) -> Seen {
        if destination.space() != Space::Topic {
            self.publisher.queue_delete(destination.name().into(), Default::default()).await?;
        }
        Ok(())
    }

    async fn open(&self, destination: &Destination) -> Seen<Option<Inbox>> {
        let channel = self.connection.create_channel().await?;
        let mut queue = ShortString::from(destination.name());
        if destination.space() == Space::Topic {
            let key = std::mem::replace(&mut queue, private_queue(&channel).await?);
            channel.queue_bind(queue.clone(), TOPICS.into(), key, Default::default(), FieldTable::default()).await?;
        }
        let refused = AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED);
        match consume(&channel, queue, destination.space() == Space::Address).await {
            Err(error) if matches!(error.kind(), ErrorKind::ProtocolError(e) if *e.kind() == refused) => Ok(None),
            consumer => Ok(Some(Inbox { channel, consumer: consumer? })),
        }
    }

    async fn close(&self, inbox: Inbox) -> Seen {
        Ok(inbox.channel.close(200, "done".into()).await?)
    }

    async fn send(&self, to: &Destination, terms: Terms) -> Seen<Ended> {
        self.start_send(to, terms).await?.await
    }

    async fn start_send(&self, to: &Destination, terms: Terms) -> Seen<Handle<'_, Ended>> {
        let mut properties = BasicProperties::default();
        if terms.time == Time::Coupled {
            properties = properties.with_expiration("0".into());
        }
        if terms.until < Stage::Response {
            return Ok(confirmed(publish(&self.publisher, to, properties).await?).boxed_local());
        }
        let request = ShortString::from(self.requests.fetch_add(1, Ordering::Relaxed).to_string());
        let properties = properties.with_reply_to(self.replies.consumer.queue()).with_correlation_id(request.clone());
        let confirm = publish(&self.publisher, to, properties).await?;
        let both = futures_util::future::try_join(confirmed(confirm), self.reply_to(request));
        Ok(both.map(|both| Ok(both?.1)).boxed_local())
    }

    async fn send_and_leave(&self, to: &Destination) -> Seen {
        let visitor = plain_connection(self.url.clone()).await?;
        let channel = confirming(&visitor).await?;
        confirmed(publish(&channel, to, BasicProperties::default()).await?).await?;
        Ok(visitor.close(200, "done".into()).await?)
    }

    async fn multicast(&self, to: &[Destination]) -> Seen {
        let send = async |to| confirmed(publish(&self.publisher, to, BasicProperties::default()).await?).await;
        try_join_all(to.iter().map(send)).await.map(drop)
    }

    async fn receive(&self, inbox: &Inbox) -> Seen<Delivery> {
        Ok(inbox.consumer.clone().next().await.ok_or("the broker cancelled the consumer")??)
    }

    /// A consumer is always a started receive: the broker pushes to it.
    fn start_receive<'a>(&'a self, inbox: &'a Inbox) -> Handle<'a, Delivery> {
        self.receive(inbox).boxed_local()
    }

    async fn join(&self, inboxes: &[Inbox]) -> Seen<Vec<Delivery>> {
        try_join_all(inboxes.iter().map(|inbox| self.receive(inbox))).await
    }

    async fn settle(&self, taken: Delivery, how: Settlement) -> Seen {
        if let (Settlement::Answer, Some(queue), Some(request)) =
            (how, taken.properties.reply_to(), taken.properties.correlation_id())
        {
            let properties = BasicProperties::default().with_correlation_id(request.clone());
            let (queue, answer) = (queue.clone(), ANSWER.as_bytes());
            self.responder.basic_publish("".into(), queue, Default::default(), answer, properties).await?;
        }
        match how {
            Settlement::Complain => taken.reject(BasicRejectOptions { requeue: false }).await?,
            _ => taken.ack(Default::default()).await?,
        };
        Ok(())
    }
}
