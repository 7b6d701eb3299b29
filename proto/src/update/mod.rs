//! UPDATE messages as they arrive (RFC 4271, 4760).

mod nlri;
mod pack;

pub use nlri::Nlri;
pub use pack::Packer;

use crate::attributes::{Decoded, MP_REACH, NEXT_HOP};
use crate::wire::{self, Parsed};
use crate::{AttributeFault, Attributes, Encoding, Family, NextHop, Notification};
use smallvec::SmallVec;
use std::sync::Arc;

/// Prefixes of one family that share attributes and a next hop.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announcement {
    /// Their attributes.
    pub attributes: Arc<Attributes>,
    /// Their next hop.
    pub next_hop: NextHop,
    /// The prefixes, in the order sent.
    pub prefixes: Vec<Nlri>,
}

impl Announcement {
    /// Puts the parts together.
    pub fn new(
        attributes: Arc<Attributes>,
        next_hop: NextHop,
        prefixes: impl IntoIterator<Item: Into<Nlri>>,
    ) -> Self {
        Announcement {
            attributes,
            next_hop,
            prefixes: prefixes.into_iter().map(Into::into).collect(),
        }
    }
}

/// A decoded UPDATE. Withdrawals apply first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// Withdrawn prefixes, and those whose attributes were malformed.
    pub withdrawn: Vec<Nlri>,
    /// At most two: the classic field and MP_REACH.
    pub announced: SmallVec<[Announcement; 1]>,
    /// What was wrong with the attributes, if anything.
    pub fault: Option<AttributeFault>,
    /// Set if this is the End-of-RIB marker of a family (RFC 4724).
    pub end_of_rib: Option<Family>,
}

impl Update {
    /// Decodes the bytes after the message header. Families that we do not know are skipped.
    pub fn decode(body: &[u8], encoding: Encoding) -> Result<Update, Notification> {
        let (nlri, (withdrawn, list)) =
            sections(body).map_err(|_| Notification::MALFORMED_ATTRIBUTE_LIST)?;
        let classic =
            |bytes| prefixes(bytes, Family::Ipv4, encoding).ok_or(Notification::INVALID_NETWORK);
        let mut update = Update { withdrawn: classic(withdrawn)?, ..Update::default() };
        let mut decoded = Decoded::new(list, encoding, !nlri.is_empty())?;
        let mut groups = SmallVec::<[(Option<NextHop>, Vec<Nlri>); 2]>::new();

        if !nlri.is_empty() {
            let bytes = decoded.next_hop.filter(|bytes| bytes.len() == 4).unwrap_or_default();
            let next_hop = NextHop::decode(bytes, Family::Ipv4).unwrap_or(None);
            if next_hop.is_none() {
                decoded.withdraw(NEXT_HOP, "is missing or no router's address");
            }
            groups.push((next_hop, classic(nlri)?));
        }
        const UNREADABLE: Notification = Notification::OPTIONAL_ATTRIBUTE_ERROR;
        if let Some((family, rest)) = multiprotocol(decoded.reach)? {
            let (nlri, bytes) = reach(rest).map_err(|_| UNREADABLE)?;
            let next_hop = NextHop::decode(bytes, family)
                .map_err(|()| UNREADABLE)?
                .filter(|hop| family == Family::of(hop.address()) || encoding.extended_next_hop);
            if next_hop.is_none() {
                decoded.withdraw(MP_REACH, "has a next hop that cannot be used");
            }
            groups.push((next_hop, prefixes(nlri, family, encoding).ok_or(UNREADABLE)?));
        }
        let unreach = multiprotocol(decoded.unreach)?;
        if let Some((family, nlri)) = unreach {
            update.withdrawn.extend(prefixes(nlri, family, encoding).ok_or(UNREADABLE)?);
        }

        // A bad length may have swallowed the routes, and then we cannot withdraw them (RFC 7606, 5.2).
        let names_routes = !nlri.is_empty() || decoded.reach.is_some();
        if decoded.fault.is_some_and(AttributeFault::withdraws)
            && !names_routes
            && !decoded.is_only_unreach()
        {
            return Err(Notification::MALFORMED_ATTRIBUTE_LIST);
        }
        if update.withdrawn.is_empty() && groups.is_empty() {
            let classic = list.is_empty().then_some(Family::Ipv4);
            update.end_of_rib = classic.or(unreach.map(|(family, _)| family));
        }
        update.fault = decoded.fault;
        if groups.is_empty() || update.fault.is_some_and(AttributeFault::withdraws) {
            update.withdrawn.extend(groups.into_iter().flat_map(|(_, prefixes)| prefixes));
            return Ok(update);
        }
        let attributes = Arc::new(decoded.attributes);
        let copies = std::iter::repeat_n(attributes, groups.len());
        for ((next_hop, prefixes), attributes) in groups.drain(..).zip(copies) {
            if let Some(next_hop) = next_hop {
                update.announced.push(Announcement { attributes, next_hop, prefixes });
            }
        }
        Ok(update)
    }

    /// How many prefixes it names.
    pub fn prefix_count(&self) -> usize {
        self.withdrawn.len() + self.announced.iter().map(|a| a.prefixes.len()).sum::<usize>()
    }
}

fn sections(body: &[u8]) -> Parsed<'_, (&[u8], &[u8])> {
    let (rest, withdrawn) = wire::counted(body, true)?;
    let (nlri, attributes) = wire::counted(rest, true)?;
    Ok((nlri, (withdrawn, attributes)))
}

fn multiprotocol(value: Option<&[u8]>) -> Result<Option<(Family, &[u8])>, Notification> {
    match value {
        None => Ok(None),
        Some(&[high, low, safi, ref rest @ ..]) => {
            Ok(Family::from_wire(u16::from_be_bytes([high, low]), safi).map(|f| (f, rest)))
        }
        Some(_) => Err(Notification::OPTIONAL_ATTRIBUTE_ERROR),
    }
}

/// The next hop of MP_REACH, and the reserved byte after it.
fn reach(input: &[u8]) -> Parsed<'_, &[u8]> {
    let (input, next_hop) = wire::counted(input, false)?;
    Ok((wire::u8(input)?.0, next_hop))
}

fn prefixes(mut input: &[u8], family: Family, encoding: Encoding) -> Option<Vec<Nlri>> {
    let usual_len = if family == Family::Ipv4 { 4 } else { 6 };
    let mut prefixes = Vec::with_capacity(input.len().div_ceil(usual_len));
    while !input.is_empty() {
        let (rest, prefix) = Nlri::decode(input, family, encoding).ok()?;
        prefixes.push(prefix);
        input = rest;
    }
    Some(prefixes)
}
