//! The channel on which all of a connection's receivers consume and acknowledge.
//!
//! They share one because an AMQP transaction covers one channel, and may settle deliveries of several.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapin::Channel;
use lapin::options::{BasicAckOptions, BasicNackOptions, BasicQosOptions};
use tokio::sync::oneshot;

use crate::broker::Broker;
use crate::line::{begin, fire};

/// If this many deliveries pass one that never came, it is not waited for and acks go one by one.
const LONGEST_GAP: usize = 1 << 17;

type Operation = Box<dyn FnOnce(&Channel) + Send>;

/// Names a delivery to the broker.
#[derive(Clone, Copy)]
pub struct Stub {
    pub intake: u64,
    pub tap: u64,
    pub tag: u64,
}

pub struct Intake {
    pub serial: u64,
    /// How many settlements the broker is known to have had.
    pub confirmed: u64,
    /// Ends when the latest acknowledgement has left this process.
    pub last_write: Option<BoxFuture<'static, ()>>,
    channel: Channel,
    ledger: Ledger,
    returns: Vec<u64>,
    settled: u64,
    /// How many settlements the latest barrier covers.
    fenced: u64,
    /// From the first transaction on, every settlement needs a commit.
    is_transactional: bool,
    /// What has to wait while a commit is under way: the broker would end the connection over it.
    held_back: Option<Vec<Operation>>,
}

/// Which delivery tags are unsettled, so that one acknowledgement can cover many.
#[derive(Default)]
struct Ledger {
    open: BTreeSet<u64>,
    /// Each consumer is read by a task of its own, so tags arrive out of order. All up to this have.
    seen_through: u64,
    seen_beyond: BTreeSet<u64>,
    acks: Vec<u64>,
}

impl Ledger {
    fn arrived(&mut self, tag: u64) {
        self.open.insert(tag);
        if tag == self.seen_through + 1 {
            self.seen_through = tag;
            while self.seen_beyond.remove(&(self.seen_through + 1)) {
                self.seen_through += 1;
            }
        } else if self.seen_beyond.len() < LONGEST_GAP {
            self.seen_beyond.insert(tag);
        }
    }

    /// The acknowledgements to send, each with whether it covers all tags below it.
    fn take_acks(&mut self) -> Vec<(u64, bool)> {
        let limit = self.open.first().map_or(self.seen_through, |oldest| self.seen_through.min(oldest - 1));
        let together = self.acks.iter().copied().filter(|tag| *tag <= limit).max();
        let alone = self.acks.drain(..).filter(|tag| *tag > limit).map(|tag| (tag, false));
        together.map(|tag| (tag, true)).into_iter().chain(alone).collect()
    }
}

