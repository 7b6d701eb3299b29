//! The weight attribute, which only members ever see.

const VERSION: u8 = 1;

/// Distance, delay, bandwidth, reliability, relation and local weight, in that order.
///
/// On the wire: a version byte, then for each weight that is not trivial its number from 1 and
/// its four bytes, ascending.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Weights(pub [u32; 6]);

impl Weights {
    /// A reliability of 100%.
    pub const CERTAIN: u32 = 1_000_000;
    /// Those of the empty path, and of a route without the attribute.
    pub const TRIVIAL: Weights = Weights([0, 0, u32::MAX, Weights::CERTAIN, 0, 0]);
    const HIGHEST: [u32; 6] = [u32::MAX, u32::MAX, u32::MAX, Weights::CERTAIN, 2, 65535];

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        for (slot, value) in self
            .0
            .into_iter()
            .enumerate()
            .filter(|&(slot, value)| value != Weights::TRIVIAL.0[slot])
        {
            out.push(slot as u8 + 1);
            out.extend(value.to_be_bytes());
        }
    }

    /// A weight that we cannot read might be one that made the route worse, so nothing is skipped.
    pub(super) fn decode(value: &[u8]) -> Result<Option<Weights>, &'static str> {
        let [VERSION, list @ ..] = value else { return Err("is of an unknown version") };
        let (items, []) = list.as_chunks::<5>() else { return Err("has an impossible length") };
        let mut weights = Weights::TRIVIAL;
        let mut last = 0;
        for &[number, ref value @ ..] in items {
            let slot = usize::from(number).wrapping_sub(1);
            let value = u32::from_be_bytes(*value);
            if number <= std::mem::replace(&mut last, number)
                || Weights::HIGHEST.get(slot).is_none_or(|&highest| value > highest)
            {
                return Err("holds an unknown or impossible weight");
            }
            weights.0[slot] = value;
        }
        Ok((weights != Weights::TRIVIAL).then_some(weights))
    }
}
