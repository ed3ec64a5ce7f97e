//! A timer for quinn, which moves it to and fro with every packet. This one rings early rather than follow.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use quinn::AsyncTimer;
use tokio::time::{Sleep, sleep_until};

#[derive(Debug)]
pub(super) struct Timer {
    due: tokio::time::Instant,
    sleep: Pin<Box<Sleep>>,
}

impl Timer {
    pub fn new(due: Instant) -> Self {
        Self { due: due.into(), sleep: Box::pin(sleep_until(due.into())) }
    }
}

impl AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, due: Instant) {
        self.due = due.into();
    }

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { due, sleep } = self.get_mut();
        if *due < sleep.deadline() {
            sleep.as_mut().reset(*due);
        }
        ready!(Future::poll(sleep.as_mut(), cx));
        if *due == sleep.deadline() {
            return Poll::Ready(());
        }
        sleep.as_mut().reset(*due);
        Future::poll(sleep.as_mut(), cx)
    }
}
