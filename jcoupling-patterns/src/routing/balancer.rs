//! The weighted load balancer.

use parking_lot::Mutex;

use crate::error::misuse;
use crate::hop::Hop;
use crate::mapper::ToMessage;
use crate::route::{Flow, Route};
use crate::timing::Circuit;

impl<T: Send + 'static> Route<T> {
    /// Ends the route by sharing its values among hops, in proportion to their weights and evenly
    /// interleaved. A hop whose circuit is open is left out while any other's is not.
    pub fn balance<M, H: Into<Hop>>(self, weighted: impl IntoIterator<Item = (H, u32)>) -> Flow
    where
        T: ToMessage<M>,
    {
        let weighted = weighted.into_iter().filter(|(_, weight)| *weight > 0);
        let shares: Vec<_> = weighted.map(|(hop, weight)| Share { hop: hop.into(), weight, credit: 0 }).collect();
        if shares.is_empty() {
            return self.refuse(misuse("a balancer needs a hop with a weight above 0")).end();
        }
        let shares = Mutex::new(shares);
        self.send_to(T::to_message, move |_, _| Ok(pick(&mut shares.lock()).into_iter().collect()))
    }
}

struct Share {
    hop: Hop,
    weight: u32,
    credit: i64,
}

impl Share {
    fn is_open(&self) -> bool {
        self.hop.breaker.as_ref().is_some_and(|breaker| breaker.circuit(self.hop.destination()) == Circuit::Open)
    }
}

/// Every candidate earns its weight, and the richest pays for all.
fn pick(shares: &mut [Share]) -> Option<Hop> {
    let (open, usable): (Vec<_>, Vec<_>) = shares.iter_mut().partition(|share| share.is_open());
    let mut candidates = if usable.is_empty() { open } else { usable };
    let total: i64 = candidates.iter().map(|share| i64::from(share.weight)).sum();
    candidates.iter_mut().for_each(|share| share.credit += i64::from(share.weight));
    let richest = candidates.into_iter().rev().max_by_key(|share| share.credit)?;
    richest.credit -= total;
    Some(richest.hop.clone())
}
