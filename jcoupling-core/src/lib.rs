//! Messages, senders, receivers and the transport interface of jcoupling.
