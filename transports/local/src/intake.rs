//! Where a run of sends to one queue collects, so that a busy sender and its receiver do not share a lock.
//!
//! What is in the intake counts as stored. That shows nowhere, because the intake is open only while the queue
//! has room for all of it and no receiver waits, and every step that could tell the difference empties it first.
//! Whoever has an `Engine` to pass holds its lock, which comes before the intake's.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use jcoupling_core::{Destination, Message};
use parking_lot::{Mutex, MutexGuard};

use crate::engine::{Engine, Permit, SenderKey};

/// A receiver takes this many in at once, which then stay in its processor's cache.
const CHUNK: usize = if cfg!(test) { 3 } else { 512 };

#[derive(Default)]
pub struct Intake {
    /// Whether there is a permit. It changes only under the engine's lock.
    is_open: OwnLine<AtomicBool>,
    state: OwnLine<Mutex<State>>,
}

/// Shares no cache line with what another thread writes.
#[derive(Default)]
#[repr(align(128))]
struct OwnLine<T>(T);

#[derive(Default)]
struct State {
    permit: Option<Permit>,
    /// The older messages, a chunk at a time, and then the latest.
    full: VecDeque<Vec<Message>>,
    messages: Vec<Message>,
    /// Kept for its capacity.
    spare: Vec<Message>,
}

impl State {
    fn end_chunk(&mut self) {
        let next = if self.spare.capacity() > 0 { std::mem::take(&mut self.spare) } else { Vec::with_capacity(CHUNK) };
        self.full.push_back(std::mem::replace(&mut self.messages, next));
    }
}

impl Intake {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open.0.load(Relaxed)
    }

    #[inline]
    pub fn try_add(&self, sender: SenderKey, destination: &Destination, message: Message) -> Result<(), Message> {
        if !self.is_open() {
            return Err(message);
        }
        let state = &mut *self.state.0.lock();
        if !state.permit.as_mut().is_some_and(|permit| permit.try_use(sender, destination, &message)) {
            return Err(message);
        }
        state.messages.push(message);
        if state.messages.len() == CHUNK {
            state.end_chunk();
        }
        Ok(())
    }

    pub fn open(&self, _: &mut Engine, permit: Permit) {
        self.state.0.lock().permit = Some(permit);
        self.is_open.0.store(true, Relaxed);
    }

    /// Moves the oldest messages into their queue, and stays open. Returns whether there were any.
    pub fn feed(&self, engine: &mut Engine) -> bool {
        let mut state = self.state.0.lock();
        if state.full.is_empty() && !state.messages.is_empty() {
            state.end_chunk();
        }
        let Some(queue) = state.permit.as_ref().map(Permit::queue) else { return false };
        let Some(mut chunk) = state.full.pop_front() else { return false };
        let taken_in = MutexGuard::unlocked(&mut state, || engine.take_in(queue, chunk.drain(..)));
        state.permit.iter_mut().for_each(|permit| engine.renew(permit, taken_in));
        state.spare = chunk;
        true
    }

    #[cold]
    pub fn close_into(&self, engine: &mut Engine) {
        self.is_open.0.store(false, Relaxed);
        let State { permit, full, messages, .. } = &mut *self.state.0.lock();
        if let Some(permit) = permit.take() {
            std::mem::take(full).into_iter().for_each(|chunk| _ = engine.take_in(permit.queue(), chunk));
            engine.take_in(permit.queue(), messages.drain(..));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::time::Duration;

    use futures_util::FutureExt;
    use jcoupling_core::{Bus, Delivery, Options};

    use super::*;
    use crate::broker::Lease;
    use crate::connection::Connection;
    use crate::settings::Settings;

    fn number(delivery: &Delivery) -> u32 {
        delivery.text().unwrap().parse().unwrap()
    }

    #[test]
    fn order_depth_and_limits_are_those_of_a_plain_queue() {
        let mut sends_to_the_intake = 0;
        for seed in 0..60 {
            let (mut random, max_depth) = (fastrand::Rng::with_seed(seed), 12);
            let lease = Lease::in_memory(Settings { max_depth: Some(max_depth as u64), ..Settings::default() });
            let buses = [(); 2].map(|()| Bus::new(Connection::open(lease.clone()), Options::default()).unwrap());
            let work = Destination::channel("work").unwrap();
            let (senders, receiver) = (buses.each_ref().map(Bus::sender), buses[1].receiver(&work).wait().unwrap());
            let mut queue = VecDeque::new();
            for n in 0..500u32 {
                match random.u8(..20) {
                    0 => assert_eq!(buses[0].lookup(&work).wait().unwrap().depth, queue.len() as u64),
                    1 => receiver
                        .receive()
                        .into_future()
                        .now_or_never()
                        .into_iter()
                        .for_each(|got| got.unwrap().release()),
                    2..=9 => {
                        let delivery = receiver.receive().into_future().now_or_never().map(Result::unwrap);
                        assert_eq!(delivery.as_ref().map(number), queue.pop_front(), "seed {seed}");
                        delivery.into_iter().for_each(|delivery| delivery.ack().wait().unwrap());
                    }
                    choice => {
                        let expiry = (choice == 10).then(|| std::time::SystemTime::now() + Duration::from_secs(3600));
                        let message = Message::new(n.to_string()).with_expires_at(expiry);
                        let sent = senders[usize::from(choice == 11)].send(&work, message).into_future().now_or_never();
                        assert_eq!(sent.map(Result::unwrap).is_some(), queue.len() < max_depth, "seed {seed}");
                        queue.extend((queue.len() < max_depth).then_some(n));
                        sends_to_the_intake += usize::from(!lease.broker.intake.state.0.lock().messages.is_empty());
                    }
                }
            }
        }
        assert!(sends_to_the_intake > 1000, "{sends_to_the_intake}");
    }

    #[test]
    fn a_receiver_on_another_thread_is_never_left_waiting() {
        const COUNT: u32 = 50_000;
        let bus = Bus::new(crate::open_memory(Settings::default()), Options::default()).unwrap();
        let work = Destination::channel("work").unwrap();
        let (sender, receiver) = (bus.sender(), bus.receiver(&work).wait().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| (0..COUNT).for_each(|n| drop(sender.send(&work, n.to_string()).wait().unwrap())));
            for n in 0..COUNT {
                let delivery = receiver.receive().timeout(Duration::from_secs(60)).wait().unwrap();
                assert_eq!(number(&delivery), n);
                delivery.ack().wait().unwrap();
            }
        });
    }
}
