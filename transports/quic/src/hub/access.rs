//! Recognising a client, and deciding what it may do.

use std::sync::Arc;

use jcoupling_core::transport::{any_destination, ticket_expiry};
use jcoupling_core::{DeadLetter, Destination, Error, ErrorKind, Message, Result, Space};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use subtle::ConstantTimeEq;

use super::users::{DestinationPattern, Token, User, fits};
use crate::net::invalid;
use crate::tls;

/// The seal that a user sees on a ticket that belongs to no user.
const NO_SEAL: &str = "-";

/// The rights of one user, or of the owner, who has them all.
///
/// A user's ticket is kept in a channel whose name ends in that user's seal. Whoever is handed the
/// request learns the name and can answer, or pass the request on; only that user can read it.
pub(super) struct Rights {
    user: Option<User>,
    token: Option<Token>,
    /// Stands for the user's name, on every hub and after every restart.
    pub seal: String,
}

pub(super) struct Access(Vec<Arc<Rights>>);

impl Access {
    pub fn new(owner: Option<Token>, users: Vec<User>) -> Self {
        let owner = owner.map(|token| Rights { user: None, token: Some(token), seal: String::new() });
        let users = users.into_iter().map(|user| {
            let seal = tls::hex(&tls::sha256(&[b"jcoupling user ", user.name.as_bytes()])[..16]);
            Rights { token: user.token.clone(), user: Some(user), seal }
        });
        Self(owner.into_iter().chain(users).map(Arc::new).collect())
    }

    /// `certificate` has been verified in the handshake. Every token is compared, each in constant time.
    pub fn recognise(&self, token: &str, certificate: Option<&CertificateDer<'_>>) -> Option<Arc<Rights>> {
        let (shown, certificate) =
            (Token::of(token), certificate.and_then(|der| ParsedCertificate::try_from(der).ok()));
        let is_named = |name: &str| match (&certificate, ServerName::try_from(name)) {
            (Some(certificate), Ok(name)) => rustls::client::verify_server_name(certificate, &name).is_ok(),
            _ => false,
        };
        let matching = self.0.iter().filter(|rights| {
            let has_token = rights.token.as_ref().map_or(token.is_empty(), |own| own.0.ct_eq(&shown.0).into());
            has_token & rights.user.as_ref().and_then(|user| user.certificate_name.as_deref()).is_none_or(is_named)
        });
        matching.fold(None, |first, next| first.or(Some(next))).cloned()
    }
}

impl Rights {
    pub fn name(&self) -> &str {
        self.user.as_ref().map_or("the owner", |user| &user.name)
    }

    #[inline]
    pub fn may_create(&self) -> bool {
        self.user.as_ref().is_none_or(|user| user.create)
    }

    /// Where a send goes at the backend. A dead letter has to pass `check_letter` too.
    pub fn to_send(&self, to: &Destination) -> Result<Destination> {
        let Some(user) = self.user_for(to)? else { return Ok(to.clone()) };
        match ticket_seal(to) {
            Some(_) if user.send.is_empty() => Err(self.denied("send to", to)),
            Some(None) => self.sealed(to),
            Some(Some((unsealed, NO_SEAL))) => any_destination(Space::Channel, unsealed),
            Some(Some(_)) => Ok(to.clone()),
            None if to.is_dead_letters() => Ok(to.clone()),
            None => self.require(&user.send, "send to", to),
        }
    }

    /// A user can give up on a message that they could have sent.
    pub fn check_letter(&self, letter: &Message) -> Result<()> {
        let Some(user) = &self.user else { return Ok(()) };
        let letter = DeadLetter::from_message(letter).ok_or_else(|| invalid("only the library sends dead letters"))?;
        self.require(&user.send, "send to", &letter.origin).map(drop)
    }

    /// Refuses a reply-to where the user may not send, and seals a ticket.
    #[inline]
    pub fn check_reply_to(&self, message: &mut Message) -> Result<()> {
        let Some(reply_to) = message.reply_to().filter(|_| self.user.is_some()) else { return Ok(()) };
        match self.to_send(reply_to) {
            Ok(allowed) if !allowed.is_dead_letters() => {
                if allowed != *reply_to {
                    *message = message.clone().with_reply_to(allowed);
                }
                Ok(())
            }
            _ => Err(self.denied("ask for replies at", reply_to)),
        }
    }

    /// Marks a ticket that belongs to no user, so that it is not sealed if the request is passed on.
    #[inline]
    pub fn present(&self, message: &mut Message) {
        if let Some(ticket) = message.reply_to().filter(|to| self.user.is_some() && ticket_seal(to) == Some(None))
            && let Ok(marked) = any_destination(Space::Channel, &format!("{}.{NO_SEAL}", ticket.name()))
        {
            *message = message.clone().with_reply_to(marked);
        }
    }

    pub fn to_receive(&self, from: &Destination, subscription: Option<&str>) -> Result<Destination> {
        let Some(user) = self.user_for(from)? else { return Ok(from.clone()) };
        if let Some(name) = subscription.filter(|name| !user.subscriptions.iter().any(|own| fits(own, name))) {
            return Err(self.denied(&format!("use the subscription {name:?} of"), from));
        }
        match ticket_seal(from) {
            Some(None) if !user.send.is_empty() => self.sealed(from),
            Some(Some((_, seal))) if seal == self.seal => Ok(from.clone()),
            _ => self.require(&user.receive, "receive from", from),
        }
    }

    pub fn to_manage(&self, what: &Destination) -> Result<Destination> {
        self.user_for(what)?.map_or_else(|| Ok(what.clone()), |user| self.require(&user.manage, "manage", what))
    }

    pub fn to_look_up(&self, what: &Destination) -> Result<Destination> {
        let seen = self.to_receive(what, None);
        seen.or_else(|_| if self.may_see(what) { Ok(what.clone()) } else { Err(self.denied("look up", what)) })
    }

    /// Whether the user has any right there.
    pub fn may_see(&self, what: &Destination) -> bool {
        let Some(User { send, receive, manage, .. }) = &self.user else { return true };
        send.iter().chain(receive).chain(manage).any(|pattern| pattern.matches(what))
    }

    /// `None` for the owner. Nobody reaches what a backend keeps for itself under the reserved prefix.
    fn user_for(&self, destination: &Destination) -> Result<Option<&User>> {
        if destination.is_reserved() && !destination.is_dead_letters() && ticket_expiry(destination).is_none() {
            return Err(invalid(format_args!("{destination} has the reserved prefix \"jc.\"")));
        }
        Ok(self.user.as_ref())
    }

    fn require(&self, patterns: &[DestinationPattern], action: &str, what: &Destination) -> Result<Destination> {
        let is_allowed = patterns.iter().any(|pattern| pattern.matches(what));
        if is_allowed { Ok(what.clone()) } else { Err(self.denied(action, what)) }
    }

    fn sealed(&self, ticket: &Destination) -> Result<Destination> {
        any_destination(Space::Channel, &format!("{}.{}", ticket.name(), self.seal))
    }

    fn denied(&self, action: &str, what: &Destination) -> Error {
        Error::new(ErrorKind::PermissionDenied, format!("the user {:?} may not {action} {what}", self.name()))
    }
}

/// For a ticket's channel, `jc.ticket.EXPIRY.SECRET[.SEAL]`: the name without the seal and the seal, if it has one.
fn ticket_seal(destination: &Destination) -> Option<Option<(&str, &str)>> {
    ticket_expiry(destination)?;
    let name = destination.name();
    Some(name.match_indices('.').nth(3).map(|(at, _)| (&name[..at], &name[at + 1..])))
}
