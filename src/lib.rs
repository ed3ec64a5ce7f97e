//! Messaging in which the caller picks thread, time and space coupling on every call.
