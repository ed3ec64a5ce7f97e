//! The process manager.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use jcoupling_core::{Destination, Fault, Message, MessageId, Options, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::machine::{Asker, Logic, Output, Purpose, Site, Slot, Turn};
use super::store::{damaged, millis};
use super::{Limits, Store};
use crate::error::RouteError;
use crate::headers::{conversation_of, derived_id, fault_in};
use crate::route::Route;

/// The first message is held at position 0, and the compensations after it.
const FIRST: u64 = 0;
const COMPENSATES_AT: &str = "jc.process.compensates-at";

/// What has happened in a [`Conversation`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Its first message has come.
    Started(Message),
    /// A further message has come, such as the response to a request.
    Message(Message),
    /// A request has ended in a fault.
    Fault(Fault),
    /// Its time-out has passed.
    TimedOut,
}

/// One run of a process. Its state and all that it is told to do are stored together, or not at all.
pub struct Conversation<S> {
    /// The process's own data, which is stored as JSON. It begins as the default.
    pub state: S,
    id: String,
    inbox: Destination,
    sends: Vec<(Destination, Message)>,
    compensations: Vec<(Destination, Message)>,
    timeout: Option<Option<Duration>>,
    ending: Option<Result<Message, Fault>>,
}

impl<S> Conversation<S> {
    /// The correlation id of the first message, or else its id. Every message sent has it as its correlation id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Sends a decoupled message.
    pub fn send(&mut self, to: &Destination, message: impl Into<Message>) {
        self.sends.push((to.clone(), message.into().with_correlation_id(&self.id)));
    }

    /// Sends a decoupled request, whose response or fault comes to the route's source as an event.
    pub fn request(&mut self, to: &Destination, message: impl Into<Message>) {
        self.send(to, message.into().with_reply_to(self.inbox.clone()));
    }

    /// Keeps a message that is sent only if the conversation is aborted. The latest is sent first.
    pub fn compensate_with(&mut self, to: &Destination, message: impl Into<Message>) {
        self.compensations.push((to.clone(), message.into().with_correlation_id(&self.id)));
    }

    /// Asks for [`Event::TimedOut`] after this long, in place of any earlier time-out; `None` cancels that.
    pub fn time_out_after(&mut self, time: impl Into<Option<Duration>>) {
        self.timeout = Some(time.into());
    }

    /// Ends the conversation, and passes its result to the rest of the route.
    pub fn finish(&mut self, result: impl Into<Message>) {
        self.ending = Some(Ok(result.into()));
    }

    /// Ends the conversation with its compensations. The fault goes to whoever waits for the first
    /// message's response, or else with that message to `NAME.failed`.
    pub fn abort(&mut self, fault: impl Into<Fault>) {
        self.ending = Some(Err(fault.into()));
    }
}

type Rules<S> = Box<dyn Fn(&mut Conversation<S>, Event) -> Result<(), Fault> + Send + Sync>;

/// The settings of [`Route::manage`].
///
/// ```
/// use std::time::Duration;
/// use jcoupling::{Destination, Fault};
/// use jcoupling::patterns::{Conversation, Event, ProcessManager, Store};
///
/// let (hotel, flight) = (Destination::channel("hotel")?, Destination::channel("flight")?);
/// let trips = ProcessManager::new(&Store::memory(), "trips", move |trip: &mut Conversation<bool>, event| {
///     match event {
///         Event::Started(booking) => {
///             trip.request(&hotel, booking);
///             trip.time_out_after(Duration::from_secs(60));
///         }
///         Event::Message(_) if !trip.state => {
///             trip.state = true;
///             trip.compensate_with(&hotel, "cancel");
///             trip.request(&flight, "one seat");
///         }
///         Event::Message(ticket) => trip.finish(ticket),
///         Event::Fault(fault) => trip.abort(fault),
///         _ => trip.abort(Fault::new("too-slow", "no answer in a minute")),
///     }
///     Ok(())
/// });
/// # Ok::<(), jcoupling::Error>(())
/// ```
#[must_use]
pub struct ProcessManager<S> {
    site: Site<Message>,
    rules: Rules<S>,
}

impl<S> ProcessManager<S> {
    /// A process that follows these rules. They may be run again for the same event, so they should act
    /// only through the conversation.
    ///
    /// If they fail or panic, the conversation is unchanged and the message is treated as after any step's
    /// error. At a time-out, where there is no message, the conversation is aborted.
    pub fn new(
        store: &Store,
        name: impl Into<String>,
        rules: impl Fn(&mut Conversation<S>, Event) -> Result<(), Fault> + Send + Sync + 'static,
    ) -> Self {
        let locate = |_: &Message, message: &Message| Ok((conversation_of(message), Slot::default()));
        Self { site: Site::new(store, name, Box::new(locate)), rules: Box::new(rules) }
    }

    /// Sets how many messages (each conversation's first, and its compensations) and bytes are held. A new
    /// conversation is refused at the limit; if those under way outgrow it, the one that has been idle for
    /// longest is aborted. Default: 100,000 and 64 MiB.
    pub fn limits(mut self, messages: usize, bytes: usize) -> Self {
        self.site.limits = Limits::new(messages, bytes);
        self
    }
}

