//! One tokio task for all that serves a connection: quinn's drivers, and ours.
//!
//! A packet passes from the socket's driver to the connection's and then to ours, and an answer passes back. As
//! tasks of their own, they would have tokio rouse another thread for nearly every packet.

mod relief;
mod timer;

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jcoupling_core::transport::internal::Lookout;
use quinn::{AsyncTimer, AsyncUdpSocket, TokioRuntime};
use tokio::runtime::Handle;

use self::relief::Bell;
use self::timer::Timer;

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
    let mut members: FuturesUnordered<_> = [work.boxed()].into_iter().collect();
    let lookout = Lookout::new(runtime.clone());
    relief::spawn(runtime, move |bell: &Bell, cx: &mut Context<'_>, task: &Waker| {
        lookout.watch();
        WISHES.sync_scope(Wishes::default(), || WISHES.with(|wishes| take_turn(&mut members, wishes, bell, cx, task)))
    });
}

fn take_turn(
    members: &mut FuturesUnordered<Member>,
    wishes: &Wishes,
    bell: &Bell,
    cx: &mut Context<'_>,
    task: &Waker,
) -> Poll<()> {
    for _ in 0..ROUNDS {
        bell.begin_round();
        let (polled, joining) = (members.poll_next_unpin(cx), wishes.joining.take());
        match polled {
            _ if !joining.is_empty() => members.extend(joining),
            Poll::Ready(None) => return Poll::Ready(()),
            Poll::Pending if bell.fall_asleep() => {
                if wishes.queues_up.get() {
                    break;
                }
                return Poll::Pending;
            }
            _ => {}
        }
    }
    task.wake_by_ref();
    Poll::Pending
}

/// Tokio, as quinn sees it. What it spawns outside a crew is a task of its own.
#[derive(Debug)]
pub(crate) struct Runtime;

impl quinn::Runtime for Runtime {
    fn new_timer(&self, due: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Timer::new(due))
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

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use quinn::Runtime as _;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_driver_runs_in_its_crew_and_outlives_the_work() {
        let ((told, heard), (ended, has_ended)) = (oneshot::channel(), oneshot::channel::<()>());
        spawn(&Handle::current(), async move {
            let _dropped_at_the_end = ended;
            Runtime.spawn(Box::pin(async move {
                has_ended.await.unwrap_err();
                tokio::task::yield_now().await;
                told.send(WISHES.try_with(|_| ()).is_ok()).unwrap();
            }));
        });
        assert!(heard.await.unwrap());
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_crew_runs_though_the_task_that_woke_it_keeps_its_thread() {
        let (ask, mut asked) = tokio::sync::mpsc::unbounded_channel::<std::sync::mpsc::Sender<()>>();
        spawn(&Handle::current(), async move {
            while let Some(answer) = asked.recv().await {
                answer.send(()).unwrap();
            }
        });
        for _ in 0..5 {
            let ask = ask.clone();
            let busy = tokio::spawn(async move {
                let (answer, answered) = std::sync::mpsc::channel();
                ask.send(answer).unwrap();
                answered.recv_timeout(Duration::from_secs(60))
            });
            busy.await.unwrap().unwrap();
        }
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
