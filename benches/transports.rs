//! The time of one message, for each transport, time coupling, kind of destination, stage and size.
//!
//! Sends are awaited one after another. A sample ends when the receiver has settled all its messages.

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use jcoupling::local::{Settings, open_durable, open_memory};
use jcoupling::quic::{Hub, HubConfig};
use jcoupling::{Bus, Bytes, Destination, Options, Receiver, Result, Sender, Space, Stage, Time};
use tempfile::TempDir;
use tokio::runtime::Runtime;

const SIZES: [(usize, &str); 3] = [(64, "64B"), (4 << 10, "4KiB"), (1 << 20, "1MiB")];
const STALLED: Duration = Duration::from_secs(120);

enum Transport {
    Memory,
    Durable,
    Quic,
    Amqp { url: String },
}

/// An intermediary, with a connection for the sender and one for the receiver.
struct Site {
    near: Bus,
    far: Bus,
    _hub: Option<Hub>,
    _folder: Option<TempDir>,
}

impl Site {
    async fn open(transport: &Transport) -> Result<Self> {
        let in_memory = || Bus::new(open_memory(Settings::default()), Options::default());
        let (near, _hub, _folder) = match transport {
            Transport::Memory => (in_memory()?, None, None),
            Transport::Durable => {
                // Not in /tmp, which may be memory, where a sync costs nothing.
                let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder for the store");
                (Bus::new(open_durable(folder.path(), Settings::default())?, Options::default())?, None, Some(folder))
            }
            Transport::Quic => {
                let mut config = HubConfig::default();
                config.listen = "127.0.0.1:0".into();
                let hub = Hub::start(&in_memory()?, config).await?;
                (jcoupling::connect(hub.url()).await?, Some(hub), None)
            }
            Transport::Amqp { url } => (jcoupling::connect(url).await?, None, None),
        };
        Ok(Self { far: near.new_connection().await?, near, _hub, _folder })
    }
}

/// A destination with both its ends. Dropping it removes the destination.
struct Route<'a> {
    site: &'a Site,
    sender: Sender,
    receiver: Receiver,
}

impl<'a> Route<'a> {
    async fn open(site: &'a Site, space: Space) -> Result<Self> {
        let opening = site.far.receiver(&Destination::new(space, format!("criterion-{}", std::process::id()))?);
        let receiver = if space == Space::Topic { opening.subscription("criterion") } else { opening }.await?;
        Ok(Self { site, sender: site.near.sender(), receiver })
    }

    /// Each end is a task, as in an application.
    async fn carry(&self, count: u64, time: Time, stage: Stage, body: Bytes) -> Duration {
        let (sender, receiver, size) = (self.sender.clone(), self.receiver.clone(), body.len());
        let (destination, start) = (receiver.destination().clone(), Instant::now());
        let receiving = async move {
            for _ in 0..count {
                let delivery = receiver.receive().await?;
                assert_eq!(delivery.body().len(), size);
                let echo = (stage == Stage::Response).then(|| delivery.body().clone());
                match echo {
                    Some(echo) => delivery.respond(echo).await?,
                    None => delivery.ack().await?,
                }
            }
            Result::<()>::Ok(())
        };
        let sending = async move {
            for _ in 0..count {
                sender.send(&destination, body.clone()).time(time).until(stage).await?;
            }
            Result::<()>::Ok(())
        };
        let (receiving, sending) = (tokio::spawn(receiving), tokio::spawn(sending));
        for task in [sending, receiving] {
            tokio::time::timeout(STALLED, task).await.expect("every message arrives").unwrap().unwrap();
        }
        let elapsed = start.elapsed();
        self.receiver.flush().await.unwrap();
        elapsed
    }
}

impl Drop for Route<'_> {
    fn drop(&mut self) {
        let removed = self.receiver.close().wait().and(self.site.near.delete(self.receiver.destination()).wait());
        if let Err(error) = removed {
            eprintln!("{} is left behind: {error}", self.receiver.destination());
        }
    }
}

fn measure(criterion: &mut Criterion, runtime: &Runtime, name: &str, transport: &Transport) {
    // Opened at first use, so that a filter also skips the setting up.
    let site = LazyCell::new(|| runtime.block_on(Site::open(transport)).expect("the transport opens"));
    let mut group = criterion.benchmark_group(name);
    group.sampling_mode(SamplingMode::Flat);
    for time in [Time::Coupled, Time::Decoupled] {
        for space in [Space::Address, Space::Channel, Space::Topic] {
            let route = LazyCell::new(|| runtime.block_on(Route::open(&site, space)).expect("the receiver opens"));
            for stage in [Stage::Sent, Stage::Received, Stage::Processed, Stage::Response] {
                for (size, size_name) in SIZES {
                    let body = Bytes::from(vec![b'm'; size]);
                    group.throughput(Throughput::Elements(1));
                    group.bench_function(format!("{time}/{space}/{stage}/{size_name}"), |bencher| {
                        let route = &*route;
                        bencher.iter_custom(|count| runtime.block_on(route.carry(count, time, stage, body.clone())));
                    });
                }
            }
        }
    }
    group.finish();
}

fn main() {
    // Short, because there are 72 benchmarks for each transport. Criterion's own options override these.
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
        .sample_size(10)
        .nresamples(2000)
        .configure_from_args();
    let runtime = Runtime::new().expect("a runtime starts");
    measure(&mut criterion, &runtime, "memory", &Transport::Memory);
    measure(&mut criterion, &runtime, "durable", &Transport::Durable);
    measure(&mut criterion, &runtime, "quic", &Transport::Quic);
    match std::env::var("JCOUPLING_AMQP_URL").ok().filter(|url| !url.is_empty()) {
        Some(url) => measure(&mut criterion, &runtime, "amqp", &Transport::Amqp { url }),
        None => eprintln!("SKIPPED amqp: JCOUPLING_AMQP_URL is not set. Try scripts/with-rabbitmq cargo bench"),
    }
    criterion.final_summary();
}
