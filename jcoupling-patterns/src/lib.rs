//! Integration and service interaction patterns on any jcoupling transport.
//!
//! Four things carry most of them:
//!
//! - a [`Route`], begun with [`from`], takes messages through typed steps;
//! - a [`Hop`] is a destination with the coupling to reach it by;
//! - a [`Store`] keeps what stateful steps must not lose;
//! - [`ToMessage`] and [`FromMessage`] map values to messages: as JSON, unless you say otherwise.
//!
//! The patterns that are conversations rather than routes are in [`interaction`]. Everything here
//! needs a tokio runtime with its timer on, except a [`Gateway`].
//!
//! ```
//! use jcoupling::Destination;
//! use jcoupling::patterns::{Aggregator, Gateway, Store, from};
//!
//! # #[tokio::main] async fn main() -> jcoupling::Result<()> {
//! let bus = jcoupling::connect("local://").await?;
//! let sums = Destination::channel("sums")?;
//! let route = from(&bus, &sums)
//!     .decode::<Vec<u32>>()
//!     .filter(|numbers| !numbers.is_empty())
//!     .split(|numbers| numbers)
//!     .map(|number| number * number)
//!     .aggregate(Aggregator::parts(&Store::memory(), "squares"))
//!     .map(|group| group.items.iter().sum::<u32>())
//!     .reply()
//!     .start()
//!     .await?;
//!
//! let sum_of_squares = Gateway::<Vec<u32>, u32>::new(&bus.sender(), &sums);
//! assert_eq!(sum_of_squares.request(&vec![3, 4]).await?, 25);
//! route.shutdown().await
//! # }
//! ```

/// Implements `Debug` with the type's name alone.
macro_rules! opaque_debug {
    ($($name:ident $(<$($parameter:tt),+>)?),+) => {
        $(impl$(<$($parameter),+>)? std::fmt::Debug for $name$(<$($parameter),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        })+
    };
}

mod endpoints;
mod error;
mod headers;
mod hop;
pub mod interaction;
mod mapper;
mod route;
mod routing;
mod state;
mod timing;
mod transformation;

pub use crate::endpoints::{Gateway, feed};
pub use crate::error::RouteError;
pub use crate::headers::{failure_reason, fault_in};
pub use crate::hop::Hop;
pub use crate::mapper::{AsJson, ByHand, FromMessage, ToMessage};
pub use crate::route::{Exchange, Flow, Next, Route, Running, from};
pub use crate::routing::{DynamicRouter, Rule, Slip};
pub use crate::state::{
    Aggregator, Completion, Conversation, Event, Group, Idempotent, Late, ProcessManager, Resequencer, Store,
};
pub use crate::timing::{BreakerLayer, BreakerService, Circuit, CircuitBreaker};
pub use crate::transformation::{ClaimCheck, DatatypeChannel, Format, Normalizer, StreamReceiver, StreamSender};
