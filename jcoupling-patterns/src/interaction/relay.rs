//! The relayed request.

use std::sync::Arc;

use jcoupling_core::{Destination, Message};

use crate::error::{Remedy, RouteError};
use crate::headers::{answer_to, derived_id, text};
use crate::hop::Hop;
use crate::mapper::ToMessage;
use crate::route::{Flow, Route, Trip};

const OBSERVER: &str = "jc.observer";

impl<T: Send + 'static> Route<T> {
    /// Ends the route by handing each request to a delegate, whose [`observed`](Route::observed) route
    /// reports to `observer`. If the request has a reply-to, the delegate answers there directly.
    pub fn relay<M>(self, delegate: impl Into<Hop>, observer: &Destination) -> Flow
    where
        T: ToMessage<M>,
    {
        let observer = observer.to_string();
        self.encode().correlate().map(move |request| request.with_header(OBSERVER, &observer)).to(delegate)
    }
}

impl Route<Message> {
    /// Shows a relayed request's observer how the rest of the route answers, before the answer goes back.
    /// The observer gets every fault, and what `view` lets it see of the last response, if anything. Either
    /// has the request's correlation id.
    pub fn observed(self, view: impl Fn(&Message) -> Option<Message> + Send + Sync + 'static) -> Self {
        let view = Arc::new(view);
        self.encode().step(move |message: Message, trip, next| {
            let view = view.clone();
            async move {
                let Some(observer) = text(&message, OBSERVER) else { return next.run(message, trip).await };
                let observer: Destination = observer.parse().map_err(RouteError::invalid)?;
                let request = message.without_header(OBSERVER);
                let watched = Trip { head: request.clone(), origins: trip.origins.clone(), ..trip.asking() };
                let verdict = next.run(request.clone(), watched).await;
                let seen = match &verdict {
                    Ok(response) => response.as_ref().and_then(&*view).map(Ok),
                    Err(error) => (error.remedy != Remedy::Release).then(|| Err(error.fault.clone())),
                };
                if let Some(report) = seen.and_then(|seen| answer_to(&request, &observer, seen)) {
                    let purpose = format!("{} observed {}", trip.context.identity, verdict.is_ok());
                    let report = report.with_id(derived_id(request.id(), purpose));
                    trip.aside().forward(&observer.into(), report).await?;
                }
                verdict
            }
        })
    }
}
