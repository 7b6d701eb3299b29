//! Routes with 30 KB of communities, and policies that tell every eight of them apart.

use super::table::{address, asn, numbered};
use crate::attributes;
use std::ops::Range;
use steadyd_proto::{Community, EncodedAttributes, Encoding, NextHop, Packer, Prefix};

const COMMUNITIES: u16 = 7500;
/// So many /24s make a /21.
const CLASS: usize = 8;

/// The numbers of their prefixes.
pub(super) struct HeavyRoutes(Range<usize>);

impl HeavyRoutes {
    /// They follow a table of this length closely, so that the kernel need not rebuild its trie for them.
    pub(super) fn after(table: usize, classes: usize) -> HeavyRoutes {
        let first = table.next_multiple_of(CLASS);
        HeavyRoutes(first..first + classes * CLASS)
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.0.clone().map(numbered)
    }

    pub(super) fn policy(&self, mark: u16) -> String {
        let test = |(class, first): (usize, Prefix)| {
            format!("if prefix {}/21+ {{ add-community {mark}:{class} }}; ", first.address())
        };
        String::from_iter(self.prefixes().step_by(CLASS).enumerate().map(test)) + "accept"
    }

    /// The same, after tests that each read all communities.
    pub(super) fn scanning_policy(&self, mark: u16) -> String {
        let test = |n| format!("if community *:{} {{ reject }}; ", COMMUNITIES + n);
        String::from_iter((0..100).map(test)) + &self.policy(mark)
    }

    /// A thousand classes fit one message. They come in no order.
    pub(super) fn update(&self, speaker: usize) -> Vec<u8> {
        let mut attributes = attributes(&[asn(speaker)]);
        (0..COMMUNITIES).for_each(|n| attributes.add_community(Community::new(100, n)));
        let encoded = EncodedAttributes::new(&attributes, true);
        let mut prefixes = Vec::from_iter(self.prefixes());
        fastrand::Rng::with_seed(1).shuffle(&mut prefixes);
        let mut wire = Vec::new();
        let next_hop = NextHop::V4(address(speaker));
        Packer::new(&mut wire, Encoding::MODERN).announce(&encoded, next_hop, prefixes);
        wire
    }
}
