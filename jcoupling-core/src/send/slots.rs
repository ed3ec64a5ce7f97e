//! Numbered places for large items. Unlike a slab, it makes and drops them where they lie, and copies none.

pub(super) struct Slots<T> {
    places: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self { places: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slots<T> {
    pub fn len(&self) -> usize {
        self.places.len() - self.free.len()
    }

    /// The key that `fill` will use.
    #[inline]
    pub fn vacant_key(&self) -> usize {
        self.free.last().copied().unwrap_or(self.places.len())
    }

    #[inline]
    pub fn fill(&mut self, make: impl FnOnce() -> T) -> &mut T {
        let key = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() - 1
        });
        self.places[key].get_or_insert_with(make)
    }

    #[inline]
    pub fn get_mut(&mut self, key: usize) -> Option<&mut T> {
        self.places.get_mut(key)?.as_mut()
    }

    #[inline]
    pub fn clear(&mut self, key: usize) {
        if let Some(place @ Some(_)) = self.places.get_mut(key) {
            *place = None;
            self.free.push(key);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.places.iter().flatten()
    }

    /// Gives the memory back if nothing is in it.
    pub fn shrink(&mut self) {
        if self.len() == 0 {
            *self = Self::default();
        }
    }
}
