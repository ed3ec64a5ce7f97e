//! The links that the core holds.

use std::sync::Arc;

use jcoupling_core::transport::{
    Failure, Follower, Outgoing, ReceiveLink, ReceiverSpec, Report, SendId, SendLink, Settlement, Sink, Tag,
    async_trait,
};
use jcoupling_core::{Message, Result};

use super::state::{Shared, closed, in_doubt};
use super::{ask, cause_of};
use crate::wire::{Request, Tail};

pub(super) struct Sending {
    shared: Arc<Shared>,
    number: u64,
}

impl Sending {
    pub fn open(shared: Arc<Shared>, follower: Arc<dyn Follower>) -> Self {
        let number = shared.with(|state, _| {
            let number = state.new_link_number();
            state.sends.followers.insert(number, follower);
            number
        });
        Self { shared, number }
    }
}

impl SendLink for Sending {
    fn send(&self, id: SendId, outgoing: Outgoing) {
        self.shared.with(|state, wakeups| match state.check_open() {
            Ok(()) => state.sends.start(Some((self.number, id)), outgoing, state.wire.as_mut()),
            Err(why) => {
                let follower = state.sends.followers.get(&self.number);
                follower.map(|follower| follower.report(id, Report::Failed(Failure::NotDelivered(why)), wakeups));
            }
        });
    }

    fn cancel(&self, id: SendId) {
        self.shared.with(|state, wakeups| state.sends.cancel((self.number, id), state.wire.as_mut(), wakeups));
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        // The follower is dropped outside the lock.
        let _follower = self.shared.with(|state, wakeups| {
            state.sends.cancel_all(Some(self.number), state.wire.as_mut(), wakeups);
            state.sends.followers.remove(&self.number)
        });
    }
}

pub(super) struct Receiving {
    shared: Arc<Shared>,
    number: u64,
}

impl Receiving {
    pub async fn open(shared: Arc<Shared>, spec: ReceiverSpec, sink: Arc<dyn Sink>) -> Result<Self> {
        let (number, opened) = shared.with(|state, _| -> Result<_> {
            state.check_open()?;
            let number = state.new_link_number();
            let opened = state.links.add(number, spec, sink);
            if let (Some(link), Some(wire)) = (state.links.all.get_mut(&number), &mut state.wire) {
                link.open(&mut wire.outbox);
            }
            Ok((number, opened))
        })?;
        let this = Self { shared, number };
        opened.await.unwrap_or_else(|_| Err(closed())).map(|()| this)
    }

    fn stop(&self, abort: bool) {
        self.shared.with(|state, _| {
            state.links.stop(self.number, abort, state.wire.as_mut().map(|wire| &mut wire.outbox));
        });
    }
}

#[async_trait]
impl ReceiveLink for Receiving {
    fn refresh(&self) {
        self.shared.with(|state, _| {
            state.links.mark(self.number);
            state.wire.iter_mut().for_each(|wire| wire.outbox.nudge());
        });
    }

    fn taken(&self, tag: Tag) {
        self.shared.with(|state, _| state.taken(self.number, tag));
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.shared.with(|state, _| state.respond_partly(self.number, tag, &response))
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.shared.with(|state, _| state.settle(self.number, tag, &settlement))
    }

    async fn flush(&self) -> Result<()> {
        let asked = self.shared.with(|state, _| {
            state.wire.iter_mut().for_each(|wire| state.links.sync(&mut wire.outbox));
            let Some(link) = state.links.all.get_mut(&self.number) else { return Ok(None) };
            let is_open = link.is_open();
            if link.has_lost {
                link.has_lost = !is_open;
                return Err(in_doubt());
            }
            let (request, unconfirmed) = (Request::Flush { link: self.number }, link.settled > link.confirmed);
            let wire = state.wire.as_mut().filter(|_| is_open);
            Ok(wire.map(|wire| (link.settled, unconfirmed, ask(wire, link.lane, request, Tail::None))))
        })?;
        let Some((settled, unconfirmed, answer)) = asked else { return Ok(()) };
        let answer = answer.await.unwrap_or_else(|_| Err(Failure::Lost(closed())));
        self.shared.with(|state, _| {
            let Some(link) = state.links.all.get_mut(&self.number) else { return Ok(()) };
            match answer {
                Ok(_) => link.confirmed = link.confirmed.max(settled),
                Err(Failure::Lost(_)) if unconfirmed => return Err(in_doubt()),
                // The hub ends the links of a broken connection, and no settlement was at stake.
                Err(Failure::Lost(_)) => {}
                Err(failure) => return Err(cause_of(failure)),
            }
            Ok(())
        })
    }

    fn close(&self) {
        self.stop(false);
    }

    fn abort(&self) {
        self.stop(true);
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        // The sink is dropped outside the lock.
        let _link = self.shared.with(|state, _| {
            let link = state.links.remove(self.number, state.wire.as_mut().map(|wire| &mut wire.outbox))?;
            if link.settled > link.confirmed {
                state.dropped_settled = state.dropped_settled.max(link.settled);
            }
            Some(link)
        });
    }
}
