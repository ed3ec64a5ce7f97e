//! Timers that need no runtime, and calls that block somebody other than the check.

use std::time::Duration;

use jcoupling_core::calls::Call;
use jcoupling_core::transport::runtime;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::{Checked, Stop};

/// `None` if the work takes longer than `limit`.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T> + Send) -> Option<T> {
    Call::new("", async { Ok(work.await) }).timeout(limit).await.ok()
}

pub(crate) async fn sleep(time: Duration) {
    within(time, std::future::pending::<()>()).await;
}

/// Work in a task, which dropping this cancels, or in a thread, which ends when its bus is closed.
pub(crate) struct Task<T> {
    result: oneshot::Receiver<T>,
    task: Option<AbortHandle>,
}

impl<T: Send + 'static> Task<T> {
    /// Returns once the work is about to begin.
    pub async fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        let ((begin, begun), (finish, result)) = (oneshot::channel(), oneshot::channel());
        let task = runtime().spawn(async move {
            let _ = begin.send(());
            let _ = finish.send(work.await);
        });
        let task = Self { result, task: Some(task.abort_handle()) };
        let _ = begun.await;
        task
    }

    /// The same on a plain thread, outside any runtime.
    pub async fn thread(work: impl FnOnce() -> T + Send + 'static) -> Self {
        let ((begin, begun), (finish, result)) = (oneshot::channel(), oneshot::channel());
        std::thread::spawn(move || {
            let _ = begin.send(());
            let _ = finish.send(work());
        });
        let _ = begun.await;
        Self { result, task: None }
    }

    pub fn is_finished(&self) -> bool {
        !self.result.is_empty()
    }

    pub async fn join(mut self) -> Checked<T> {
        (&mut self.result).await.map_err(|_| Stop::Failed("a blocking call panicked".into()))
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}
