//! Catches a delivery that its handler drops, until it is known whether the handler returned an error.
//!
//! `?` drops the delivery before the error comes out, and by then it would be too late to settle by that error.

use std::cell::Cell;

use super::Delivery;
use crate::transport::{LinkId, Tag};

#[derive(Default)]
enum Watch {
    #[default]
    Off,
    For(LinkId, Tag),
    Caught(Delivery),
}

thread_local! {
    static WATCH: Cell<Watch> = const { Cell::new(Watch::Off) };
}

/// Runs one poll of a handler, which must not unwind, and also yields its delivery if that poll dropped it.
#[inline]
pub(super) fn catching<T>(link: LinkId, tag: Tag, poll: impl FnOnce() -> T) -> (T, Option<Delivery>) {
    let outer = WATCH.replace(Watch::For(link, tag));
    let polled = poll();
    match WATCH.replace(outer) {
        Watch::Caught(delivery) => (polled, Some(delivery)),
        _ => (polled, None),
    }
}

/// Whether this is the delivery of the handler that is being polled, in which case `keep` is called for it.
pub(super) fn catch(link: LinkId, tag: Tag, keep: impl FnOnce() -> Delivery) -> bool {
    let caught = WATCH.try_with(|watch| {
        let current = watch.take();
        let is_watched = matches!(current, Watch::For(on, of) if (on, of) == (link, tag));
        watch.set(if is_watched { Watch::Caught(keep()) } else { current });
        is_watched
    });
    caught.unwrap_or(false)
}
