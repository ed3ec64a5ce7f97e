//! A client's calls: flushes, transactions and management. They run side by side in its task.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt};
use jcoupling_core::transport::{Batch, Failure, ReceiveLink, Settlement, check_subscription_name};
use jcoupling_core::{Error, Result, Space, Stage, Time};

use super::peer::Peer;
use super::receiving::stale;
use super::sending::require;
use crate::net::invalid;
use crate::wire::{FailureHead, Frame, Lane, LimitsHead, Malformed, Payload, Request, Tail, split_frame, write_infos};

/// What a call counts for besides its payload, so that their number is bounded too.
const CALL_BYTES: usize = 1 << 10;
const MAX_BATCH: usize = 1 << 18;

/// Why a call failed. A plain error says that the call had no effect.
pub(super) struct Refusal(Failure);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(Failure::NotDelivered(error))
    }
}

/// The links and wire numbers of a transaction's deliveries.
type Settled = Vec<(u64, u64)>;

pub(super) enum Finished {
    Nothing,
    Opened(u64, Result<Box<dyn ReceiveLink>>),
    Answered(u64, Result<Bytes>),
    Flushed { call: u64, link: u64, result: Result<()> },
    FlushedAll { call: Option<u64>, results: Vec<(Option<u64>, Result<()>)> },
    Committed { call: u64, settled: Settled, result: Result<(), Failure> },
}

impl Peer {
    pub fn begin(&mut self, bytes: usize, work: impl Future<Output = Finished> + Send + 'static) {
        self.work_bytes += CALL_BYTES + bytes;
        self.work.push(Box::pin(work.map(move |finished| (CALL_BYTES + bytes, finished))));
    }

