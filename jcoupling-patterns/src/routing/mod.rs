//! Steps that decide where a message goes.

mod balancer;
mod composed;
mod content_based;
mod dispatcher;
mod dynamic;
mod filter;
mod recipient_list;
mod scatter_gather;
mod slip;
mod splitter;
mod wire_tap;

pub use self::dynamic::{DynamicRouter, Rule};
pub use self::slip::Slip;
