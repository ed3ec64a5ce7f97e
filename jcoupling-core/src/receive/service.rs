//! Handlers: a fixed set of tasks that each receive, handle and settle in a loop.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_core::future::BoxFuture;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::context::{as_handler, now_handling};
use super::unsettled::catching;
use super::wait::Turn;
use super::{Delivery, Endpoint, Receiver};
use crate::call::Call;
use crate::destination::Destination;
use crate::error::{Error, ErrorKind, Result};
use crate::fault::Fault;
use crate::message::Message;
use crate::send::Response;
use crate::span::LeanSpan;
use crate::transport::handler_runtime;

const MAX_CONCURRENCY: usize = 1 << 16;

/// What a handler can return: `()` to acknowledge, or the response.
pub trait IntoResponse {
    /// The response, if there is one.
    fn into_response(self) -> Option<Message>;
}

impl IntoResponse for () {
    fn into_response(self) -> Option<Message> {
        None
    }
}

impl<R: IntoResponse> IntoResponse for Option<R> {
    fn into_response(self) -> Option<Message> {
        self?.into_response()
    }
}

macro_rules! responses {
    ($($type:ty),+) => {
        $(impl IntoResponse for $type {
            #[inline]
            fn into_response(self) -> Option<Message> {
                Some(self.into())
            }
        })+
    };
}

responses!(Message, Response, String, &str, Vec<u8>, Bytes);

/// A service being set up. End it with [`start`](Self::start), or await it to serve until the receiver ends.
#[must_use = "end the call with .start(), .await or .wait()"]
pub struct ServeCall {
    receiver: Receiver,
    concurrency: usize,
    run: Box<dyn Fn(Worker) -> BoxFuture<'static, ()> + Send + Sync>,
}

impl ServeCall {
    pub(super) fn for_messages<H, F, R>(receiver: Receiver, handler: H) -> Self
    where
        H: Fn(Message) -> F + Send + Sync + 'static,
        F: Future<Output = Result<R, Fault>> + Send + 'static,
        R: IntoResponse,
    {
        let handler = Arc::new(handler);
        let run = move |mut worker: Worker| {
            let handler = handler.clone();
            let work = async move {
                while let Some(mut delivery) = worker.next().await {
                    let (span, message) = (delivery.take_span(), delivery.message().clone());
                    let handled = pin!(async { handler(message).await.map(R::into_response) });
                    let settled = match supervised(handled, &span).await {
                        Ok(Ok(None)) => delivery.ack(),
                        Ok(Ok(Some(response))) => delivery.respond(response),
                        Ok(Err(fault)) => delivery.fail(fault),
                        Err(panic) => {
                            let text = panic
                                .downcast_ref::<String>()
                                .map(String::as_str)
                                .or(panic.downcast_ref::<&str>().copied());
                            delivery.back_off(Fault::new(Fault::PANICKED, text.unwrap_or("the handler panicked")))
                        }
                    };
                    log_failure(settled.wait());
                }
            };
            as_handler(work).boxed()
        };
        Self { receiver, concurrency: 1, run: Box::new(run) }
    }

    pub(super) fn for_deliveries<H, F>(receiver: Receiver, handler: H) -> Self
    where
        H: Fn(Delivery) -> F + Send + Sync + 'static,
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let handler = Arc::new(handler);
        let run = move |mut worker: Worker| {
            let handler = handler.clone();
            let work = async move {
                while let Some(mut delivery) = worker.next().await {
                    let (span, (_, link, tag)) = (delivery.take_span(), delivery.source());
                    let handled = pin!(async { handler(delivery).await });
                    let mut handled = pin!(supervised(handled, &span));
                    let poll = |cx: &mut Context<'_>| {
                        let (polled, dropped) = catching(link, tag, || handled.as_mut().poll(cx));
                        polled.map(|result| (result, dropped))
                    };
                    match poll_fn(poll).await {
                        (Ok(Err(fault)), Some(delivery)) => log_failure(delivery.fail(fault).wait()),
                        (Ok(Err(fault)), None) => {
                            tracing::warn!(%fault, "a handler failed after giving up its delivery")
                        }
                        // A panic drops the delivery, which settles it.
                        _ => {}
                    }
                }
            };
            as_handler(work).boxed()
        };
        Self { receiver, concurrency: 1, run: Box::new(run) }
    }

    /// Sets how many handlers run at once, from 1 (the default, which keeps the order) to 65,536.
    /// A message is taken only when a handler is free for it.
    pub fn concurrency(mut self, handlers: usize) -> Self {
        self.concurrency = handlers.clamp(1, MAX_CONCURRENCY);
        self
    }

    /// Starts serving, on the caller's tokio runtime or else on the library's own.
    pub fn start(self) -> Service {
        let endpoint = self.receiver.endpoint().clone();
        let state =
            State { mode: Mode::Running, workers: self.concurrency, resting: 0, wakers: Vec::new(), failure: None };
        let control = Arc::new(ServiceControl {
            destination: endpoint.destination.clone(),
            running: AtomicBool::new(true),
            state: Mutex::new(state),
            ended: Notify::new(),
        });
        endpoint.bus.0.services.add(&control);
        let runtime = handler_runtime();
        for _ in 0..self.concurrency {
            let leaving = Leaving { control: control.clone(), is_resting: false };
            runtime.spawn((self.run)(Worker {
                receiver: self.receiver.clone(),
                turn: Turn::default(),
                is_enlisted: false,
                leaving,
            }));
        }
        Service { control, endpoint, stops_on_drop: true }
    }

    wait_method!();
}

