//! What receivers say to a sender: its half of the handshake, and reports.
//!
//! The sender alone decides who gets a coupled message. It grants one claim at a time, and says "not
//! delivered" only while no grant is out.

use jcoupling_core::transport::{Answer, Failure, Step};
use jcoupling_core::{Error, ErrorKind};
use lapin::BasicProperties;

use super::{CopyState, Phase, Sending, answer, untaken};
use crate::control::{Control, Reference, Signal};
use crate::mapping;

impl Sending {
    pub fn hear(&mut self, control: Control) {
        let Some(session) = self.session.clone() else { return };
        let (key, copy) = (control.reference.send, self.find_copy(&control.reference));
        let verdict = |is_followed| if is_followed { Signal::Heard } else { Signal::Withdrawn };
        match (control.signal, copy) {
            (Signal::Claim, Some(index)) => self.claimed(index, control.reference),
            (Signal::Claim | Signal::Ask, _) => answer(&session, &control.reference, verdict(copy.is_some())),
            (Signal::Decline, _) => copy.into_iter().for_each(|index| self.declined(index, &control.reference)),
            (Signal::Lapse, _) => {
                // A sign of life, so that the receiver does not let the new offer lapse as well.
                answer(&session, &control.reference, Signal::Withdrawn);
                if let Some(index) = copy {
                    self.declined(index, &control.reference);
                    self.offer(key, index);
                }
            }
            _ => {
                let Some((step, reference)) = control.into_step() else { return };
                let heard = copy.is_some_and(|index| self.progressed(index, step, &reference));
                if reference.turn != 0 {
                    answer(&session, &reference, verdict(heard));
                }
            }
        }
    }

    /// A response from another client, which knows only the correlation id.
    pub fn hear_foreign(&mut self, properties: &BasicProperties, body: Vec<u8>) {
        let correlation = properties.correlation_id().as_ref();
        let Some(&key) = correlation.and_then(|id| self.correlations.get(id.as_str())) else { return };
        let step = match Answer::from_reply(mapping::decode(properties, body.into())).0 {
            Answer::Response(response) => Step::Response(response),
            Answer::Partial(response) => Step::Partial(response),
            Answer::Fault(fault) => Step::Fault(fault),
            _ => Step::Processed,
        };
        if self.entries.get(&key).is_some_and(|entry| !entry.copies.is_empty()) {
            self.step(key, 0, step);
        }
    }

    /// The unfinished copy that a receiver means.
    fn find_copy(&self, reference: &Reference) -> Option<usize> {
        let copies = &self.entries.get(&reference.send)?.copies;
        let index = copies.iter().position(|copy| copy.name() == reference.subscriber.as_ref())?;
        (!matches!(copies[index].state, CopyState::Done)).then_some(index)
    }

    fn claimed(&mut self, index: usize, claim: Reference) {
        let key = claim.send;
        let (Some(entry), Some(session)) = (self.entries.get_mut(&key), &self.session) else { return };
        if !entry.is_coupled() || matches!(entry.copies[index].state, CopyState::Taken(_)) {
            return answer(session, &claim, Signal::Withdrawn);
        }
        entry.copies[index].claims.push(claim);
        if entry.is_routed {
            self.grant_next(key, index);
        } else {
            let target = entry.parcel.target.clone();
            self.prepare_lane(&target);
        }
    }

    pub(super) fn grant_next(&mut self, key: u64, index: usize) {
        let (Some(entry), Some(session)) = (self.entries.get_mut(&key), &self.session) else { return };
        let copy = &mut entry.copies[index];
        if !entry.is_routed || copy.claims.is_empty() || !matches!(copy.state, CopyState::Open) {
            return;
        }
        let claim = copy.claims.remove(0);
        let reference = Reference { inbox: session.inbox.clone(), ..claim.clone() };
        session.tell(&claim.inbox, Signal::Grant, &reference, Some(&entry.parcel.outgoing.message));
        copy.state = CopyState::Granted(claim);
        // An earlier offer has done the work of the one that was waiting to go.
        if entry.phase == Phase::Queued && entry.copies.len() == 1 {
            entry.phase = Phase::Out;
            self.lanes.get_mut(&entry.parcel.target).into_iter().for_each(|lane| lane.remove(key));
        }
    }

    fn declined(&mut self, index: usize, claim: &Reference) {
        let Some(entry) = self.entries.get_mut(&claim.send) else { return };
        let copy = &mut entry.copies[index];
        copy.claims.retain(|waiting| waiting != claim);
        if !matches!(&copy.state, CopyState::Granted(granted) if granted == claim) {
            return;
        }
        copy.state = CopyState::Open;
        if entry.is_cancelled {
            self.step(claim.send, index, Step::Failed(untaken()));
        } else {
            self.grant_next(claim.send, index);
        }
    }

    /// Returns whether the follower heard it.
    fn progressed(&mut self, index: usize, mut step: Step, from: &Reference) -> bool {
        let Some(entry) = self.entries.get_mut(&from.send) else { return false };
        let (is_coupled, is_cancelled) = (entry.is_coupled(), entry.is_cancelled);
        let is_expiry = |error: &Error| error.kind() == ErrorKind::Expired;
        step = match step {
            Step::Failed(Failure::Lost(error)) if is_coupled && is_expiry(&error) => {
                Step::Failed(Failure::NotDelivered(error))
            }
            step => step,
        };
        entry.copies[index].state = if is_cancelled { CopyState::Done } else { CopyState::Taken(from.inbox.clone()) };
        self.step(from.send, index, step)
    }
}
