//! Keeping the order of a quorum queue, which delivers returned messages in the order that they reach it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attach::Place;
use super::flow::Tap;
use super::{Receiving, Stub};
use crate::broker::Broker;

const RETURNS_AT_ONCE: usize = 12;
const PAUSE: Duration = Duration::from_millis(2);
/// How long each step waits for the queue, before it goes on at the risk of the order.
const PATIENCE: Duration = Duration::from_secs(2);

/// Cancels a consumer once nothing is on its way to it: the broker would return that ahead of older messages.
pub async fn cancel_at_rest(broker: Arc<Broker>, link: u64, serial: u64, place: Arc<Place>) {
    let began = Instant::now();
    let state = |Receiving { links, .. }: &mut Receiving| {
        let tap = links.get(&link)?.ebbing.as_ref().filter(|tap| tap.serial == serial)?;
        Some((tap.is_live, Tap::is_full(tap)))
    };
    while let Some((is_live, false)) = broker.receiving(state) {
        if is_live && (began.elapsed() > PATIENCE || depth(&place).await.is_none_or(|depth| depth == 0)) {
            let _ = broker.receiving(|receiving| receiving.desk.barrier()).await;
            break;
        }
        tokio::time::sleep(PAUSE).await;
    }
    broker.receiving(|receiving| receiving.with(link, |link, desk| link.cancel_ebbing(desk, serial)));
}

/// Returns messages a few at a time: when many wait to be applied, the broker merges them in no order.
pub async fn return_in_order(broker: Arc<Broker>, link: u64, serial: u64, place: Arc<Place>, stubs: Vec<Stub>) {
    let mut known = depth(&place).await;
    for group in stubs.chunks(RETURNS_AT_ONCE) {
        broker.receiving(|Receiving { desk, .. }| {
            for stub in group {
                desk.discharge(*stub, false);
            }
            desk.flush();
        });
        let (expected, began) = (known.map(|before| before + group.len() as u64), Instant::now());
        while known.is_some() && known < expected {
            tokio::time::sleep(PAUSE).await;
            known = depth(&place).await.filter(|_| began.elapsed() < PATIENCE);
        }
    }
    broker.receiving(|receiving| receiving.with(link, |link, desk| link.drained(desk, serial)));
}

/// `None` if the queue has other receivers: then there is no order to keep, and its depth tells nothing.
async fn depth(place: &Place) -> Option<u64> {
    place.session.count(&place.roster).await.ok().filter(|roster| roster.consumers <= 1)?;
    Some(place.session.count(&place.queue).await.ok()?.messages)
}
