//! An ordered map that is as quick as a deque for the way that queues use it.

use std::collections::VecDeque;

/// The capacity that an empty map may keep.
const SPARE: usize = 4096;

/// Items by ascending number. Removal leaves a hole, which keeps it O(1) in the middle too; there is
/// never a hole at either end. An index is valid until the next change.
#[derive(Debug)]
pub struct SeqMap<T> {
    slots: VecDeque<(u64, Option<T>)>,
    len: usize,
}

impl<T> Default for SeqMap<T> {
    fn default() -> Self {
        Self { slots: VecDeque::new(), len: 0 }
    }
}

impl<T> SeqMap<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Makes the item where it will lie. The number must be above all that are in the map.
    #[inline]
    pub fn push_with(&mut self, seq: u64, make: impl FnOnce() -> T) {
        self.len += 1;
        self.slots.push_back_mut((seq, None)).1.get_or_insert_with(make);
    }

    #[inline]
    pub fn first(&self) -> Option<&T> {
        self.slots.front()?.1.as_ref()
    }

    /// Like `remove_at`, without copying the item.
    #[inline]
    pub fn drop_at(&mut self, index: usize) {
        let Some((_, item @ Some(_))) = self.slots.get_mut(index) else { return };
        *item = None;
        if index == 0 { self.forget_first() } else { self.after_removal() }
    }

    /// Pushes the first item on to another map, with as little copying as can be.
    #[inline]
    pub fn move_first<'a, U>(
        &mut self,
        to: &'a mut SeqMap<U>,
        new_seq: u64,
        wrap: impl FnOnce(u64, T) -> U,
    ) -> Option<&'a U> {
        let (seq, first @ Some(_)) = self.slots.front_mut()? else { return None };
        let (_, place) = to.slots.push_back_mut((new_seq, None));
        std::mem::forget(std::mem::replace(place, first.take().map(|item| wrap(*seq, item))));
        to.len += 1;
        self.forget_first();
        place.as_ref()
    }

    #[inline]
    fn forget_first(&mut self) {
        // It is empty by now, and forgetting it spares reading it.
        std::mem::forget(self.slots.pop_front());
        self.after_removal();
    }

    #[inline]
    fn after_removal(&mut self) {
        self.len -= 1;
        if self.slots.len() > self.len || self.len == 0 && self.slots.capacity() > SPARE {
            self.tidy();
        }
    }

    /// The number must not be in the map.
    #[inline]
    pub fn insert(&mut self, seq: u64, item: T) {
        if self.slots.back().is_none_or(|(last, _)| *last < seq) {
            return self.push_with(seq, || item);
        }
        self.insert_early(seq, item);
    }

    #[cold]
    fn insert_early(&mut self, seq: u64, item: T) {
        self.len += 1;
        let index = self.index_from(seq);
        if self.slots[index].0 == seq {
            self.slots[index].1 = Some(item);
        } else {
            self.slots.insert(index, (seq, Some(item)));
        }
    }

    /// The first index whose number is at least `seq`.
    #[inline]
    pub fn index_from(&self, seq: u64) -> usize {
        let Some(ahead) = self.slots.front().and_then(|(first, _)| seq.checked_sub(*first)) else { return 0 };
        // Numbers without gaps need no search.
        match self.slots.get(ahead as usize) {
            Some((found, _)) if *found == seq => ahead as usize,
            _ => self.slots.partition_point(|(other, _)| *other < seq),
        }
    }

    #[inline]
    pub fn index_of(&self, seq: u64) -> Option<usize> {
        if self.slots.front()?.0 == seq {
            return Some(0);
        }
        let index = self.index_from(seq);
        matches!(self.slots.get(index), Some((found, Some(_))) if *found == seq).then_some(index)
    }

    #[inline]
    pub fn at(&self, index: usize) -> Option<(u64, &T)> {
        let (seq, item) = self.slots.get(index)?;
        Some((*seq, item.as_ref()?))
    }

    #[inline]
    pub fn at_mut(&mut self, index: usize) -> Option<&mut T> {
        self.slots.get_mut(index)?.1.as_mut()
    }

    #[inline]
    pub fn get(&self, seq: u64) -> Option<&T> {
        self.slots[self.index_of(seq)?].1.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, seq: u64) -> Option<&mut T> {
        let index = self.index_of(seq)?;
        self.slots[index].1.as_mut()
    }

    #[inline]
    pub fn remove(&mut self, seq: u64) -> Option<T> {
        self.remove_at(self.index_of(seq)?).map(|(_, item)| item)
    }

    #[inline]
    pub fn remove_at(&mut self, index: usize) -> Option<(u64, T)> {
        let (seq, item) = if index == 0 {
            self.slots.pop_front()?
        } else {
            let (seq, item) = self.slots.get_mut(index)?;
            (*seq, item.take())
        };
        let item = item?;
        self.after_removal();
        Some((seq, item))
    }

    /// With index and number.
    pub fn iter_from(&self, seq: u64) -> impl Iterator<Item = (usize, u64, &T)> {
        let start = self.index_from(seq);
        (start..).zip(self.slots.range(start..)).filter_map(|(index, (seq, item))| Some((index, *seq, item.as_ref()?)))
    }

    pub fn extract(&mut self, mut wanted: impl FnMut(u64, &T) -> bool) -> Vec<(u64, T)> {
        let taken =
            self.slots.iter_mut().filter_map(|(seq, item)| Some((*seq, item.take_if(|item| wanted(*seq, item))?)));
        let taken: Vec<_> = taken.collect();
        self.len -= taken.len();
        self.tidy();
        taken
    }

    fn tidy(&mut self) {
        while self.slots.pop_front_if(|(_, item)| item.is_none()).is_some() {}
        while self.slots.pop_back_if(|(_, item)| item.is_none()).is_some() {}
        if self.slots.len() > 2 * self.len + 64 {
            self.slots.retain(|(_, item)| item.is_some());
        }
        if self.len == 0 {
            self.slots.shrink_to(SPARE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_tree_and_its_holes_stay_few() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut tree) = (SeqMap::default(), BTreeMap::new());
        for step in 0..20_000u64 {
            let seq = random.u64(0..600);
            if step / 2000 % 2 == 0 && !tree.contains_key(&seq) {
                map.insert(seq, step);
                tree.insert(seq, step);
            } else {
                assert_eq!(map.remove(seq), tree.remove(&seq));
            }
            assert_eq!(map.at(0), tree.first_key_value().map(|(seq, step)| (*seq, step)));
            assert_eq!(map.iter_from(seq).next().map(|(_, seq, _)| seq), tree.range(seq..).next().map(|(seq, _)| *seq));
            assert!(map.len() == tree.len() && map.slots.len() <= 2 * map.len() + 64);
        }
    }
}
