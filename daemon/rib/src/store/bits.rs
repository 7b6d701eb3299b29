//! Sets of table rows, at one bit a row.

use std::collections::VecDeque;
use std::ops::Range;

/// The number of a prefix in the table.
pub(crate) type Row = u32;
/// Sixty-four rows: the index of a word, and its bits.
pub(crate) type Word = (u32, u64);

pub(crate) fn rows((index, mut bits): Word) -> impl Iterator<Item = Row> + Clone {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(index * 64 + bit)
    })
}

#[inline]
pub(crate) fn count(word: Word) -> usize {
    word.1.count_ones() as usize
}

#[inline]
pub(crate) fn word_of(row: Row) -> Word {
    (row / 64, 1 << (row % 64))
}

/// The words that make up a range of rows.
#[inline]
pub(crate) fn words_of(rows: Range<Row>) -> impl Iterator<Item = Word> {
    let below = |end: Row, index: u32| !u64::MAX.unbounded_shl(end.saturating_sub(index * 64));
    (rows.start / 64..rows.end.div_ceil(64))
        .map(move |index| (index, below(rows.end, index) & !below(rows.start, index)))
}

/// The first of these rows, as far as their cost fits. That is whole words, or else at least one row.
pub(crate) fn fit(
    words: impl Iterator<Item = Word>,
    mut left: usize,
    cost: impl Fn(Word) -> usize,
) -> Vec<Word> {
    let mut fitting = Vec::new();
    for word in words {
        if let Some(rest) = left.checked_sub(cost(word)) {
            left = rest;
            fitting.push(word);
            continue;
        }
        if fitting.is_empty() {
            let (mut part, mut spent) = (0, 0);
            for row in rows(word).map(word_of) {
                spent += cost(row);
                if part != 0 && spent > left {
                    break;
                }
                part |= row.1;
            }
            fitting.push((word.0, part));
        }
        break;
    }
    fitting
}

const PAGE_WORDS: u32 = 64;

/// In pages that are made when first needed, so that a neighbor with few rows costs little.
#[derive(Debug, Clone, Default)]
pub(crate) struct Bits(Vec<Option<Box<[u64; PAGE_WORDS as usize]>>>);

/// A word's page, and its place in that.
#[inline]
fn place(index: u32) -> (usize, usize) {
    ((index / PAGE_WORDS) as usize, (index % PAGE_WORDS) as usize)
}

impl Bits {
    #[inline]
    pub(crate) fn word(&self, index: u32) -> u64 {
        let (page, at) = place(index);
        self.0.get(page).and_then(Option::as_ref).map_or(0, |page| page[at])
    }

    /// Adds rows, and gives those that were new.
    #[inline]
    pub(crate) fn add(&mut self, (index, bits): Word) -> u64 {
        let (page, at) = place(index);
        if self.0.len() <= page {
            self.0.resize(page + 1, None);
        }
        let word = &mut self.0[page].get_or_insert_with(|| Box::new([0; _]))[at];
        let new = bits & !*word;
        *word |= bits;
        new
    }

    /// Removes rows, and gives those that were there.
    #[inline]
    pub(crate) fn take(&mut self, (index, bits): Word) -> u64 {
        let (page, at) = place(index);
        self.0.get_mut(page).and_then(Option::as_mut).map_or(0, |page| {
            let found = page[at] & bits;
            page[at] &= !bits;
            found
        })
    }

    #[inline]
    pub(crate) fn contains(&self, row: Row) -> bool {
        self.word(row / 64) >> (row % 64) & 1 == 1
    }

    #[inline]
    pub(crate) fn insert(&mut self, row: Row) -> bool {
        self.add(word_of(row)) != 0
    }

    #[inline]
    pub(crate) fn remove(&mut self, row: Row) -> bool {
        self.take(word_of(row)) != 0
    }

    /// How many rows of a range it has.
    #[inline]
    pub(crate) fn count(&self, rows: Range<Row>) -> usize {
        words_of(rows).map(|(index, bits)| count((index, self.word(index) & bits))).sum()
    }

