//! Sending many lines at once, in order, and following each to its outcome.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jcoupling::{Bus, Error, ErrorKind, Message, MessageId, Outcome, Pending, Receipt, Sender, Stage};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Send;
use super::report::{LineOutcome, Report};
use crate::exit::{Failure, Status, note};
use crate::messaging::lines::Line;
use crate::messaging::output;
use crate::signals::Interrupts;

/// Enough to fill a store's group commits.
const IN_FLIGHT_TO_STORE: usize = 16_384;
/// Fewer, because each spends its deadline waiting behind the others.
const IN_FLIGHT_TO_RECEIVER: usize = 1024;

type Batch = io::Result<Vec<Line>>;

pub async fn send_all(
    command: &Send,
    bus: &Bus,
    template: Message,
    input: impl Iterator<Item = Batch> + std::marker::Send + 'static,
) -> Result<(), Failure> {
    // What would fail for every line fails once.
    bus.options().check_message(&template)?;
    let mut interrupts = Interrupts::listen()?;
    let (mut input, mut pipeline) = (read_ahead(input)?, Pipeline::new(command, bus, template));
    loop {
        pipeline.start_sends();
        let text = pipeline.report.take_text();
        if !text.is_empty() && pipeline.can_print {
            let written = output::write(text, &mut interrupts).await;
            if written.interrupted {
                pipeline.interrupt();
            }
            if let Err(error) = written.result {
                pipeline.can_print = false;
                pipeline.stop(error.into());
            }
            pipeline.last_news = Instant::now();
        }
        let wants_input = !pipeline.input_ended && pipeline.stopped.is_none() && pipeline.unsent.is_empty();
        if pipeline.flights.is_empty() && !wants_input {
            pipeline.input_remains = !pipeline.unsent.is_empty() || !input.is_empty();
            if pipeline.stopped.is_some() || !pipeline.input_remains {
                return pipeline.conclude();
            }
            continue;
        }
        let patience = bus.options().send_timeout.saturating_sub(pipeline.last_news.elapsed());
        let may_stall = command.timeout.is_none() && !pipeline.flights.is_empty() && !pipeline.is_withdrawing;
        tokio::select! {
            biased;
            () = interrupts.next() => pipeline.interrupt(),
            Some(first) = pipeline.flights.next() => pipeline.land(first),
            batch = input.recv(), if wants_input => match batch {
                Some(Ok(lines)) => pipeline.unsent = lines.into(),
                Some(Err(error)) => pipeline.stop(Failure::error(error)),
                None => pipeline.input_ended = true,
            },
            () = tokio::time::sleep(patience), if may_stall => pipeline.stall(),
        }
    }
}

/// Reads on a thread of its own, so that outcomes are printed while the input is idle.
fn read_ahead(
    mut input: impl Iterator<Item = Batch> + std::marker::Send + 'static,
) -> io::Result<mpsc::Receiver<Batch>> {
    let (batches, receiver) = mpsc::channel(2);
    std::thread::Builder::new().spawn(move || input.try_for_each(|batch| batches.blocking_send(batch)))?;
    Ok(receiver)
}

struct Pipeline<'a> {
    command: &'a Send,
    bus: &'a Bus,
    sender: Sender,
    template: Message,
    report: Report,
    unsent: VecDeque<Line>,
    last_line: u64,
    flights: FuturesUnordered<Flight>,
    bytes_in_flight: usize,
    most_in_flight: usize,
    /// When the last outcome came, or the wait for one began.
    last_news: Instant,
    /// Until a warning has said otherwise.
    expects_text: bool,
    input_ended: bool,
    input_remains: bool,
    can_print: bool,
    /// Why no more lines are sent.
    stopped: Option<Failure>,
    is_withdrawing: bool,
}

impl<'a> Pipeline<'a> {
    fn new(command: &'a Send, bus: &'a Bus, template: Message) -> Self {
        let to_store = !command.coupled && command.stage() == Stage::Sent;
        let usual = if to_store { IN_FLIGHT_TO_STORE } else { IN_FLIGHT_TO_RECEIVER };
        Self {
            command,
            bus,
            sender: bus.sender(),
            template,
            report: Report::new(command),
            unsent: VecDeque::new(),
            last_line: 0,
            flights: FuturesUnordered::new(),
            bytes_in_flight: 0,
            most_in_flight: command.in_flight.map_or(usual, Into::into).min(bus.options().send_buffer),
            last_news: Instant::now(),
            expects_text: command.lines && !command.binary,
            input_ended: false,
            input_remains: false,
            can_print: true,
            stopped: None,
            is_withdrawing: false,
        }
    }

