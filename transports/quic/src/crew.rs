//! One tokio task for all that serves a connection: quinn's drivers, and ours.
//!
//! A packet passes from the socket's driver to the connection's and then to ours, and an answer passes back. As
//! tasks of their own, they would have tokio rouse another thread for nearly every packet.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use futures_util::{FutureExt, StreamExt};
use quinn::{AsyncTimer, AsyncUdpSocket, TokioRuntime};
use tokio::runtime::Handle;
use tokio::time::{Sleep, sleep_until};

/// How often the members are polled before other tasks get their turn.
const ROUNDS: usize = 8;

type Member = BoxFuture<'static, ()>;

#[derive(Default)]
struct Wishes {
    joining: RefCell<Vec<Member>>,
    queues_up: Cell<bool>,
}

tokio::task_local!(static WISHES: Wishes);

/// Has the crew's next turn come after the tasks that it has just woken. Otherwise the first of them to
/// answer would have it run at once, and each answer would get a packet of its own.
pub(crate) fn queue_up() {
    let _ = WISHES.try_with(|wishes| wishes.queues_up.set(true));
}

/// Spawns a task that also runs the drivers which quinn starts from within `work`, and ends when all have ended.
pub(crate) fn spawn(runtime: &Handle, work: impl Future<Output = ()> + Send + 'static) {
    let (mut members, bell) = (FuturesUnordered::new(), Arc::new(Bell::default()));
    let waker = Waker::from(bell.clone());
    let crew = poll_fn(move |task| {
        bell.task.register(task.waker());
        for _ in 0..ROUNDS {
            bell.state.swap(RUNNING, Ordering::AcqRel);
            WISHES.with(|wishes| members.extend(wishes.joining.take()));
            let polled = members.poll_next_unpin(&mut Context::from_waker(&waker));
            match polled {
                _ if WISHES.with(|wishes| !wishes.joining.borrow().is_empty()) => {}
                Poll::Ready(None) => return Poll::Ready(()),
                Poll::Pending if bell.fall_asleep() => {
                    if WISHES.with(|wishes| wishes.queues_up.take()) {
                        break;
                    }
                    return Poll::Pending;
                }
                _ => {}
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    });
    runtime.spawn(WISHES.scope(Wishes { joining: vec![work.boxed()].into(), ..Wishes::default() }, crew));
}

const ASLEEP: u8 = 0;
const RUNNING: u8 = 1;
const RUNG: u8 = 2;

/// Wakes the task only if it is asleep: tokio takes a task that wakes itself for one that yields.
#[derive(Default)]
struct Bell {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Bell {
    /// False if it has been rung since the round began.
    fn fall_asleep(&self) -> bool {
        self.state.compare_exchange(RUNNING, ASLEEP, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, Ordering::AcqRel) == ASLEEP {
            self.task.wake();
        }
    }
}

/// Tokio, as quinn sees it. What it spawns outside a crew is a task of its own.
#[derive(Debug)]
pub(crate) struct Runtime;

impl quinn::Runtime for Runtime {
    fn new_timer(&self, due: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Timer { due: due.into(), sleep: Box::pin(sleep_until(due.into())) })
    }

    fn spawn(&self, driver: Member) {
        if WISHES.try_with(|_| ()).is_ok() {
            WISHES.with(|wishes| wishes.joining.borrow_mut().push(driver));
        } else {
            tokio::spawn(driver);
        }
    }

    fn wrap_udp_socket(&self, socket: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

/// quinn moves its timer to and fro with every packet. This one rings early rather than follow it.
#[derive(Debug)]
struct Timer {
    due: tokio::time::Instant,
    sleep: Pin<Box<Sleep>>,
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use quinn::Runtime as _;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_driver_runs_in_its_crews_task_and_outlives_the_work() {
        let ((told, heard), (ended, has_ended)) = (oneshot::channel(), oneshot::channel::<()>());
        spawn(&Handle::current(), async move {
            let (crew, _dropped_at_the_end) = (tokio::task::id(), ended);
            Runtime.spawn(Box::pin(async move {
                has_ended.await.unwrap_err();
                tokio::task::yield_now().await;
                told.send(tokio::task::id() == crew).unwrap();
            }));
        });
        assert!(heard.await.unwrap());
    }

    #[tokio::test(start_paused = true)]
    async fn a_timer_rings_at_the_time_that_was_set_last() {
        for (first, last) in [(1, 5), (5, 1), (3, 3)] {
            let (start, seconds) = (Runtime.now(), Duration::from_secs);
            let mut timer = Runtime.new_timer(start + seconds(first));
            assert!(poll_fn(|cx| timer.as_mut().poll(cx)).now_or_never().is_none());
            timer.as_mut().reset(start + seconds(last));
            poll_fn(|cx| timer.as_mut().poll(cx)).await;
            assert_eq!(Runtime.now() - start, seconds(last));
        }
    }
}
