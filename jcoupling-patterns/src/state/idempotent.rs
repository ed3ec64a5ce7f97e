//! The idempotent receiver.

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jcoupling_core::{Bytes, Message};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::machine::checked_key;
use super::{Limits, Shelf, Store, WhenFull};
use crate::error::RouteError;
use crate::route::Route;

type KeyOf<T> = Box<dyn Fn(&T, &Message) -> String + Send + Sync>;

/// The settings of [`Route::idempotent`].
#[must_use]
pub struct Idempotent<T> {
    store: Store,
    name: String,
    key: KeyOf<T>,
    window: Duration,
    limits: Limits,
}

impl<T> Idempotent<T> {
    /// Recognises a duplicate by its message id.
    pub fn new(store: &Store, name: impl Into<String>) -> Self {
        let (key, window) = (Box::new(|_: &T, head: &Message| head.id().to_string()), Duration::from_secs(86_400));
        Self { store: store.clone(), name: name.into(), key, window, limits: Limits::DEFAULT }
    }

    /// Recognises a duplicate by a key of up to 1 KiB instead.
    pub fn key<K: Display>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        Self { key: Box::new(move |value, _| key(value).to_string()), ..self }
    }

    /// Sets how long a message is remembered. Default: 24 hours.
    pub fn window(self, window: Duration) -> Self {
        Self { window, ..self }
    }

    /// Sets how many messages are remembered, and how many bytes of their keys and responses. Beyond
    /// that the oldest is forgotten. Default: 100,000 and 64 MiB.
    pub fn limits(self, messages: usize, bytes: usize) -> Self {
        Self { limits: Limits::new(messages, bytes), ..self }
    }
}

impl<T: Send + 'static> Route<T> {
    /// Passes on each message once. A duplicate gets the first one's response, and waits for it if need be.
    ///
    /// A message is remembered only once the rest of the route has succeeded, so a failure, or a crash
    /// between the two, lets it through again.
    pub fn idempotent(mut self, settings: Idempotent<T>) -> Self {
        let Idempotent { store, name, key, window, limits } = settings;
        let shelf = Arc::new(OnceLock::new());
        let opened = shelf.clone();
        self.plan.tasks.push(Box::new(move |_| {
            let _ = opened.set(Shelf::open(store.section(&name, "idempotent receiver")?)?);
            Ok(Box::pin(async {}))
        }));
        let busy = Arc::new(Busy::default());
        self.step(move |value, trip, next| {
            let (key, shelf, busy) = (checked_key(key(&value, &trip.head)), shelf.clone(), busy.clone());
            async move {
                let (key, context) = (key?, trip.context.clone());
                let shelf = shelf.get().ok_or_else(RouteError::stopped)?;
                let _turn = busy.turn(&key).await;
                if let Some(earlier) = shelf.get(key.clone()).await.map_err(|error| context.broken(error))? {
                    return Ok((!earlier.is_empty()).then(|| Message::from_encoded(earlier)).transpose()?);
                }
                let response = next.run(value, trip).await?;
                let record = response.as_ref().map_or_else(Bytes::new, |response| response.to_encoded().into());
                if let Err(error) = shelf.put(key.clone(), record, (window, limits, WhenFull::ForgetOldest)).await {
                    // The work is done, so putting the input back would make a duplicate of it.
                    context.fail(error);
                }
                Ok(response)
            }
        })
    }
}

/// The keys that are being worked on.
#[derive(Default)]
struct Busy {
    keys: Mutex<HashSet<String>>,
    freed: Notify,
}

impl Busy {
    async fn turn<'a>(&'a self, key: &'a str) -> Turn<'a> {
        loop {
            let freed = self.freed.notified();
            if self.keys.lock().insert(key.into()) {
                return Turn(self, key);
            }
            freed.await;
        }
    }
}

struct Turn<'a>(&'a Busy, &'a str);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.keys.lock().remove(self.1);
        self.0.freed.notify_waiters();
    }
}

opaque_debug!(Idempotent<T>);
