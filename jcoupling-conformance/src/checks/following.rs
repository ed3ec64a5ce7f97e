//! R1 to R6: how far a sender follows its message, in every pattern.

use futures_util::future::try_join_all;
use jcoupling_core::{ErrorKind, Fault, Pattern, Receiver, Stage, Thread};

use super::calls::Caller;
use super::{Check, SPACES, TIMES, checks};
use crate::probe::{Checked, Probe, refused, same, text};
use crate::trace::Recorder;

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "R1": received, "acknowledgement of receipt";
        "R2": processed, "acknowledgement of processing";
        "R3": response, "response";
        "R4": fault, "fault";
        "R5": blocking, "R1 to R4 from a blocking call";
        "R6": from_a_handle, "R1 to R4 from a handle";
    }
}

#[derive(Clone, Copy, PartialEq)]
enum News {
    Received,
    Processed,
    Response,
    Fault,
}

const ALL_NEWS: [News; 4] = [News::Received, News::Processed, News::Response, News::Fault];
const BOTH: [Thread; 2] = [Thread::Blocking, Thread::NonBlocking];

async fn received(probe: &Probe) -> Checked {
    probe.saw("in 24 patterns, the send ended once the message was taken, not before, and with no ack");
    in_patterns(probe, &BOTH, &[News::Received]).await
}

async fn processed(probe: &Probe) -> Checked {
    probe.saw("in 24 patterns, the send went on while the message was held, and ended with the ack");
    in_patterns(probe, &BOTH, &[News::Processed]).await
}

async fn response(probe: &Probe) -> Checked {
    probe.saw("in 24 patterns, each request got its own response");
    in_patterns(probe, &BOTH, &[News::Response]).await
}

async fn fault(probe: &Probe) -> Checked {
    probe.saw("in 24 patterns, the fault came back with its code, text and body");
    in_patterns(probe, &BOTH, &[News::Fault]).await
}

async fn blocking(probe: &Probe) -> Checked {
    probe.saw("in 12 patterns, .await and .wait() held the caller for receipt, ack, response and fault");
    in_patterns(probe, &[Thread::Blocking], &ALL_NEWS).await
}

async fn from_a_handle(probe: &Probe) -> Checked {
    probe.saw("in 12 patterns, an unpolled handle got receipt, ack, response and fault");
    in_patterns(probe, &[Thread::NonBlocking], &ALL_NEWS).await
}

/// The patterns that differ only in their threads take turns on one destination.
async fn in_patterns(probe: &Probe, sends: &[Thread], wanted: &[News]) -> Checked {
    let on_one_destination = async |space, time| {
        let (destination, receiver) = probe.open(space).await?;
        let mut message = 0;
        for pattern in sends.iter().flat_map(|send| BOTH.map(|receive| Pattern::new(*send, receive, time, space))) {
            let (sender, destination) = (probe.sender.clone(), destination.clone());
            let calls = Caller { probe, pattern, sender, destination, trace: Recorder::new() };
            for news in wanted {
                message += 1;
                follow(&calls, &receiver, message, *news).await.map_err(|stop| stop.during(pattern))?;
            }
            // The next pattern meets each kind of news with the other blocking form.
            message += u16::from(wanted.len() > 1);
        }
        Checked::Ok(())
    };
    let runs = SPACES.into_iter().flat_map(|space| TIMES.map(|time| on_one_destination(space, time)));
    try_join_all(runs).await.map(drop)
}

async fn follow(calls: &Caller<'_>, receiver: &Receiver, message: u16, news: News) -> Checked {
    let until = match news {
        News::Received => Stage::Received,
        News::Processed => Stage::Processed,
        News::Response => Stage::Response,
        News::Fault => [Stage::Processed, Stage::Response][usize::from(message % 2)],
    };
    let mut sending = calls.send(message, until, None).await?;
    if news == News::Received {
        sending = calls.still_sending(sending, "as received before anybody had taken it").await?;
    }
    let delivery = calls.received(calls.receive(1, receiver, message).await, message).await?;
    let answer = format!("answer to {message}");
    let receipt = match news {
        News::Received => {
            let receipt = calls.sent(sending).await??;
            delivery.ack().await?;
            receipt
        }
        News::Processed => {
            sending = calls.still_sending(sending, "as processed before it was acknowledged").await?;
            if calls.pattern.send() == Thread::NonBlocking {
                calls.probe.until("the handle to say received", || sending.stage() == Some(Stage::Received)).await?;
            }
            delivery.ack().await?;
            calls.sent(sending).await??
        }
        News::Response => {
            delivery.respond(&answer).await?;
            let receipt = calls.sent(sending).await??;
            let responses: Vec<_> = receipt.replies().iter().filter_map(|reply| reply.response().map(text)).collect();
            same("the responses", responses, [answer])?;
            receipt
        }
        News::Fault => {
            let fault = Fault::new("out-of-stock", answer).with_body(vec![0, 255, 7]);
            delivery.fault(fault.clone()).await?;
            let error = refused("a send whose receiver faulted", calls.sent(sending).await?, ErrorKind::Fault)?;
            return same("the fault", error.fault(), Some(&fault));
        }
    };
    same("the receipt's stage", receipt.stage(), until)
}
