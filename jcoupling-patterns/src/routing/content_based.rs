//! The content-based router.

use crate::error::RouteError;
use crate::hop::Hop;
use crate::mapper::ToMessage;
use crate::route::{Flow, Next, Route};

impl<T: Send + 'static> Route<T> {
    /// Sends the values that meet a condition down a branch, and passes the others on.
    ///
    /// ```
    /// # use jcoupling::Destination;
    /// # fn build(amounts: jcoupling::patterns::Route<u32>, review: Destination, pay: Destination) {
    /// let flow = amounts.when(|amount| *amount > 1000, |large| large.to(&review)).to(&pay);
    /// # }
    /// ```
    pub fn when(
        self,
        condition: impl Fn(&T) -> bool + Send + Sync + 'static,
        branch: impl FnOnce(Route<T>) -> Flow,
    ) -> Self {
        let turning = Next::unset();
        let taken = turning.clone();
        let Route { plan, tail } =
            self.step(move |value, trip, next| if condition(&value) { &taken } else { &next }.run(value, trip));
        Route { plan: branch(Route { plan, tail: turning }).0, tail }
    }

    /// Ends the route by sending each value over the hop that `choose` gives. With none, the message is invalid.
    pub fn route<M, H: Into<Hop>>(self, choose: impl Fn(&T) -> Option<H> + Send + Sync + 'static) -> Flow
    where
        T: ToMessage<M>,
    {
        self.send_to(T::to_message, move |value, _| match choose(value) {
            Some(hop) => Ok(vec![hop.into()]),
            None => Err(RouteError::invalid("the router has no destination for the message")),
        })
    }
}
