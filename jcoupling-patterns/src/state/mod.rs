//! Steps that remember, and the store that they remember in.

mod aggregator;
mod idempotent;
mod machine;
mod process;
mod resequencer;
mod shelf;
mod store;

pub use self::aggregator::{Aggregator, Completion, Group};
pub use self::idempotent::Idempotent;
pub use self::process::{Conversation, Event, ProcessManager};
pub use self::resequencer::{Late, Resequencer};
pub(crate) use self::shelf::{Shelf, WhenFull};
pub use self::store::Store;
pub(crate) use self::store::{Limits, Section, Write, from_json, to_json};
