//! What the tests share.

use jcoupling_core::transport::Url;
use jcoupling_core::{Bus, Options, Result};

/// The broker that `scripts/test` provides, with further settings.
pub fn shared_url(settings: &str) -> String {
    let url = std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL names a broker: run scripts/test");
    format!("{url}{}{settings}", if url.contains('?') { '&' } else { '?' })
}

pub async fn connect(url: &str) -> Result<Bus> {
    let (mut url, mut options) = (url.parse::<Url>()?, Options::default());
    options.take_from(&mut url)?;
    Bus::new(jcoupling_amqp::connect(url, options.clone()).await?, options)
}
