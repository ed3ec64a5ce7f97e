//! A client's receivers, and what it says about their deliveries.

use std::ops::Range;
use std::sync::Arc;
use std::task::Context;

use futures_util::future::{AbortHandle, abortable};
use jcoupling_core::transport::{Credit, LinkId, ReceiveLink, ReceiverSpec, Settlement};
use jcoupling_core::{Destination, Error, ErrorKind, Fault, QueueLimits, Result, Space};
use parking_lot::MutexGuard;

use super::calls::Finished;
use super::feeds::lane;
use super::peer::Peer;
use super::sending::require;
use super::shared::{RemoteSink, State};
use crate::net::invalid;
use crate::wire::{ErrorHead, Frame, MAX_ROOM, MAX_WAITING, Malformed, Payload, SpecHead, range};

const MAX_RECEIVERS: usize = 1 << 16;

enum Attachment {
    Opening(AbortHandle),
    Open(Arc<dyn ReceiveLink>),
}

pub(super) struct Receiver {
    pub id: LinkId,
    attachment: Attachment,
    is_closed: bool,
    pub is_unflushed: bool,
    /// Something that it asked for failed, and its next flush has to say so.
    pub failure: Option<Error>,
}

impl Receiver {
    #[inline]
    pub fn link(&self) -> Option<&Arc<dyn ReceiveLink>> {
        if let Attachment::Open(link) = &self.attachment { Some(link) } else { None }
    }
}

pub(super) fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the hub's backend no longer holds this delivery for this receiver")
}

impl Peer {
    #[inline]
    pub fn handle_receiving(
        &mut self,
        frame: Frame<'_>,
        payload: Payload<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        match frame {
            Frame::Open { link, spec } => self.open(link, spec, cx)?,
            Frame::Credit { link, seen, rewind, waiting, room, room_bytes } => {
                let most = |count: u64, most: usize| count.min(most as u64) as usize;
                let (waiting, room) = (most(waiting, MAX_WAITING), most(room, MAX_ROOM));
                let credit = Credit { waiting, room, room_bytes: most(room_bytes, self.hub.config.max_client_bytes) };
                {
                    let State { feeds, outbox, .. } = &mut *self.state();
                    feeds.grant(link, seen, rewind, credit, outbox);
                }
                self.link(link).into_iter().for_each(|link| link.refresh());
            }
            Frame::Return { link, first, count } => self.state().feeds.give_back(link, range(first, count)?)?,
            Frame::Taken { link, first, count } => {
                self.shared.state.lock().feeds.take(link, range(first, count)?, &mut self.tags);
                if let Some(link) = self.receivers.get(&link).and_then(Receiver::link) {
                    self.tags.iter().for_each(|tag| link.taken(*tag));
                }
                self.tags.clear();
            }
            Frame::Ack { link, first, count } => self.settle(link, range(first, count)?, Settlement::Ack),
            Frame::Settle { link, tag, how } => {
                self.hub.exchanges.note_step();
                let mut settlement = how.read(payload)?;
                if let Err(error) = self.check_settlement(&mut settlement) {
                    settlement =
                        Settlement::Fault(Fault::new(Fault::ERROR, format!("the answer was refused: {error}")));
                    self.fail(link, error);
                }
                self.settle(link, range(tag, 1)?, settlement);
            }
            Frame::Partial { link, tag } => {
                let (mut response, tag) = (payload.message()?, self.state().feeds.tag(link, tag));
                let checked = self.hub.limits.check(&response).and_then(|()| self.rights.check_reply_to(&mut response));
                let held = checked.and_then(|()| self.link(link).zip(tag).ok_or_else(stale));
                if let Err(error) = held.and_then(|(link, tag)| link.respond_partly(tag, response)) {
                    self.fail(link, error);
                }
            }
            Frame::Close { link, seen } => {
                self.state().feeds.close(link, seen);
                if let Some(receiver) = self.receivers.get_mut(&link).filter(|receiver| receiver.link().is_some())
                    && !std::mem::replace(&mut receiver.is_closed, true)
                {
                    receiver.link().into_iter().for_each(|link| link.close());
                }
            }
            Frame::Abort { link } => self.abort(link),
            Frame::Detach { link } => {
                self.detach(link);
                // A cancelled opening must be gone before the next one begins.
                self.advance(cx);
            }
            _ => return Err(Malformed::new("the client sent a frame that has no place here")),
        }
        Ok(())
    }

    #[inline]
    pub fn link(&self, link: u64) -> Option<&Arc<dyn ReceiveLink>> {
        self.receivers.get(&link)?.link()
    }

    pub fn fail(&mut self, link: u64, error: Error) {
        self.receivers.get_mut(&link).map(|receiver| receiver.failure.get_or_insert(error));
    }

    pub fn check_settlement(&self, settlement: &mut Settlement) -> Result<()> {
        self.hub.limits.check_settlement(settlement)?;
        if let Settlement::Respond(response) = settlement { self.rights.check_reply_to(response) } else { Ok(()) }
    }

