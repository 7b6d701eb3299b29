//! A route: what is chosen among and extended.

use crate::LinkBandwidth;
use crate::algebra::Metric;
use std::sync::Arc;
use steadyd_proto::{Asn, Attributes};

/// A route's preference. Higher is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pref(pub u32);

impl Pref {
    /// The preference with which a route enters the domain.
    pub const DEFAULT: Pref = Pref(100);
}

/// As much of where a route came from as export needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Provenance {
    Own {
        /// Whether it competes by weight.
        is_fallback: bool,
        /// How many more times our AS is put in front when it leaves for another AS.
        prepends: u8,
    },
    Learned,
    /// From other software in our AS, which is our reflector client or is not.
    Client,
    NonClient,
    /// From a client of our route server.
    Served,
}

/// A valid route, without its prefix and next hop.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Route {
    /// Its preference. LOCAL_PREF in the attributes is only what the neighbor sent.
    pub pref: Pref,
    /// Shared with what the neighbor sent, until a policy changes them.
    pub attributes: Arc<Attributes>,
    pub(crate) standing: Standing,
}

/// What a route is to this router, apart from its preference and its attributes.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Standing {
    pub(crate) provenance: Provenance,
    marks: u8,
}

// The bits of `marks`.
const FROM_MEMBER: u8 = 1;
const DISCARDED: u8 = 2;
const STALE: u8 = 4;

/// Each question is explained at [`Route`].
impl Standing {
    #[inline]
    pub fn is_served(self) -> bool {
        self.provenance == Provenance::Served
    }

    #[inline]
    pub fn is_discarded(self) -> bool {
        self.marks & DISCARDED != 0
    }

    #[inline]
    pub fn is_stale(self) -> bool {
        self.marks & STALE != 0
    }

    #[inline]
    pub(crate) fn is_fallback(self) -> bool {
        matches!(self.provenance, Provenance::Own { is_fallback: true, .. })
    }

    #[inline]
    pub(crate) fn is_from_member(self) -> bool {
        self.marks & FROM_MEMBER != 0
    }

    #[inline]
    #[must_use]
    pub fn discarded(self) -> Standing {
        Standing { marks: self.marks | DISCARDED, ..self }
    }

    /// Puts a route together again.
    #[inline]
    pub fn with(self, pref: Pref, attributes: Arc<Attributes>) -> Route {
        Route { pref, attributes, standing: self }
    }
}

impl Route {
    #[inline]
    fn new(provenance: Provenance, attributes: Arc<Attributes>) -> Route {
        Standing { provenance, marks: 0 }.with(Pref::DEFAULT, attributes)
    }

    #[doc(hidden)]
    #[inline]
    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// A route as it enters the domain at this router.
    pub fn entering(attributes: Arc<Attributes>) -> Route {
        Route::announced(attributes, 0)
    }

    /// A route that a program announces. It is prepended only on its way to another AS: within ours,
    /// our number in its path would look like a loop.
    pub fn announced(attributes: Arc<Attributes>, prepends: u8) -> Route {
        Route::new(Provenance::Own { is_fallback: false, prepends }, attributes)
    }

    /// A route that a neighbor has sent.
    pub fn learned(attributes: Arc<Attributes>) -> Route {
        Route::new(Provenance::Learned, attributes)
    }

    /// A route that a client has sent to our route server.
    pub fn served(attributes: Arc<Attributes>) -> Route {
        Route::new(Provenance::Served, attributes)
    }

    /// Whether a client has sent it to our route server. It is then only passed on to other clients:
    /// this router neither chooses nor installs it.
    #[inline]
    pub fn is_served(&self) -> bool {
        self.standing.is_served()
    }

    #[inline]
    pub(crate) fn is_own(&self) -> bool {
        matches!(self.standing.provenance, Provenance::Own { .. })
    }

    pub(crate) fn make_fallback(&mut self) {
        if let Provenance::Own { is_fallback, .. } = &mut self.standing.provenance {
            *is_fallback = true;
        }
    }

    #[inline]
    pub(crate) fn prepends(&self) -> u8 {
        if let Provenance::Own { prepends, .. } = self.standing.provenance { prepends } else { 0 }
    }

    /// Has its packets dropped at this router, if it is chosen. That is not passed on with it.
    pub fn discard(&mut self) {
        self.standing = self.standing.discarded();
    }

    /// Whether its packets are dropped at this router.
    #[inline]
    pub fn is_discarded(&self) -> bool {
        self.standing.is_discarded()
    }

    #[inline]
    pub(crate) fn mark_from_member(&mut self) {
        self.standing.marks |= FROM_MEMBER;
    }

    pub(crate) fn mark_stale(&mut self) {
        self.standing.marks |= STALE;
    }

    /// Whether it is a long-lived stale route, which loses to every other (RFC 9494, 4.4).
    ///
    /// That keeps the algebra increasing: such a route is sent only to routers that heed the mark, and
    /// no policy removes that, so its extensions are stale too.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.standing.is_stale()
    }

    /// The same route with this link bandwidth, as a router of this AS states it.
    #[must_use]
    pub fn with_link_bandwidth(&self, bandwidth: LinkBandwidth, asn: Asn) -> Route {
        let mut route = self.clone();
        bandwidth.write(route.edit(), asn);
        route
    }

    /// Its weight in one metric.
    #[inline]
    pub fn value(&self, metric: Metric) -> u32 {
        match metric {
            Metric::Pref => self.pref.0,
            Metric::Hops => self.attributes.path.len() as u32,
            _ => metric.within(self.attributes.weights()).unwrap_or(0),
        }
    }

    /// How many routers of this AS it has passed before this one.
    #[inline]
    pub fn interior_hops(&self) -> usize {
        let extras = self.attributes.extras();
        usize::from(extras.originator.is_some()) + extras.cluster_list.len()
    }

    pub(crate) fn set(&mut self, metric: Metric, value: u32) {
        if let Some(slot) = metric.slot().filter(|_| self.value(metric) != value) {
            let mut weights = *self.attributes.weights();
            weights.0[slot] = value;
            self.edit().set_weights(weights);
        }
    }

    pub(crate) fn edit(&mut self) -> &mut Attributes {
        Arc::make_mut(&mut self.attributes)
    }
}
