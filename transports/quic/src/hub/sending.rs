//! A client's sends, on their way to the backend.

use std::time::{Duration, SystemTime};

use jcoupling_core::transport::{Failure, Origin, Outgoing, ticket_expiry};
use jcoupling_core::{Error, ErrorKind, Result, Space, Time};

use super::following::refuse;
use super::peer::Peer;
use super::shared::State;
use crate::net::invalid;
use crate::tls;
use crate::wire::{Malformed, Payload, Place, SendHead};

/// How far a client's clock may be ahead before its past looks like a delay.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

pub(super) fn require(capability: bool, what: &str) -> Result<()> {
    if capability {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Unsupported, format!("the hub's backend does not support {what}")))
}

impl Peer {
    #[inline]
    pub fn send(&mut self, head: SendHead<'_>, payload: Payload<'_>) -> Result<(), Malformed> {
        let SendHead { sequence, behind, .. } = head;
        if head.send.max(sequence) == u64::MAX || head.origin.is_some_and(|(_, sequence, _)| sequence == u64::MAX) {
            return Err(Malformed::new("a send's number is too high"));
        }
        let mut outgoing = match self.admit(head, payload)? {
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
    pub fn admit(&mut self, head: SendHead<'_>, payload: Payload<'_>) -> Result<Result<Outgoing>, Malformed> {
        let (_, allowed) = match &mut self.last_destination {
            Some(last) if Place::of(&last.0) == head.to => last,
            last => {
                let to = head.to.read()?;
                let allowed = self.rights.to_send(&to);
                last.insert((to, allowed))
            }
        };
        self.uncounted.0 += 1;
        let admitted = match allowed.clone() {
            Ok(to) => {
                let mut outgoing = head.read(to, payload)?;
                self.uncounted.1 += outgoing.message.size() as u64;
                self.check(&mut outgoing).map(|()| outgoing)
            }
            Err(error) => Err(error),
        };
        Ok(admitted.inspect_err(|_| self.hub.counters.sends_refused.add(1)))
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
