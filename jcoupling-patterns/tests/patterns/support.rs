//! A bus with names of a test's own, and ways to watch it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use jcoupling::{Bus, DeadLetter, DeadReason, Delivery, Destination, ErrorKind, Fault, Message, Stage, Time};
use jcoupling::{MessageId, Receiver, Result, Sender, Service};
pub use jcoupling_patterns::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

/// How long anything may take before a test calls it hung.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn json(value: impl Serialize) -> Message {
    Message::json(&value).unwrap()
}

pub async fn soon<T>(work: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("the test is hung")
}

/// On paused time, ends once no task has anything to do.
pub async fn idle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

pub fn code<T: std::fmt::Debug>(result: Result<T>) -> String {
    result.unwrap_err().fault().expect("a fault").code().into()
}

pub struct Rig {
    pub bus: Bus,
    pub sender: Sender,
    pub store: Store,
    prefix: String,
}

impl Rig {
    /// On the transport under test.
    pub async fn new() -> Self {
        Self::at(&std::env::var("JCOUPLING_TEST_URL").unwrap_or("local://".into())).await
    }

    pub async fn local() -> Self {
        Self::at("local://").await
    }

    pub async fn at(url: &str) -> Self {
        let bus = jcoupling::connect(url).await.unwrap();
        Self { sender: bus.sender(), bus, store: Store::memory(), prefix: MessageId::generate().to_string() }
    }

    pub fn name(&self, name: &str) -> String {
        format!("{}.{name}", self.prefix)
    }

    pub fn channels<const N: usize>(&self, names: [&str; N]) -> [Destination; N] {
        names.map(|name| Destination::channel(self.name(name)).unwrap())
    }

    pub fn topic(&self, name: &str) -> Destination {
        Destination::topic(self.name(name)).unwrap()
    }

    pub fn from(&self, source: &Destination) -> Route<Message> {
        from(&self.bus, source)
    }

    pub async fn send(&self, to: &Destination, message: impl Into<Message>) {
        soon(self.sender.send(to, message)).await.unwrap();
    }

    pub async fn process(&self, to: &Destination, message: impl Into<Message>) -> Result<()> {
        soon(self.sender.send(to, message).until(Stage::Processed)).await.map(drop)
    }

    pub async fn ask(&self, to: &Destination, message: impl Into<Message>) -> Result<Message> {
        soon(self.sender.request(to, message)).await.map(Into::into)
    }

    pub async fn open(&self, source: &Destination) -> Receiver {
        self.bus.receiver(source).await.unwrap()
    }

    pub async fn take(&self, source: &Destination, count: usize) -> Vec<Message> {
        let (receiver, mut messages) = (self.open(source).await, Vec::new());
        for _ in 0..count {
            let delivery = next(&receiver).await;
            messages.push(delivery.message().clone());
            delivery.ack().await.unwrap();
        }
        receiver.close().await.unwrap();
        messages
    }

    pub async fn take_one(&self, source: &Destination) -> Message {
        self.take(source, 1).await.remove(0)
    }

    pub async fn values<T: DeserializeOwned>(&self, source: &Destination, count: usize) -> Vec<T> {
        self.take(source, count).await.iter().map(|message| message.decode().unwrap()).collect()
    }

    pub async fn depth(&self, destination: &Destination) -> u64 {
        match self.bus.lookup(destination).await {
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            info => info.unwrap().depth,
        }
    }

    pub async fn serve<R>(
        &self,
        source: &Destination,
        answer: impl Fn(Message) -> Result<R, Fault> + Send + Sync + 'static,
    ) -> Service
    where
        R: jcoupling::IntoResponse + Send + 'static,
    {
        self.open(source).await.serve(move |message| std::future::ready(answer(message))).start()
    }

    /// Answers each request after the time that `answer` gives, and many at once.
    pub async fn serve_slowly(
        &self,
        source: &Destination,
        answer: impl Fn(&Message) -> (u64, String) + Send + Sync + 'static,
    ) -> Service {
        let handler = move |message: Message| {
            let (seconds, response) = answer(&message);
            async move {
                tokio::time::sleep(secs(seconds)).await;
                Ok(response)
            }
        };
        self.open(source).await.serve(handler).concurrency(8).start()
    }

    /// Waits for a dead letter from `origin`, which no event announces.
    pub async fn dead_letter(&self, origin: &Destination) -> DeadLetter {
        let find = async {
            loop {
                let letters = self.bus.dead_letters().list().await.unwrap();
                match letters.into_iter().find(|letter| letter.origin == *origin) {
                    Some(letter) => return letter,
                    None => tokio::time::sleep(Duration::from_millis(10)).await,
                }
            }
        };
        soon(find).await
    }

    /// Records what arrives at a destination from now on.
    pub async fn trace<T: DeserializeOwned + Send + 'static>(&self, destination: &Destination) -> Trace<T> {
        let (began, events) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let recorded = events.clone();
        let record = move |message: Message| {
            recorded.lock().unwrap().push((began.elapsed().as_secs(), message.decode()?));
            Ok(())
        };
        Trace { began, events, _service: self.serve(destination, record).await }
    }
}

pub async fn next(receiver: &Receiver) -> Delivery {
    soon(receiver.receive()).await.unwrap()
}

/// Values with the second at which each arrived.
pub struct Trace<T> {
    began: Instant,
    events: Arc<Mutex<Vec<(u64, T)>>>,
    _service: Service,
}

impl<T> Trace<T> {
    pub async fn at(&self, second: u64) {
        tokio::time::sleep_until(self.began + secs(second)).await;
    }

    /// All that has arrived by that second, since the last call.
    pub async fn until(&self, second: u64) -> Vec<(u64, T)> {
        self.at(second).await;
        idle().await;
        std::mem::take(&mut self.events.lock().unwrap())
    }
}

/// This test program again, to run one test with a variable set.
pub fn child(test: &str, variable: &str, value: impl AsRef<std::ffi::OsStr>) -> std::process::Command {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact", "--nocapture"]).env(variable, value).stdout(std::process::Stdio::piped());
    command
}
