//! What a hub counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: u64) {
        if count > 0 {
            self.0.fetch_add(count, Relaxed);
        }
    }
}

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)+) => {
        /// A snapshot of a hub's counters. All but `connections` count from its start.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct HubMetrics {
            /// The clients that are connected now.
            pub connections: u64,
            $($(#[$doc])* pub $name: u64,)+
        }

        #[derive(Debug, Default)]
        pub(super) struct Counters {
            $(pub $name: Counter,)+
        }

        impl Counters {
            pub fn snapshot(&self, connections: u64) -> HubMetrics {
                HubMetrics { connections, $($name: self.$name.0.load(Relaxed),)+ }
            }
        }
    };
}

counters! {
    /// Connections that were let in.
    connections_accepted,
    /// Connections that were turned away: wrong credentials, too slow, or too many.
    connections_refused,
    /// Connections that were ended for breaking the protocol.
    protocol_errors,
    /// Messages that clients sent, refused ones included.
    sends,
    /// The bytes of their bodies and headers.
    send_bytes,
    /// Sends that the hub refused, for want of a right or for being over a limit.
    sends_refused,
    /// Messages that went to clients, repeats included.
    deliveries,
    /// The bytes of their bodies and headers.
    delivery_bytes,
    /// Deliveries that clients settled.
    settlements,
}
