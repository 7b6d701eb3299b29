//! The changes that collectors and watchers follow. Unlike other readers, they also want those of routes
//! that are not chosen.

use super::{Change, Interest, Sender, SourceId};
use crate::store::bits::{self, Row, Word};

/// The rows that have changed in one event. A word can stand in a list several times.
#[derive(Default)]
pub(crate) struct Changes {
    /// Those whose first route has changed.
    pub(crate) chosen: Vec<Word>,
    /// Those, and the ones with other next hops.
    pub(crate) forwarding: Vec<Word>,
    /// Those in which a candidate of a session, or our own, has changed.
    pub(crate) candidates: Vec<(Option<SourceId>, Vec<Word>)>,
}

fn add(words: &mut Vec<Word>, rows: &[Row]) {
    for word in rows.iter().copied().map(bits::word_of) {
        match words.last_mut() {
            Some(last) if last.0 == word.0 && last.1 & word.1 == 0 => last.1 |= word.1,
            _ => words.push(word),
        }
    }
}

impl Changes {
    pub(super) fn note(&mut self, rows: &[Row], sender: Sender, change: &Change) {
        let is_chosen = change.choice || change.served == Some(Interest::FirstServed);
        if is_chosen {
            add(&mut self.chosen, rows);
        }
        if is_chosen || change.forwarding {
            add(&mut self.forwarding, rows);
        }
        let source = sender.map(|(source, _)| source);
        match self.candidates.last_mut() {
            Some((last, words)) if *last == source => add(words, rows),
            _ => add(&mut self.candidates.push_mut((source, Vec::new())).1, rows),
        }
    }
}
