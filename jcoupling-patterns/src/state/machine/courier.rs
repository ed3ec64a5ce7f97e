//! The task that takes stored outputs through the rest of the route.

use std::sync::Arc;
use std::time::Duration;

use jcoupling_core::{Destination, Error, ErrorKind, Fault, Message, Stage};
use tokio::sync::mpsc;

use super::keeper::Waiting;
use super::{Logic, Output, Purpose};
use crate::error::{Remedy, RouteError, Verdict};
use crate::headers::{answer_to, set_aside};
use crate::route::{Context, Next, Origin, Trip};

const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

pub(super) struct Courier<L: Logic> {
    pub logic: Arc<L>,
    pub next: Next<L::Value>,
    pub context: Arc<Context>,
    pub failed: Destination,
    pub waiting: Waiting,
}

impl<L: Logic> Courier<L> {
    pub async fn run(
        self,
        mut outputs: mpsc::UnboundedReceiver<(u64, Arc<Output>)>,
        report: mpsc::UnboundedSender<(u64, Verdict)>,
    ) {
        while let Some((serial, output)) = outputs.recv().await {
            if self.context.is_interrupted() {
                break;
            }
            // When the route is stopping, the output stays in the store.
            let Ok(verdict) = self.dispose_of(&output).await else { break };
            let _ = report.send((serial, verdict));
        }
    }

    async fn dispose_of(&self, output: &Output) -> Result<Verdict, RouteError> {
        let verdict = self.deliver(output).await?;
        let answer = verdict.clone().map_err(|error| error.fault).transpose();
        let mut all_know = !output.askers.is_empty();
        for asker in &output.askers {
            let reply = asker.reply_to.as_ref().zip(answer.clone());
            let is_told = match reply.and_then(|(to, answer)| Some((to, answer_to(&asker.request(), to, answer)?))) {
                Some((to, reply)) => match self.send(to, reply.clone()).await {
                    Ok(_) => true,
                    Err(error) if error.remedy == Remedy::Release => return Err(error),
                    Err(error) => self.set_aside(&self.failed, &reply, &error.fault).await.map(|()| false)?,
                },
                None => self.waiting.lock().contains_key(&asker.id),
            };
            all_know &= is_told;
        }
        let Err(error) = verdict else { return Ok(verdict) };
        if !all_know || error.remedy == Remedy::Reject {
            let invalid = self.context.invalid.as_ref().filter(|_| error.remedy == Remedy::Reject);
            for message in &output.messages {
                self.set_aside(invalid.unwrap_or(&self.failed), message, &error.fault).await?;
            }
        }
        Ok(Err(RouteError { remedy: Remedy::Report, ..error }))
    }

    /// Tries as often as a receiver would. The outer error says that the route is stopping.
    async fn deliver(&self, output: &Output) -> Result<Verdict, RouteError> {
        let options = self.context.bus.options();
        let (mut attempts, mut backoff) = (options.max_attempts, options.retry_backoff);
        loop {
            let origins = self.origins(output);
            let is_awaited = !origins.is_empty() || output.askers.iter().any(|asker| asker.reply_to.is_some());
            attempts -= 1;
            match self.attempt(output, origins).await {
                Err(error) if error.remedy == Remedy::Release => return Err(error),
                Err(error) if error.remedy == Remedy::Retry && attempts > 0 && !is_awaited => {}
                verdict => return Ok(verdict),
            }
            self.context.sleep(backoff).await?;
            backoff = backoff.saturating_mul(2).min(LONGEST_BACKOFF);
        }
    }

    async fn attempt(&self, output: &Output, origins: Vec<Arc<Origin>>) -> Verdict {
        match &output.purpose {
            Purpose::Single | Purpose::Group(_) => {}
            Purpose::Send(destination) => return self.send(destination, output.first()?.clone()).await,
            Purpose::Failed { code, text, body } => {
                let fault = body.iter().cloned().fold(Fault::new(code, text), Fault::with_body);
                return Err(RouteError { remedy: Remedy::Report, fault });
            }
        }
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.logic.open(output)));
        let (value, head) = opened.map_err(RouteError::panicked)??;
        // One reply-to can travel on with a message that keeps its correlation; otherwise the response is fetched.
        let reply_to = match (&output.purpose, &output.askers[..]) {
            (Purpose::Single, [asker]) => asker.reply_to.clone(),
            _ => None,
        };
        let fetches = reply_to.is_none() && output.askers.iter().any(|asker| asker.reply_to.is_some());
        let until = if fetches || !origins.is_empty() { Stage::Response } else { Stage::Sent };
        let trip = Trip::stored(head, self.context.clone());
        self.next.run_guarded(value, Trip { until, reply_to, is_patient: until == Stage::Sent, origins, ..trip }).await
    }

    fn origins(&self, output: &Output) -> Vec<Arc<Origin>> {
        let waiting = self.waiting.lock();
        let holds = output.askers.iter().filter_map(|asker| waiting.get(&asker.id)).flatten();
        let mut origins: Vec<_> = holds.map(|hold| hold.origin.clone()).collect();
        origins.sort_by_key(Arc::as_ptr);
        origins.dedup_by_key(|origin| Arc::as_ptr(origin));
        origins
    }

    async fn send(&self, destination: &Destination, message: Message) -> Verdict {
        Trip::stored(message.clone(), self.context.clone()).forward(&destination.into(), message).await
    }

    /// If even this fails, the route stops with the output still stored.
    async fn set_aside(&self, channel: &Destination, message: &Message, fault: &Fault) -> Result<(), RouteError> {
        tracing::warn!(%fault, %channel, id = %message.id(), "a stored message is set aside");
        match self.send(channel, set_aside(message.clone(), fault)).await {
            Ok(_) => Ok(()),
            Err(error) if error.remedy == Remedy::Release => Err(error),
            Err(error) => {
                let cause = format!("a message cannot be set aside: {}", error.fault.text());
                Err(self.context.broken(Error::new(ErrorKind::Transport, cause)))
            }
        }
    }
}
