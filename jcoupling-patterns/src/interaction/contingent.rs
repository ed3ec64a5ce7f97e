//! The contingent request.

use std::time::Duration;

use jcoupling_core::{Error, Message, Result, Sender};

use super::{Answer, OneToMany};
use crate::error::misuse;
use crate::hop::Hop;

/// Asks one party after another until one responds within `patience`. A fault passes the turn at once.
///
/// A party that has lost its turn is no longer listened to. Over a coupled hop, a request that it had not
/// taken is withdrawn; a stored one stays. The error has the kind of the last failure, and names them all.
/// Cancelling is as when patience runs out.
pub async fn contingent(
    sender: &Sender,
    parties: impl IntoIterator<Item: Into<Hop>>,
    request: impl Into<Message>,
    patience: Duration,
) -> Result<Answer> {
    let (parties, request): (Vec<Hop>, _) = (parties.into_iter().map(Into::into).collect(), request.into());
    let mut failures = Vec::new();
    for party in parties {
        let ask = OneToMany::new(sender).to(party, request.clone());
        let mut gathered = ask.gather_until(patience, |answers| !answers.is_empty()).await;
        match gathered.responses.pop() {
            Some(answer) => return Ok(answer),
            None => failures.extend(gathered.failures.into_iter().map(|(_, error)| error)),
        }
    }
    let kind = failures.last().ok_or_else(|| misuse("a contingent request needs a party"))?.kind();
    let causes: Vec<_> = failures.iter().map(Error::to_string).collect();
    Err(Error::new(kind, format!("no party responded: {}", causes.join("; "))))
}
