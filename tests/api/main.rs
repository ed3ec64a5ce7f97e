//! The public API on the in-process transport, beyond what the conformance suite covers.

mod cancelling;
mod durable;
mod fixtures;
mod handlers;
mod outbox;
mod processes;
mod shutdown;
mod spans;
mod support;
mod threads;
