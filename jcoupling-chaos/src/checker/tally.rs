//! What a campaign exercised, and whether that is enough to mean anything.

use std::collections::BTreeMap;
use std::fmt;

use jcoupling::{Pattern, Time};

use crate::history::{Claim, Event, FaultKind, Role};

const ROLES: [Role; 3] = [Role::Server, Role::Sender, Role::Receiver];

#[derive(Default)]
pub struct Tally {
    pub messages: u64,
    confirmed: u64,
    pub deliveries: u64,
    dead_letters: u64,
    /// The sends that succeeded, by pattern.
    pub(super) completed: [u64; 24],
    /// The deliveries whose order was checked, and those that were excused as offers made again.
    pub(super) in_order: u64,
    pub(super) late_offers: u64,
    not_delivered: u64,
    unknown: u64,
    marked: u64,
    cancelled_receives: u64,
    stale_settlements: u64,
    faults: BTreeMap<(Role, FaultKind), u64>,
}

impl Tally {
    pub(super) fn count(&mut self, event: &Event) {
        match *event {
            Event::Called { .. } => self.messages += 1,
            Event::Ended { claim: Claim::NotDelivered, .. } => self.not_delivered += 1,
            Event::Ended { claim: Claim::Unknown, .. } => self.unknown += 1,
            Event::Ended { .. } => self.confirmed += 1,
            Event::Took { is_marked, .. } => {
                self.deliveries += 1;
                self.marked += u64::from(is_marked);
            }
            Event::Dead { .. } => self.dead_letters += 1,
            Event::ReceiveCancelled => self.cancelled_receives += 1,
            Event::Refused { .. } => self.stale_settlements += 1,
            Event::FaultEnded { kind, target } => *self.faults.entry((target.role, kind)).or_default() += 1,
            _ => {}
        }
    }

    pub fn faults(&self) -> u64 {
        self.faults.values().sum()
    }

    pub fn coupled_successes(&self) -> u64 {
        let patterns = Pattern::ALL.iter().zip(self.completed);
        patterns.filter(|(pattern, _)| pattern.time() == Time::Coupled).map(|(_, count)| count).sum()
    }

    /// The kinds of traffic that never occurred.
    pub fn missing_traffic(&self) -> Vec<String> {
        let patterns = Pattern::ALL.iter().zip(self.completed).map(|(pattern, count)| (pattern.to_string(), count));
        let others = [
            ("a send that was not delivered", self.not_delivered),
            ("a redelivery", self.marked),
            ("a dead letter", self.dead_letters),
            ("a cancelled receive", self.cancelled_receives),
            ("a check of order", self.in_order),
        ];
        let all = patterns.chain(others.map(|(what, count)| (what.into(), count)));
        all.filter(|(_, count)| *count == 0).map(|(what, _)| what).collect()
    }

    /// The kinds of fault that never occurred.
    pub fn missing_faults(&self) -> Vec<String> {
        let all = ROLES.into_iter().flat_map(|role| FaultKind::ALL.map(|kind| (role, kind)));
        let missing = all.filter(|fault| !self.faults.contains_key(fault));
        missing.map(|(role, kind)| format!("a {kind:?} of a {role:?}").to_lowercase()).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { messages, confirmed, not_delivered, unknown, deliveries, marked, dead_letters, .. } = self;
        let Self { in_order, late_offers, cancelled_receives, stale_settlements, .. } = self;
        let cut_off = messages - confirmed - not_delivered - unknown;
        let rarest = self.completed.iter().min().unwrap_or(&0);
        writeln!(f, "  {messages} messages: {confirmed} confirmed, {not_delivered} not delivered, {unknown} unknown,")?;
        writeln!(f, "    {cut_off} whose sender was killed first; the rarest pattern succeeded {rarest} times")?;
        writeln!(
            f,
            "  {deliveries} deliveries: {marked} marked, {in_order} checked for order, {late_offers} late offers"
        )?;
        write!(f, "  {dead_letters} dead letters, {cancelled_receives} cancelled receives, ")?;
        writeln!(f, "{stale_settlements} stale settlements")?;
        write!(f, "  {} faults (kills/freezes/partitions):", self.faults())?;
        ROLES.into_iter().try_for_each(|role| {
            let [kills, freezes, cuts] = FaultKind::ALL.map(|kind| self.faults.get(&(role, kind)).unwrap_or(&0));
            write!(f, " {role:?} {kills}/{freezes}/{cuts}")
        })
    }
}
