//! What a receiver, its handles and its deliveries share: the link, the inbox, and the moves between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use super::Delivery;
use super::inbox::Inbox;
use super::stock::Stock;
use crate::bus::Bus;
use crate::call::Call;
use crate::dead_letter::DeadReason;
use crate::destination::Destination;
use crate::error::{Error, Result};
use crate::pattern::Time;
use crate::transport::{Incoming, LinkId, ReceiveLink, ReceiverSpec, Settlement, Tag, Wakeups};

pub(crate) struct Endpoint {
    pub(super) link: Box<dyn ReceiveLink>,
    pub(super) inbox: Arc<Inbox>,
    pub(super) id: LinkId,
    pub(super) destination: Destination,
    immediate: bool,
    closed: AtomicBool,
    pub(super) bus: Bus,
}

/// What a receive that finds nothing leaves behind.
pub(super) enum IfEmpty<'a> {
    /// A waiter, whose id is kept here.
    Wait(&'a mut Option<u64>, &'a Waker),
    /// One outstanding receive.
    Poll,
}

impl Endpoint {
    pub(super) async fn open(bus: Bus, spec: ReceiverSpec) -> Result<Arc<Self>> {
        let (inbox, id, destination, prefetch) = (Inbox::new(), spec.id, spec.destination.clone(), spec.prefetch);
        let link = bus.integrator().open_receiver(spec, inbox.clone()).await?;
        let immediate = link.is_immediate();
        inbox.with(|stock| stock.max_window = if immediate { 0 } else { prefetch });
        let endpoint = Arc::new(Self { link, inbox, id, destination, immediate, closed: AtomicBool::new(false), bus });
        let _ = endpoint.inbox.endpoint.set(Arc::downgrade(&endpoint));
        endpoint.bus.0.receivers.add(&endpoint);
        // The bus may have closed its receivers while this one was opening.
        endpoint.bus.check_open().inspect_err(|_| endpoint.close())?;
        Ok(endpoint)
    }

    /// Takes the next message, or else leaves a sign that one is wanted.
    #[inline]
    pub(super) fn take(self: &Arc<Self>, mut if_empty: IfEmpty<'_>) -> Poll<Result<Delivery>> {
        if self.immediate
            && self.inbox.is_idle()
            && let Some(incoming) = self.link.try_take()
        {
            if let IfEmpty::Wait(waiter, _) = if_empty {
                *waiter = None;
            }
            return Poll::Ready(Ok(Delivery::new(self.clone(), incoming)));
        }
        loop {
            let mut found = None;
            let Look { is_news, refresh, ended } = self.inbox.with(|stock| look(stock, &mut if_empty, &mut found));
            let is_good = found.as_ref().map(|incoming| self.accept(incoming, is_news));
            if refresh {
                self.link.refresh();
            }
            match found {
                Some(incoming) if is_good == Some(true) => {
                    return Poll::Ready(Ok(Delivery::new(self.clone(), incoming)));
                }
                Some(_) => {}
                None => return ended.map_or(Poll::Pending, |why| Poll::Ready(Err(why))),
            }
        }
    }

    /// Tells the transport that a message is taken, if that is news. False if it has expired meanwhile.
    #[inline]
    fn accept(&self, incoming: &Incoming, is_news: bool) -> bool {
        if (is_news || incoming.time == Time::Decoupled) && incoming.message.is_expired() {
            self.reject_expired(incoming.tag);
            return false;
        }
        if is_news {
            self.link.taken(incoming.tag);
        }
        true
    }

    pub(super) fn reject_expired(&self, tag: Tag) {
        self.reject(tag, DeadReason::Expired, "it expired before a receiver took it");
    }

    fn reject(&self, tag: Tag, reason: DeadReason, detail: &str) {
        // If the link broke, the intermediary has dealt with the message itself.
        let _ = self.link.settle(tag, Settlement::Reject { reason, detail: detail.into() });
    }

    /// A blocking receive was cancelled. What had come for it goes to the next waiter, or back.
    pub(super) fn stop_waiting(&self, waiter: u64) {
        let mut wakeups = Wakeups::new();
        self.inbox.with(|stock| {
            stock.remove_waiter(waiter);
            stock.share_out(&mut wakeups);
        });
        self.link.refresh();
    }

