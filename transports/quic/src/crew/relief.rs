//! A task that another takes over if it is woken and then does not run.
//!
//! Tokio leaves the task that was woken last to the thread that woke it, however long that thread stays busy.
//! An application that acknowledges a message and then computes would stop its connection's keep-alives.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use jcoupling_core::transport::Alarm;
use parking_lot::Mutex;
use tokio::runtime::Handle;

/// A task that waits for twice this long is relieved.
const PATIENCE: Duration = Duration::from_millis(50);

const ASLEEP: u8 = 0;
const RUNNING: u8 = 1;
const RUNG: u8 = 2;

/// The waker of the work. It wakes the task only if that is asleep: tokio takes a task that wakes itself for
/// one that yields, and rouses another thread.
pub(super) struct Bell {
    state: AtomicU8,
    task: AtomicWaker,
    /// Whether the work has run since the alarm last rang.
    has_run: AtomicBool,
    /// Whether the alarm is set, or a new task is on its way.
    is_watched: AtomicBool,
    alarm: Alarm,
}

impl Bell {
    pub fn begin_round(&self) {
        self.state.swap(RUNNING, Ordering::AcqRel);
        self.has_run.store(true, Ordering::Relaxed);
    }

    /// False if it has been rung since the round began.
    pub fn fall_asleep(&self) -> bool {
        self.state.compare_exchange(RUNNING, ASLEEP, Ordering::SeqCst, Ordering::Acquire).is_ok()
    }

    fn watch(&self) {
        if !self.is_watched.load(Ordering::SeqCst) && !self.is_watched.swap(true, Ordering::SeqCst) {
            self.alarm.ring_by(Instant::now() + PATIENCE);
        }
    }

    /// Returns whether the task needs relief.
    fn on_alarm(&self) -> bool {
        if !self.has_run.swap(false, Ordering::Relaxed) && self.state.load(Ordering::SeqCst) == RUNG {
            return true;
        }
        self.is_watched.store(false, Ordering::SeqCst);
        if self.state.load(Ordering::SeqCst) == RUNG {
            self.watch();
        }
        false
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, Ordering::SeqCst) == ASLEEP {
            self.task.wake();
            self.watch();
        }
    }
}

/// Gets the bell, the context that rings it, and the waker of the task.
pub(super) trait Work: FnMut(&Bell, &mut Context<'_>, &Waker) -> Poll<()> + Send + 'static {}
impl<W: FnMut(&Bell, &mut Context<'_>, &Waker) -> Poll<()> + Send + 'static> Work for W {}

/// Only tasks own it, so the work is dropped with its runtime.
struct Post<W> {
    bell: Arc<Bell>,
    /// How many tasks have had the work, of which the last has it now; and the work until it is done.
    duty: Mutex<(u64, Option<W>)>,
}

pub(super) fn spawn(runtime: &Handle, work: impl Work) {
    let post = Arc::new_cyclic(|post: &Weak<Post<_>>| {
        let (post, runtime) = (post.clone(), runtime.clone());
        let alarm = Alarm::new(move || {
            post.upgrade().filter(|post| post.bell.on_alarm()).map(|post| runtime.spawn(take_over(post)));
        });
        let (state, task) = (AtomicU8::new(RUNG), AtomicWaker::new());
        let bell = Bell { state, task, has_run: false.into(), is_watched: false.into(), alarm };
        Post { bell: Arc::new(bell), duty: Mutex::new((0, Some(work))) }
    });
    post.bell.watch();
    runtime.spawn(take_over(post));
}

async fn take_over(post: Arc<Post<impl Work>>) {
    let (bell, ringer) = (&post.bell, Waker::from(post.bell.clone()));
    let own = {
        let (shift, _) = &mut *post.duty.lock();
        *shift += 1;
        *shift
    };
    // The last task, if there was one, ends when it next runs.
    bell.task.wake();
    bell.is_watched.store(false, Ordering::SeqCst);
    let serve = poll_fn(|task| {
        let (shift, duty) = &mut *post.duty.lock();
        let Some(work) = duty.as_mut().filter(|_| *shift == own) else { return Poll::Ready(()) };
        bell.task.register(task.waker());
        work(bell, &mut Context::from_waker(&ringer), task.waker()).map(|()| *duty = None)
    });
    serve.await;
}
