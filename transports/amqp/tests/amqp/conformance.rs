use std::time::Duration;

use jcoupling_conformance::Suite;

use crate::support::{connect, shared_url};

async fn keeps_the_contract(settings: &str) {
    let bus = connect(&shared_url(settings)).await.unwrap();
    Suite::new(&bus).patience(Duration::from_secs(60)).await.assert_ok();
    bus.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs RabbitMQ: run scripts/test"]
async fn amqp_keeps_the_contract() {
    keeps_the_contract("").await;
}
