//! Delays without a plugin.
//!
//! A message expires only at the head of its queue, so each queue here has one time to live, twice that
//! of the one below. A message waits in those that add up to its delay, from the top down: each level's
//! exchange puts it in the level's queue if it has that level's header, and otherwise passes it down.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use jcoupling_core::{Error, ErrorKind, Result};
use lapin::ExchangeKind;
use lapin::types::{AMQPValue, FieldTable};

use super::{Lifetime, long, table, word};
use crate::mapping::Envelope;
use crate::names::TOPIC_EXCHANGE;
use crate::session::Session;
use crate::settings::QueueType;

/// The time to live at level 1. Level 0 is the way out.
const STEP_MILLIS: u64 = 16;
/// Eight years and a half in all.
const LEVELS: u32 = 34;
const EXIT: &str = "jc.amqp.delay.exit";

/// A wait, rounded up to whole steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delay(u64);

impl Delay {
    pub const LONGEST: Duration = Duration::from_millis(((1 << LEVELS) - 1) * STEP_MILLIS);

    /// `None` if the time has come.
    pub fn until(time: Option<SystemTime>) -> Result<Option<Self>> {
        let wait = time.and_then(|time| time.duration_since(SystemTime::now()).ok()).filter(|wait| !wait.is_zero());
        if wait.is_some_and(|wait| wait > Self::LONGEST) {
            return Err(Error::new(ErrorKind::Unsupported, "RabbitMQ cannot delay a message by more than 8 years"));
        }
        // The broker's clock counts whole milliseconds, so each level may be one early.
        let millis = |wait: Duration| wait.as_millis() as u64 + 1;
        let steps = |wait| (millis(wait) + u64::from(millis(wait).ilog2())).div_ceil(STEP_MILLIS);
        Ok(wait.map(|wait| Self(steps(wait).min((1 << LEVELS) - 1))))
    }

    /// The highest level that it passes through.
    pub fn level(self) -> u32 {
        self.0.ilog2() + 1
    }

    /// Sets the headers that steer the message, and returns the exchange to publish it to.
    pub fn steer(self, envelope: &mut Envelope, to_topic: bool, queue_type: QueueType) -> String {
        for level in (1..=self.level()).filter(|level| self.0 >> (level - 1) & 1 == 1) {
            envelope.set(&header(level), AMQPValue::Boolean(true));
        }
        envelope.set(EXIT, word(if to_topic { "topic" } else { "queue" }));
        name(self.level(), queue_type)
    }
}

fn millis(level: u32) -> u64 {
    if level == 0 { 0 } else { STEP_MILLIS << (level - 1) }
}

fn header(level: u32) -> String {
    format!("jc.amqp.delay.{}", millis(level))
}

/// Of the level's exchange and of its queue.
fn name(level: u32, queue_type: QueueType) -> String {
    format!("jc.delay.{}{}ms", if queue_type == QueueType::Quorum { "quorum." } else { "" }, millis(level))
}

impl Session {
    /// Declares the levels up to this one.
    pub async fn ensure_delay(&self, top: u32) -> Result<()> {
        for level in self.delay_levels.load(Relaxed)..=top {
            let this = name(level, self.queue_type);
            let below = level.checked_sub(1).map(|below| name(below, self.queue_type));
            let mut arguments = table([
                ("x-message-ttl", long(millis(level))),
                ("x-dead-letter-exchange", word(below.as_deref().unwrap_or_default())),
            ]);
            // At the way out, the broker would hold a message for a deleted queue for ever, and others behind it.
            if self.queue_type == QueueType::Quorum && level > 0 {
                arguments.insert("x-dead-letter-strategy".into(), word("at-least-once"));
                arguments.insert("x-overflow".into(), word("reject-publish"));
            }
            self.declare_exchange(&this, ExchangeKind::Headers, below.as_deref()).await?;
            self.provide(&this, Lifetime::Stored, arguments).await?;
            if level == 0 {
                self.bind(&this, &this, "", matching(EXIT, word("queue"))).await?;
                self.bind_exchange(TOPIC_EXCHANGE, &this, "", matching(EXIT, word("topic"))).await?;
            } else {
                self.bind(&this, &this, "", matching(&header(level), AMQPValue::Boolean(true))).await?;
            }
            self.delay_levels.fetch_max(level + 1, Relaxed);
        }
        Ok(())
    }
}

pub fn matching(header: &str, value: AMQPValue) -> FieldTable {
    table([("x-match", word("all")), (header, value)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_levels_add_up_to_the_delay_and_never_less() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..1000 {
            let limit = 1 << random.u32(1..38);
            let time = SystemTime::now() + Duration::from_millis(1000 + random.u64(..limit));
            let longest = time.duration_since(SystemTime::now()).unwrap() + Duration::from_millis(60);
            let mut envelope = Envelope::default();
            Delay::until(Some(time)).unwrap().unwrap().steer(&mut envelope, false, QueueType::Classic);
            let headers = envelope.finish().headers().clone().unwrap();
            let levels = (1..=LEVELS).filter(|level| headers.contains_key(&header(*level)));
            let total = Duration::from_millis(levels.map(millis).sum());
            assert!(SystemTime::now() + total >= time && total <= longest);
        }
        assert!(millis(LEVELS) <= crate::topology::LONGEST_MILLIS);
        assert_eq!(Delay::until(Some(SystemTime::UNIX_EPOCH)).unwrap(), None);
    }
}