    /// Starts taking `wanted` messages, and returns the claim's key.
    pub(super) fn claim(&self, wanted: usize) -> usize {
        let mut taken = Vec::new();
        loop {
            let mut found = None;
            let next = self.inbox.with(|stock| {
                let is_news = taken.len() < wanted && stock.pop(&mut found);
                if found.is_some() { Ok(is_news) } else { Err(stock.add_claim(wanted, std::mem::take(&mut taken))) }
            });
            match next {
                Ok(is_news) => taken.extend(found.filter(|incoming| self.accept(incoming, is_news))),
                Err(key) => {
                    self.link.refresh();
                    return key;
                }
            }
        }
    }

    /// Ends a claim, and returns what it took.
    pub(super) fn unclaim(&self, key: usize) -> Vec<Incoming> {
        let (taken, wanted_more) = self.inbox.with(|stock| stock.remove_claim(key));
        if wanted_more {
            self.link.refresh();
        }
        taken
    }

    /// Keeps a taken message for this receiver's next receive, if there can be one.
    pub(super) fn keep(&self, incoming: Incoming) {
        let mut wakeups = Wakeups::new();
        let too_late = self.inbox.with(|stock| {
            if stock.ended.is_some() {
                return Some(incoming);
            }
            stock.keep(incoming, &mut wakeups);
            None
        });
        match too_late {
            Some(incoming) if incoming.time == Time::Coupled => self.abandon(incoming.tag),
            Some(incoming) => self.give_back([incoming.tag]),
            None => self.link.refresh(),
        }
    }

    /// Returns taken, stored messages to their places.
    pub(super) fn give_back(&self, tags: impl IntoIterator<Item = Tag>) {
        self.inbox.with(|stock| tags.into_iter().for_each(|tag| stock.give_back(tag)));
        self.link.refresh();
    }

    fn abandon(&self, tag: Tag) {
        self.reject(tag, DeadReason::Abandoned, "its receiver closed after taking it, without reading it");
    }

    pub fn close(&self) {
        if self.closed.swap(true, Ordering::AcqRel) {
            return;
        }
        let mut wakeups = Wakeups::new();
        let (coupled, expired) = self
            .inbox
            .with(|stock| (stock.end(Error::closed("receiver"), &mut wakeups), std::mem::take(&mut stock.expired)));
        coupled.into_iter().for_each(|incoming| self.abandon(incoming.tag));
        expired.into_iter().for_each(|tag| self.reject_expired(tag));
        self.link.close();
    }

    pub(super) fn flush(self: Arc<Self>) -> Call<'static, ()> {
        let limit = self.bus.options().send_timeout;
        Call::new("waiting for the intermediary to confirm", async move { self.link.flush().await }).timeout(limit)
    }
}

#[derive(Default)]
struct Look {
    /// Whether the transport has yet to hear that the message which was found is taken.
    is_news: bool,
    /// Whether the credit changed.
    refresh: bool,
    ended: Option<Error>,
}

/// Puts what there is for a receive into `found`, which spares copying it about.
#[inline]
fn look(stock: &mut Stock, if_empty: &mut IfEmpty<'_>, found: &mut Option<Incoming>) -> Look {
    let mut was_demand = stock.polled;
    if let IfEmpty::Wait(waiter, waker) = if_empty
        && let Some(id) = **waiter
    {
        if stock.keep_waiting(id, waker) {
            return Look::default();
        }
        stock.remove_waiter(id);
        **waiter = None;
    }
    let is_news = stock.pop(found);
    if found.is_some() {
        return Look { is_news, refresh: was_demand || stock.owes_credit(), ended: None };
    } else if stock.ended.is_some() {
        return Look { ended: stock.ended.clone(), ..Look::default() };
    }
    match if_empty {
        IfEmpty::Wait(waiter, waker) => {
            **waiter = Some(stock.add_waiter(waker));
            was_demand = false;
        }
        IfEmpty::Poll if was_demand => {}
        IfEmpty::Poll => {
            stock.widen();
            stock.polled = true;
        }
    }
    Look { refresh: !was_demand, ..Look::default() }
}
