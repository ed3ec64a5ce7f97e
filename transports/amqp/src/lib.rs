//! The RabbitMQ transport of jcoupling. It needs no plugins and no management API.
//!
//! Applications reach it through `jcoupling::connect("amqp://…")`. The manual's page `docs/amqp.md`
//! describes the URL, the queues that it declares and how messages look to other AMQP clients.

mod broker;
mod calls;
mod control;
mod errors;
mod integrator;
mod line;
mod mapping;
mod names;
mod receiving;
mod sending;
mod session;
mod settings;
mod topology;

use std::sync::Arc;

use jcoupling_core::transport::{Integrator, Url};
use jcoupling_core::{Options, Result};

/// Connects to the RabbitMQ broker that an `amqp://` or `amqps://` URL names.
///
/// It fails if no host in the URL accepts the connection; after that it reconnects by itself.
/// Cancelling leaves nothing open.
///
/// ```no_run
/// use jcoupling_core::{Bus, Destination, Options};
///
/// # async fn run() -> jcoupling_core::Result<()> {
/// let url = "amqp://shop:secret@one.example,two.example/shop?queue_type=quorum".parse()?;
/// let integrator = jcoupling_amqp::connect(url, Options::default()).await?;
/// let bus = Bus::new(integrator, Options::default())?;
/// bus.sender().send(&Destination::channel("orders")?, "two hammers").await?;
/// # Ok(()) }
/// ```
pub async fn connect(url: Url, _options: Options) -> Result<Arc<dyn Integrator>> {
    integrator::Amqp::connect(Arc::new(settings::Settings::from_url(url)?)).await
}

/// A bare lapin connection to the first host in the URL that accepts one, for comparisons.
#[doc(hidden)]
pub async fn plain_connection(url: Url) -> Result<lapin::Connection> {
    let settings = settings::Settings::from_url(url)?;
    broker::on_runtime(&jcoupling_core::transport::runtime(), async move {
        let line = broker::first_to_answer(&settings, 0, |host| line::Line::open(&settings, host, "plain")).await?;
        Ok(line.1.into_connection())
    })
    .await
}