impl IntoFuture for ServeCall {
    type Output = Result<()>;
    type IntoFuture = Call<'static, ()>;

    /// Cancelling stops the service, and lets its running handlers finish.
    fn into_future(self) -> Self::IntoFuture {
        Call::new("serving", async move { self.start().ended().await })
    }
}

/// Runs a handler in its delivery's span, and catches its panic.
#[inline]
fn supervised<F: Future>(
    mut handled: Pin<&mut F>,
    span: &LeanSpan,
) -> impl Future<Output = std::thread::Result<F::Output>> {
    poll_fn(move |cx| match catch_unwind(AssertUnwindSafe(|| span.in_scope(|| handled.as_mut().poll(cx)))) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
}

#[inline]
fn log_failure(result: Result<()>) {
    if let Err(error) = result {
        tracing::warn!(%error, "a handler's delivery was not settled as it asked");
    }
}

/// A running handler. Dropping it stops it taking messages, and lets the running handlers finish.
#[must_use = "dropping a service stops it; keep it, or call .detach()"]
pub struct Service {
    control: Arc<ServiceControl>,
    endpoint: Arc<Endpoint>,
    stops_on_drop: bool,
}

impl Service {
    /// Stops taking messages at once; awaiting the call then waits, with no deadline, for the running
    /// handlers, and flushes their settlements. They can still send and request meanwhile.
    /// Cancelling lets them finish unwatched.
    pub fn shutdown(self) -> Call<'static, ()> {
        self.control.set_mode(Mode::Stopped);
        Call::new("waiting for handlers to finish", async move {
            self.ended().await?;
            match self.endpoint.bus.check_open() {
                Ok(()) => self.endpoint.clone().flush().await,
                Err(_) => Ok(()),
            }
        })
    }

    /// Waits until the service ends by itself: with `Ok` if its receiver or bus was closed, or with
    /// the error that ended the receiver. Cancelling changes nothing.
    pub fn ended(&self) -> Call<'_, ()> {
        Call::new("waiting for the service to end", async {
            let ended = self.control.ended.notified();
            if self.control.state.lock().workers > 0 {
                ended.await;
            }
            self.control.state.lock().failure.clone().map_or(Ok(()), Err)
        })
    }

    /// Lets the service run until its receiver or bus is closed.
    pub fn detach(mut self) {
        self.stops_on_drop = false;
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if self.stops_on_drop {
            self.control.set_mode(Mode::Stopped);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Running,
    /// Takes nothing, but may run again: a closing bus's other handlers may need it.
    Paused,
    Stopped,
}

pub(crate) struct ServiceControl {
    destination: Destination,
    /// Whether the mode is `Running`, readable without the lock.
    running: AtomicBool,
    state: Mutex<State>,
    ended: Notify,
}

struct State {
    mode: Mode,
    workers: usize,
    resting: usize,
    /// One for each worker's task, whose waker never changes.
    wakers: Vec<Waker>,
    failure: Option<Error>,
}

impl ServiceControl {
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    pub fn set_mode(&self, mode: Mode) {
        let mut state = self.state.lock();
        if state.mode != mode && state.mode != Mode::Stopped {
            state.mode = mode;
            self.running.store(mode == Mode::Running, Ordering::Release);
            let wakers = state.wakers.clone();
            drop(state);
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    /// Whether no handler is running or about to.
    pub fn is_resting(&self) -> bool {
        let state = self.state.lock();
        state.workers == 0 || state.mode != Mode::Running && state.resting == state.workers
    }
}

/// The fields drop in this order, so the receiver is let go before the service counts as ended.
struct Worker {
    receiver: Receiver,
    turn: Turn,
    is_enlisted: bool,
    leaving: Leaving,
}

struct Leaving {
    control: Arc<ServiceControl>,
    is_resting: bool,
}

impl Worker {
    #[inline]
    fn next(&mut self) -> impl Future<Output = Option<Delivery>> {
        poll_fn(|cx| self.poll_next(cx))
    }

    #[inline]
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        if !self.is_enlisted || self.leaving.is_resting || !self.leaving.control.running.load(Ordering::Acquire) {
            match self.check_in(cx) {
                Mode::Running => {}
                Mode::Paused => return Poll::Pending,
                Mode::Stopped => return Poll::Ready(None),
            }
        }
        self.turn.poll(self.receiver.endpoint(), cx).map(|received| match received {
            Ok(delivery) => {
                now_handling(&delivery);
                Some(delivery)
            }
            Err(error) => {
                if error.kind() != ErrorKind::Closed {
                    tracing::warn!(%error, "a service ended");
                    self.leaving.control.state.lock().failure = Some(error);
                }
                None
            }
        })
    }

    #[cold]
    fn check_in(&mut self, cx: &Context<'_>) -> Mode {
        self.turn.leave(self.receiver.endpoint());
        let mut state = self.leaving.control.state.lock();
        if !std::mem::replace(&mut self.is_enlisted, true) {
            state.wakers.push(cx.waker().clone());
        }
        let rests = state.mode == Mode::Paused;
        state.resting = state.resting + usize::from(rests) - usize::from(self.leaving.is_resting);
        self.leaving.is_resting = rests;
        state.mode
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.turn.leave(self.receiver.endpoint());
    }
}

impl Drop for Leaving {
    fn drop(&mut self) {
        let mut state = self.control.state.lock();
        state.resting -= usize::from(self.is_resting);
        state.workers -= 1;
        if state.workers == 0 {
            let wakers = std::mem::take(&mut state.wakers);
            drop((state, wakers));
            self.control.ended.notify_waiters();
        }
    }
}

opaque_debug!(ServeCall, Service);
