//! A sending or receiving process. It works until it reads a line, and exits at once if the director is gone.

mod churn;
mod receiver;
mod sender;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jcoupling::{Bus, ErrorKind};
use jcoupling_conformance::broken::Flaw;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::Result;
use crate::history::{Event, Recorder, Role};
use crate::route::Route;

/// A send may take two seconds beyond its deadline. The rest is for a slow machine.
const GRACE: Duration = Duration::from_secs(12);
const TICK: Duration = Duration::from_millis(250);

/// The director passes these as JSON, in [`Orders::VARIABLE`].
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Orders {
    pub url: String,
    pub history: PathBuf,
    pub role: Role,
    pub slot: u8,
    pub process: u16,
    pub seed: u64,
    /// Messages a second on all bulk routes together, at most.
    pub rate: u32,
    pub churns: bool,
    /// An index into [`Flaw::ALL`].
    pub flaw: Option<usize>,
}

impl Orders {
    pub const VARIABLE: &str = "JCOUPLING_CHAOS_ORDERS";
}

struct Worker {
    bus: Bus,
    history: Recorder,
    orders: Orders,
    is_ending: AtomicBool,
}

pub async fn run() -> Result<()> {
    let orders: Orders = serde_json::from_str(&std::env::var(Orders::VARIABLE)?)?;
    let (end, ending) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| {
        let mut lines = std::io::stdin().lines();
        if lines.next().is_some() && end.send(()).is_ok() {
            lines.next();
        }
        std::process::exit(1);
    });
    let history = Recorder::open(&orders.history, orders.process)?;
    let worker = Arc::new(Worker { bus: connect(&orders).await?, history, orders, is_ending: false.into() });
    tokio::spawn(worker.clone().record_link());

    let mut tasks = JoinSet::new();
    for route in Route::all() {
        let random = fastrand::Rng::with_seed(worker.orders.seed.wrapping_add(tasks.len() as u64));
        if worker.orders.role == Role::Sender {
            tasks.spawn(sender::run(worker.clone(), route, random));
        } else if let Some(copy) = route.copy_for(worker.orders.slot) {
            tasks.spawn(receiver::run(worker.clone(), route, copy, random));
        }
    }
    if worker.orders.role == Role::Receiver {
        tasks.spawn(receiver::drain_dead_letters(worker.clone()));
    }
    if worker.orders.churns {
        tasks.spawn(churn::run(worker.clone()));
    }
    tokio::select! {
        _ = ending => worker.is_ending.store(true, Ordering::Relaxed),
        ended = tasks.join_next() => return Err(format!("a task ended early: {ended:?}").into()),
    }
    tasks.join_all().await;
    if let Err(error) = worker.bus.close().await {
        eprintln!("closing: {error}");
    }
    Ok(())
}

async fn connect(orders: &Orders) -> Result<Bus> {
    loop {
        match (jcoupling::connect(&orders.url).await, orders.flaw.and_then(|index| Flaw::ALL.get(index))) {
            (Ok(bus), None) => return Ok(bus),
            (Ok(bus), Some(flaw)) => return Ok(Bus::new(flaw.wrap(bus.integrator().clone()), bus.options().clone())?),
            (Err(error), _) if error.kind() == ErrorKind::Invalid => return Err(error.into()),
            (Err(error), _) => eprintln!("connecting: {error}"),
        }
        sleep(TICK).await;
    }
}

impl Worker {
    fn is_ending(&self) -> bool {
        self.is_ending.load(Ordering::Relaxed)
    }

    /// Runs a call, and records it as hanging if it lasts far beyond its deadline. The excess is counted in
    /// ticks, of which a freeze or a stall of the machine is only one.
    async fn timed<T>(&self, route: Route, deadline: Duration, call: impl IntoFuture<Output = T>) -> T {
        let overdue = async {
            sleep(deadline).await;
            for _ in 0..GRACE.as_millis() / TICK.as_millis() {
                sleep(TICK).await;
            }
            self.history.record(Event::Overdue { route });
            std::future::pending().await
        };
        tokio::select! {
            biased;
            result = call.into_future() => result,
            never = overdue => never,
        }
    }

    async fn record_link(self: Arc<Self>) {
        let mut connection = self.bus.connection();
        while let Ok(state) = connection.changed().await {
            eprintln!("the link is {state:?}");
            self.history.record(Event::LinkChanged { is_up: state.is_connected() });
        }
    }
}

fn millis(random: &mut fastrand::Rng, range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(random.u64(range))
}
