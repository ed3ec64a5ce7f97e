//! The public API on the in-process transport, beyond what the conformance suite covers.

mod cancelling;
mod durable;
mod outbox;
mod processes;
mod shutdown;
mod support;
mod threads;
