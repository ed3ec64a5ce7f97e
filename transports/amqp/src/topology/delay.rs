//! Delays without a plugin.
//!
//! A message expires only at the head of its queue, so each queue here has one time to live, twice that
//! of the one below. A message waits in those that add up to its delay, from the top down: each level's
//! exchange puts it in the level's queue if it has that level's header, and otherwise passes it down.
//!
//! They are quorum queues whatever the URL says: only those lose nothing if the broker dies during a move.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use jcoupling_core::{Error, ErrorKind, Result};
use lapin::ExchangeKind;
use lapin::types::{AMQPValue, FieldTable};

use super::{Lifetime, long, table, word};
use crate::mapping::Envelope;
use crate::names::TOPIC_EXCHANGE;
use crate::session::Session;

/// The time to live at level 1. Level 0 is the way out.
const STEP_MILLIS: u64 = 16;
/// Eight years and a half in all.
const LEVELS: u32 = 34;
const EXIT: &str = "jc.amqp.delay.exit";
const TO_QUEUES: &str = "jc.delay.queues";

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
    fn level(self) -> u32 {
        self.0.ilog2() + 1
    }

    /// Sets the headers that steer the message, and returns the exchange to publish it to.
    pub fn steer(self, envelope: &mut Envelope, to_topic: bool) -> String {
        for level in (1..=self.level()).filter(|level| self.0 >> (level - 1) & 1 == 1) {
            envelope.set(&header(level), AMQPValue::Boolean(true));
        }
        envelope.set(EXIT, word(if to_topic { "topic" } else { "queue" }));
        name(self.level())
    }
}

fn millis(level: u32) -> u64 {
    if level == 0 { 0 } else { STEP_MILLIS << (level - 1) }
}

fn header(level: u32) -> String {
    format!("jc.amqp.delay.{}", millis(level))
}

/// Of the level's exchange and of its queue.
fn name(level: u32) -> String {
    format!("jc.delay.{}ms", millis(level))
}

impl Session {
    /// Declares the levels that a delay needs, and the way out to a queue unless it is for a topic.
    pub async fn ensure_delay(&self, delay: Delay, queue: Option<&str>) -> Result<()> {
        for level in self.delay_levels.load(Relaxed)..=delay.level() {
            if level == 0 {
                self.declare_exit().await?
            } else {
                self.declare_level(level).await?
            }
            self.delay_levels.fetch_max(level + 1, Relaxed);
        }
        match queue {
            Some(queue) => self.bind(queue, TO_QUEUES, queue, FieldTable::default()).await,
            None => Ok(()),
        }
    }

    async fn declare_level(&self, level: u32) -> Result<()> {
        let (this, below) = (name(level), name(level - 1));
        let arguments = table([
            ("x-message-ttl", long(millis(level))),
            ("x-dead-letter-exchange", word(&below)),
            ("x-dead-letter-strategy", word("at-least-once")),
            ("x-overflow", word("reject-publish")),
        ]);
        self.declare_exchange(&this, ExchangeKind::Headers, Some(&below)).await?;
        self.provide(&this, Lifetime::Replicated, arguments).await?;
        self.bind(&this, &this, "", matching(&header(level), AMQPValue::Boolean(true))).await
    }

    async fn declare_exit(&self) -> Result<()> {
        let exit = name(0);
        self.declare_exchange(&exit, ExchangeKind::Headers, None).await?;
        self.declare_exchange(TO_QUEUES, ExchangeKind::Direct, None).await?;
        self.provide(&exit, Lifetime::Replicated, table([("x-message-ttl", long(1))])).await?;
        // A message that no queue takes would be tried for ever, and hold up those behind it. This one takes all.
        self.bind(&exit, &exit, "", table([("x-match", word("all"))])).await?;
        self.bind_exchange(TO_QUEUES, &exit, "", matching(EXIT, word("queue"))).await?;
        self.bind_exchange(TOPIC_EXCHANGE, &exit, "", matching(EXIT, word("topic"))).await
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
            Delay::until(Some(time)).unwrap().unwrap().steer(&mut envelope, false);
            let headers = envelope.finish().headers().clone().unwrap();
            let levels = (1..=LEVELS).filter(|level| headers.contains_key(&header(*level)));
            let total = Duration::from_millis(levels.map(millis).sum());
            assert!(SystemTime::now() + total >= time && total <= longest);
        }
        assert!(millis(LEVELS) <= crate::topology::LONGEST_MILLIS);
        assert_eq!(Delay::until(Some(SystemTime::UNIX_EPOCH)).unwrap(), None);
    }
}
