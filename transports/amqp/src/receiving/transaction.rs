//! Committing sends and settlements together, as one AMQP transaction.
//!
//! All that can be refused is checked first, so a transaction that is written is never rolled back.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jcoupling_core::transport::{Answer, Batch, Failure, LinkId, Settlement, Tag};
use jcoupling_core::{Error, ErrorKind, Result};
use lapin::Channel;
use lapin::options::BasicPublishOptions;

use super::Receiving;
use super::case::Case;
use super::link::Item;
use super::settle::stale;
use crate::broker::Broker;
use crate::line::{Publication, fire};
use crate::sending::{Parcel, Target, prepare};
use crate::session::Session;

type Settlements = Vec<(LinkId, Tag, Settlement)>;

/// A transaction that has been written.
struct Written {
    committed: BoxFuture<'static, lapin::Result<()>>,
    intake: u64,
    settled: Vec<(u64, Item, Settlement)>,
}

pub async fn commit(broker: Arc<Broker>, session: Arc<Session>, batch: Batch) -> Result<(), Failure> {
    let Batch { sends, settlements, .. } = batch;
    let results = broker.receiving(|receiving| receiving.results_of(&settlements)).map_err(Failure::NotDelivered)?;
    let parcels = sends.into_iter().map(Parcel::new).chain(results);
    let publications = prepare_all(&session, parcels).await.map_err(Failure::NotDelivered)?;
    let lost = |error| Failure::Lost(session.error(&error));
    if settlements.is_empty() {
        // On the other connection, where an alarm holds up no receiver.
        let channel = session.channel(&session.outward).await.map_err(Failure::NotDelivered)?;
        fire(channel.tx_select());
        publish_all(&channel, publications);
        return channel.tx_commit().await.map_err(lost);
    }
    let mut pending = Some((publications, settlements));
    let written = loop {
        broker.until(|receiving| !receiving.is_committing()).await;
        let written = broker.receiving(|receiving| {
            let (publications, settlements) = pending.take_if(|_| !receiving.is_committing())?;
            Some(receiving.write(&session, publications, settlements))
        });
        if let Some(written) = written {
            break written.map_err(Failure::NotDelivered)?;
        }
    };
    let result = written.committed.await.map_err(lost);
    broker.receiving(|receiving| receiving.finish(written.intake, written.settled, result.is_ok()));
    result
}

