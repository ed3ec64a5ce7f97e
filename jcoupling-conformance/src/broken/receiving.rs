//! The flaws of a receiving link.

use std::sync::Arc;

use jcoupling_core::transport::{Credit, Handover, Incoming, ReceiveLink, Settlement, Sink, Tag, Wakeups, async_trait};
use jcoupling_core::{Error, Message, Result};
use parking_lot::Mutex;

pub(super) fn haunt(sink: Arc<dyn Sink>) -> Arc<dyn Sink> {
    Arc::new(Haunted { sink, receives: Mutex::default() })
}

/// A sink whose cancelled receives go on taking messages.
struct Haunted {
    sink: Arc<dyn Sink>,
    receives: Mutex<Receives>,
}

#[derive(Default)]
struct Receives {
    live: usize,
    cancelled: usize,
}

impl Sink for Haunted {
    fn credit(&self, returned: &mut Vec<Tag>) -> Credit {
        let (credit, mut receives) = (self.sink.credit(returned), self.receives.lock());
        receives.cancelled += receives.live.saturating_sub(credit.waiting);
        receives.live = credit.waiting;
        Credit { waiting: credit.waiting + receives.cancelled, ..credit }
    }

    fn deliver(&self, incoming: Incoming, wakeups: &mut Wakeups) -> Handover {
        let mut receives = self.receives.lock();
        if receives.cancelled > 0 {
            receives.cancelled -= 1;
            return Handover::Taken;
        }
        let is_awaited = receives.live > 0;
        receives.live -= usize::from(is_awaited);
        let handover = self.sink.deliver(incoming, wakeups);
        // A receive that is cancelled from now on has taken it, too.
        if is_awaited { Handover::Taken } else { handover }
    }

    fn revoke(&self, tag: Tag) -> bool {
        self.sink.revoke(tag)
    }

    fn reset(&self) {
        self.sink.reset();
    }

    fn end(&self, error: Error, wakeups: &mut Wakeups) {
        self.sink.end(error, wakeups);
    }
}

/// A link on which a failed attempt is an acknowledgement.
pub(super) struct Forgetful(pub Box<dyn ReceiveLink>);

#[async_trait]
impl ReceiveLink for Forgetful {
    fn refresh(&self) {
        self.0.refresh();
    }

    fn taken(&self, tag: Tag) {
        self.0.taken(tag);
    }

    fn respond_partly(&self, tag: Tag, response: Message) -> Result<()> {
        self.0.respond_partly(tag, response)
    }

    fn settle(&self, tag: Tag, settlement: Settlement) -> Result<()> {
        self.0.settle(tag, if matches!(settlement, Settlement::Retry { .. }) { Settlement::Ack } else { settlement })
    }

    async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    fn close(&self) {
        self.0.close();
    }

    fn abort(&self) {
        self.0.abort();
    }
}
