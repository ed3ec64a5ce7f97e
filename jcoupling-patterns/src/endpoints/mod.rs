//! Where applications, and other buses, meet a bus.

mod activator;
mod adapter;
mod bridge;
mod gateway;

pub use self::adapter::feed;
pub use self::gateway::Gateway;
