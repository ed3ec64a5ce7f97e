//! The one task of a client: it drives the connection, and makes a new one when that breaks.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use jcoupling_core::transport::{Backoff, Failure, Report, Wakeups};
use jcoupling_core::{ConnectionState, Error, ErrorKind, Message, Result};
use tokio::time::{Instant, sleep};

use super::dial::{Line, dial, is_passing};
use super::settings::Settings;
use super::state::{Caller, Shared, State, closed};
use crate::pipe::End;
use crate::wire::{
    DeliveryHead, Frame, Lane, Malformed, Outbox, Payload, Request, Tail, code, range, read_names, read_series,
};
use crate::{crew, tls};

/// How soon settlements are confirmed in the background, so that a break leaves few in doubt.
const TICK: Duration = Duration::from_millis(250);
/// How long closing waits to hear how withdrawn sends ended, and then for the hub's farewell.
const TICKS_BEFORE_GOODBYE: u32 = 12;
const TICKS_FOR_CLOSING: u32 = 120;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(25), Duration::from_secs(2));
/// After a connection that lasted this long, the pauses start afresh.
const STEADY: Duration = Duration::from_millis(200);

pub(super) struct Driver {
    pub shared: Arc<Shared>,
    pub settings: Arc<Settings>,
    session: [u8; 16],
    attempt: u64,
}

enum Outcome {
    Broke(Error),
    Farewell(Result<()>),
}

impl Driver {
    pub async fn dial_first(settings: Arc<Settings>) -> Result<(Self, Line)> {
        let (session, began, mut backoff, mut attempt) = (tls::random()?, Instant::now(), BACKOFF, 0);
        let line = loop {
            match dial(&settings, session, attempt).await {
                // A hub that is busy, or about to be replaced, turns clients away for a moment.
                Err(why) if is_passing(&why) && began.elapsed() < settings.connect_timeout / 2 => {
                    sleep(backoff.next_pause()).await;
                    attempt += 1;
                }
                result => break result?,
            }
        };
        let shared = Arc::new(Shared::new());
        shared.with(|state, wakeups| state.attach(line.terms, wakeups));
        Ok((Self { shared, settings, session, attempt }, line))
    }

    pub async fn run(mut self, mut line: Line) {
        let mut backoff = BACKOFF;
        loop {
            let began = Instant::now();
            let why = match self.converse(line).await {
                Outcome::Farewell(result) => return self.end(closed(), Some(result)),
                Outcome::Broke(why) => why,
            };
            tracing::debug!(%why, "reconnecting");
            self.shared.with(|state, wakeups| {
                // Under the lock, so that nobody learns of the break from one side and not from the other.
                self.shared.status.send_replace(ConnectionState::Reconnecting(why.clone()));
                state.interrupt(&why, wakeups);
            });
            if began.elapsed() > STEADY {
                backoff = BACKOFF;
            }
            let shared = self.shared.clone();
            let redialled = tokio::select! {
                biased;
                () = shared.closing.notified() => Err(closed()),
                line = self.redial(&mut backoff) => line,
            };
            line = match redialled {
                Ok(line) => line,
                Err(why) => return self.end(why, None),
            };
            self.shared.with(|state, wakeups| state.attach(line.terms, wakeups));
        }
    }

    async fn redial(&mut self, backoff: &mut Backoff) -> Result<Line> {
        loop {
            sleep(backoff.next_pause()).await;
            self.attempt += 1;
            match dial(&self.settings, self.session, self.attempt).await {
                Err(why) if is_passing(&why) => {
                    drop(self.shared.status.send_replace(ConnectionState::Reconnecting(why)))
                }
                result => return result,
            }
        }
    }

