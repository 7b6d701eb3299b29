//! A neighbor's UPDATEs on their way to the RIB. They lie end to end, because scattered blocks are
//! slow to hand from one core to another.

use crate::adj_in::{Importer, Verdicts, same_room};
use std::ops::Range;
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_proto::session::Agreement;
use steadyd_proto::{Attributes, Family, NextHop, Nlri, Update};

/// The RIB turns to the next neighbor after so many prefixes. Each step counts as some prefixes too.
const TURN_WORK: usize = 1024;
const STEP_WORK: usize = 6;
const SMALL_ROUTES: usize = 16;
/// A longer policy is left to the RIB, since keepalives must not wait for it.
const MAX_POLICY_STEPS: usize = 500;

#[derive(Debug)]
pub(crate) enum Step {
    Withdraw,
    /// With the place of its attributes in `words`.
    Announce(Range<usize>, NextHop),
    EndOfRib(Family),
}

#[derive(Default)]
pub struct Updates {
    /// Each with how many of `routes` it is about.
    pub(crate) steps: Vec<(Step, u32)>,
    pub(crate) routes: Vec<Nlri>,
    pub(crate) words: Vec<u32>,
    /// With the verdicts on all announced routes.
    judged: Option<Box<(Importer, Verdicts)>>,
}

impl std::fmt::Debug for Updates {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} {:?}", self.steps, self.routes)
    }
}

impl Updates {
    /// An empty one that runs this neighbor's import on all that is pushed, to spare the RIB. It has room
    /// for as much as the `last` holds.
    pub fn new(config: &Arc<Config>, name: &str, with: &Agreement, last: &Updates) -> Updates {
        let neighbor = config.neighbor(name).filter(|of| of.import.steps() <= MAX_POLICY_STEPS);
        let verdicts = last.judged.as_ref().map(|judged| judged.1.with_same_room());
        let importer = neighbor.map(|neighbor| Importer::new(config, neighbor, with));
        Updates {
            steps: same_room(&last.steps),
            routes: same_room(&last.routes),
            words: same_room(&last.words),
            judged: importer.map(|importer| Box::new((importer, verdicts.unwrap_or_default()))),
        }
    }

    /// `None` unless they were reached under this very configuration.
    pub(crate) fn verdicts(&self, config: &Arc<Config>) -> Option<&Verdicts> {
        let (importer, verdicts) = self.judged.as_deref()?;
        Arc::ptr_eq(&importer.config, config).then_some(verdicts)
    }

    /// Reaches the verdicts anew.
    pub(crate) fn judge(&self, importer: &Importer) -> Verdicts {
        let mut verdicts = Verdicts::default();
        let mut rest = &self.routes[..];
        for (step, len) in &self.steps {
            let routes;
            (routes, rest) = rest.split_at(*len as usize);
            if let Step::Announce(place, next_hop) = step {
                let received = Arc::new(Attributes::expand(&self.words[place.clone()]));
                let prefixes = routes.iter().map(|route| route.prefix);
                importer.judge((&received, *next_hop), prefixes, &mut verdicts);
            }
        }
        verdicts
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
            if let Some((importer, verdicts)) = self.judged.as_deref_mut() {
                let prefixes = routes.prefixes.iter().map(|route| route.prefix);
                importer.judge((&routes.attributes, routes.next_hop), prefixes, verdicts);
            }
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
