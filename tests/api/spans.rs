//! The `tracing` spans of sends and deliveries.

use std::fmt::Write;
use std::sync::{Arc, Mutex};

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::support::{channel, memory};

/// Writes down each span with its fields, and each time that one is entered.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span()
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut line = span.metadata().name().to_owned();
        span.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        let mut lines = self.0.lock().unwrap();
        lines.push(line);
        Id::from_u64(lines.len() as u64)
    }

    fn enter(&self, span: &Id) {
        self.0.lock().unwrap().push(format!("enter {}", span.into_u64()));
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
    fn exit(&self, _: &Id) {}
}

#[tokio::test(flavor = "current_thread")]
async fn a_send_and_its_handler_have_spans_that_show_no_body() {
    let (bus, work, log) = (memory(), channel("work"), Log::default());
    // With only one subscriber, tracing lets another test's thread decide that a span is of no interest.
    let _second = tracing::Dispatch::new(Log::default());
    let _listening = tracing::subscriber::set_default(log.clone());
    let _service = bus.receiver(&work).await.unwrap().serve(|_| async { Ok("done") }).start();
    bus.sender().request(&work, jcoupling::Message::new("secret").with_id("m")).coupled().await.unwrap();
    let expected = [
        "send destination=channel:work id=m time=coupled until=response",
        "receive destination=channel:work id=m time=coupled attempt=1",
        "enter 2",
    ];
    assert_eq!(*log.0.lock().unwrap(), expected);
}
