//! The link-bandwidth community (RFC 10005), by which tied routes share traffic unequally.

use steadyd_proto::{Asn, Attributes, ExtendedCommunity};

const MEGABIT: u64 = 125_000;

/// How much traffic a route can take, in bytes a second. It has no part in choice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkBandwidth(pub(crate) u64);

impl LinkBandwidth {
    /// What a route without the community counts for. FRR counts a path the same.
    pub const UNIT: LinkBandwidth = LinkBandwidth(MEGABIT);

    pub(crate) fn from_megabits(rate: u32) -> LinkBandwidth {
        LinkBandwidth(u64::from(rate) * MEGABIT)
    }

    /// What a route says. Of several communities the lowest counts.
    pub fn stated(attributes: &Attributes) -> Option<LinkBandwidth> {
        let communities = attributes.extras().extended_communities.iter();
        communities.filter_map(|community| community.link_bandwidth()).min().map(LinkBandwidth)
    }

    /// What a route counts for.
    pub fn of(attributes: &Attributes) -> LinkBandwidth {
        LinkBandwidth::stated(attributes).unwrap_or(LinkBandwidth::UNIT)
    }

    /// In bytes a second.
    pub fn bytes(self) -> u64 {
        self.0
    }

    /// In Mbit/s, to the six digits that the community holds.
    pub fn megabits(self) -> f64 {
        let exact = self.0 as f64 / MEGABIT as f64;
        format!("{exact:.5e}").parse().unwrap_or(exact)
    }

    /// Makes this the only one that a route has.
    pub(crate) fn write(self, attributes: &mut Attributes, asn: Asn) {
        attributes.edit_extras(|extras| {
            let communities = &mut extras.extended_communities;
            communities.retain(|community| !community.is_link_bandwidth());
            communities.push(ExtendedCommunity::for_link_bandwidth(asn, self.0));
        });
    }
}

impl std::iter::Sum for LinkBandwidth {
    fn sum<I: Iterator<Item = LinkBandwidth>>(parts: I) -> LinkBandwidth {
        LinkBandwidth(parts.map(LinkBandwidth::bytes).fold(0, u64::saturating_add))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_community_counts_and_one_that_is_no_bandwidth_does_not() {
        let counted = |values: &[(u8, f32)]| {
            let community = |&(kind, bytes): &(u8, f32)| {
                let [a, b, c, d] = bytes.to_be_bytes();
                ExtendedCommunity([kind, 4, 0, 1, a, b, c, d])
            };
            let mut attributes = Attributes::default();
            attributes.edit_extras(|e| e.extended_communities.extend(values.iter().map(community)));
            LinkBandwidth::of(&attributes).megabits()
        };
        assert_eq!(counted(&[(0, 1_250_000.0), (0x40, 375_000.0)]), 3.0);
        assert_eq!(counted(&[(0, f32::NAN), (0, -1.0), (0, f32::INFINITY), (1, 5e6)]), 1.0);
        assert_eq!(counted(&[(0, 0.0)]), 0.0);
        assert_eq!(counted(&[(0, 25_000.0 * 125_000.0)]), 25_000.0);
    }
}
