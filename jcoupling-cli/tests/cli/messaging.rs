//! The commands that send, receive and manage messages.
