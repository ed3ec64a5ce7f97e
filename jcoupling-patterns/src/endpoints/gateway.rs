//! The messaging gateway.

use std::task::{Context, Poll};

use jcoupling_core::calls::Call;
use jcoupling_core::{Error, Result, Sender, Stage};
use tower_service::Service;

use crate::hop::{Deadline, Hop};
use crate::mapper::{Decode, Encode, FromMessage, ToMessage};

/// A remote service as a typed function from `Q` to `R`, and as a `tower::Service`. Cheap to clone.
///
/// Its calls end in `.await` or `.wait()`, and need no runtime. Cancelling withdraws the message if that
/// is still possible.
pub struct Gateway<Q, R> {
    sender: Sender,
    hop: Hop,
    encode: Encode<Q>,
    decode: Decode<R>,
}

impl<Q, R: 'static> Gateway<Q, R> {
    /// A gateway to the service at the end of a hop.
    pub fn new<A, B>(sender: &Sender, hop: impl Into<Hop>) -> Self
    where
        Q: ToMessage<A>,
        R: FromMessage<B>,
    {
        Self { sender: sender.clone(), hop: hop.into(), encode: Q::to_message, decode: R::from_message }
    }

    /// Makes a request of an address or channel, for its last response.
    pub fn request(&self, request: &Q) -> Call<'static, R> {
        let (sender, hop, message, decode) =
            (self.sender.clone(), self.hop.clone(), (self.encode)(request), self.decode);
        Call::new("waiting for a response", async move {
            hop.require_one_party()?;
            decode(&hop.start(&sender, message?, Stage::Response, Deadline::OfTheBus).response().await?)
        })
    }

    /// Sends without asking for a response, and follows the message as far as the hop says.
    pub fn send(&self, message: &Q) -> Call<'static, ()> {
        let (sender, hop, message) = (self.sender.clone(), self.hop.clone(), (self.encode)(message));
        Call::new("sending", async move {
            hop.start(&sender, message?, Stage::Sent, Deadline::OfTheBus).finish().await.map(drop)
        })
    }
}

impl<Q, R: 'static> Service<Q> for Gateway<Q, R> {
    type Response = R;
    type Error = Error;
    type Future = Call<'static, R>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Q) -> Self::Future {
        self.request(&request)
    }
}

impl<Q, R> Clone for Gateway<Q, R> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), hop: self.hop.clone(), ..*self }
    }
}

opaque_debug!(Gateway<Q, R>);
