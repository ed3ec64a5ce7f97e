//! Between the core's types and their forms on the wire.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jcoupling_core::transport::{
    Failure, Incoming, Origin, Outgoing, ReceiverSpec, Settlement, Step, Tag, any_destination, check_subscription_name,
};
use jcoupling_core::{
    Capabilities, DeadReason, Destination, DestinationInfo, Error, ErrorKind, Fault, Message, Overflow, QueueLimits,
    Selector, Space, Stage, SubscriptionInfo, Time,
};

use super::frame::*;
use super::{MAX_ROOM, Malformed, Payload};

const SPACES: [Space; 3] = [Space::Address, Space::Channel, Space::Topic];
const STAGES: [Stage; 4] = [Stage::Sent, Stage::Received, Stage::Processed, Stage::Response];
/// Keeps a peer's text from filling a frame.
const MAX_TEXT: usize = 8 << 10;

#[inline]
fn number<T: PartialEq>(all: &[T], value: T) -> u8 {
    all.iter().position(|known| *known == value).unwrap_or_default() as u8
}

#[inline]
fn numbered<T: Copy>(all: &[T], number: u8, what: &str) -> Result<T, Malformed> {
    all.get(usize::from(number)).copied().ok_or_else(|| Malformed::new(format_args!("there is no {what} {number}")))
}