    #[inline]
    fn settle(&mut self, link: u64, numbers: Range<u64>, settlement: Settlement) {
        let count = numbers.end - numbers.start;
        self.settled += count;
        let Some(receiver) = self.receivers.get_mut(&link) else { return };
        self.shared.state.lock().feeds.settle(link, numbers, &mut self.tags);
        self.hub.counters.settlements.add(self.tags.len() as u64);
        let mut result = if self.tags.len() == count as usize { Ok(()) } else { Err(stale()) };
        if let Some(link) = receiver.link() {
            for (tag, settlement) in self.tags.iter().zip(std::iter::repeat_n(settlement, self.tags.len())) {
                result = result.and(link.settle(*tag, settlement));
            }
        }
        self.tags.clear();
        if let Err(error) = result {
            receiver.failure.get_or_insert(error);
        }
        if !std::mem::replace(&mut receiver.is_unflushed, true) {
            self.unflushed.push(link);
        }
    }

    fn open(&mut self, link: u64, head: SpecHead<'_>, cx: &mut Context<'_>) -> Result<(), Malformed> {
        if self.receivers.contains_key(&link) {
            return Err(Malformed::new("two receivers have one number"));
        }
        let spec = match head.read()?.and_then(|spec| self.check_spec(spec)) {
            Ok(spec) => spec,
            Err(error) => {
                self.refuse_link(link, &error);
                return Ok(());
            }
        };
        let (id, serial) = (spec.id, self.state().feeds.add(link));
        let sink = Arc::new(RemoteSink { shared: self.shared.clone(), link, serial });
        let backend = self.hub.bus.integrator().clone();
        let (opening, handle) = abortable(async move { backend.open_receiver(spec, sink).await });
        let attachment = Attachment::Opening(handle);
        let receiver = Receiver { id, attachment, is_closed: false, is_unflushed: false, failure: None };
        self.receivers.insert(link, receiver);
        self.begin(0, async move { opening.await.map_or(Finished::Nothing, |result| Finished::Opened(link, result)) });
        self.advance(cx);
        Ok(())
    }

    fn check_spec(&self, mut spec: ReceiverSpec) -> Result<ReceiverSpec> {
        if self.receivers.len() + self.retired.len() >= MAX_RECEIVERS {
            return Err(Error::new(ErrorKind::Full, format!("one connection has at most {MAX_RECEIVERS} receivers")));
        }
        spec.destination = self.rights.to_receive(&spec.destination, spec.subscription.as_deref())?;
        spec.create &= self.rights.may_create() || spec.destination.is_reserved();
        let (capabilities, is_topic) = (self.hub.bus.capabilities(), spec.destination.space() == Space::Topic);
        if !is_topic && (spec.subscription.is_some() || spec.limits.is_some()) {
            return Err(invalid(format_args!("{} is not a topic, and has no subscriptions", spec.destination)));
        }
        if spec.selector.as_ref().is_some_and(|selector| !selector.as_str().trim().is_empty()) {
            let supported = if is_topic { capabilities.topic_selectors } else { capabilities.queue_selectors };
            require(supported, "a selector here")?;
        }
        self.check_limits(&spec.destination, spec.limits).map(|()| spec)
    }

    pub fn check_limits(&self, destination: &Destination, limits: Option<QueueLimits>) -> Result<()> {
        let Some(limits) = limits.filter(|limits| *limits != QueueLimits::default()) else { return Ok(()) };
        if [limits.max_depth, limits.max_bytes].contains(&Some(0)) {
            return Err(invalid("max_depth and max_bytes must be at least 1"));
        }
        let all = self.hub.bus.capabilities();
        require(if destination.space() == Space::Topic { all.topic_limits } else { all.queue_limits }, "limits here")
    }

    pub fn opened(&mut self, link: u64, result: Result<Box<dyn ReceiveLink>>) {
        match (result, self.receivers.get_mut(&link)) {
            (Ok(opened), Some(receiver)) => {
                receiver.attachment = Attachment::Open(opened.into());
                self.state().outbox.say(lane(link), Frame::Opened { link });
            }
            (Ok(_), None) => {}
            (Err(error), _) => {
                self.detach(link);
                self.refuse_link(link, &error);
            }
        }
    }

    fn refuse_link(&self, link: u64, error: &Error) {
        self.state().outbox.say(lane(link), Frame::Ended { link, error: ErrorHead::of(error) });
    }

    fn abort(&mut self, link: u64) {
        let Some(receiver) = self.receivers.get_mut(&link) else { return };
        let feeds = || MutexGuard::map(self.shared.state.lock(), |state| &mut state.feeds);
        // What the client never had goes back first, so that the backend does not take it for lost.
        let has_returned = feeds().has_returned(link);
        receiver.link().filter(|_| has_returned).into_iter().for_each(|opened| opened.refresh());
        let had_deliveries = feeds().remove(link);
        match &receiver.attachment {
            Attachment::Opening(opening) => opening.abort(),
            Attachment::Open(opened) if had_deliveries || !receiver.is_closed => opened.abort(),
            Attachment::Open(_) => {}
        }
        receiver.is_closed = true;
    }

    fn detach(&mut self, link: u64) {
        self.abort(link);
        let receiver = self.receivers.remove(&link).filter(|receiver| receiver.is_unflushed);
        self.retired.extend(receiver.as_ref().and_then(Receiver::link).cloned());
    }

    pub fn drop_receivers(&mut self) {
        // First, so that what one link gives up is not delivered to the next.
        self.state().feeds.drain();
        let links: Vec<_> = self.receivers.keys().copied().collect();
        links.into_iter().for_each(|link| self.detach(link));
    }
}
