//! What a check works with: buses, destinations and ways to wait, all of which are cleared up after it.

mod bare;
mod dead_letters;
mod site;
mod stop;
mod task;

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use jcoupling_core::{
    Bus, Delivery, Destination, DestinationInfo, ErrorKind, Message, Options, Receiver, Result, Sender, Space,
};
use parking_lot::Mutex;

pub(crate) use self::bare::BareReceiver;
pub(crate) use self::site::Site;
pub(crate) use self::stop::{Checked, Stop, ensure, fail, fell_short, refused, same, unsupported};
pub(crate) use self::task::{Task, sleep, within};
use crate::trace::Recorder;

pub(crate) struct Probe {
    pub sending: Bus,
    pub receiving: Bus,
    pub sender: Sender,
    pub trace: Recorder,
    site: Arc<Site>,
    id: String,
    buses: Mutex<Vec<Bus>>,
    destinations: Mutex<Vec<Destination>>,
    notes: Mutex<Vec<String>>,
}

impl Probe {
    pub fn new(site: Arc<Site>, id: &str) -> Result<Self> {
        let borrow = |bus: &Bus| site::borrow(bus, bus.options().clone());
        let (sending, receiving) = (borrow(&site.sending)?, borrow(&site.receiving)?);
        Ok(Self {
            buses: Mutex::new(vec![sending.clone(), receiving.clone()]),
            sender: sending.sender(),
            sending,
            receiving,
            trace: Recorder::new(),
            site,
            id: id.into(),
            destinations: Mutex::default(),
            notes: Mutex::default(),
        })
    }

    /// A name that nobody has used.
    pub fn name(&self) -> String {
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        format!("{}{}.{}", self.site.prefix, self.id, SERIAL.fetch_add(1, Ordering::Relaxed))
    }

    pub fn destination(&self, space: Space) -> Result<Destination> {
        Destination::new(space, self.name()).map(|destination| self.adopt(destination))
    }

    /// Has the destination removed after the check.
    pub fn adopt(&self, destination: Destination) -> Destination {
        self.destinations.lock().push(destination.clone());
        destination
    }

    pub fn destinations(&self) -> Vec<Destination> {
        self.destinations.lock().clone()
    }

    /// A new destination, with a receiver.
    pub async fn open(&self, space: Space) -> Result<(Destination, Receiver)> {
        let destination = self.destination(space)?;
        self.receiving.receiver(&destination).await.map(|receiver| (destination, receiver))
    }

    /// A further connection on the same side as `bus`, which the check may close.
    pub async fn connect(&self, bus: &Bus) -> Result<Bus> {
        site::connect(bus).await.inspect(|bus| self.buses.lock().push(bus.clone()))
    }

    /// A bus like `bus`, with other options.
    pub fn with_options(&self, bus: &Bus, change: impl FnOnce(&mut Options)) -> Result<Bus> {
        let mut options = bus.options().clone();
        change(&mut options);
        site::borrow(bus, options).inspect(|bus| self.buses.lock().push(bus.clone()))
    }

    /// Adds to what the report says was observed.
    pub fn saw(&self, note: impl Into<String>) {
        self.notes.lock().push(note.into());
    }

    pub fn notes(&self) -> Option<String> {
        Some(self.notes.lock().join("; ")).filter(|notes| !notes.is_empty())
    }

    pub fn patience(&self) -> Duration {
        self.site.patience()
    }

    /// A time in which something wrong would show. Nothing that must happen has to happen within it.
    pub fn moment(&self) -> Duration {
        self.site.quiet
    }

    pub async fn quiet(&self) {
        sleep(self.moment()).await;
    }

    /// Waits for work that must end.
    pub async fn soon<T>(&self, what: &str, work: impl Future<Output = T> + Send) -> Checked<T> {
        let late = || Stop::Failed(format!("waited {:?} in vain for {what}", self.patience()));
        within(self.patience(), work).await.ok_or_else(late)
    }

    /// Waits for something that wakes nobody to become true.
    pub async fn until(&self, what: &str, mut holds: impl FnMut() -> bool + Send) -> Checked {
        let mut pauses = self.pauses(what);
        while !holds() {
            pauses.next().await?;
        }
        Ok(())
    }

