//! What a stateful step has decided to pass on.

use jcoupling_core::{Bytes, Destination, Fault, Message, MessageId, Result};
use serde::{Deserialize, Serialize};

use crate::state::Completion;
use crate::state::store::{damaged, from_json, to_json};

/// Stored as frames, each after its length in 8 bytes, little-endian: this as JSON, then each message.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Output {
    pub purpose: Purpose,
    pub key: String,
    /// The inputs that this answers.
    pub askers: Vec<Asker>,
    #[serde(skip)]
    pub messages: Vec<Message>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Purpose {
    /// One message for the rest of the route.
    Single,
    /// A group for the rest of the route.
    Group(Completion),
    /// One message for a destination.
    Send(Destination),
    /// Messages that cannot go on.
    Failed { code: String, text: String, body: Option<Vec<u8>> },
}

impl Purpose {
    pub fn failed(fault: &Fault) -> Self {
        let body = fault.body().map(|body| body.to_vec());
        Self::Failed { code: fault.code().into(), text: fault.text().into(), body }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Asker {
    pub id: MessageId,
    pub correlation_id: Option<String>,
    pub reply_to: Option<Destination>,
}

impl Asker {
    pub fn of(message: &Message) -> Self {
        let (correlation_id, reply_to) = (message.correlation_id().map(Into::into), message.reply_to().cloned());
        Self { id: message.id().clone(), correlation_id, reply_to }
    }

    /// A message with all that an answer is correlated by.
    pub fn request(&self) -> Message {
        let request = Message::new("").with_id(self.id.clone());
        self.correlation_id.iter().fold(request, Message::with_correlation_id)
    }
}

impl Output {
    pub fn size(&self) -> usize {
        self.key.len() + self.messages.iter().map(Message::size).sum::<usize>()
    }

    pub fn encode(&self) -> Result<Bytes> {
        let mut bytes = Vec::new();
        for frame in std::iter::once(to_json(self)?.into()).chain(self.messages.iter().map(Message::to_encoded)) {
            bytes.extend((frame.len() as u64).to_le_bytes());
            bytes.extend(frame);
        }
        Ok(bytes.into())
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self> {
        let mut output: Self = from_json(&take_frame(&mut bytes)?)?;
        while !bytes.is_empty() {
            output.messages.push(Message::from_encoded(take_frame(&mut bytes)?).map_err(damaged)?);
        }
        Ok(output)
    }

    pub fn first(&self) -> Result<&Message> {
        self.messages.first().ok_or_else(|| damaged("an output has no message"))
    }
}

fn take_frame(bytes: &mut Bytes) -> Result<Bytes> {
    let length = bytes.split_first_chunk().and_then(|(length, rest)| {
        usize::try_from(u64::from_le_bytes(*length)).ok().filter(|length| *length <= rest.len())
    });
    let length = length.ok_or_else(|| damaged("an output is cut short"))?;
    Ok(bytes.split_to(8 + length).slice(8..))
}
