//! A route's input, which is settled when every step that holds it has concluded.

use std::sync::Arc;

use jcoupling_core::{Delivery, Fault, Message};
use parking_lot::Mutex;

use crate::error::{Remedy, RouteError, Verdict};

pub(crate) struct Origin(Mutex<State>);

struct State {
    delivery: Option<Delivery>,
    holds: usize,
    /// The latest response, which is the last unless another comes.
    response: Option<Message>,
    failure: Option<RouteError>,
}

impl Origin {
    pub fn new(delivery: Delivery) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { delivery: Some(delivery), holds: 0, response: None, failure: None })))
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        self.0.lock().holds += 1;
        Hold { origin: self.clone(), verdict: None }
    }

    /// A further hold, unless the input has been settled meanwhile.
    pub fn hold_too(self: &Arc<Self>) -> Option<Hold> {
        let is_open = self.0.lock().delivery.is_some();
        is_open.then(|| self.hold())
    }

    /// Whether a stateful step holds it already.
    pub fn is_shared(&self) -> bool {
        self.0.lock().holds > 1
    }

    pub fn respond_partly(&self, response: Message) {
        self.0.lock().respond_partly(Some(response));
    }
}

impl State {
    fn respond_partly(&self, response: Option<Message>) {
        if let (Some(delivery), Some(response)) = (&self.delivery, response) {
            log(delivery.respond_partly(response).wait());
        }
    }

    fn record(&mut self, verdict: Verdict) {
        match verdict {
            Ok(None) => {}
            // Every part of one input may be told of the same response.
            Ok(response) if response == self.response => {}
            Ok(response) => {
                let earlier = std::mem::replace(&mut self.response, response);
                self.respond_partly(earlier);
            }
            Err(failure) => drop(self.failure.get_or_insert(failure)),
        }
    }

    fn settle(&mut self) {
        if self.failure.is_some() {
            let response = self.response.take();
            self.respond_partly(response);
        }
        let Some(delivery) = self.delivery.take() else { return };
        let settled = match (self.failure.take(), self.response.take()) {
            (None, None) => delivery.ack(),
            (None, Some(response)) => delivery.respond(response),
            (Some(RouteError { remedy, fault }), _) => match remedy {
                Remedy::Release => return delivery.release(),
                Remedy::Report => delivery.fault(fault),
                Remedy::Reject if fault.code() != Fault::UNDECODABLE => delivery.reject(fault.text()),
                Remedy::Reject | Remedy::Retry => delivery.fail(fault),
            },
        };
        log(settled.wait());
    }
}

fn log(result: jcoupling_core::Result<()>) {
    if let Err(error) = result {
        tracing::warn!(%error, "a route's input was not settled as the route asked");
    }
}

/// Keeps an input unsettled. Dropping it without a verdict puts the input back.
pub(crate) struct Hold {
    pub origin: Arc<Origin>,
    verdict: Option<Verdict>,
}

impl Hold {
    pub fn conclude(mut self, verdict: Verdict) {
        self.verdict = Some(verdict);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.origin.0.lock();
        state.record(self.verdict.take().unwrap_or_else(|| Err(RouteError::stopped())));
        state.holds -= 1;
        if state.holds == 0 {
            state.settle();
        }
    }
}