async fn prepare_all(session: &Session, parcels: impl Iterator<Item = Parcel>) -> Result<Vec<Publication>> {
    let (mut known, mut publications) = (HashMap::new(), Vec::new());
    for parcel in parcels {
        let delay = parcel.delay()?;
        if known.get(&parcel.target).is_none_or(|(_, longest)| delay > *longest) {
            let prepared = prepare(session, &parcel.target, parcel.outgoing.create, false, delay).await?;
            known.insert(parcel.target.clone(), (prepared, delay));
        }
        let prepared = &known[&parcel.target].0;
        if prepared.traits.limited {
            let cause = format!("RabbitMQ would commit in part if {} were at its limit", parcel.outgoing.destination);
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        publications.push(Publication { mandatory: false, ..parcel.publication(session, prepared, |_| ())? });
    }
    Ok(publications)
}

fn publish_all(channel: &Channel, publications: Vec<Publication>) {
    // Through lapin, to keep their place among the calls on this channel.
    for Publication { exchange, routing_key, properties, body, mandatory } in publications {
        let options = BasicPublishOptions { mandatory, immediate: false };
        fire(channel.basic_publish(exchange, routing_key, options, &body, properties));
    }
}

impl Receiving {
    fn is_committing(&self) -> bool {
        self.desk.intake.as_ref().is_some_and(|intake| intake.is_committing())
    }

    fn find(&self, id: LinkId, tag: Tag) -> Result<(&super::Link, &Item)> {
        let link = self.links.values().find(|link| link.spec.id == id).ok_or_else(stale)?;
        Ok((link, link.out.get(&tag).ok_or_else(stale)?))
    }

    /// What the settlements store: dead letters, and answers that no sender is waiting for.
    fn results_of(&self, settlements: &Settlements) -> Result<Vec<Parcel>> {
        let mut parcels = Vec::new();
        for (id, tag, settlement) in settlements {
            let (link, item) = self.find(*id, *tag)?;
            let case = Case::new(link, item);
            let answer = match settlement {
                Settlement::Ack | Settlement::Respond(_) | Settlement::Reject { .. }
                    if link.spec.destination.is_dead_letters() =>
                {
                    continue;
                }
                Settlement::Ack => Answer::Processed,
                Settlement::Respond(response) => {
                    self.desk.session.iter().try_for_each(|it| crate::mapping::check(response, it.frame_max))?;
                    Answer::Response(response.clone())
                }
                Settlement::Reject { reason, detail } => {
                    parcels.push(case.dead_letter(*reason, detail, item.attempts.saturating_add(1)));
                    Answer::Fault(reason.to_fault(detail))
                }
                _ => return Err(Error::new(ErrorKind::Invalid, "a transaction can only ack, respond or reject")),
            };
            let is_wanted = |reply: &Parcel| match &reply.target {
                Target::To(to) => crate::topology::ticket_life(to).is_ok(),
                Target::Existing(_) => true,
            };
            parcels.extend(case.reply(&answer).filter(|reply| !case.is_followed() && is_wanted(reply)));
        }
        Ok(parcels)
    }

    fn write(
        &mut self,
        session: &Arc<Session>,
        messages: Vec<Publication>,
        settlements: Settlements,
    ) -> Result<Written> {
        self.check_intake();
        let links = settlements.iter().map(|(id, tag, _)| self.find(*id, *tag).map(|(link, _)| link.id));
        let links = links.collect::<Result<Vec<_>>>()?;
        let down = || Error::new(ErrorKind::Disconnected, format!("{}: the link broke", session.broker));
        if self.desk.intake.is_none() || !self.desk.is_in(session) {
            return Err(down());
        }
        let mut settled = Vec::new();
        for (id, (_, tag, settlement)) in links.into_iter().zip(settlements) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            link.taken(&mut self.desk, tag);
            settled.extend(link.take_out(tag).map(|item| (id, item, settlement)));
        }
        let intake = self.desk.intake.as_mut().ok_or_else(down)?;
        publish_all(&intake.begin_transaction(), messages);
        for (id, item, settlement) in &mut settled {
            let Some(link) = self.links.get_mut(id) else { continue };
            let stays = matches!(settlement, Settlement::Reject { .. }) && link.spec.destination.is_dead_letters();
            if let Some(stub) = item.stub.take_if(|_| !stays) {
                intake.settle(stub, true);
                link.count_settled(stub);
            }
        }
        Ok(Written { committed: intake.commit().boxed(), intake: intake.serial, settled })
    }

    /// Tells the senders that follow the settled messages, which a transaction cannot include.
    fn finish(&mut self, intake: u64, settled: Vec<(u64, Item, Settlement)>, is_committed: bool) {
        self.desk.intake.iter_mut().filter(|it| it.serial == intake).for_each(super::Intake::end_transaction);
        self.check_intake();
        self.desk.notify();
        for (id, item, settlement) in settled {
            self.with(id, |link, desk| {
                match settlement {
                    _ if !is_committed && item.is_coupled() => link.delegate(desk, item, |case| case.abandon()),
                    _ if !is_committed || item.follower.is_none() && item.stub.is_none() => {}
                    Settlement::Reject { reason, detail } if item.stub.is_none() => {
                        link.delegate(desk, item, move |case| case.announce(reason, detail));
                    }
                    settlement => link.conclude(desk, item, settlement),
                }
                link.pump(desk);
            });
        }
    }
}
