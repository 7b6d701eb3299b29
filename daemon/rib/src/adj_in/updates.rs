//! A neighbor's UPDATEs on their way to the RIB. They lie end to end, because scattered blocks are
//! slow to hand from one core to another.

use super::verdicts::{Importer, Verdicts, same_room};
use crate::effort;
use crate::loc_rib::URGENT_PREFIXES;
use crate::session::Adjacency;
use std::ops::Range;
use std::sync::Arc;
use steadyd_config::Config;
use steadyd_proto::session::Agreement;
use steadyd_proto::{Family, NextHop, Nlri, Update};

/// The RIB turns to the next neighbor after so many prefixes. Each step counts as some prefixes too.
const TURN_WORK: usize = 1024;
const STEP_WORK: usize = 6;
/// What fits a message of the usual size.
const URGENT_ATTRIBUTE_WORDS: usize = 1024;
/// A longer policy is left to the RIB, since keepalives must not wait for it. So is an UPDATE that could
/// take more than a turn.
const MAX_POLICY_STEPS: usize = 200;

#[derive(Debug, Clone)]
pub(crate) enum Step {
    Withdraw,
    /// With the place of its attributes in `words`.
    Announce(Range<usize>, NextHop),
    EndOfRib(Family),
}

/// Each step with its part of a list that has an item for each route.
pub(super) fn parts<'a, T>(
    steps: &'a [(Step, u32)],
    mut items: &'a [T],
) -> impl Iterator<Item = (&'a Step, &'a [T])> {
    steps.iter().map(move |(step, len)| {
        let part;
        (part, items) = items.split_at(*len as usize);
        (step, part)
    })
}

#[derive(Default)]
pub struct Updates {
    /// Each with how many of `routes` it is about.
    pub(crate) steps: Vec<(Step, u32)>,
    pub(crate) routes: Vec<Nlri>,
    pub(crate) words: Vec<u32>,
    /// With the verdicts on all announced routes.
    judged: Option<Box<Importer>>,
}

