//! Transactions: everything is checked first, and then applied in one step and so in one commit.

use std::collections::HashSet;

use jcoupling_core::transport::{Batch, Settlement};
use jcoupling_core::{Error, ErrorKind, Result, Time};

use super::{ConnectionId, Engine, Synced};

impl Engine {
    pub fn commit(&mut self, connection: ConnectionId, batch: Batch) -> Result<Option<Synced>> {
        let invalid = |cause| Err(Error::new(ErrorKind::Invalid, cause));
        self.check_disk()?;
        let (mut links, mut seen) = (Vec::new(), HashSet::new());
        for (id, tag, settlement) in &batch.settlements {
            let key = self.by_link_id.get(id).copied().filter(|key| self.links[*key].connection == connection);
            let key = key.unwrap_or(usize::MAX);
            if !seen.insert((key, *tag))
                || self.links.get(key).is_none_or(|link| link.in_flight.index_of(tag.0).is_none())
            {
                return Err(self.stale(key));
            }
            if !matches!(settlement, Settlement::Ack | Settlement::Respond(_) | Settlement::Reject { .. }) {
                return invalid("a transaction can only acknowledge, respond and reject");
            }
            links.push(key);
        }
        let mut routes = Vec::new();
        for send in &batch.sends {
            if send.time == Time::Coupled {
                return invalid("a send in a transaction cannot be coupled");
            }
            let place = self.resolve(&send.destination, send.create)?;
            let targets = self.storable(place, send)?;
            // A queue with any room takes the whole transaction, or a large one could never commit.
            if !self.places[place].blocked.is_empty() || self.first_full(&targets, &send.message).is_some() {
                let cause = format!("{}: {}", send.destination, self.why_full(place, &send.message));
                return Err(Error::new(ErrorKind::Full, cause));
            }
            routes.push(targets);
        }

        for (send, targets) in batch.sends.into_iter().zip(routes) {
            self.store(&targets, send.message, None);
        }
        batch.settlements.iter().zip(&links).for_each(|((_, tag, _), link)| self.taken(*link, *tag));
        self.hold_reports(true);
        for ((_, tag, settlement), link) in batch.settlements.into_iter().zip(links) {
            // Checked above.
            let _ = self.settle(link, tag, settlement);
        }
        self.hold_reports(false);
        Ok(self.flush())
    }

    /// A sender must not see a response that a crash could still undo.
    fn hold_reports(&mut self, hold: bool) {
        if let Some(disk) = &mut self.disk {
            disk.holds_reports = hold;
        }
    }
}
