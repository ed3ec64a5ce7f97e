//! From lapin's errors to the library's.

use jcoupling_core::{Error, ErrorKind};

/// `broker` names the host and vhost.
pub fn translate(broker: &str, error: &lapin::Error) -> Error {
    let (kind, text) = match error.kind() {
        lapin::ErrorKind::ProtocolError(refusal) => {
            let text = refusal.get_message().as_str();
            (kind_of(refusal.get_id(), text), hide_tickets(text))
        }

        lapin::ErrorKind::SerialisationError(_) => (ErrorKind::Invalid, format!("AMQP cannot carry this: {error}")),
        lapin::ErrorKind::IOError(cause) => (ErrorKind::Disconnected, cause.to_string()),
        lapin::ErrorKind::InvalidConnectionState(_) | lapin::ErrorKind::InvalidChannelState(..) => {
            (ErrorKind::Disconnected, "the link broke".into())
        }
        _ => (ErrorKind::Disconnected, error.to_string()),
    };
    Error::new(kind, format!("{broker}: {text}"))
}

fn kind_of(code: u16, text: &str) -> ErrorKind {
    match code {
        403 if text.contains("exclusive use") => ErrorKind::InUse,
        403 => ErrorKind::PermissionDenied,
        // A queue whose node is down has this code too, and will be back.
        404 if text.contains("no queue") || text.contains("no exchange") => ErrorKind::NotFound,
        405 => ErrorKind::InUse,
        406 if text.contains("message size") => ErrorKind::TooLarge,
        406 => ErrorKind::Invalid,
        530 if text.contains("not found") => ErrorKind::NotFound,
        530 => ErrorKind::PermissionDenied,
        _ => ErrorKind::Disconnected,
    }
}

/// The broker quotes queue names, and a ticket's holds its secret.
fn hide_tickets(text: &str) -> String {
    const TICKET: &str = "jc.ticket";
    let mut parts = text.split(TICKET);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| text + TICKET + part.trim_start_matches(|c: char| c == '.' || c.is_ascii_hexdigit()))
}

/// Turns an error of this kind into `None`.
pub fn unless<T>(kind: ErrorKind, result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.kind() == kind => Ok(None),
        result => result.map(Some),
    }
}

pub fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the connection to RabbitMQ is closed")
}

pub fn deleted() -> Error {
    Error::new(ErrorKind::NotFound, "the queue was deleted")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_stays_secret() {
        assert_eq!(hide_tickets("no queue 'jc.ticket.17.0af3' in '/'"), "no queue 'jc.ticket' in '/'");
    }

    #[test]
    fn a_queue_on_a_dead_node_is_not_taken_for_deleted() {
        assert_eq!(kind_of(404, "NOT_FOUND - no queue 'q' in vhost '/'"), ErrorKind::NotFound);
        assert_eq!(kind_of(404, "NOT_FOUND - home node 'a@b' of durable queue 'q' is down"), ErrorKind::Disconnected);
    }
}
