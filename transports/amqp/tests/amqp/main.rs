//! The transport against a real RabbitMQ. `scripts/test` provides one.

/// Declares each of these async functions as a test that needs a broker.
macro_rules! broker_tests {
    ($($test:ident),+ $(,)?) => {
        mod amqp {
            $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs RabbitMQ: run scripts/test"]
            async fn $test() -> crate::support::Tested {
                super::$test().await
            })+
        }
    };
}

mod conformance;
mod connecting;
mod foreign;
mod handshake;
#[cfg(unix)]
mod private_broker;
mod relay;
mod support;
mod wire;