    async fn converse(&self, Line { connection, mut pipe, .. }: Line) -> Outcome {
        let is_announced = self.shared.status.borrow().is_connected();
        let mut end = Conversation { is_announced, ..Conversation::new(&self.shared) };
        let (mut timer, mut is_ticking) = (pin!(sleep(TICK)), false);
        let outcome = poll_fn(|cx| {
            loop {
                let driven = pipe.drive(&mut end, cx);
                if let Some(outcome) = end.outcome.take() {
                    return Poll::Ready(outcome);
                } else if let Err(broken) = driven {
                    broken.close(&connection);
                    return Poll::Ready(broke(&broken));
                }
                if end.wants_tick && !std::mem::replace(&mut is_ticking, true) {
                    timer.as_mut().reset(Instant::now() + TICK);
                }
                if !is_ticking || timer.as_mut().poll(cx).is_pending() {
                    return Poll::Pending;
                }
                is_ticking = false;
                end.tick();
            }
        });
        let outcome = outcome.await;
        connection.close(code::DONE, b"");
        outcome
    }

    fn end(&self, why: Error, farewell: Option<Result<()>>) {
        self.shared.with(|state, wakeups| {
            if state.ended.is_none() {
                self.shared.status.send_replace(ConnectionState::Closed(why.clone()));
                state.end(why, farewell, wakeups);
            }
        });
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.end(Error::new(ErrorKind::Closed, "the tokio runtime that made the connection has shut down"), None);
    }
}

fn broke(cause: &dyn std::fmt::Display) -> Outcome {
    Outcome::Broke(Error::new(ErrorKind::Disconnected, format!("the link to the hub broke: {cause}")))
}

/// The client's end of one connection.
struct Conversation<'a> {
    shared: &'a Shared,
    /// Whom the frames of this round concern; they are woken together.
    wakeups: Wakeups,
    /// The messages of the frame at hand.
    messages: Vec<Message>,
    outcome: Option<Outcome>,
    is_announced: bool,
    wants_tick: bool,
    is_confirming: bool,
    closing_ticks: u32,
    said_goodbye: bool,
}

impl<'a> Conversation<'a> {
    fn new(shared: &'a Shared) -> Self {
        Self {
            shared,
            wakeups: Wakeups::new(),
            messages: Vec::new(),
            outcome: None,
            is_announced: false,
            wants_tick: false,
            is_confirming: false,
            closing_ticks: 0,
            said_goodbye: false,
        }
    }

    #[inline]
    fn with<T>(&mut self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        self.shared.with_wakeups(&mut self.wakeups, change)
    }

    #[inline]
    fn report(&mut self, send: u64, report: Report) {
        self.with(|state, wakeups| state.sends.report(send, report, state.wire.as_mut(), wakeups));
    }

    fn deliver(&mut self, link: u64, head: DeliveryHead) -> Result<(), Malformed> {
        let mut messages = self.messages.drain(..);
        self.shared.with_wakeups(&mut self.wakeups, |state, wakeups| {
            let Some(wire) = &mut state.wire else { return Ok(()) };
            messages.try_for_each(|message| {
                head.read(message).map(|incoming| state.links.deliver(link, incoming, &mut wire.outbox, wakeups))
            })
        })
    }

    fn tick(&mut self) {
        self.shared.with(|state, _| {
            let Some(wire) = &mut state.wire else { return };
            state.links.retry(&mut wire.outbox);
            if state.settled > state.confirmed && !std::mem::replace(&mut self.is_confirming, true) {
                wire.call(Lane::All, Request::Confirm, Tail::None, Caller::Confirm(state.settled));
            }
            self.closing_ticks += u32::from(state.is_closing);
        });
        if self.closing_ticks > TICKS_FOR_CLOSING {
            self.outcome = Some(broke(&"the hub did not answer the goodbye"));
        }
    }

    fn answer(&mut self, call: u64, answer: Result<bytes::Bytes, Failure>) {
        match self.with(|state, _| state.wire.as_mut()?.calls.remove(&call)) {
            Some(Caller::Task(task)) => drop(task.send(answer)),
            Some(Caller::Confirm(count)) => {
                self.is_confirming = false;
                self.with(|state, _| state.confirm(count));
            }
            Some(Caller::Goodbye) => {
                self.with(|state, _| state.confirm(state.settled));
                self.outcome = Some(Outcome::Farewell(answer.map(drop).map_err(super::cause_of)));
            }
            None => {}
        }
    }
}

