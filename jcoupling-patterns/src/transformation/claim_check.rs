//! The claim check.

use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{ErrorKind, Message, Result};

use crate::error::RouteError;
use crate::headers::{derived_id, text};
use crate::mapper::{Decode, Encode, FromMessage, ToMessage};
use crate::route::Route;
use crate::state::{Limits, Shelf, Store, WhenFull};

const CLAIM: &str = "jc.claim";

/// Where values wait between [`Route::check_in`] and [`Route::check_out`]. Cheap to clone.
#[derive(Clone)]
#[must_use]
pub struct ClaimCheck {
    shelf: Arc<Shelf>,
    lifetime: Duration,
    limits: Limits,
}

impl ClaimCheck {
    /// Opens the values that are stored under this name.
    pub fn open(store: &Store, name: &str) -> Result<Self> {
        let shelf = Shelf::open(store.section(name, "claim check")?)?;
        Ok(Self { shelf, lifetime: Duration::from_secs(7 * 86_400), limits: Limits::new(100_000, 1 << 30) })
    }

    /// Sets how long a value is kept if nobody claims it. Default: 7 days.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }

    /// Sets how much is kept. At the limit, checking in fails. Default: 100,000 values and 1 GiB.
    pub fn limits(self, values: usize, bytes: usize) -> Self {
        Self { limits: Limits::new(values, bytes), ..self }
    }
}

impl<T: Send + 'static> Route<T> {
    /// Stores each value, and passes on only its summary, with a claim in a header that later steps and routes inherit.
    pub fn check_in<U, M>(self, claims: &ClaimCheck, summary: impl Fn(&T) -> U + Send + Sync + 'static) -> Route<U>
    where
        T: ToMessage<M>,
        U: Send + 'static,
    {
        let (claims, encode): (_, Encode<T>) = (claims.clone(), T::to_message);
        self.step(move |value, mut trip, next| {
            let (claims, whole, summary) = (claims.clone(), trip.encode(encode, &value), summary(&value));
            async move {
                let (whole, ClaimCheck { shelf, lifetime, limits }) = (whole?, claims);
                let id = derived_id(whole.id(), format_args!("{} claim", trip.context.identity));
                let stored = shelf.put(id.to_string(), whole.to_encoded().into(), (lifetime, limits, WhenFull::Refuse));
                stored.await.map_err(|error| match error.kind() {
                    ErrorKind::Full => RouteError::full(error.cause()),
                    _ => trip.context.broken(error),
                })?;
                // With an id of its own, the claim is inherited even by a summary that is a changed clone.
                trip.head = whole.with_body("").with_header(CLAIM, id.to_string()).with_id(id);
                next.run(summary, trip).await
            }
        })
    }

    /// Passes on what `merge` makes of the value that was checked in and this one. The stored value is
    /// removed once the rest of the route has succeeded. A message whose claim is missing, used or
    /// expired is invalid.
    pub fn check_out<O, U, M>(self, claims: &ClaimCheck, merge: impl Fn(O, T) -> U + Send + Sync + 'static) -> Route<U>
    where
        O: FromMessage<M> + 'static,
        U: Send + 'static,
    {
        let (shared, decode): (_, Decode<O>) = (Arc::new((claims.shelf.clone(), merge)), O::from_message);
        self.step(move |value, mut trip, next| {
            let shared = shared.clone();
            async move {
                let ((shelf, merge), context) = (&*shared, trip.context.clone());
                let claim = text(&trip.head, CLAIM).ok_or_else(|| RouteError::invalid("the message has no claim"))?;
                let claim = claim.to_owned();
                let whole = shelf.get(claim.clone()).await.map_err(|error| context.broken(error))?;
                let whole = whole.ok_or_else(|| RouteError::invalid("the claim is unknown, used or expired"))?;
                let merged = merge(decode(&Message::from_encoded(whole)?)?, value);
                let id = derived_id(trip.head.id(), "claimed");
                trip.head = trip.head.without_header(CLAIM).with_id(id);
                let response = next.run(merged, trip).await?;
                shelf.remove(claim).await.unwrap_or_else(|error| context.fail(error));
                Ok(response)
            }
        })
    }
}

opaque_debug!(ClaimCheck);
