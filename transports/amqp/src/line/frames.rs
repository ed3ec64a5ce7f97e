//! The bytes of AMQP 0-9-1 that the transport reads and writes itself.

/// The kind, channel and size before a frame's payload.
pub const FRAME_HEAD: usize = 7;
pub const FRAME_END: u8 = 0xCE;

pub const METHOD: u8 = 1;
pub const HEADER: u8 = 2;
pub const BODY: u8 = 3;
pub const HEARTBEAT: [u8; 8] = [8, 0, 0, 0, 0, 0, 0, FRAME_END];

pub const BASIC_CLASS: u16 = 60;
pub const BASIC_CANCEL_OK: [u8; 4] = [0, 60, 0, 31];
pub const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
