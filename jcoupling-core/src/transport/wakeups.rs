//! Waking tasks after a lock is released.

use std::task::Waker;

use smallvec::SmallVec;

/// Tasks that are woken when this is dropped.
///
/// Waking may run an executor's code or a system call, and neither belongs under a transport's lock.
#[derive(Debug, Default)]
pub struct Wakeups(SmallVec<[Waker; 2]>);

impl Wakeups {
    /// No tasks yet.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a task.
    #[inline]
    pub fn push(&mut self, waker: Waker) {
        self.0.push(waker);
    }

    /// How many tasks there are. Not part of the API.
    #[doc(hidden)]
    #[inline]
    pub fn count(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn take_from(&mut self, waker: &mut Option<Waker>) {
        if let Some(waker) = waker.take() {
            self.push(waker);
        }
    }

    fn wake_all(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

impl Drop for Wakeups {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.wake_all();
        }
    }
}
