use jcoupling_conformance::Suite;

use crate::support::{connect, shared_url};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs RabbitMQ: run scripts/test"]
async fn amqp_keeps_the_contract() {
    let bus = connect(&shared_url(&std::env::var("Q").unwrap_or_default())).await.unwrap();
    let mut suite = Suite::new(&bus).on_result(|result| println!("{result}"));
    if let Ok(only) = std::env::var("ONLY") {
        suite = suite.only(only.split(',')).unwrap();
    }
    suite.await.assert_ok();
    bus.close().await.unwrap();
}
