//! Responses, beyond what R1 to R6 show.

use futures_util::future::try_join_all;
use jcoupling_core::transport::Answer;
use jcoupling_core::{Fault, Message, Result, Space};

use super::{Check, TIMES, checks};
use crate::probe::{Checked, Probe, ensure, fail, numbers, same, text};

pub(super) fn checks() -> Vec<Check> {
    checks! {
        "response.several": several, "a responder's several responses arrive in order, and the last is marked";
        "response.matched": matched, "requests that are answered out of order each get their own response";
        "response.reply-to": reply_to, "a response or fault that no sender waits for goes to the reply-to, correlated";
    }
}

async fn several(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    for time in TIMES {
        let mut replies = probe.sender.gather(&destination, "count").time(time).start()?;
        let delivery = probe.expect(&receiver, "count").await?;
        let mut expect = async |body: &str, is_last| {
            let Some(reply) = replies.next().await.transpose()? else { fail!("the responses ended before {body:?}") };
            same("the next response", (reply.response().map(text), reply.is_last()), (Some(body.into()), is_last))
        };
        delivery.respond_partly("one").await?;
        expect("one", false).await?;
        delivery.respond_partly("two").await?;
        delivery.respond("three").await?;
        expect("two", false).await?;
        expect("three", true).await?;
        ensure!(replies.next().await.is_none(), "the responses went on after the last");

        let request = probe.sender.request(&destination, "total").time(time).start()?;
        let delivery = probe.expect(&receiver, "total").await?;
        delivery.respond_partly("so far").await?;
        delivery.respond("in all").await?;
        same("what a request yields", text(&*request.await?), "in all")?;
    }
    Ok(())
}

async fn matched(probe: &Probe) -> Checked {
    let (destination, receiver) = probe.open(Space::Channel).await?;
    let start = |(body, time)| probe.sender.request(&destination, body).time(time).start();
    let requests = numbers(0..20).into_iter().zip(TIMES.into_iter().cycle()).map(start).collect::<Result<Vec<_>>>()?;
    for delivery in probe.soon("20 requests", receiver.receive_many(20).into_future()).await??.into_iter().rev() {
        let echo = text(&delivery);
        delivery.respond(echo).await?;
    }
    let responses = try_join_all(requests).await?;
    same("the responses", Vec::from_iter(responses.iter().map(|response| text(response))), numbers(0..20))
}

async fn reply_to(probe: &Probe) -> Checked {
    let (requests, responder) = probe.open(Space::Channel).await?;
    let (replies, listener) = probe.open(Space::Address).await?;
    let ask = |body: &str| Message::from(body).with_reply_to(replies.clone());
    for time in TIMES {
        let question = ask("question");
        let send = probe.sender.send(&requests, &question).time(time).start()?;
        let delivery = probe.expect(&responder, "question").await?;
        send.await?;
        delivery.respond("answer").await?;
        let answer = probe.expect(&listener, "answer").await?;
        same("the response's correlation id", answer.correlation_id(), Some(&*question.id().to_string()))?;
        answer.ack().await?;
    }
    let fault = Fault::new("refused", "not today").with_body("details");
    probe.sender.send(&requests, ask("favour").with_correlation_id("chat-7")).await?;
    probe.expect(&responder, "favour").await?.fault(fault.clone()).await?;
    let answer = probe.expect(&listener, "details").await?;
    same("the fault's correlation id", answer.correlation_id(), Some("chat-7"))?;
    same("the answer", Answer::from_reply(answer.message().clone()).0, Answer::Fault(fault))?;
    Ok(answer.ack().await?)
}