#[inline]
fn time(coupled: bool) -> Time {
    if coupled { Time::Coupled } else { Time::Decoupled }
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

impl Terms {
    /// The capabilities, lowest bit first.
    fn flags(all: &mut Capabilities) -> [&mut bool; 12] {
        [
            &mut all.durable,
            &mut all.native_time_coupling,
            &mut all.queue_selectors,
            &mut all.topic_selectors,
            &mut all.delay,
            &mut all.transactions,
            &mut all.crash_atomic_transactions,
            &mut all.tickets,
            &mut all.queue_limits,
            &mut all.topic_limits,
            &mut all.listing,
            &mut all.deduplication,
        ]
    }

    pub fn bits(mut all: Capabilities) -> u64 {
        Self::flags(&mut all).into_iter().enumerate().map(|(bit, flag)| u64::from(*flag) << bit).sum()
    }

    pub fn capabilities(&self) -> Capabilities {
        let mut all = Capabilities::default();
        for (bit, flag) in Self::flags(&mut all).into_iter().enumerate() {
            *flag = self.capabilities >> bit & 1 == 1;
        }
        all
    }
}

impl<'a> Place<'a> {
    #[inline]
    pub fn of(destination: &'a Destination) -> Self {
        Self { space: number(&SPACES, destination.space()), name: destination.name() }
    }

    pub fn read(self) -> Result<Destination, Malformed> {
        any_destination(numbered(&SPACES, self.space, "kind of destination")?, self.name).map_err(Malformed::new)
    }
}

impl<'a> SendHead<'a> {
    #[inline]
    pub fn of(send: u64, (sequence, behind): (u64, u64), outgoing: &'a Outgoing) -> Self {
        Self {
            send,
            sequence,
            behind,
            to: Place::of(&outgoing.destination),
            coupled: outgoing.time == Time::Coupled,
            until: number(&STAGES, outgoing.until),
            create: outgoing.create,
            timeout_millis: outgoing.timeout.and_then(|limit| limit.as_millis().try_into().ok()),
            subscription: outgoing.subscription.as_deref(),
            origin: outgoing.origin.map(|origin| (origin.stream.to_be_bytes(), origin.sequence, origin.floor)),
        }
    }

    /// The head of a series's message `n`, from 0. A number that would be too high is `u64::MAX`.
    #[inline]
    pub fn nth(self, n: u64) -> Self {
        let [send, sequence, behind] = [self.send, self.sequence, self.behind].map(|first| first.saturating_add(n));
        Self { send, sequence, behind, ..self }
    }

    /// Whether it asks for nothing but to be stored.
    pub fn only_stores(&self) -> bool {
        !self.coupled && STAGES.get(usize::from(self.until)) == Some(&Stage::Sent) && self.subscription.is_none()
    }

    /// `to` is `self.to`, which the caller may have read before.
    #[inline]
    pub fn read(self, to: Destination, message: Message) -> Result<Outgoing, Malformed> {
        let mut outgoing = Outgoing::new(to, message);
        outgoing.time = time(self.coupled);
        outgoing.until = numbered(&STAGES, self.until, "stage")?;
        outgoing.create = self.create;
        // It is only a hint, and a backend adds it to its clock.
        outgoing.timeout = self.timeout_millis.filter(|millis| *millis < 1 << 40).map(Duration::from_millis);
        outgoing.subscription = read_subscription(self.subscription)?;
        outgoing.origin = self.origin.map(|(stream, sequence, floor)| Origin {
            stream: u128::from_be_bytes(stream),
            sequence,
            floor,
        });
        Ok(outgoing)
    }
}

/// A generated name is admitted, as a dead letter's may be replayed.
#[inline]
fn read_subscription(name: Option<&str>) -> Result<Option<Arc<str>>, Malformed> {
    name.map(|name| any_destination(Space::Topic, name).map(|_| name.into()).map_err(Malformed::new)).transpose()
}

impl<'a> ErrorHead<'a> {
    pub fn of(error: &'a Error) -> Self {
        Self { kind: error.kind().as_str(), cause: cut(error.cause()) }
    }

    pub fn read(self) -> Error {
        Error::new(ErrorKind::from_word(self.kind).unwrap_or(ErrorKind::Transport), cut(self.cause).to_owned())
    }
}

impl<'a> FailureHead<'a> {
    pub fn of(failure: &'a Failure) -> Self {
        let (Failure::NotDelivered(error) | Failure::Lost(error)) = failure;
        Self { not_delivered: matches!(failure, Failure::NotDelivered(_)), error: ErrorHead::of(error) }
    }

    pub fn read(self) -> Failure {
        if self.not_delivered { Failure::NotDelivered(self.error.read()) } else { Failure::Lost(self.error.read()) }
    }
}

impl<'a> FaultHead<'a> {
    fn of(fault: &'a Fault) -> (Self, Tail<'a>) {
        let head = Self { code: fault.code(), text: fault.text(), has_body: fault.body().is_some() };
        (head, fault.body().map_or(Tail::None, Tail::Bytes))
    }

    fn read(self, payload: Payload<'_>) -> Fault {
        let fault = Fault::new(self.code, self.text);
        if self.has_body { fault.with_body(payload.into_bytes()) } else { fault }
    }
}

impl<'a> StepHead<'a> {
    /// `None` for a step that this version of the protocol cannot carry.
    #[inline]
    pub fn of(step: &'a Step) -> Option<(Self, Tail<'a>)> {
        Some(match step {
            Step::Received => (Self::Received, Tail::None),
            Step::Processed => (Self::Processed, Tail::None),
            Step::Partial(response) => (Self::Partial, Tail::Message(response)),
            Step::Response(response) => (Self::Response, Tail::Message(response)),
            Step::Fault(fault) => {
                let (head, tail) = FaultHead::of(fault);
                (Self::Fault(head), tail)
            }
            Step::Failed(failure) => (Self::Failed(FailureHead::of(failure)), Tail::None),
            _ => return None,
        })
    }

    #[inline]
    pub fn read(self, payload: Payload<'_>) -> Result<Step, Malformed> {
        Ok(match self {
            Self::Received => Step::Received,
            Self::Processed => Step::Processed,
            Self::Partial => Step::Partial(payload.message()?),
            Self::Response => Step::Response(payload.message()?),
            Self::Fault(fault) => Step::Fault(fault.read(payload)),
            Self::Failed(failure) => Step::Failed(failure.read()),
        })
    }
}

impl<'a> SettlementHead<'a> {
    #[inline]
    pub fn of(settlement: &'a Settlement) -> Result<(Self, Tail<'a>), Error> {
        Ok(match settlement {
            Settlement::Ack => (Self::Ack, Tail::None),
            Settlement::Respond(response) => (Self::Respond, Tail::Message(response)),
            Settlement::Fault(fault) => {
                let (head, tail) = FaultHead::of(fault);
                (Self::Fault(head), tail)
            }
            Settlement::Retry { delay, cause } => {
                let (cause, tail) = FaultHead::of(cause);
                (Self::Retry { delay_micros: delay.as_micros().try_into().unwrap_or(u64::MAX), cause }, tail)
            }
            Settlement::Reject { reason, detail } => {
                (Self::Reject { reason: reason.as_str(), detail: cut(detail) }, Tail::None)
            }
            _ => return Err(Error::new(ErrorKind::Unsupported, "the QUIC protocol cannot carry this settlement")),
        })
    }

    #[inline]
    pub fn read(self, payload: Payload<'_>) -> Result<Settlement, Malformed> {
        Ok(match self {
            Self::Ack => Settlement::Ack,
            Self::Respond => Settlement::Respond(payload.message()?),
            Self::Fault(fault) => Settlement::Fault(fault.read(payload)),
            Self::Retry { delay_micros, cause } => {
                Settlement::Retry { delay: Duration::from_micros(delay_micros), cause: cause.read(payload) }
            }
            Self::Reject { reason, detail } => {
                Settlement::Reject { reason: DeadReason::from_word(reason), detail: cut(detail).into() }
            }
        })
    }
}

impl LimitsHead {
    pub fn of(limits: QueueLimits) -> Self {
        let drop_oldest = limits.overflow == Overflow::DropOldest;
        Self { max_depth: limits.max_depth, max_bytes: limits.max_bytes, drop_oldest }
    }

    pub fn read(self) -> QueueLimits {
        let mut limits = QueueLimits::default();
        (limits.max_depth, limits.max_bytes) = (self.max_depth, self.max_bytes);
        limits.overflow = if self.drop_oldest { Overflow::DropOldest } else { Overflow::Wait };
        limits
    }
}

impl<'a> SpecHead<'a> {
    pub fn of(spec: &'a ReceiverSpec) -> Self {
        Self {
            from: Place::of(&spec.destination),
            subscription: spec.subscription.as_deref(),
            selector: spec.selector.as_ref().map(Selector::as_str),
            limits: spec.limits.map(LimitsHead::of),
            max_attempts: spec.max_attempts,
            prefetch: spec.prefetch as u64,
            create: spec.create,
        }
    }

    /// The inner error refuses this receiver, and leaves the connection alone.
    pub fn read(self) -> Result<Result<ReceiverSpec, Error>, Malformed> {
        let mut spec = ReceiverSpec::new(self.from.read()?);
        spec.subscription = self.subscription.map(Into::into);
        spec.limits = self.limits.map(LimitsHead::read);
        spec.max_attempts = self.max_attempts.max(1);
        spec.prefetch = self.prefetch.min(MAX_ROOM as u64) as usize;
        spec.create = self.create;
        Ok(self.subscription.map_or(Ok(()), check_subscription_name).and_then(|()| {
            spec.selector = self.selector.map(Selector::parse).transpose()?;
            Ok(spec)
        }))
    }
}

impl DeliveryHead {
    #[inline]
    pub fn of(incoming: &Incoming) -> Self {
        Self {
            coupled: incoming.time == Time::Coupled,
            until: number(&STAGES, incoming.until),
            attempt: incoming.attempt,
            redelivered: incoming.redelivered,
            on_demand: incoming.on_demand,
        }
    }

    /// The caller sets the tag.
    #[inline]
    pub fn read(self, message: Message) -> Result<Incoming, Malformed> {
        let mut incoming = Incoming::new(Tag(0), message, time(self.coupled));
        incoming.until = numbered(&STAGES, self.until, "stage")?;
        (incoming.attempt, incoming.redelivered, incoming.on_demand) = (self.attempt, self.redelivered, self.on_demand);
        Ok(incoming)
    }
}

pub(crate) fn write_names(names: &[Arc<str>]) -> Bytes {
    let mut out = Vec::new();
    names.iter().for_each(|name| encode(&&**name, &mut out));
    out.into()
}

pub(crate) fn read_names(mut bytes: &[u8]) -> Result<Arc<[Arc<str>]>, Malformed> {
    let mut names = Vec::new();
    while !bytes.is_empty() {
        let (name, rest) = decode::<&str>(bytes)?;
        names.push(name.into());
        bytes = rest;
    }
    Ok(names.into())
}

pub(crate) fn write_infos(infos: &[DestinationInfo]) -> Bytes {
    let mut out = Vec::new();
    for info in infos {
        let place = Place::of(&info.destination);
        encode(&InfoItem::Destination { place, depth: info.depth, receivers: info.receivers }, &mut out);
        for SubscriptionInfo { name, depth, receivers, selector, .. } in &info.subscriptions {
            let selector = selector.as_ref().map(Selector::as_str);
            encode(&InfoItem::Subscription { name, depth: *depth, receivers: *receivers, selector }, &mut out);
        }
    }
    out.into()
}

pub(crate) fn read_infos(mut bytes: &[u8]) -> Result<Vec<DestinationInfo>, Malformed> {
    let mut infos: Vec<DestinationInfo> = Vec::new();
    while !bytes.is_empty() {
        let (item, rest) = decode(bytes)?;
        bytes = rest;
        match item {
            InfoItem::Destination { place, depth, receivers } => {
                infos.push(DestinationInfo::new(place.read()?, depth, receivers));
            }
            InfoItem::Subscription { name, depth, receivers, selector } => {
                let mut info = SubscriptionInfo::new(name, depth, receivers);
                info.selector = selector.map(Selector::parse).transpose().map_err(Malformed::new)?;
                let topic = infos.last_mut().ok_or_else(|| Malformed::new("a subscription has no topic"))?;
                topic.subscriptions.push(info);
            }
        }
    }
    Ok(infos)
}
