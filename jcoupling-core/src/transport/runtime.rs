//! Where background work runs, and how a plain thread waits for a future.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

/// The runtime for a transport's I/O tasks; ask once, when connecting.
///
/// It is the caller's multi-threaded tokio runtime if there is one, which saves two thread switches
/// for each round trip. Otherwise it is the library's own, so that `.start()` makes progress and
/// `.wait()` finishes while the caller's only thread is blocked.
pub fn runtime() -> Handle {
    current_multi_threaded().unwrap_or_else(|| own_runtime().clone())
}

pub(crate) fn own_runtime() -> &'static Handle {
    static OWN: LazyLock<Runtime> = LazyLock::new(|| start("jcoupling-io", 2));
    OWN.handle()
}

/// The runtime for users' handlers: the caller's, or else one where they cannot hold up I/O.
pub(crate) fn handler_runtime() -> Handle {
    static OWN: LazyLock<Runtime> =
        LazyLock::new(|| start("jcoupling-handler", thread::available_parallelism().map_or(2, |n| n.get().max(2))));
    Handle::try_current().unwrap_or_else(|_| OWN.handle().clone())
}

fn start(name: &str, threads: usize) -> Runtime {
    let runtime = Builder::new_multi_thread().worker_threads(threads).thread_name(name).enable_all().build();
    runtime.expect("the system refuses to start a thread")
}

fn current_multi_threaded() -> Option<Handle> {
    Handle::try_current().ok().filter(|handle| handle.runtime_flavor() == RuntimeFlavor::MultiThread)
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Holds this thread until the future is done, inside a runtime or outside one.
pub(crate) fn block_on<F: IntoFuture>(future: F) -> F::Output {
    thread_local!(static UNPARK: Waker = unparker());
    let waker = UNPARK.try_with(Waker::clone).unwrap_or_else(|_| unparker());
    let mut cx = Context::from_waker(&waker);
    // Out of budget, tokio would leave the wake-up to the very thread that is parked here.
    let mut future = pin!(tokio::task::coop::unconstrained(future.into_future()));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut cx) {
            return output;
        }
        park();
    }
}

fn unparker() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}

/// Parks this thread without taking a runtime's other tasks down with it.
fn park() {
    let in_task = current_multi_threaded().filter(|_| tokio::task::try_id().is_some());
    let Some(runtime) = in_task else { return thread::park() };
    // `block_in_place` hands a worker's duties to another thread, but panics in a `LocalSet`, and only
    // the thread's name tells the two apart.
    let on_worker =
        thread::current().name().is_some_and(|name| name.starts_with("tokio-") || name.starts_with("jcoupling-"));
    if !(on_worker && catch_unwind(AssertUnwindSafe(|| tokio::task::block_in_place(thread::park))).is_ok()) {
        // No other worker can steal the task that this one woke last, unless a newer one displaces it.
        runtime.spawn(async {});
        thread::park();
    }
}
