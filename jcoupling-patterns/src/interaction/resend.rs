//! The send with resending.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use jcoupling_core::{Error, ErrorKind, Message, Result, Sender, Stage};

use crate::hop::{Deadline, Hop};

/// Sends `version(1)`, and then a further version after `every` period, until one is acknowledged or
/// `attempts` periods have passed. Yields the response, if the hop follows that far.
///
/// Acknowledged means processed, unless the hop says `received` or `response`. A late acknowledgement of an
/// earlier version counts. A fault or a refusal ends the resending at once. Give every version the same id,
/// as clones have, for an idempotent receiver to act on one only. At the end, and on cancelling, the
/// versions that can be withdrawn are.
pub async fn resend<V: Into<Message>>(
    sender: &Sender,
    hop: impl Into<Hop>,
    every: Duration,
    attempts: u32,
    mut version: impl FnMut(u32) -> V,
) -> Result<Option<Message>> {
    use ErrorKind::{Disconnected, Full, ReceiverGone, TimedOut, Transport};

    let (hop, mut under_way) = (hop.into(), FuturesUnordered::new());
    let until = if hop.until == Stage::Sent { Stage::Processed } else { hop.until };
    for attempt in 1..=attempts {
        under_way.push(hop.start(sender, version(attempt).into(), until, Deadline::Never).finish());
        let decided = async {
            loop {
                match under_way.next().await {
                    Some(Err(error))
                        if matches!(error.kind(), Disconnected | Full | ReceiverGone | TimedOut | Transport) => {}
                    Some(result) => return result,
                    None => std::future::pending().await,
                }
            }
        };
        if let Ok(result) = tokio::time::timeout(every, decided).await {
            return result;
        }
    }
    let cause = format!("{}: none of {attempts} versions got as far as {until}", hop.destination());
    Err(Error::new(TimedOut, cause))
}
