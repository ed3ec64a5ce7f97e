//! A receive that blocks, buffers or discards while the application is not ready.

use std::collections::VecDeque;
use std::sync::Arc;

use jcoupling_core::{Delivery, Error, Receiver, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

/// What becomes of a message that arrives while nobody is in [`Inbox::receive`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenBusy {
    /// It stays where it is, and a coupled sender waits.
    Block,
    /// It is taken, up to this many, so a coupled sender goes on. It is not settled, and so not lost.
    Buffer(usize),
    /// It is rejected: it becomes a dead letter, and a sender that follows it gets a fault.
    Discard,
}

/// A receiver with a policy for the time between receives. Dropping it puts back what it has buffered.
pub struct Inbox {
    receiver: Receiver,
    taker: Option<(Arc<Shared>, AbortHandle)>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    taken: VecDeque<Delivery>,
    is_ready: bool,
    failure: Option<Error>,
}

impl Inbox {
    /// Begins to apply the policy.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn new(receiver: &Receiver, policy: WhenBusy) -> Self {
        let taker = (!matches!(policy, WhenBusy::Block | WhenBusy::Buffer(0))).then(|| {
            let shared = Arc::new(Shared::default());
            (shared.clone(), tokio::spawn(shared.take(receiver.clone(), policy)).abort_handle())
        });
        Self { receiver: receiver.clone(), taker }
    }

    /// Receives one message. After cancelling, a message that had just come is kept for the next call.
    pub async fn receive(&mut self) -> Result<Delivery> {
        let Some((shared, _)) = &self.taker else { return self.receiver.receive().await };
        let _ready = Ready::new(shared);
        let next = |state: &mut State| state.taken.pop_front().map(Ok).or_else(|| state.failure.clone().map(Err));
        let received = shared.wait_for(next).await;
        shared.changed.notify_waiters();
        received
    }
}

impl Shared {
    async fn take(self: Arc<Self>, receiver: Receiver, policy: WhenBusy) {
        loop {
            if let WhenBusy::Buffer(room) = policy {
                self.wait_for(|state| (state.taken.len() < room).then_some(())).await;
            }
            let received = receiver.receive().await;
            let mut state = self.state.lock();
            let is_busy = !state.is_ready || !state.taken.is_empty();
            match received {
                Ok(delivery) if is_busy && policy == WhenBusy::Discard => {
                    drop(delivery.reject("the receiver was not ready for the message"));
                }
                Ok(delivery) => state.taken.push_back(delivery),
                Err(error) => state.failure = Some(error),
            }
            self.changed.notify_waiters();
            if state.failure.is_some() {
                return;
            }
        }
    }

    async fn wait_for<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.taken.drain(..).for_each(Delivery::release);
    }
}

struct Ready<'a>(&'a Shared);

impl<'a> Ready<'a> {
    fn new(shared: &'a Shared) -> Self {
        shared.state.lock().is_ready = true;
        Self(shared)
    }
}

impl Drop for Ready<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_ready = false;
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.taker.iter().for_each(|(_, task)| task.abort());
    }
}

opaque_debug!(Inbox);
