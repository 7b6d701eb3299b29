//! The routers that share an order.

use crate::algebra::Metric;
use crate::rpki::Records;
use crate::{ClassOrder, ClientAddresses, EdgeKind, Order, PrefixSet};
use sha2::{Digest, Sha256};
use std::sync::Arc;
use steadyd_proto::session::AsnSet;
use steadyd_proto::{AsPath, Asn, Attributes, Community, Membership, RouterId};

/// A kind of traffic that picks among the routes of a partial order by an order of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Class {
    /// The operator's name for it.
    pub name: String,
    /// Its order.
    pub order: ClassOrder,
    /// The DSCP of its packets, if that is how they are told apart.
    pub dscp: Option<u8>,
}

impl Class {
    /// Puts the parts together.
    pub fn new(name: &str, order: ClassOrder, dscp: Option<u8>) -> Class {
        Class { name: name.into(), order, dscp }
    }
}

/// A domain, as one of its routers sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Domain {
    /// This router's AS.
    pub own: Asn,
    /// This router's ID.
    pub id: RouterId,
    /// Every AS of the domain.
    pub asns: AsnSet,
    /// The most routes of a minimal set that are kept and advertised.
    pub max_routes: u8,
    /// Whether tied routes through different off-link members share traffic. That is free of loops
    /// only if the kernel's metrics are true distances.
    pub off_link_multipath: bool,
    /// Whether tied routes share traffic by their link bandwidths, and the sum is advertised.
    pub weighted_multipath: bool,
    /// Whether this router has long-lived graceful restart with any neighbor, and so heeds LLGR_STALE.
    pub has_long_lived_routes: bool,
    /// Sorted by name.
    pub classes: Vec<Class>,
    /// The other AS numbers under which this router speaks to some outside neighbors.
    pub local_asns: Vec<Asn>,
    /// The addresses of this router's clients, if it is a route server.
    pub clients: ClientAddresses,
    /// The RPKI's records, as this router has them.
    pub records: Records,
    /// The prefixes that this router passes on only as a part of an aggregate, if there are any.
    pub suppressed: Option<Arc<PrefixSet>>,
    pub(crate) order: Order,
    /// One bit for each metric of the order.
    compared: u8,
}

impl Domain {
    /// A domain of this router's AS and `others`, without classes.
    pub fn new(own: Asn, id: RouterId, others: &AsnSet, order: Order) -> Domain {
        let asns = others.ranges().iter().cloned().chain([own..=own]).collect();
        let compared = order.metrics().into_iter().fold(0, |bits, metric| bits | 1 << metric as u8);
        Domain {
            own,
            id,
            asns,
            max_routes: if order.is_partial() { 4 } else { 1 },
            off_link_multipath: false,
            weighted_multipath: false,
            has_long_lived_routes: false,
            classes: Vec::new(),
            local_asns: Vec::new(),
            clients: ClientAddresses::default(),
            records: Records::default(),
            suppressed: None,
            order,
            compared,
        }
    }

    /// Its order.
    #[inline]
    pub fn order(&self) -> &Order {
        &self.order
    }

    /// Whether the order holds this metric.
    pub fn compares(&self, metric: Metric) -> bool {
        self.compared >> metric as u8 & 1 == 1
    }

    /// Whether the order needs nothing that plain BGP lacks.
    pub(crate) fn order_is_default(&self) -> bool {
        self.compared >> Metric::Distance as u8 == 0
    }

    /// Whether a route is a long-lived stale one, as far as this router heeds that.
    #[inline]
    pub(crate) fn is_stale(&self, attributes: &Attributes) -> bool {
        self.has_long_lived_routes && attributes.has_community(Community::LLGR_STALE)
    }

    /// The kind of edge to a neighbor in this AS.
    pub fn edge_to(&self, asn: Asn) -> EdgeKind {
        if asn == self.own { EdgeKind::Interior } else { EdgeKind::Exterior }
    }

    /// The AS whose ROAs count for a path (RFC 6811, 2).
    #[inline]
    pub fn origin_of(&self, path: &AsPath) -> Option<Asn> {
        if path.is_empty() { Some(self.own) } else { path.origin() }
    }

    /// What all members must agree on, as text: the order, and the classes, since packets could
    /// loop between routers that forward them by different orders.
    pub fn agreement(&self) -> String {
        self.classes.iter().fold(self.order.to_string(), |text, Class { name, order, dscp }| {
            format!(
                "{text}; {name} {order}{}",
                dscp.map(|dscp| format!(" dscp {dscp}")).unwrap_or_default()
            )
        })
    }

    /// What members show each other: the first bytes of the SHA-256 of that text.
    pub fn membership(&self) -> Membership {
        let digest = Sha256::digest(self.agreement());
        Membership { version: Membership::VERSION, order: std::array::from_fn(|i| digest[i]) }
    }
}
