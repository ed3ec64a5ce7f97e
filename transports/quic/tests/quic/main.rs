//! Clients and hubs in one process, over real UDP sockets.

mod conformance;
mod support;
