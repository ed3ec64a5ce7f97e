//! The message filter.

use crate::route::Route;

impl<T: Send + 'static> Route<T> {
    /// Passes on the values for which `keep` is true, and acknowledges the others.
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.when(move |value| !keep(value), Route::end)
    }
}
