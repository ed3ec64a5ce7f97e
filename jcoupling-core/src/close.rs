//! The steps of closing a bus.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::bus::Bus;
use crate::call::Call;
use crate::error::Result;
use crate::receive::{Mode, in_handler};
use crate::transport::Deadline;

pub(crate) async fn close(bus: &Bus) -> Result<()> {
    let limit = bus.options().send_timeout;
    let _even_if_cancelled = Finish(bus);
    let drained = Call::new("waiting for handlers to finish", drain_handlers(bus)).timeout(limit).await;
    stop(bus);
    let sent = Call::new("waiting for started sends", bus.0.outbound.wind_down(None)).timeout(limit).await;
    let closed = Call::new("closing the connection", bus.integrator().close()).timeout(limit).await;
    closed.and(sent).and(drained)
}

/// Pauses every service but those that a running handler is waiting for, until no handler runs.
async fn drain_handlers(bus: &Bus) -> Result<()> {
    // A handler that closes its own bus would wait for itself.
    while !in_handler() {
        let needed = bus.0.outbound.awaited_by_handlers();
        let services = bus.0.services.live();
        for service in &services {
            service.set_mode(if needed.contains(service.destination()) { Mode::Running } else { Mode::Paused });
        }
        if services.iter().all(|service| service.is_resting()) {
            break;
        }
        Deadline::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}

fn stop(bus: &Bus) {
    bus.0.closed.store(true, Ordering::Release);
    bus.0.services.live().iter().for_each(|service| service.set_mode(Mode::Stopped));
    bus.0.receivers.live().iter().for_each(|receiver| receiver.close());
}

struct Finish<'a>(&'a Bus);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        stop(self.0);
        self.0.0.outbound.abandon();
    }
}
