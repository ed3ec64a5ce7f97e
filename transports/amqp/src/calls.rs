//! Channels for the calls that the broker may refuse, such as looking up a queue that does not exist.
//!
//! A refusal closes its channel, and lapin can never use that channel's number again. So once a
//! session has had many, such calls move to a further connection, which is replaced when it has too.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use jcoupling_core::{Error, ErrorKind, Result};
use lapin::Channel;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::line::Line;
use crate::session::Session;

/// How many calls run at once, each on a channel of its own.
const AT_ONCE: usize = 16;

pub struct Calls {
    /// The session's exclusive queues, which no other connection may touch.
    pub owned: Mutex<HashSet<String>>,
    /// A queue's name picks one of these, for the session's own calls to take turns on it.
    pub turns: [tokio::sync::Mutex<()>; 32],
    permits: Semaphore,
    home: Pool,
    annex: tokio::sync::Mutex<Option<Arc<(Line, Pool)>>>,
}

#[derive(Default)]
struct Pool {
    spare: Mutex<Vec<Channel>>,
    refusals: AtomicUsize,
}

impl Default for Calls {
    fn default() -> Self {
        Self {
            owned: Mutex::default(),
            turns: <_>::default(),
            permits: Semaphore::new(AT_ONCE),
            home: Pool::default(),
            annex: <_>::default(),
        }
    }
}

impl Pool {
    fn is_worn(&self, line: &Line) -> bool {
        self.refusals.load(Relaxed) > usize::from(line.connection.configuration().channel_max()) / 4
    }
}

impl Session {
    /// Whether a refusal on the receiving connection is to be avoided.
    pub fn is_worn(&self) -> bool {
        self.calls.home.is_worn(&self.inward)
    }

    /// Makes a call that is about this queue, or with an empty name about none.
    pub async fn call<T, F>(&self, queue: &str, call: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let _permit = self.calls.permits.acquire().await;
        let annex =
            if self.is_worn() && !self.calls.owned.lock().contains(queue) { Some(self.annex().await?) } else { None };
        let (line, pool) = annex.as_ref().map_or((&self.inward, &self.calls.home), |annex| (&annex.0, &annex.1));
        let spare = pool.spare.lock().pop();
        let channel = match spare {
            Some(channel) => channel,
            None => self.channel(line).await?,
        };
        let result = call(channel.clone()).await.map_err(|error| self.error(&error));
        if result.is_ok() {
            pool.spare.lock().push(channel);
        } else {
            pool.refusals.fetch_add(1, Relaxed);
        }
        result
    }

    async fn annex(&self) -> Result<Arc<(Line, Pool)>> {
        let mut annex = self.calls.annex.lock().await;
        let is_sound =
            |annex: &Arc<(Line, Pool)>| annex.0.connection.status().connected() && !annex.1.is_worn(&annex.0);
        if let Some(annex) = annex.clone().filter(is_sound) {
            return Ok(annex);
        }
        let opening =
            tokio::time::timeout(self.settings.connection_timeout, Line::open(&self.settings, &self.host, "declaring"));
        let silent = || Error::new(ErrorKind::Disconnected, format!("{}: no answer", self.broker));
        let line = opening.await.unwrap_or_else(|_| Err(silent()))?;
        Ok(annex.insert(Arc::new((line, Pool::default()))).clone())
    }
}
