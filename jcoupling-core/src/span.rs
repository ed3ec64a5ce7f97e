//! A `tracing` span that costs one word while nobody is listening.

use tracing::Span;

#[derive(Default)]
pub(crate) struct LeanSpan(Option<Box<Span>>);

impl LeanSpan {
    /// `make` must make a span at debug level.
    #[inline]
    pub fn new(make: impl FnOnce() -> Span) -> Self {
        if tracing::level_filters::LevelFilter::current() < tracing::Level::DEBUG {
            return Self(None);
        }
        Self(Some(make()).filter(|span| !span.is_none()).map(Box::new))
    }

    #[inline]
    pub fn take(&mut self) -> Self {
        std::mem::take(self)
    }

    #[inline]
    pub fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        let _entered = self.0.as_ref().map(|span| span.enter());
        work()
    }
}
