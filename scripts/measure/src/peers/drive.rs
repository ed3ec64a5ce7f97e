//! The loops that time, pace and count a round. Ours and the peers run the same ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use jcoupling::Bytes;
use tokio::sync::Semaphore;

use crate::task::Task;

/// Static, because an allocation for each message would pull the in-process ratios towards 1.
const BODY: &[u8; 64] = &[b'm'; 64];
const LAST: &[u8; 64] = &[b'z'; 64];
/// The lead is accounted for in steps of this many messages.
const STEP: u64 = 256;

#[derive(Clone, Copy)]
pub struct Flow {
    pub duration: Duration,
    /// Sends not yet confirmed, or requests not yet answered.
    pub in_flight: usize,
    /// How far a stream's sender may be ahead of its receiver. Core NATS drops messages without a limit.
    pub lead: Option<u64>,
}

pub trait Producer: Send + 'static {
    /// Sends, and returns when there is room for another.
    fn send(&mut self, body: Bytes) -> impl Future<Output = Result<()>> + Send;

    /// Waits for the outstanding confirmations.
    fn flush(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

pub trait Consumer: Send + 'static {
    /// Receives and acknowledges one message, and says whether it [`is_last`]. After the last, every
    /// acknowledgement has reached the server.
    fn consume(&mut self) -> impl Future<Output = Result<bool>> + Send;
}

pub trait Caller: Send + 'static {
    /// Sends a request, and passes the response to [`check`].
    fn call(&mut self, body: Bytes) -> impl Future<Output = Result<()>> + Send;
}

pub fn check(body: &[u8]) -> Result<()> {
    ensure!(body == BODY, "a body was altered");
    Ok(())
}

pub fn is_last(body: &[u8]) -> Result<bool> {
    if body == LAST { Ok(true) } else { check(body).map(|()| false) }
}

/// How many requests a responder has seen.
#[derive(Clone, Default)]
pub struct Served(Arc<AtomicU64>);

impl Served {
    pub fn count(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

/// Raised by a thread, because busy workers can be late with the runtime's timers.
fn time_is_up(duration: Duration) -> Arc<AtomicBool> {
    let flag = Arc::new(AtomicBool::new(false));
    let raised = flag.clone();
    std::thread::spawn(move || {
        std::thread::sleep(duration);
        raised.store(true, Ordering::Relaxed);
    });
    flag
}

/// Messages a second, from the first send until the last is confirmed and acknowledged.
pub async fn stream(mut producer: impl Producer, mut consumer: impl Consumer, flow: Flow) -> Result<f64> {
    let steps = flow.lead.map(|lead| Arc::new(Semaphore::new((lead / STEP) as usize)));
    let (freed, start, over) = (steps.clone(), Instant::now(), time_is_up(flow.duration));
    let receiving = Task::spawn(async move {
        let mut received = 1;
        while !consumer.consume().await? {
            if let Some(steps) = freed.as_ref().filter(|_| received % STEP == 0) {
                steps.add_permits(1);
            }
            received += 1;
        }
        Ok((received, consumer))
    });
    let sending = Task::spawn(async move {
        let mut sent = 0;
        while !over.load(Ordering::Relaxed) {
            if let Some(steps) = steps.as_ref().filter(|_| sent % STEP == 0) {
                steps.acquire().await?.forget();
            }
            producer.send(Bytes::from_static(BODY)).await?;
            sent += 1;
        }
        producer.send(Bytes::from_static(LAST)).await?;
        producer.flush().await?;
        Ok((sent + 1, producer))
    });
    let ((sent, _producer), (received, _consumer)) = tokio::try_join!(sending.join(), receiving.join())?;
    let elapsed = start.elapsed();
    ensure!(sent == received, "{sent} messages were sent and {received} received");
    Ok(sent as f64 / elapsed.as_secs_f64())
}

/// Round trips a second, with a task for each caller.
pub async fn requests(callers: Vec<impl Caller>, served: &Served, flow: Flow) -> Result<f64> {
    let (start, over) = (Instant::now(), time_is_up(flow.duration));
    let calling = callers.into_iter().map(|mut caller| {
        let over = over.clone();
        let task = Task::spawn(async move {
            let mut answered = 0;
            loop {
                caller.call(Bytes::from_static(BODY)).await?;
                answered += 1;
                if over.load(Ordering::Relaxed) {
                    return Ok(answered);
                }
            }
        });
        task.join()
    });
    let answered: u64 = try_join_all(calling).await?.into_iter().sum();
    let (elapsed, served) = (start.elapsed(), served.0.load(Ordering::Relaxed));
    ensure!(answered == served, "{answered} requests were answered and {served} served");
    Ok(answered as f64 / elapsed.as_secs_f64())
}
