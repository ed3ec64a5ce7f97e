//! The transport against a real RabbitMQ. `scripts/test` provides one.

mod conformance;
mod support;
