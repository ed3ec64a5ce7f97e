//! Sends and receives in each form that the API has, under way while the check looks on.

use std::time::Duration;

use jcoupling_core::{
    Delivery, Destination, Error, ErrorKind, Outcome, Pattern, Pending, PendingReceive, Receipt, Receiver, Result,
    Sender, Service, Stage, Thread,
};
use tokio::sync::{mpsc, watch};

use crate::probe::{Checked, Probe, Task, ensure, fail, text};
use crate::trace::{Ending, Event, Recorder};

/// Makes the calls of one pattern, and records them. A message's body is its number.
pub(super) struct Caller<'a> {
    pub probe: &'a Probe,
    pub pattern: Pattern,
    pub sender: Sender,
    pub destination: Destination,
    pub trace: Recorder,
}

pub(super) struct Sending {
    message: u16,
    form: SendForm,
}

enum SendForm {
    Blocked(Task<Result<Receipt>>),
    Started(Pending<Receipt>),
}

pub(super) struct Receiving {
    pub by: u16,
    form: ReceiveForm,
}

enum ReceiveForm {
    Blocked(Task<Result<Delivery>>),
    Handle(PendingReceive<Delivery>),
    Poll(Receiver, Option<Result<Delivery>>),
    /// The handler waits for the gate, which is dropped after the service, so it takes one message only.
    Handler {
        handled: mpsc::Receiver<Delivery>,
        _service: Service,
        _gate: watch::Sender<()>,
    },
}

impl Caller<'_> {
    /// A blocking send of an odd message is awaited; that of an even one waits on a plain thread.
    pub async fn send(&self, message: u16, until: Stage, limit: Option<Duration>) -> Checked<Sending> {
        let (sender, to, trace) = (self.sender.clone(), self.destination.clone(), self.trace.clone());
        let (pattern, body) = (self.pattern, message.to_string());
        let returned = move |result: Result<Receipt>| {
            trace.record(Event::SendReturned(message));
            trace.record(Event::SendEnded(message, ending(&result)));
            result
        };
        macro_rules! call {
            () => {
                sender.send(&to, body).pattern(pattern).until(until).timeout(limit)
            };
        }
        self.trace.record(Event::SendCalled(message, until));
        let form = match (pattern.send(), message % 2) {
            (Thread::Blocking, 1) => SendForm::Blocked(Task::spawn(async move { returned(call!().await) }).await),
            (Thread::Blocking, _) => SendForm::Blocked(Task::thread(move || returned(call!().wait())).await),
            (Thread::NonBlocking, _) => {
                let pending = call!().start()?;
                self.trace.record(Event::SendReturned(message));
                SendForm::Started(pending)
            }
        };
        Ok(Sending { message, form })
    }

    /// Lets a quiet period pass, in which the send must not end.
    pub async fn still_sending(&self, sending: Sending, when: &str) -> Checked<Sending> {
        self.probe.quiet().await;
        if sending.is_finished() {
            let message = sending.message;
            match self.sent(sending).await? {
                Ok(_) => fail!("the send of message {message} finished {when}"),
                Err(error) => fail!("the send of message {message} failed {when}: {error}"),
            }
        }
        self.trace.record(sending.unfinished());
        Ok(sending)
    }

    /// Waits for the send to end. A handle is not polled until it has.
    pub async fn sent(&self, sending: Sending) -> Checked<Result<Receipt>> {
        let what = format!("the send of message {} to end", sending.message);
        let ended = self.probe.until(&what, || sending.is_finished()).await;
        ended.inspect_err(|_| self.trace.record(sending.unfinished()))?;
        match sending.form {
            SendForm::Blocked(task) => task.join().await,
            SendForm::Started(pending) => {
                let result = pending.await;
                self.trace.record(Event::SendEnded(sending.message, ending(&result)));
                Ok(result)
            }
        }
    }

    /// Successive turns use `.await`, `.wait()` and a stream; or a handle, a poll and a handler.
    pub async fn receive(&self, by: u16, receiver: &Receiver, turn: u16) -> Receiving {
        let (receiver, trace) = (receiver.clone(), self.trace.clone());
        let returned = move |result: Result<Delivery>| {
            if let Ok(delivery) = &result {
                trace.record(Event::ReceiveReturned(by));
                trace.record(Event::Received(by, number(delivery)));
            }
            result
        };
        self.trace.record(Event::ReceiveCalled(by));
        let form = match (self.pattern.receive(), turn % 3) {
            (Thread::Blocking, 0) => {
                ReceiveForm::Blocked(Task::spawn(async move { returned(receiver.receive().await) }).await)
            }
            (Thread::Blocking, 1) => {
                ReceiveForm::Blocked(Task::thread(move || returned(receiver.receive().wait())).await)
            }
            (Thread::Blocking, _) => {
                let ended = || Err(Error::new(ErrorKind::Closed, "the stream ended"));
                let next = async move { returned(receiver.stream().next().await.unwrap_or_else(ended)) };
                ReceiveForm::Blocked(Task::spawn(next).await)
            }
            (Thread::NonBlocking, 0) => ReceiveForm::Handle(receiver.receive().start()),
            (Thread::NonBlocking, 1) => {
                let polled = receiver.try_receive().transpose();
                ReceiveForm::Poll(receiver, polled)
            }
            (Thread::NonBlocking, _) => handle_one(&receiver),
        };
        if self.pattern.receive() == Thread::NonBlocking {
            self.trace.record(Event::ReceiveReturned(by));
        }
        Receiving { by, form }
    }

    /// The receive must have no message at this point.
    pub async fn still_receiving(&self, mut receiving: Receiving, when: &str) -> Checked<Receiving> {
        if receiving.is_finished() {
            let by = receiving.by;
            fail!("receiver {by} got message {} {when}", text(&*self.take(receiving).await?));
        }
        self.trace.record(receiving.unfinished());
        Ok(receiving)
    }

    /// Waits for the receive to yield `message`. A handle is not polled until it has.
    pub async fn received(&self, mut receiving: Receiving, message: u16) -> Checked<Delivery> {
        let by = receiving.by;
        let arrived =
            self.probe.until(&format!("message {message} at receiver {by}"), || receiving.is_finished()).await;
        arrived.inspect_err(|_| self.trace.record(receiving.unfinished()))?;
        let delivery = self.take(receiving).await?;
        ensure!(number(&delivery) == message, "receiver {by} got message {} instead of {message}", text(&delivery));
        Ok(delivery)
    }

    /// Begins a receive and gives it up: a blocking one by its deadline, a started one by dropping it.
    pub async fn cancel_a_receive(&self, by: u16, receiver: &Receiver) -> Checked {
        const BRIEFLY: Duration = Duration::from_millis(10);
        self.trace.record(Event::ReceiveCalled(by));
        if self.pattern.receive() == Thread::NonBlocking {
            let _handle = receiver.receive().start();
            self.trace.record(Event::ReceiveReturned(by));
            crate::probe::sleep(BRIEFLY).await;
        } else if let Ok(delivery) = receiver.receive().timeout(BRIEFLY).await {
            self.trace.record(Event::ReceiveReturned(by));
            self.trace.record(Event::Received(by, number(&delivery)));
            fail!("receiver {by} got message {} once more", text(&delivery));
        }
        self.trace.record(Event::ReceiveCancelled(by));
        Ok(())
    }

    async fn take(&self, receiving: Receiving) -> Checked<Delivery> {
        let delivery = match receiving.form {
            ReceiveForm::Blocked(task) => return Ok(task.join().await??),
            ReceiveForm::Handle(handle) => Some(handle.await?),
            ReceiveForm::Poll(_, polled) => polled.transpose()?,
            ReceiveForm::Handler { mut handled, _service, _gate } => {
                drop(_service);
                handled.recv().await
            }
        };
        let Some(delivery) = delivery else { fail!("the receive of receiver {} ended empty", receiving.by) };
        self.trace.record(Event::Received(receiving.by, number(&delivery)));
        Ok(delivery)
    }
}

