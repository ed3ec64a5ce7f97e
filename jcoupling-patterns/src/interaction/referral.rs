//! The request with referral, plain and notified.

use jcoupling_core::{Destination, Message, Result, Sender};
use serde::{Deserialize, Serialize};

use crate::error::{Remedy, RouteError, misuse};
use crate::headers::{answer_to, conversation_of, derived_id, read_json, write_json};
use crate::route::{Route, Trip};

const REFERRAL: &str = "jc.referral";
const SERVICE: &str = "jc.referral.service";

/// The third parties that get the response to a request, and those that get its fault. What they get has
/// the request's correlation id, or else its id; [`fault_in`](crate::fault_in) reads a fault.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[must_use]
pub struct Referral {
    responses: Vec<Destination>,
    faults: Option<Vec<Destination>>,
}

impl Referral {
    /// Refers the response, and by default a fault, to these parties.
    pub fn to<'a>(parties: impl IntoIterator<Item = &'a Destination>) -> Self {
        Self { responses: parties.into_iter().cloned().collect(), faults: None }
    }

    /// Refers a fault to these parties instead. With none, it goes to the sender.
    pub fn faults_to<'a>(self, parties: impl IntoIterator<Item = &'a Destination>) -> Self {
        Self { faults: Some(parties.into_iter().cloned().collect()), ..self }
    }

    /// Writes the referral on a request, for a service whose route is [`referred`](Route::referred).
    pub fn attach(&self, request: impl Into<Message>) -> Result<Message> {
        if self.responses.is_empty() {
            return Err(misuse("a referral needs a party for the response"));
        }
        // Routes on the way may give the request another id.
        let request = request.into();
        let conversation = conversation_of(&request);
        write_json(request.with_correlation_id(conversation), REFERRAL, self)
    }

    /// Stores an advance notice for every party, and only then the request, so that the notice comes first.
    /// After an error or cancelling, some parties may have a notice that nothing follows.
    pub async fn send_notified(
        &self,
        sender: &Sender,
        service: &Destination,
        request: impl Into<Message>,
        notice: impl Into<Message>,
    ) -> Result<()> {
        let request = self.attach(request)?;
        let conversation = conversation_of(&request);
        let notice = notice.into().with_correlation_id(conversation).with_header(SERVICE, service.to_string());
        let parties: std::collections::BTreeSet<_> =
            self.responses.iter().chain(self.faults.iter().flatten()).collect();
        for party in parties {
            sender.send(party, &notice).await?;
        }
        sender.send(service, request).await.map(drop)
    }

    /// The service that an advance notice announces; `None` for any other message.
    pub fn announced_in(message: &Message) -> Option<Destination> {
        crate::headers::text(message, SERVICE)?.parse().ok()
    }
}

impl Route<Message> {
    /// Sends the response or fault of the rest of the route to the parties that the message's [`Referral`]
    /// names, and then acknowledges it. A message with none is answered as usual.
    pub fn referred(self) -> Self {
        self.encode().step(|message: Message, trip, next| async move {
            if message.header(REFERRAL).is_none() {
                return next.run(message, trip).await;
            }
            let Referral { responses, faults } = read_json(&message, REFERRAL)?;
            let request = message.without_header(REFERRAL);
            let (parties, answer) =
                match next.run(request.clone(), Trip { head: request.clone(), ..trip.asking() }).await {
                    Ok(None) => return Ok(None),
                    Ok(Some(response)) => (responses, Ok(response)),
                    Err(error) if error.remedy == Remedy::Release || faults.as_ref().is_some_and(Vec::is_empty) => {
                        return Err(error);
                    }
                    Err(error) => (faults.unwrap_or(responses), Err(error.fault)),
                };
            let answer = parties.first().and_then(|party| answer_to(&request, party, answer));
            let answer = answer.ok_or_else(|| RouteError::invalid("the referral names nobody to answer to"))?;
            let answer = answer.with_id(derived_id(request.id(), format_args!("{} referred", trip.context.identity)));
            let hops: Vec<_> = parties.into_iter().map(Into::into).collect();
            trip.aside().forward_to_all(&hops, answer).await
        })
    }
}
