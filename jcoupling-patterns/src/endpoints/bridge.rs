//! The messaging bridge.

use jcoupling_core::Message;

use crate::error::RouteError;
use crate::headers::{count, number};
use crate::hop::Hop;
use crate::route::{Flow, Route};

/// With no dot, so that a selector can name it.
const CROSSINGS: &str = "jc_bridged";
const MAX_CROSSINGS: u64 = 16;
const IN_FLIGHT: usize = 256;

impl Route<Message> {
    /// Ends the route by carrying each message over a hop, most likely [`on`](Hop::on) another bus, in
    /// order and with 256 in flight unless you set another [`pipeline`](Flow::pipeline).
    ///
    /// A message keeps its id, headers and time coupling. `processed`, responses and faults are those of
    /// the far receiver, for senders that wait, reply-tos and tickets alike; `sent` and `received` only say
    /// that the bridge has the message. The header `jc_bridged` counts its crossings; at 16 it is in a
    /// loop, and invalid.
    ///
    /// ```
    /// use jcoupling::patterns::{Hop, from};
    ///
    /// # #[tokio::main] async fn main() -> jcoupling::Result<()> {
    /// let (here, there) = (jcoupling::connect("local://").await?, jcoupling::connect("local://").await?);
    /// let echo = "channel:echo".parse()?;
    /// let _bridge = from(&here, &echo).bridge(Hop::new(&echo).on(&there)).start().await?;
    /// let _echo = from(&there, &echo).reply().start().await?;
    /// assert_eq!(here.sender().request(&echo, "hello").coupled().await?.text()?, "hello");
    /// # Ok(()) }
    /// ```
    pub fn bridge(self, hop: impl Into<Hop>) -> Flow {
        let mark = self.convert(|message, trip| {
            let crossings = count(&message, CROSSINGS).unwrap_or(0);
            if crossings >= MAX_CROSSINGS {
                return Err(RouteError::invalid(format!(
                    "the message has crossed {crossings} bridges: is there a loop?"
                )));
            }
            trip.head = trip.seal(message).with_header(CROSSINGS, number(crossings + 1));
            Ok(trip.head.clone())
        });
        mark.to(hop).pipeline(IN_FLIGHT)
    }
}
