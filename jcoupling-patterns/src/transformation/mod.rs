//! Steps that change what a message holds.

mod claim_check;
mod content_filter;
mod datatype;
mod enricher;
mod envelope;
mod format;
mod invalid;
mod normalizer;
mod sequence;
mod translator;

pub use self::claim_check::ClaimCheck;
pub use self::datatype::DatatypeChannel;
pub use self::format::Format;
pub use self::normalizer::Normalizer;
pub use self::sequence::{StreamReceiver, StreamSender};