impl End for Conversation<'_> {
    #[inline]
    fn handle(&mut self, frame: Frame<'_>, payload: Payload<'_>, _: &mut Context<'_>) -> Result<(), Malformed> {
        match frame {
            Frame::Deliver { link, head } => {
                self.messages.push(payload.message()?);
                self.deliver(link, head)?;
            }
            Frame::Deliveries { link, head } => {
                read_series(payload.as_slice(), &mut self.messages)?;
                self.deliver(link, head)?;
            }
            Frame::Stored { first, count } => {
                let stored = range(first, count)?;
                self.with(|state, wakeups| state.sends.report_stored(stored, state.wire.as_mut(), wakeups));
            }
            Frame::Routed { send } => self.report(send, Report::Routed(read_names(payload.as_slice())?)),
            Frame::Step { send, copy, confirm, step } => {
                self.report(send, Report::Copy(copy, step.read(payload)?));
                if confirm {
                    self.with_outbox(|outbox| outbox.say(Lane::None, Frame::Heard { send }));
                }
            }
            Frame::Failed { send, failure } => self.report(send, Report::Failed(failure.read())),
            Frame::Forgotten { send } => self.with(|state, _| state.sends.forget(send)),
            Frame::Opened { link } => self.with(|state, _| state.links.opened(link)),
            Frame::Revoke { link, tag } => self.with(|state, _| state.links.revoke(link, tag)),
            Frame::Rewound { link } => self.with(|state, _| state.links.rewound(link)),
            Frame::Reset { link } => self.with(|state, _| state.links.reset(link)),
            Frame::Ended { link, error } => self.with(|state, wakeups| {
                if let Some(wire) = &mut state.wire {
                    state.links.ended(link, error.read(), &mut wire.outbox, wakeups);
                }
            }),
            Frame::Done { call } => self.answer(call, Ok(payload.into_bytes())),
            Frame::Refused { call, failure } => self.answer(call, Err(failure.read())),
            Frame::Leaving { settled } => {
                self.with(|state, _| {
                    if state.wire.as_ref().is_some_and(|wire| settled == Some(state.settled - wire.settled_before)) {
                        state.confirm(state.settled);
                    }
                });
                self.outcome = Some(broke(&"the hub is shutting down"));
            }
            _ => return Err(Malformed::new("the hub sent a frame that only a client sends")),
        }
        Ok(())
    }

    #[inline]
    fn with_outbox<T>(&mut self, act: impl FnOnce(&mut Outbox) -> T) -> T {
        self.with(|state, _| act(&mut state.wire.as_mut().expect("only this task ends the connection").outbox))
    }

    fn turn(&mut self, take: impl FnOnce(&mut Outbox), _: &mut Context<'_>) -> bool {
        let is_resumed = self.shared.with_wakeups(&mut self.wakeups, |state, wakeups| {
            let Some(wire) = &mut state.wire else { return false };
            state.links.sync(&mut wire.outbox);
            state.sends.pump(wire, wakeups);
            let may_leave = state.sends.is_empty() || self.closing_ticks >= TICKS_BEFORE_GOODBYE;
            if state.is_closing && may_leave && !std::mem::replace(&mut self.said_goodbye, true) {
                wire.call(Lane::All, Request::Goodbye, Tail::None, Caller::Goodbye);
            }
            take(&mut wire.outbox);
            self.wants_tick = state.is_closing || state.settled > state.confirmed || state.links.has_retries();
            if !state.is_closing {
                state.wake_waiters(wakeups);
            }
            !state.links.is_resuming()
        });
        if is_resumed && !std::mem::replace(&mut self.is_announced, true) {
            self.shared.status.send_replace(ConnectionState::Connected);
        }
        if std::mem::take(&mut self.wakeups).count() > 1 {
            crew::queue_up();
        }
        false
    }
}
