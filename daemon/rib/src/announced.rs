//! The routes that programs have announced. Their leases and their file are the daemon's concern.

use crate::store::bits::{Bits, Row, Word};
use ahash::AHashMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use steadyd_policy::{Pref, Route, add_community};
use steadyd_proto::Attributes;

const MAX_COMMUNITIES: usize = 64;
/// No community is longer, unless it is padded with zeros.
const MAX_COMMUNITY_LEN: usize = 32;

/// What a program says of its routes. It is a part of the control protocol and of the journal.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AnnouncedAttributes {
    /// Written as in a policy.
    pub communities: Vec<String>,
    pub med: Option<u32>,
    pub pref: Option<u32>,
    pub prepend: u8,
}

impl AnnouncedAttributes {
    /// The route before `originate-policy`.
    pub fn route(&self) -> Result<Route, String> {
        if self.communities.len() > MAX_COMMUNITIES {
            return Err(format!("a route may have at most {MAX_COMMUNITIES} communities"));
        }
        let mut attributes = Attributes::default();
        attributes.med = self.med;
        for text in &self.communities {
            if text.len() > MAX_COMMUNITY_LEN {
                return Err(format!("a community has at most {MAX_COMMUNITY_LEN} characters"));
            }
            add_community(&mut attributes, text)?;
        }
        let mut route = Route::announced(Arc::new(attributes), self.prepend);
        route.pref = self.pref.map_or(Pref::DEFAULT, Pref);
        Ok(route)
    }
}

/// Owns each announced route as it is before the policy. Its row is not freed, even while it is rejected.
#[derive(Default)]
pub(crate) struct Announced {
    routes: AHashMap<Row, Route>,
    rows: Bits,
    /// The rows in which the policy has accepted it, so that it is our own route there.
    accepted: Bits,
    accepted_count: usize,
}

impl Announced {
    pub(crate) fn get(&self, row: Row) -> Option<&Route> {
        self.routes.get(&row)
    }

    /// `own::update_one` must follow.
    pub(crate) fn set(&mut self, row: Row, route: Option<Route>) {
        match route {
            Some(route) => {
                self.routes.insert(row, route);
                self.rows.insert(row);
            }
            None => {
                self.routes.remove(&row);
                self.rows.remove(row);
            }
        }
    }

    pub(crate) fn note_verdict(&mut self, row: Row, is_accepted: bool) {
        if is_accepted {
            self.accepted_count += usize::from(self.accepted.insert(row));
        } else {
            self.accepted_count -= usize::from(self.accepted.remove(row));
        }
    }

    pub(crate) fn rows(&self) -> &Bits {
        &self.rows
    }

    pub(crate) fn accepted(&self) -> &Bits {
        &self.accepted
    }

    pub(crate) fn rejected(&self) -> impl Iterator<Item = Word> {
        self.rows.words().map(|(index, rows)| (index, rows & !self.accepted.word(index)))
    }

    /// How many are accepted, and how many rejected.
    pub(crate) fn counts(&self) -> [usize; 2] {
        [self.accepted_count, self.routes.len() - self.accepted_count]
    }
}
