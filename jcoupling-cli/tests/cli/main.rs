//! The command line, run as a user runs it.

mod amqp;
mod bench;
mod bridge;
mod hub;
mod messaging;
mod models;
mod support;
