//! `LIKE` patterns, matched in one pass over the text.
//!
//! The `%` signs cut a pattern into pieces of fixed length. The first and last are tied to the ends
//! of the text. Taking the earliest place for each of the others leaves the most text for the rest,
//! so no choice is ever undone.

use std::collections::BTreeMap;

/// Bounds the work for each character of the text, and lets a search keep its state on the stack.
const MAX_SEARCHED_PIECE: usize = 1024;
const WORD: usize = u64::BITS as usize;

/// Characters to match, where `None` is `_`.
type Piece = Vec<Option<char>>;

pub(super) struct Like {
    first: Piece,
    middle: Vec<Search>,
    /// Absent if the pattern has no `%`.
    last: Option<Piece>,
}

enum Search {
    Plain(String),
    Wild(ShiftAnd),
}

/// Follows all the partial matches of a piece at once, with one bit for each of its positions.
struct ShiftAnd {
    length: usize,
    /// The positions that any character fits.
    anything: Vec<u64>,
    /// The positions that each character of the piece fits.
    fitting: BTreeMap<char, Vec<u64>>,
}

impl Like {
    pub fn new(pattern: &str, escape: Option<char>) -> Result<Self, String> {
        let (mut pieces, mut piece) = (Vec::new(), Piece::new());
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            match c {
                _ if Some(c) == escape => match chars.next() {
                    Some(next) if next == '%' || next == '_' || next == c => piece.push(Some(next)),
                    _ => return Err(format!("in this pattern, the escape {c:?} must be followed by %, _ or itself")),
                },
                '%' => pieces.push(std::mem::take(&mut piece)),
                '_' => piece.push(None),
                _ => piece.push(Some(c)),
            }
        }
        let mut pieces = pieces.into_iter();
        let Some(first) = pieces.next() else { return Ok(Self { first: piece, middle: Vec::new(), last: None }) };
        let middle = pieces.filter(|piece| !piece.is_empty()).map(Search::new).collect::<Result<_, _>>()?;
        Ok(Self { first, middle, last: Some(piece) })
    }

    pub fn matches(&self, text: &str) -> bool {
        let mut chars = text.chars();
        if !fits(self.first.iter(), &mut chars) {
            return false;
        }
        let Some(last) = &self.last else { return chars.next().is_none() };
        fits(last.iter().rev(), chars.by_ref().rev())
            && self.middle.iter().try_fold(chars.as_str(), |rest, search| search.text_after(rest)).is_some()
    }
}

fn fits<'a>(mut piece: impl Iterator<Item = &'a Option<char>>, mut chars: impl Iterator<Item = char>) -> bool {
    piece.all(|wanted| chars.next().is_some_and(|c| wanted.is_none_or(|wanted| wanted == c)))
}

impl Search {
    fn new(piece: Piece) -> Result<Self, String> {
        match piece.iter().copied().collect() {
            Some(plain) => Ok(Self::Plain(plain)),
            None if piece.len() <= MAX_SEARCHED_PIECE => Ok(Self::Wild(ShiftAnd::new(&piece))),
            None => Err(format!("between two %, a pattern with _ may have at most {MAX_SEARCHED_PIECE} characters")),
        }
    }

    /// What follows the earliest match.
    fn text_after<'a>(&self, text: &'a str) -> Option<&'a str> {
        match self {
            Self::Plain(plain) => text.split_once(plain.as_str()).map(|(_, after)| after),
            Self::Wild(search) => search.text_after(text),
        }
    }
}

impl ShiftAnd {
    fn new(piece: &[Option<char>]) -> Self {
        let mut anything = vec![0; piece.len().div_ceil(WORD)];
        for (at, _) in piece.iter().enumerate().filter(|(_, wanted)| wanted.is_none()) {
            anything[at / WORD] |= 1 << (at % WORD);
        }
        let mut fitting = BTreeMap::new();
        for (at, c) in piece.iter().enumerate().filter_map(|(at, &wanted)| Some((at, wanted?))) {
            fitting.entry(c).or_insert_with(|| anything.clone())[at / WORD] |= 1 << (at % WORD);
        }
        Self { length: piece.len(), anything, fitting }
    }

    fn text_after<'a>(&self, text: &'a str) -> Option<&'a str> {
        let mut matched = [0u64; MAX_SEARCHED_PIECE / WORD];
        let end = self.length - 1;
        let mut chars = text.chars();
        while matched[end / WORD] >> (end % WORD) & 1 == 0 {
            let positions = self.fitting.get(&chars.next()?).unwrap_or(&self.anything);
            let mut carry = 1;
            for (word, positions) in matched.iter_mut().zip(positions) {
                (*word, carry) = ((*word << 1 | carry) & positions, *word >> (WORD - 1));
            }
        }
        Some(chars.as_str())
    }
}