    pub fn pauses<'a>(&self, what: &'a str) -> Pauses<'a> {
        Pauses { what, began: Instant::now(), patience: self.patience() }
    }

    /// The receiver's next message, which must have this body.
    pub async fn expect(&self, receiver: &Receiver, body: &str) -> Checked<Delivery> {
        let delivery =
            self.soon(&format!("the message {:?}", shown(body.as_bytes())), receiver.receive().into_future()).await??;
        let expected = shown(body.as_bytes());
        ensure!(delivery.body() == body, "the next message was {:?}, not {expected:?}", text(&delivery));
        Ok(delivery)
    }

    /// Receives and acknowledges these messages, in this order.
    pub async fn consume(&self, receiver: &Receiver, bodies: impl IntoIterator<Item: AsRef<str>>) -> Checked {
        for body in bodies {
            self.expect(receiver, body.as_ref()).await?.ack().await?;
        }
        Ok(())
    }

    pub async fn expect_nothing(&self, receiver: &Receiver, why: &str) -> Checked {
        match receiver.receive().timeout(self.moment()).await {
            Ok(delivery) => fail!("the message {:?} arrived, though {why}", text(&delivery)),
            Err(error) if error.kind() == ErrorKind::TimedOut => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Shows that nothing else is on its way: a message that is sent now is the next to arrive.
    pub async fn expect_no_more(&self, receiver: &Receiver) -> Checked {
        self.sender.send(receiver.destination(), "the end").await?;
        self.consume(receiver, ["the end"]).await
    }

    /// Stores these messages, in this order.
    pub async fn store(&self, destination: &Destination, bodies: impl IntoIterator<Item: AsRef<str>>) -> Checked {
        let start = |body: &str| self.sender.send(destination, body).start();
        let started = bodies.into_iter().map(|body| start(body.as_ref())).collect::<Result<Vec<_>>>()?;
        Ok(try_join_all(started).await.map(drop)?)
    }

    /// Waits until `lookup` gives this description. Counts may lag behind the calls that change them.
    pub async fn expect_info<T: PartialEq + Debug>(
        &self,
        destination: &Destination,
        describe: impl Fn(DestinationInfo) -> T,
        expected: T,
    ) -> Checked {
        let what = format!("lookup to say {expected:?}");
        let mut pauses = self.pauses(&what);
        loop {
            let seen = describe(self.receiving.lookup(destination).await?);
            if seen == expected {
                return Ok(());
            }
            let seen = format!("it says {seen:?}");
            pauses.next().await.map_err(|stop| stop.during(seen))?;
        }
    }

    /// Closes the check's buses, which ends its receivers, handlers and threads, and removes its destinations.
    pub async fn clear_up(&self) -> Result<(), String> {
        let buses = std::mem::take(&mut *self.buses.lock());
        // Closing reports the sends that the check left to fail, which is no news.
        within(self.patience(), join_all(buses.iter().map(Bus::close))).await;
        let destinations = self.destinations();
        let deleted = join_all(destinations.iter().map(|destination| self.site.sending.delete(destination))).await;
        for (destination, deleted) in destinations.iter().zip(deleted) {
            // A ticket's channel goes by itself if the transport lets nobody remove it.
            if let Err(error) = deleted
                && error.kind() != ErrorKind::NotFound
                && !destination.is_reserved()
            {
                return Err(format!("{destination} could not be removed afterwards: {error}"));
            }
        }
        Ok(())
    }
}

/// The waits between looks at something that must come true; they grow with the time spent.
pub(crate) struct Pauses<'a> {
    what: &'a str,
    began: Instant,
    patience: Duration,
}

impl Pauses<'_> {
    pub async fn next(&mut self) -> Checked {
        let spent = self.began.elapsed();
        ensure!(spent < self.patience, "waited {:?} in vain for {}", self.patience, self.what);
        sleep((spent / 4).clamp(Duration::from_millis(1), Duration::from_millis(100))).await;
        Ok(())
    }
}

/// The start of a body, for comparing and for showing.
pub(crate) fn text(message: &Message) -> String {
    shown(message.body())
}

fn shown(body: &[u8]) -> String {
    String::from_utf8_lossy(&body[..body.len().min(80)]).into_owned()
}

/// Bodies for the numbers in `range`.
pub(crate) fn numbers(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}