impl Route<Message> {
    /// Runs a process for each conversation, and passes on the result of each that finishes. Messages
    /// belong together by their correlation id; one for a conversation that has ended is invalid.
    pub fn manage<S>(self, manager: ProcessManager<S>) -> Self
    where
        S: Default + Serialize + DeserializeOwned + 'static,
    {
        let process = Process { rules: manager.rules, inbox: self.plan.source.clone() };
        self.correlate().stateful(manager.site, |message| Ok(message.clone()), process)
    }
}

struct Process<S> {
    rules: Rules<S>,
    inbox: Destination,
}

#[derive(Serialize, Deserialize)]
struct Stored<S> {
    state: S,
    /// How many messages the conversation has made, which gives each its id.
    made: u64,
}

impl<S: Default + Serialize + DeserializeOwned> Process<S> {
    fn apply(&self, turn: &mut Turn<'_>, event: Event, options: &Options) -> Result<(), RouteError> {
        let Stored { state, mut made } = turn.state()?.unwrap_or(Stored { state: S::default(), made: 0 });
        let first = match &event {
            Event::Started(first) => first.clone(),
            _ => turn.held().get(&FIRST).cloned().ok_or_else(|| damaged("a conversation has no first message"))?,
        };
        let event = if let Event::Started(first) = event { Event::Started(first.with_reply_to(None)) } else { event };
        let (id, inbox, sends, compensations) = (turn.key.into(), self.inbox.clone(), Vec::new(), Vec::new());
        let mut conversation = Conversation { state, id, inbox, sends, compensations, timeout: None, ending: None };
        (self.rules)(&mut conversation, event)?;

        let Conversation { state, sends, compensations, timeout, ending, .. } = conversation;
        let mut stamp = |message: Message| {
            made += 1;
            options.check_message(&message).map(|()| message.with_id(made_id(first.id(), made)))
        };
        let mut stamp_all = |messages: Vec<(Destination, Message)>| {
            messages.into_iter().map(|(to, message)| Ok((to, stamp(message)?))).collect::<Result<Vec<_>>>()
        };
        let (sends, compensations) = (stamp_all(sends)?, stamp_all(compensations)?);
        let ending = match ending {
            Some(Ok(result)) => Some(Ok(stamp(result.with_correlation_id(turn.key))?)),
            other => other,
        };
        turn.set_state(&Stored { state, made })?;

        if turn.held().is_empty() {
            turn.hold(FIRST, first.clone());
        }
        for (to, message) in sends {
            turn.emit(Purpose::Send(to), Vec::new(), vec![message])?;
        }
        for (to, message) in compensations {
            turn.hold(turn.held().len() as u64, message.with_header(COMPENSATES_AT, to.to_string()));
        }
        if let Some(timeout) = timeout {
            turn.set_deadline(timeout.map(|time| turn.now.saturating_add(millis(time).max(1))));
        }
        match ending {
            None => {}
            Some(Ok(result)) => {
                end(turn)?;
                turn.emit(Purpose::Single, vec![Asker::of(&first)], vec![result])?;
            }
            Some(Err(fault)) => abort(turn, &fault)?,
        }
        Ok(())
    }
}

fn made_id(first: &MessageId, number: u64) -> MessageId {
    derived_id(first, format_args!("made {number}"))
}

/// Leaves only the fact that the conversation has ended, and yields what it held.
fn end(turn: &mut Turn<'_>) -> Result<Vec<Message>> {
    turn.set_state(&"ended")?;
    turn.retire();
    Ok(turn.take_all())
}

fn abort(turn: &mut Turn<'_>, fault: &Fault) -> Result<()> {
    let mut first = end(turn)?;
    for message in first.split_off(first.len().min(1)).into_iter().rev() {
        let to = crate::headers::text(&message, COMPENSATES_AT).unwrap_or_default().parse()?;
        turn.emit(Purpose::Send(to), Vec::new(), vec![message.without_header(COMPENSATES_AT)])?;
    }
    turn.pass_on(Purpose::failed(fault), first)
}

impl<S: Default + Serialize + DeserializeOwned + 'static> Logic for Process<S> {
    const KIND: &'static str = "process manager";
    type Value = Message;

    fn receive(&self, turn: &mut Turn<'_>, _: Slot, message: Message, options: &Options) -> Result<(), RouteError> {
        let event = match fault_in(&message) {
            _ if turn.is_retired() => return Err(RouteError::invalid("the conversation has ended")),
            Some(_) if turn.held().is_empty() => {
                return Err(RouteError::invalid("a fault cannot start a conversation"));
            }
            Some(fault) => Event::Fault(fault),
            None if !turn.held().is_empty() => Event::Message(message),
            None if turn.would_overflow(&message) => return Err(RouteError::full("the process manager is full")),
            None => Event::Started(message),
        };
        self.apply(turn, event, options)
    }

    fn expire(&self, turn: &mut Turn<'_>, options: &Options) -> Result<(), RouteError> {
        let applied = catch_unwind(AssertUnwindSafe(|| self.apply(turn, Event::TimedOut, options)));
        match applied.unwrap_or_else(|panic| Err(RouteError::panicked(panic))) {
            Ok(()) => Ok(()),
            Err(error) => Ok(abort(turn, &error.fault)?),
        }
    }

    fn evict(&self, turn: &mut Turn<'_>) -> Result<(), RouteError> {
        Ok(abort(turn, &Fault::new(RouteError::FULL, "the process manager is over its limits"))?)
    }

    fn open(&self, output: &Output) -> Result<(Message, Message)> {
        output.first().map(|result| (result.clone(), result.clone()))
    }
}

opaque_debug!(Conversation<S>, ProcessManager<S>);
