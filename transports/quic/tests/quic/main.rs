//! Clients and hubs in one process, over real UDP sockets.

mod certificates;
mod configuration;
mod conformance;
mod flow;
mod reaching;
mod reconnecting;
mod relay;
mod rights;
mod stopping;
mod support;