impl Sending {
    fn is_finished(&self) -> bool {
        match &self.form {
            SendForm::Blocked(task) => task.is_finished(),
            SendForm::Started(pending) => pending.is_finished(),
        }
    }

    /// How far a started send says that it has come.
    pub fn stage(&self) -> Option<Stage> {
        match &self.form {
            SendForm::Blocked(_) => None,
            SendForm::Started(pending) => pending.stage(),
        }
    }

    fn unfinished(&self) -> Event {
        match self.form {
            SendForm::Blocked(_) => Event::SendStillBlocked(self.message),
            SendForm::Started(_) => Event::SendStillPending(self.message),
        }
    }
}

impl Receiving {
    pub fn is_finished(&mut self) -> bool {
        match &mut self.form {
            ReceiveForm::Blocked(task) => task.is_finished(),
            ReceiveForm::Handle(handle) => handle.is_finished(),
            ReceiveForm::Poll(receiver, polled) => {
                *polled = polled.take().or_else(|| receiver.try_receive().transpose());
                polled.is_some()
            }
            ReceiveForm::Handler { handled, .. } => !handled.is_empty() || handled.is_closed(),
        }
    }

    pub fn unfinished(&self) -> Event {
        match self.form {
            ReceiveForm::Blocked(_) => Event::ReceiveStillBlocked(self.by),
            _ => Event::NothingArrived(self.by),
        }
    }
}

fn handle_one(receiver: &Receiver) -> ReceiveForm {
    let ((hand_over, handled), (gate, opened)) = (mpsc::channel(1), watch::channel(()));
    let service = receiver.serve_deliveries(move |delivery| {
        let (hand_over, mut opened) = (hand_over.clone(), opened.clone());
        async move {
            let _ = hand_over.send(delivery).await;
            let _ = opened.changed().await;
            Ok(())
        }
    });
    ReceiveForm::Handler { handled, _service: service.start(), _gate: gate }
}

/// 0 for a message that the check did not send.
fn number(delivery: &Delivery) -> u16 {
    text(delivery).parse().unwrap_or(0)
}

fn ending(result: &Result<Receipt>) -> Ending {
    match result {
        Ok(_) => Ending::Done,
        Err(error) if error.kind() == ErrorKind::Fault => Ending::Fault,
        Err(error) if error.outcome() == Some(Outcome::NotDelivered) => Ending::NotDelivered,
        Err(_) => Ending::Short,
    }
}
