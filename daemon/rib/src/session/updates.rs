//! A neighbor's UPDATEs on their way to the RIB. They lie end to end, because scattered blocks are
//! slow to hand from one core to another.

use std::ops::Range;
use steadyd_proto::{Family, NextHop, Nlri, Update};

/// The RIB turns to the next neighbor after so many prefixes. Each step counts as some prefixes too.
const TURN_WORK: usize = 1024;
const STEP_WORK: usize = 6;
const SMALL_ROUTES: usize = 16;

#[derive(Debug)]
pub(crate) enum Step {
    Withdraw,
    /// With the place of its attributes in `words`.
    Announce(Range<usize>, NextHop),
    EndOfRib(Family),
}

#[derive(Debug, Default)]
pub struct Updates {
    /// Each with how many of `routes` it is about.
    pub(crate) steps: Vec<(Step, u32)>,
    pub(crate) routes: Vec<Nlri>,
    pub(crate) words: Vec<u32>,
}

impl Updates {
    /// An empty one, with room for as much as this holds.
    pub fn with_same_room(&self) -> Updates {
        let room = |len: usize| len + len / 8;
        Updates {
            steps: Vec::with_capacity(room(self.steps.len())),
            routes: Vec::with_capacity(room(self.routes.len())),
            words: Vec::with_capacity(room(self.words.len())),
        }
    }

    pub(crate) fn has_end_of_rib(&self) -> bool {
        self.steps.iter().any(|(step, _)| matches!(step, Step::EndOfRib(_)))
    }

    /// Whether it is plainly news, and no part of a whole table.
    pub(crate) fn is_small(&self) -> bool {
        self.routes.len() <= SMALL_ROUTES
    }

    pub fn is_full(&self) -> bool {
        self.routes.len() + self.steps.len() * STEP_WORK >= TURN_WORK
    }

    pub fn push(&mut self, update: Update) {
        if !update.withdrawn.is_empty() {
            self.add(Step::Withdraw, &update.withdrawn);
        }
        for routes in &update.announced {
            let start = self.words.len();
            routes.attributes.compact_into(&mut self.words);
            self.add(Step::Announce(start..self.words.len(), routes.next_hop), &routes.prefixes);
        }
        if let Some(family) = update.end_of_rib {
            self.add(Step::EndOfRib(family), &[]);
        }
    }

    #[inline]
    fn add(&mut self, step: Step, routes: &[Nlri]) {
        self.steps.push((step, routes.len() as u32));
        self.routes.extend_from_slice(routes);
    }
}

#[cfg(test)]
impl From<Update> for super::Event {
    fn from(update: Update) -> super::Event {
        let mut updates = Updates::default();
        updates.push(update);
        super::Event::Updates(updates)
    }
}
