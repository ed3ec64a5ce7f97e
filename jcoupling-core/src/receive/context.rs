//! What a send can know about the handler that makes it.

use std::cell::RefCell;

use crate::message::Message;

/// The headers of W3C Trace Context.
const TRACE_PARENT: &str = "traceparent";
const TRACE_STATE: &str = "tracestate";

tokio::task_local! {
    /// Set in a service's tasks; holds the message being handled, if that is part of a trace.
    static TRACED: RefCell<Option<Message>>;
}

pub(super) fn as_handler<F: Future>(worker: F) -> impl Future<Output = F::Output> {
    TRACED.scope(RefCell::new(None), worker)
}

#[inline]
pub(super) fn now_handling(message: &Message) {
    let traced = message.header(TRACE_PARENT).map(|_| message.clone().with_body(""));
    let _ = TRACED.try_with(|current| current.replace(traced));
}

#[inline]
pub(crate) fn in_handler() -> bool {
    TRACED.try_with(|_| ()).is_ok()
}

/// Continues the handled message's trace in a message that has none of its own.
#[inline]
pub(crate) fn inherit_trace_context(message: &mut Message) {
    let _ = TRACED.try_with(|current| {
        if let Some(handled) = &*current.borrow() {
            copy_trace_context(handled, message);
        }
    });
}

pub(super) fn copy_trace_context(from: &Message, to: &mut Message) {
    if from.header(TRACE_PARENT).is_none() || to.header(TRACE_PARENT).is_some() {
        return;
    }
    for name in [TRACE_PARENT, TRACE_STATE] {
        if let Some(value) = from.header(name) {
            *to = to.clone().with_header(name, value.clone());
        }
    }
}
