//! The task that reads one consumer.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::StreamExt;
use jcoupling_core::{Error, ErrorKind, Message, Time};

use super::attach::Place;
use super::gates::Gate;
use super::link::Item;
use super::{Receiving, Stub};
use crate::broker::Broker;
use crate::control::{Reference, Signal};
use crate::line::{Arrival, Feed};
use crate::mapping::{self, ATTEMPTS};

/// A sender is taken to be still following a message that came straight through, within this time.
const FRESH: Duration = Duration::from_millis(100);

/// Where a consumer's deliveries come from and go to.
pub struct Source {
    pub link: u64,
    pub intake: u64,
    pub tap: u64,
    pub place: Arc<Place>,
    pub began: SystemTime,
}

impl Source {
    pub async fn read(self, broker: Arc<Broker>, consumer: impl Future<Output = lapin::Result<Feed>>) {
        let refusal = match consumer.await {
            Ok(mut batches) => {
                broker.receiving(|receiving| receiving.with(self.link, |link, desk| link.tap_started(desk, self.tap)));
                while let Some(batch) = batches.next().await {
                    let Ok(batch) = batch else { continue };
                    let now = Instant::now();
                    let items = batch.into_iter().map(|arrival| self.item(arrival, now)).collect();
                    broker.receiving(|receiving| self.deliver(receiving, items));
                }
                None
            }
            Err(error) => Some(self.place.session.error(&error)),
        };
        broker.receiving(|receiving| self.ended(receiving, refusal));
    }

    fn item(&self, Arrival { tag, is_redelivered, properties, body }: Arrival, now: Instant) -> Item {
        let is_offer = Signal::of(&properties) == Some(Signal::Offer);
        let attempts = mapping::number(&properties, ATTEMPTS).unwrap_or(0).try_into().unwrap_or(u32::MAX);
        let message = if is_offer { Message::new("") } else { mapping::decode(&properties, body.into()) };
        let follower = Reference::of(&properties);
        let is_fresh = |sent: SystemTime| sent >= self.began && sent.elapsed().is_ok_and(|age| age < FRESH);
        let gate =
            if follower.is_none() || message.sent_at().is_some_and(is_fresh) { Gate::Open } else { Gate::Unasked };
        Item {
            stub: Some(Stub { intake: self.intake, tap: self.tap, tag }),
            position: tag,
            arrived: now,
            message,
            time: if is_offer { Time::Coupled } else { Time::Decoupled },
            gate,
            follower,
            properties,
            attempts,
            has_unsaved_attempts: false,
            is_redelivered: !is_offer && (is_redelivered || attempts > 0),
            is_suspect: !is_offer && is_redelivered,
            is_taken: false,
            last_answer: None,
        }
    }

    fn deliver(&self, Receiving { links, desk }: &mut Receiving, items: Vec<Item>) {
        let mut link = links.get_mut(&self.link);
        for item in items {
            let (Some(intake), Some(stub)) = (desk.intake.as_mut().filter(|it| it.serial == self.intake), item.stub)
            else {
                return;
            };
            intake.arrived(stub.tag);
            match &mut link {
                Some(link) => link.arrive(desk, item, stub),
                None => drop(desk.discharge(stub, false)),
            }
        }
        if let Some(link) = link {
            link.pump(desk);
            link.restrain(desk);
        }
    }

    fn ended(&self, receiving: &mut Receiving, refusal: Option<Error>) {
        // Every call that is under way fails with the refusal, which quotes the queue that it is about.
        let queue = &self.place.queue;
        let quoted = if queue.len() > 100 {
            format!("'{}", &queue[..queue.floor_char_boundary(100)])
        } else {
            format!("'{queue}'")
        };
        if let Some(refusal) = refusal.filter(|it| it.kind() != ErrorKind::Disconnected && it.cause().contains(&quoted))
        {
            receiving.end(self.link, refusal);
        }
        receiving.check_intake();
        receiving.with(self.link, |link, desk| {
            if link.tap.take_if(|tap| tap.serial == self.tap).is_some() {
                // The broker cancelled it: the queue was deleted, or its node is down.
                link.pace.looked = None;
                link.look(desk);
            } else {
                link.drained(desk, self.tap);
            }
        });
    }
}