impl Intake {
    pub fn new(channel: Channel, serial: u64) -> Self {
        Self {
            serial,
            confirmed: 0,
            last_write: None,
            channel,
            ledger: Ledger::default(),
            returns: Vec::new(),
            settled: 0,
            fenced: 0,
            is_transactional: false,
            held_back: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    pub fn arrived(&mut self, tag: u64) {
        self.ledger.arrived(tag);
    }

    /// Returns the number of this settlement, unless the stub is of another channel.
    pub fn settle(&mut self, stub: Stub, consume: bool) -> Option<u64> {
        if stub.intake != self.serial || !self.ledger.open.remove(&stub.tag) {
            return None;
        }
        if consume {
            self.ledger.acks.push(stub.tag);
            self.settled += 1;
        } else {
            self.returns.push(stub.tag);
        }
        Some(self.settled)
    }

    /// Does something on the channel, in order with all else.
    pub fn run(&mut self, operation: impl FnOnce(&Channel) + Send + 'static) {
        match &mut self.held_back {
            Some(operations) => operations.push(Box::new(operation)),
            None => operation(&self.channel),
        }
    }

    /// Returns whether there was anything to send.
    pub fn flush(&mut self) -> bool {
        let has_any = self.held_back.is_none() && self.write_settlements();
        if has_any && self.is_transactional {
            // With nothing published in it, the broker completes a commit before it reads on.
            fire(self.channel.tx_commit());
        }
        has_any
    }

    fn write_settlements(&mut self) -> bool {
        let (mut acks, has_returns) = (self.ledger.take_acks(), !self.returns.is_empty());
        // First, or an acknowledgement of many would cover them.
        for tag in self.returns.drain(..) {
            fire(self.channel.basic_nack(tag, BasicNackOptions { multiple: false, requeue: true }));
        }
        let Some((last, multiple)) = acks.pop() else { return has_returns };
        acks.into_iter().for_each(|(tag, multiple)| fire(self.channel.basic_ack(tag, BasicAckOptions { multiple })));
        let channel = self.channel.clone();
        let written = begin(async move { drop(channel.basic_ack(last, BasicAckOptions { multiple }).await) });
        self.last_write = Some(written.boxed());
        true
    }

    pub fn is_unconfirmed(&self) -> bool {
        self.confirmed < self.settled
    }

    pub fn needs_barrier(&self) -> bool {
        self.fenced < self.settled
    }

    /// Flushes, and tells `passed` once the broker has handled all before it.
    pub fn barrier(&mut self, broker: Arc<Broker>, passed: oneshot::Sender<()>) {
        self.flush();
        self.fenced = self.settled;
        let (serial, covered) = (self.serial, self.settled);
        self.run(move |channel| {
            let channel = channel.clone();
            // Any call would do; this one changes nothing, since each new consumer sets its own prefetch.
            let answer = begin(async move { channel.basic_qos(1, BasicQosOptions::default()).await });
            broker.runtime.clone().spawn(async move {
                let is_passed = answer.await.is_ok();
                broker.receiving(|receiving| match receiving.desk.intake.as_mut().filter(|it| it.serial == serial) {
                    Some(intake) if is_passed => intake.confirmed = intake.confirmed.max(covered),
                    _ => receiving.check_intake(),
                });
                if is_passed {
                    let _ = passed.send(());
                }
            });
        });
    }

    pub fn is_committing(&self) -> bool {
        self.held_back.is_some()
    }

    /// Sends the settlements so far, and returns the channel for a transaction's messages.
    pub fn begin_transaction(&mut self) -> Channel {
        self.flush();
        if !std::mem::replace(&mut self.is_transactional, true) {
            fire(self.channel.tx_select());
        }
        self.channel.clone()
    }

    /// Commits with the settlements since `begin_transaction`. `end_transaction` must follow the result.
    pub fn commit(&mut self) -> impl Future<Output = lapin::Result<()>> + Send + use<> {
        self.write_settlements();
        self.held_back = Some(Vec::new());
        let channel = self.channel.clone();
        begin(async move { channel.tx_commit().await })
    }

    pub fn end_transaction(&mut self) {
        let operations = self.held_back.take().unwrap_or_default();
        self.flush();
        operations.into_iter().for_each(|operation| operation(&self.channel));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn acknowledging_many_never_covers_a_tag_that_is_open_or_has_not_arrived() {
        let mut random = fastrand::Rng::with_seed(11);
        for _ in 0..200 {
            let (mut ledger, mut to_come) = (Ledger::default(), Vec::from_iter((1..=40).rev()));
            let (mut settled, mut acknowledged) = (BTreeSet::new(), BTreeSet::new());
            while acknowledged.len() < 40 {
                if !to_come.is_empty() && random.bool() {
                    ledger.arrived(to_come.remove(to_come.len().saturating_sub(random.usize(1..4))));
                } else if let Some(tag) = random.choice(ledger.open.clone()) {
                    ledger.open.remove(&tag);
                    ledger.acks.push(tag);
                    settled.insert(tag);
                }
                if random.u8(..4) == 0 {
                    for (tag, multiple) in ledger.take_acks() {
                        assert!(!acknowledged.contains(&tag));
                        acknowledged.extend(if multiple { 1..=tag } else { tag..=tag });
                    }
                    assert_eq!(acknowledged, settled);
                }
            }
        }
    }

    #[test]
    fn a_run_of_acknowledgements_is_one_frame() {
        let mut ledger = Ledger { seen_through: 9, acks: vec![1, 2, 3, 5], ..Ledger::default() };
        ledger.open.insert(4);
        assert_eq!(ledger.take_acks(), [(3, true), (5, false)]);
    }
}