    pub(crate) fn words(&self) -> impl Iterator<Item = Word> {
        let pages =
            (0..).zip(&self.0).filter_map(|(n, page)| Some((n * PAGE_WORDS, page.as_deref()?)));
        pages
            .flat_map(|(first, page)| (first..).zip(page.iter().copied()))
            .filter(|(_, bits)| *bits != 0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Row> {
        self.words().flat_map(rows)
    }
}

impl FromIterator<Word> for Bits {
    fn from_iter<I: IntoIterator<Item = Word>>(words: I) -> Bits {
        let mut bits = Bits::default();
        for word in words.into_iter().filter(|word| word.1 != 0) {
            bits.add(word);
        }
        bits
    }
}

/// Rows whose current value someone has yet to read, roughly oldest first. However often a row
/// changes it is here once, so a slow reader costs bits and not a queue.
#[derive(Debug, Default)]
pub(crate) struct Dirty {
    bits: Bits,
    /// The indices of the words with any bit set, and of some that have been emptied since.
    queue: VecDeque<u32>,
    queued: Bits,
    /// How many words have ever left the queue.
    served: u64,
    len: usize,
    /// The rows of the first word that have waited since it came first, once [`Dirty::trim`] has seen it.
    owed: Option<u64>,
}

impl Dirty {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn word(&self, index: u32) -> u64 {
        self.bits.word(index)
    }

    pub(crate) fn contains(&self, row: Row) -> bool {
        self.bits.contains(row)
    }

    /// Says whether the word is new to the queue.
    #[inline]
    pub(crate) fn add(&mut self, word: Word) -> bool {
        if word.1 == 0 {
            return false;
        }
        let new = self.bits.add(word);
        self.len += count((word.0, new));
        let fresh = new != 0 && self.queued.insert(word.0);
        if fresh {
            self.queue.push_back(word.0);
        }
        fresh
    }

    #[inline]
    pub(crate) fn insert(&mut self, row: Row) -> bool {
        self.add(word_of(row))
    }

    #[inline]
    pub(crate) fn remove(&mut self, row: Row) -> bool {
        let found = self.bits.remove(row);
        self.len -= usize::from(found);
        found
    }

    /// Removes rows, and gives those that were there.
    pub(crate) fn take(&mut self, word: Word) -> u64 {
        let found = self.bits.take(word);
        self.len -= count((word.0, found));
        found
    }

    pub(crate) fn words(&self) -> impl Iterator<Item = Word> {
        self.queue.iter().map(|&index| (index, self.bits.word(index))).filter(|word| word.1 != 0)
    }

    /// The same without the latecomers of the first word. A reader that takes at least the first of these
    /// rows between two trims starves none, however often they change.
    pub(crate) fn due(&self) -> impl Iterator<Item = Word> {
        let mut owed = self.owed;
        let due = move |&index| (index, self.bits.word(index) & owed.take().unwrap_or(u64::MAX));
        self.queue.iter().map(due).filter(|word| word.1 != 0)
    }

    pub(crate) fn pop(&mut self) -> Option<Word> {
        self.owed = None;
        loop {
            let index = self.queue.pop_front()?;
            self.served += 1;
            self.queued.remove(index);
            let bits = self.bits.take((index, u64::MAX));
            self.len -= count((index, bits));
            if bits != 0 {
                return Some((index, bits));
            }
        }
    }

    /// Drops the words at the front that have been read. They queue anew when they have changed again.
    pub(crate) fn trim(&mut self) {
        while let Some(&index) = self.queue.front() {
            let bits = self.bits.word(index);
            if let owed @ 1.. = bits & self.owed.take().unwrap_or(bits) {
                self.owed = Some(owed);
                return;
            }
            self.queue.pop_front();
            self.served += 1;
            if bits == 0 {
                self.queued.remove(index);
            } else {
                self.queue.push_back(index);
            }
        }
    }

    /// A mark that [`Dirty::has_passed`] once everything now waiting has been read.
    pub(crate) fn mark(&mut self) -> u64 {
        self.owed = None;
        self.served + self.queue.len() as u64
    }

    pub(crate) fn has_passed(&self, mark: u64) -> bool {
        self.served >= mark || self.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn rows_far_apart_come_out_in_order_and_cost_a_page_for_each_cluster() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut bits = Bits::default();
        let mut rows = BTreeSet::new();
        for _ in 0..5000 {
            let row = [4090, 1_000_000][rng.usize(..2)] + rng.u32(..200);
            match rng.u8(..3) {
                0 => assert_eq!(bits.remove(row), rows.remove(&row)),
                1 => assert_eq!(bits.contains(row), rows.contains(&row)),
                _ => assert_eq!(bits.insert(row), rows.insert(row)),
            }
        }
        assert!(bits.iter().eq(rows) && !bits.contains(500_000) && !bits.remove(2_000_000));
        assert_eq!(bits.0.iter().flatten().count(), 3);
    }

    #[test]
    fn a_reader_of_single_rows_passes_a_mark_after_all_before_it_however_busy_they_are() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut dirty = Dirty::default();
            let mut step = |dirty: &mut Dirty| {
                (0..3).for_each(|_| _ = dirty.insert(rng.u32(..3) * 64 + rng.u32(..8)));
                let row = dirty.due().flat_map(rows).next().unwrap();
                dirty.remove(row);
                dirty.trim();
                row
            };
            (0..seed).for_each(|_| _ = step(&mut dirty));
            let mut unread = BTreeSet::from_iter(dirty.words().flat_map(rows));
            let mark = dirty.mark();
            let mut steps = 0;
            while !dirty.has_passed(mark) {
                unread.remove(&step(&mut dirty));
                steps += 1;
                assert!(steps <= 3 * 8 + 1, "seed {seed}");
            }
            assert!(unread.is_empty(), "seed {seed}: {unread:?}");
        }
    }
}
