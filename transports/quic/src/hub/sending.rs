//! A client's sends, on their way to the backend.

use std::time::{Duration, SystemTime};

use jcoupling_core::transport::{Failure, Origin, Outgoing, ticket_expiry};
use jcoupling_core::{Destination, Error, ErrorKind, Message, Result, Space, Stage, Time};

use super::following::refuse;
use super::peer::Peer;
use super::shared::State;
use crate::net::invalid;
use crate::tls;
use crate::wire::{Lane, Malformed, Payload, Place, Run, SendHead, read_series};

/// How far a client's clock may be ahead before its past looks like a delay.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

pub(super) fn require(capability: bool, what: &str) -> Result<()> {
    if capability {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Unsupported, format!("the hub's backend does not support {what}")))
}

impl Peer {
    pub fn send_series(&mut self, head: SendHead<'_>, payload: Payload<'_>) -> Result<(), Malformed> {
        if head.origin.is_some() {
            return Err(Malformed::new("a series has an origin"));
        }
        let mut messages = std::mem::take(&mut self.messages);
        read_series(payload.as_slice(), &mut messages)?;
        if head.only_stores() && self.hub.bus.capabilities().deduplication {
            self.try_store_all(head, &mut messages)?;
        }
        (0..).zip(messages.drain(..)).try_for_each(|(n, message)| self.send(head.nth(n), message))?;
        self.messages = messages;
        Ok(())
    }

    /// Takes the backend's short cut, if no message needs more than a check of its size.
    fn try_store_all(&mut self, head: SendHead<'_>, messages: &mut Vec<Message>) -> Result<(), Malformed> {
        let (count, SendHead { sequence, behind, .. }) = (messages.len() as u64, head);
        let is_simple = |message: &Message| {
            message.reply_to().is_none() && message.deliver_at().is_none() && self.hub.limits.check(message).is_ok()
        };
        if head.send.max(sequence).checked_add(count).is_none() || !messages.iter().all(is_simple) {
            return Ok(());
        }
        let Some(to) = self.destination(head.to)?.ok().filter(|to| !to.is_reserved() && to.space() != Space::Topic)
        else {
            return Ok(());
        };
        let size: usize = messages.iter().map(Message::size).sum();
        let first = Origin { stream: self.own_stream(self.session), sequence, floor: sequence.saturating_sub(behind) };
        self.sender.try_store_all(&to, messages, first);
        if messages.is_empty() {
            if count == 1 {
                self.hub.exchanges.note_step();
            }
            self.uncounted = (self.uncounted.0 + count, self.uncounted.1 + size as u64);
            let outbox = &mut self.state().outbox;
            (head.send..head.send + count).for_each(|send| outbox.extend(Lane::None, Run::Stored, send));
        }
        Ok(())
    }

    #[inline]
    pub fn send(&mut self, head: SendHead<'_>, message: Message) -> Result<(), Malformed> {
        let SendHead { sequence, behind, .. } = head;
        if head.send.max(sequence) == u64::MAX || head.origin.is_some_and(|(_, sequence, _)| sequence == u64::MAX) {
            return Err(Malformed::new("a send's number is too high"));
        }
        let mut outgoing = match self.admit(head, message)? {
            Ok(outgoing) => outgoing,
            Err(error) => {
                refuse(head.send, &Failure::NotDelivered(error), &mut self.state().outbox);
                return Ok(());
            }
        };
        let floor = sequence.saturating_sub(behind);
        let origin = outgoing.origin.take().unwrap_or(Origin { stream: self.session, sequence, floor });
        if outgoing.time == Time::Decoupled && self.hub.bus.capabilities().deduplication {
            outgoing.origin = Some(Origin { stream: self.own_stream(origin.stream), ..origin });
        }
        let begun = {
            let State { sends, outbox, .. } = &mut *self.state();
            sends.begin(head.send, (sequence, floor), &outgoing, outbox)?
        };
        // The thread that writes to the disk needs the processor more.
        if outgoing.time == Time::Coupled || outgoing.until > Stage::Sent && !self.hub.bus.capabilities().durable {
            self.hub.exchanges.note_step();
        }
        if let Some(id) = begun {
            self.sender.send(id, outgoing);
        }
        Ok(())
    }

    pub fn cancel(&mut self, send: u64) {
        let id = {
            let State { sends, outbox, .. } = &mut *self.state();
            sends.cancel(send, outbox)
        };
        id.into_iter().for_each(|id| self.sender.cancel(id));
    }

    /// Reads a send, and checks it as the core would have and against the user's rights.
    #[inline]
    pub fn admit(&mut self, head: SendHead<'_>, message: Message) -> Result<Result<Outgoing>, Malformed> {
        self.uncounted.0 += 1;
        let admitted = match self.destination(head.to)? {
            Ok(to) => {
                let mut outgoing = head.read(to, message)?;
                self.uncounted.1 += outgoing.message.size() as u64;
                self.check(&mut outgoing).map(|()| outgoing)
            }
            Err(error) => Err(error),
        };
        Ok(admitted.inspect_err(|_| self.hub.counters.sends_refused.add(1)))
    }

    /// Where that is at the backend, if the user may send there.
    #[inline]
    fn destination(&mut self, place: Place<'_>) -> Result<Result<Destination>, Malformed> {
        let (_, allowed) = match &mut self.last_destination {
            Some(last) if Place::of(&last.0) == place => last,
            last => {
                let to = place.read()?;
                let allowed = self.rights.to_send(&to);
                last.insert((to, allowed))
            }
        };
        Ok(allowed.clone())
    }

    #[inline]
    fn check(&self, outgoing: &mut Outgoing) -> Result<()> {
        self.hub.limits.check_send(outgoing)?;
        let Outgoing { destination, message, time, subscription, create, .. } = outgoing;
        let (is_coupled, capabilities) = (*time == Time::Coupled, || self.hub.bus.capabilities());
        if destination.is_reserved() {
            if is_coupled {
                return Err(invalid(format_args!("nothing coupled can be sent to {destination}")));
            } else if destination.is_dead_letters() {
                self.rights.check_letter(message)?;
            } else {
                require(capabilities().tickets, "tickets")?;
            }
        } else {
            *create &= self.rights.may_create();
        }
        if subscription.is_some() && (is_coupled || destination.space() != Space::Topic) {
            return Err(invalid("only a decoupled send to a topic can name a subscription"));
        }
        if message.deliver_at().is_some_and(|time| time > SystemTime::now() + CLOCK_SKEW) {
            if is_coupled {
                return Err(invalid("a coupled message cannot be delayed"));
            }
            require(capabilities().delay, "delayed messages")?;
        }
        if message.reply_to().and_then(ticket_expiry).is_some() {
            require(capabilities().tickets, "tickets")?;
        }
        self.rights.check_reply_to(message)
    }

    /// The client has gone for good, and repeats nothing.
    pub fn end_stream(&mut self) {
        let stream = self.own_stream(self.session);
        self.sender.end_stream(stream);
    }

    /// No user can name another's stream, and so have that user's sends taken for repeats.
    #[inline]
    fn own_stream(&mut self, stream: u128) -> u128 {
        match self.last_stream {
            Some((last, own)) if last == stream => own,
            _ => {
                let digest = tls::sha256(&[&stream.to_be_bytes(), self.rights.seal.as_bytes()]);
                let own = digest[..16].iter().fold(0, |own, byte| own << 8 | u128::from(*byte));
                self.last_stream.insert((stream, own)).1
            }
        }
    }
}