/// What the RIB imports at once, with the verdicts on all its announced routes.
pub(crate) struct Turn {
    pub(super) updates: Updates,
    pub(super) verdicts: Verdicts,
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
        let neighbor =
            config.neighbor(name).filter(|of| of.import.length().steps <= MAX_POLICY_STEPS);
        let mut judged = neighbor.map(|neighbor| Box::new(Importer::new(config, neighbor, with)));
        if let Some((new, last)) = judged.as_mut().zip(last.judged.as_ref()) {
            new.verdicts = last.verdicts.with_same_room();
        }
        Updates {
            steps: same_room(&last.steps),
            routes: same_room(&last.routes),
            words: same_room(&last.words),
            judged,
        }
    }

    /// Unless the session has judged them under this very configuration, that is done now for as many as
    /// fit in a turn. Gives that turn, and any UPDATEs that are left.
    pub(crate) fn into_turn(
        mut self,
        from: &Adjacency,
        config: &Arc<Config>,
    ) -> (Turn, Option<Updates>) {
        let (verdicts, rest) = match self.judged.take() {
            Some(judged) if Arc::ptr_eq(&judged.config, config) => (judged.verdicts, None),
            _ => {
                let mut importer = Importer::new(config, &from.neighbor, &from.agreement);
                let rest = self.judge(&mut importer).map(|(step, len)| self.split_off(step, len));
                (importer.verdicts, rest)
            }
        };
        (Turn { updates: self, verdicts }, rest)
    }

    /// Judges routes until a turn is spent. If some are left, gives the step that it has stopped in, and
    /// how many routes of that step it has judged.
    fn judge(&self, importer: &mut Importer) -> Option<(usize, u32)> {
        let mut left = effort::TURN;
        for (at, (step, routes)) in parts(&self.steps, &self.routes).enumerate() {
            let Step::Announce(place, next_hop) = step else { continue };
            let per_run = effort::of_run(importer.policy(), place.len());
            // Each path number is stored with a copy of the attributes.
            let is_one_path = routes.windows(2).all(|pair| pair[0].path_id == pair[1].path_id);
            let copy = if is_one_path { 0 } else { effort::of_copy(place.len()) };
            let per_prefix = effort::of_run(importer.policy(), 0) + copy;
            let prefixes = routes.iter().map(|route| route.prefix).take(left.div_ceil(per_prefix));
            let before = importer.verdicts.of_routes.len();
            let path = (&self.words[place.clone()], *next_hop);
            let runs = importer.judge_compact(path, prefixes, left.div_ceil(per_run));
            let judged = importer.verdicts.of_routes.len() - before;
            if judged < routes.len() {
                return Some((at, judged as u32));
            }
            left = left.saturating_sub(runs * per_run + (judged - runs) * per_prefix);
        }
        None
    }

    /// Takes out all that follows the first `len` routes of a step.
    fn split_off(&mut self, step: usize, len: u32) -> Updates {
        let mut steps = self.steps.split_off(step);
        self.steps.push((steps[0].0.clone(), len));
        steps[0].1 -= len;
        let mut routes =
            self.routes.split_off(self.steps.iter().map(|&(_, len)| len as usize).sum());
        // Policy mostly treats adjacent prefixes alike. In one turn they share a run, and then a message.
        routes[..steps[0].1 as usize].sort_unstable_by_key(|route| (route.path_id, route.prefix));
        Updates { steps, routes, words: self.words.clone(), judged: None }
    }

    pub(crate) fn has_end_of_rib(&self) -> bool {
        self.steps.iter().any(|(step, _)| matches!(step, Step::EndOfRib(_)))
    }

    /// Whether it is plainly news, and no part of a whole table.
    pub fn is_urgent(&self) -> bool {
        self.routes.len() <= URGENT_PREFIXES && self.words.len() <= URGENT_ATTRIBUTE_WORDS
    }

    pub fn is_full(&self) -> bool {
        self.routes.len() + self.steps.len() * STEP_WORK >= TURN_WORK
    }

    pub fn push(&mut self, mut update: Update) {
        if !update.withdrawn.is_empty() {
            // What it also announces is not withdrawn, not even until a later turn (RFC 4271, 4.3).
            if !update.announced.is_empty() {
                let announced = update.announced.iter().flat_map(|routes| &routes.prefixes);
                let announced = ahash::AHashSet::from_iter(announced);
                update.withdrawn.retain(|route| !announced.contains(route));
            }
            self.add(Step::Withdraw, &update.withdrawn);
        }
        for routes in &update.announced {
            let start = self.words.len();
            routes.attributes.compact_into(&mut self.words);
            self.add(Step::Announce(start..self.words.len(), routes.next_hop), &routes.prefixes);
            self.judged.take_if(|judged| {
                let run = effort::of_run(judged.policy(), self.words.len() - start);
                run.saturating_mul(routes.prefixes.len()) > effort::TURN
            });
            if let Some(importer) = &mut self.judged {
                let prefixes = routes.prefixes.iter().map(|route| route.prefix);
                importer.judge((&routes.attributes, routes.next_hop), prefixes, usize::MAX);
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
mod tests {
    use super::*;
    use steadyd_proto::session::{ExpectedAs, Parameters};
    use steadyd_proto::{Announcement, Asn, Attributes, Prefix, RouterId};

    /// One UPDATE, whose prefixes take turns among sixteen classes. The policy tells those apart, and gives
    /// each one of so many marks.
    fn pushed(path_length: usize, prefixes: u32, marks: u32) -> (Importer, Updates) {
        let mark = |n| format!("if prefix {n}.0.0.0/8 le 24 {{ add-community 1:{} }}; ", n % marks);
        let import = String::from_iter((20..36).map(mark));
        let text = format!(
            "[router]\nasn = 9\nid = '9.9.9.9'\n\
             [neighbor.n]\naddress = '10.0.0.1'\nasn = 1\nimport = '{import}accept'"
        );
        let config = Arc::new(Config::parse("test", &text).unwrap());
        let (neighbor, asn) = (&config.neighbors[0], Asn::new(1).unwrap());
        let expected = ExpectedAs::Exactly(config.domain.own);
        let theirs = Parameters::new(asn, RouterId::new(1).unwrap(), expected);
        let agreement = neighbor.peering.session.negotiate(&theirs.open()).unwrap();
        let mut attributes = Attributes::default();
        attributes.path = std::iter::repeat_n(asn, path_length).collect();
        let prefix = |n: u32| {
            let address = ((20 + n % 16) << 24) + (n << 8);
            Nlri::from(Prefix::new(address.to_be_bytes().into(), 24).unwrap())
        };
        let (next_hop, routes) = (NextHop::V4([10, 0, 0, 1].into()), (0..prefixes).map(prefix));
        let mut update = Update::default();
        update.announced.push(Announcement::new(Arc::new(attributes), next_hop, routes));
        let mut updates = Updates::new(&config, "n", &agreement, &Updates::default());
        updates.push(update);
        (Importer::new(&config, neighbor, &agreement), updates)
    }

    #[test]
    fn a_session_leaves_an_update_that_could_take_long_to_the_rib() {
        for (path_length, prefixes, is_judged) in
            [(5, 800, true), (400, 8, true), (400, 700, false)]
        {
            let (_, updates) = pushed(path_length, prefixes, 16);
            assert_eq!(updates.judged.is_some(), is_judged, "{path_length} {prefixes}");
        }
    }

    #[test]
    fn many_classes_in_turn_share_their_verdicts() {
        let (mut importer, updates) = pushed(5, 800, 16);
        assert_eq!(updates.judge(&mut importer), None);
        let verdicts = importer.verdicts;
        let changes = Vec::from_iter(verdicts.of_routes.iter().map(|&at| verdicts.get(at).1));
        assert!(changes.chunks(16).all(|round| round == &changes[..16]));
        assert_eq!(std::collections::BTreeSet::from_iter(&changes).len(), 16);
        assert!(verdicts.of_routes.iter().all(|&place| place < 16), "{:?}", verdicts.of_routes);
    }

    #[test]
    fn beyond_a_few_classes_equal_verdicts_are_kept_once() {
        let (mut importer, updates) = pushed(5, 16, 2);
        assert_eq!(updates.judge(&mut importer), None);
        let places = importer.verdicts.of_routes;
        assert_eq!(places, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 8, 9, 8, 9, 8, 9]);
    }
}
