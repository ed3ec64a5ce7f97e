//! Receiving: the endpoint that users see, and the inbox between it and the transport.

mod context;
mod delivery;
mod endpoint;
mod inbox;
mod join;
mod open;
mod receiver;
mod service;
mod stock;
mod unsettled;
mod wait;

pub(crate) use self::context::{in_handler, inherit_trace_context};
pub use self::delivery::{Delivery, Settled};
pub(crate) use self::endpoint::Endpoint;
pub use self::join::{JoinCall, PendingReceive};
pub use self::open::OpenReceiver;
pub use self::receiver::Receiver;
pub use self::service::{IntoResponse, ServeCall, Service};
pub(crate) use self::service::{Mode, ServiceControl};
pub use self::wait::{Deliveries, ReceiveCall, ReceiveFuture};