    /// Starts as many lines as there is room for, staying within the sender's buffer so that it refuses none.
    fn start_sends(&mut self) {
        if self.flights.is_empty() {
            self.last_news = Instant::now();
        }
        while self.stopped.is_none()
            && self.flights.len() + self.report.held_back() < self.most_in_flight
            && let Some(line) = self.unsent.front()
        {
            let size = self.template.size() + if let Line::Whole(body) = line { body.len() } else { 0 };
            if !self.flights.is_empty() && self.bytes_in_flight + size > self.bus.options().send_buffer_bytes {
                break;
            }
            let id = MessageId::generate();
            self.last_line += 1;
            match self.start_next(id.clone()) {
                Ok(pending) => {
                    self.bytes_in_flight += size;
                    self.flights.push(Flight { line: self.last_line, id, size, pending });
                }
                Err(error) => self.record(LineOutcome { line: self.last_line, id, result: Err(error) }),
            }
        }
    }

    fn start_next(&mut self, id: MessageId) -> jcoupling::Result<Pending<Receipt>> {
        let Some(Line::Whole(body)) = self.unsent.pop_front() else {
            let cause = format!("the line is over the limit of {} bytes (max_body)", self.bus.options().max_body);
            return Err(Error::new(ErrorKind::TooLarge, cause));
        };
        if self.expects_text && str::from_utf8(&body).is_err() {
            self.expects_text = false;
            note(format_args!("line {} is not UTF-8; such lines are sent as the bytes that they are", self.last_line));
        }
        let Send { destination, timeout, .. } = self.command;
        let call = self.sender.send(destination, self.template.clone().with_id(id).with_body(body));
        // With no --timeout a line may wait as long as those ahead of it keep moving; see `stall`.
        call.time(self.command.time()).until(self.command.stage()).timeout(*timeout).start()
    }

    /// Records this outcome and all others that are known.
    fn land(&mut self, first: (LineOutcome, usize)) {
        let more = || tokio::task::unconstrained(self.flights.next()).now_or_never().flatten();
        let mut landed: Vec<_> = std::iter::once(first).chain(std::iter::from_fn(more)).collect();
        landed.sort_unstable_by_key(|(outcome, _)| outcome.line);
        for (outcome, size) in landed {
            self.bytes_in_flight -= size;
            self.record(outcome);
        }
        self.last_news = Instant::now();
    }

    fn record(&mut self, outcome: LineOutcome) {
        if let Err(error) = &outcome.result
            && self.dooms_the_rest(error)
        {
            self.stop(Failure::new(Status::Done, "the rest would fail alike"));
        }
        self.report.add(outcome);
    }

    fn dooms_the_rest(&self, error: &Error) -> bool {
        use ErrorKind::{Closed, Invalid, NotFound, PermissionDenied, TimedOut, Unsupported};

        match (error.kind(), error.outcome()) {
            (Closed | Invalid | NotFound | PermissionDenied | Unsupported, Some(Outcome::NotDelivered)) => true,
            (TimedOut, Some(Outcome::NotDelivered)) => !self.bus.connection().state().is_connected(),
            _ => false,
        }
    }

    fn stop(&mut self, why: Failure) {
        if self.stopped.is_none() || why.status != Status::Done {
            self.stopped = Some(why);
        }
    }

    fn interrupt(&mut self) {
        if self.stopped.is_some() {
            return self.withdraw();
        }
        self.stop(Failure::new(Status::Done, "interrupted"));
        if !self.flights.is_empty() {
            note(format_args!("waiting for the lines under way ({}); interrupt to withdraw them", self.flights.len()));
        }
    }

    fn stall(&mut self) {
        let limit = humantime::format_duration(self.bus.options().send_timeout);
        self.report.withdrawn_as_timed_out(format!("timed out: no line had an outcome for {limit}"));
        self.stop(Failure::new(Status::Done, "timed out"));
        self.withdraw();
    }

    fn withdraw(&mut self) {
        self.is_withdrawing = true;
        let mut flights: Vec<_> = self.flights.iter().collect();
        // Latest first, so that withdrawing one does not let the next one through.
        flights.sort_unstable_by_key(|flight| std::cmp::Reverse(flight.line));
        flights.iter().for_each(|flight| flight.pending.cancel());
    }

    fn conclude(self) -> Result<(), Failure> {
        let mut status = self.report.conclude();
        let Some(why) = self.stopped else { return status.quietly() };
        status = status.worse(why.status);
        if self.input_remains && status == Status::Done {
            status = Status::Error;
        }
        let is_worth_saying = why.status != Status::Done || self.input_remains || !self.input_ended;
        if is_worth_saying && !why.text.is_empty() {
            note(format_args!("{}; nothing from line {} on was sent", why.text, self.last_line + 1));
        }
        status.quietly()
    }
}

/// A line that awaits its outcome.
struct Flight {
    line: u64,
    id: MessageId,
    size: usize,
    pending: Pending<Receipt>,
}

impl Future for Flight {
    /// With the bytes that are no longer in flight.
    type Output = (LineOutcome, usize);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.pending
            .poll_unpin(cx)
            .map(|result| (LineOutcome { line: self.line, id: self.id.clone(), result }, self.size))
    }
}