    /// Polls the calls. Doing so as each begins makes them take effect in order.
    #[inline]
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        while !self.work.is_empty()
            && let Poll::Ready(Some((bytes, finished))) = self.work.poll_next_unpin(cx)
        {
            self.work_bytes -= bytes;
            self.finish(finished);
        }
    }

    pub fn answer(&self, lane: Lane, call: u64, answer: Result<Bytes, Refusal>) {
        let outbox = &mut self.state().outbox;
        match answer {
            Ok(bytes) => outbox.push(lane, Frame::Done { call }, Tail::Bytes(&bytes)),
            Err(Refusal(failure)) => outbox.say(lane, Frame::Refused { call, failure: FailureHead::of(&failure) }),
        }
    }

    fn finish(&mut self, finished: Finished) {
        let (call, answer) = match finished {
            Finished::Nothing => return,
            Finished::Opened(link, result) => return self.opened(link, result),
            Finished::Answered(call, result) => (call, result.map_err(Into::into)),
            Finished::Flushed { call, link, result } => {
                let failure = self.receivers.get_mut(&link).and_then(|receiver| receiver.failure.take());
                (call, failure.map_or(result, Err).map(|()| Bytes::new()).map_err(Into::into))
            }
            Finished::FlushedAll { call, results } => {
                if !results.is_empty() {
                    self.flushed = Ok(());
                }
                for (link, error) in results.into_iter().filter_map(|(link, result)| Some((link, result.err()?))) {
                    link.into_iter().for_each(|link| self.fail(link, error.clone()));
                    self.flushed = Err(error);
                }
                let Some(call) = call else { return };
                (call, Ok(Bytes::new()))
            }
            Finished::Committed { call, settled, result } => {
                if result.is_ok() {
                    self.hub.counters.settlements.add(settled.len() as u64);
                    let feeds = &mut self.shared.state.lock().feeds;
                    settled.into_iter().for_each(|(link, tag)| feeds.settle(link, [tag].into_iter(), &mut self.tags));
                    self.tags.clear();
                }
                (call, result.map(|()| Bytes::new()).map_err(Refusal))
            }
        };
        self.answer(Lane::None, call, answer);
    }

    pub fn call(
        &mut self,
        call: u64,
        request: Request<'_>,
        payload: Payload<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let (backend, rights) = (self.hub.bus.integrator().clone(), self.rights.clone());
        let answered = move |result| Finished::Answered(call, result);
        match request {
            Request::Goodbye => self.goodbye = Some(call),
            Request::Confirm => self.flush_all(Some(call)),
            Request::Flush { link } => {
                let opened = self.link(link).cloned();
                let flush = async move { opened.ok_or_else(stale)?.flush().await };
                self.begin(0, flush.map(move |result| Finished::Flushed { call, link, result }));
            }
            Request::Commit => match self.read_batch(payload.as_slice())? {
                Ok((batch, settled)) => self.begin(payload.as_slice().len(), async move {
                    Finished::Committed { call, settled, result: backend.commit(batch).await }
                }),
                Err(error) => self.answer(Lane::None, call, Err(error.into())),
            },
            Request::Declare { what, limits } => {
                let (what, limits) = (what.read()?, limits.map(LimitsHead::read));
                let allowed = self.check_limits(&what, limits).and_then(|()| rights.to_manage(&what));
                let declare = async move { backend.declare(&allowed?, limits).await.map(|()| Bytes::new()) };
                self.begin(0, declare.map(answered));
            }
            Request::Delete { what, subscription } => {
                let (what, subscription) = (what.read()?, subscription.map(str::to_owned));
                let delete = async move {
                    subscription.as_deref().map_or(Ok(()), check_subscription_name)?;
                    if subscription.is_some() && what.space() != Space::Topic {
                        return Err(invalid(format_args!("{what} is not a topic, and has no subscriptions")));
                    }
                    backend.delete(&rights.to_manage(&what)?, subscription.as_deref()).await.map(|()| Bytes::new())
                };
                self.begin(0, delete.map(answered));
            }
            Request::Lookup { what } => {
                let what = what.read()?;
                let lookup = async move {
                    let mut info = backend.lookup(&rights.to_look_up(&what)?).await?;
                    info.destination = what;
                    Ok(write_infos(&[info]))
                };
                self.begin(0, lookup.map(answered));
            }
            Request::List => {
                let is_congested = self.state().outbox.held_bytes() > 2 * self.hub.config.max_client_bytes;
                let list = async move {
                    if is_congested {
                        return Err(Error::new(
                            jcoupling_core::ErrorKind::Full,
                            "earlier answers are still on their way",
                        ));
                    }
                    let mut all = backend.list().await?;
                    all.retain(|info| rights.may_see(&info.destination));
                    Ok(write_infos(&all))
                };
                self.begin(1 << 20, list.map(answered));
            }
        }
        self.advance(cx);
        Ok(())
    }

    /// Flushes every link that has had a settlement since the last time.
    pub fn flush_all(&mut self, call: Option<u64>) {
        let mut links: Vec<_> = self.retired.drain(..).map(|link| (None, link)).collect();
        for number in self.unflushed.drain(..) {
            let Some(receiver) = self.receivers.get_mut(&number) else { continue };
            receiver.is_unflushed = false;
            links.extend(receiver.link().map(|link| (Some(number), link.clone())));
        }
        let flushes = join_all(links.into_iter().map(|(number, link)| async move { (number, link.flush().await) }));
        self.begin(0, flushes.map(move |results| Finished::FlushedAll { call, results }));
    }

    fn read_batch(&mut self, mut frames: &[u8]) -> Result<Result<(Batch, Settled)>, Malformed> {
        let (mut batch, mut settled) = (Batch::default(), Vec::new());
        let mut checked = require(self.hub.bus.capabilities().transactions, "transactions");
        while checked.is_ok()
            && let Some((frame, tail)) = split_frame(&mut frames, usize::MAX)?
        {
            checked = match frame {
                _ if batch.sends.len() + settled.len() == MAX_BATCH => {
                    let cause = format!("at the hub, a transaction has at most {MAX_BATCH} sends and settlements");
                    Err(Error::new(jcoupling_core::ErrorKind::TooLarge, cause))
                }
                Frame::Send(head) => self.admit(head, Payload::Borrowed(tail).message()?)?.and_then(|mut outgoing| {
                    if outgoing.time == Time::Coupled {
                        return Err(invalid("a coupled send cannot be part of a transaction"));
                    }
                    (outgoing.until, outgoing.origin) = (Stage::Sent, None);
                    batch.sends.push(outgoing);
                    Ok(())
                }),
                Frame::Settle { link, tag, how } => {
                    let mut settlement = how.read(Payload::Borrowed(tail))?;
                    self.check_settlement(&mut settlement).and_then(|()| {
                        if !matches!(settlement, Settlement::Ack | Settlement::Respond(_) | Settlement::Reject { .. }) {
                            return Err(invalid("a transaction can only acknowledge, respond or reject"));
                        }
                        let held = self.receivers.get(&link).zip(self.state().feeds.tag(link, tag));
                        let (receiver, held) = held.ok_or_else(stale)?;
                        batch.settlements.push((receiver.id, held, settlement));
                        settled.push((link, tag));
                        Ok(())
                    })
                }
                _ => return Err(Malformed::new("a transaction holds only sends and settlements")),
            };
        }
        settled.sort_unstable();
        if checked.is_ok() && (!frames.is_empty() || settled.windows(2).any(|pair| pair[0] == pair[1])) {
            return Err(Malformed::new("a transaction is cut short, or settles one delivery twice"));
        }
        Ok(checked.map(|()| (batch, settled)))
    }
}
