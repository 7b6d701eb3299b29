//! How a route's traffic is divided among its gateways.

use super::Gateway;
use std::sync::Arc;

/// The greatest weight that every supported kernel takes.
const MAX_WEIGHT: u128 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Share {
    pub gateway: Gateway,
    /// From 1 to 256.
    pub weight: u16,
}

/// Sorted by gateway, and in lowest terms, so that the same division is always the same value.
pub type Shares = Arc<[Share]>;

fn greatest_common_divisor(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// Weights for different gateways, as near to these proportions as the kernel allows. None is 0.
pub fn shares(parts: impl IntoIterator<Item = (Gateway, u64)>) -> Shares {
    let mut parts: Vec<_> = parts.into_iter().map(|(to, part)| (to, u128::from(part))).collect();
    parts.sort_unstable();
    let divisor = |parts: &[(Gateway, u128)]| {
        parts.iter().map(|&(_, part)| part).fold(0, greatest_common_divisor).max(1)
    };
    let largest = parts.iter().map(|&(_, part)| part).max().unwrap_or(0);
    let is_exact = largest / divisor(&parts) <= MAX_WEIGHT && parts.iter().all(|part| part.1 > 0);
    if !is_exact {
        for (_, part) in &mut parts {
            *part = ((*part * MAX_WEIGHT + largest / 2) / largest.max(1)).max(1);
        }
    }
    let divisor = divisor(&parts);
    parts
        .iter()
        .map(|&(gateway, part)| Share { gateway, weight: (part / divisor) as u16 })
        .collect()
}

impl Share {
    /// As [`shares`] takes it.
    pub fn part(&self) -> (Gateway, u64) {
        (self.gateway, self.weight.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_in_lowest_terms_and_within_the_kernels_bounds() {
        let weights = |parts: &[u64]| {
            let gateway = |link| Gateway { link, address: [10, 0, 0, 1].into() };
            let found = shares((1..).map(gateway).zip(parts.iter().copied()));
            assert_eq!(shares(found.iter().map(Share::part)), found);
            Vec::from_iter(found.iter().map(|share| share.weight))
        };
        assert_eq!(weights(&[375_000, 125_000]), [3, 1]);
        assert_eq!(weights(&[7]), [1]);
        assert_eq!(weights(&[1000, 501]), [2, 1]);
        assert_eq!(weights(&[u64::MAX, 1, 0]), [256, 1, 1]);
        assert_eq!(weights(&[125_000, 0]), [256, 1]);
        assert_eq!(weights(&[0, 0]), [1, 1]);
        assert_eq!(weights(&[]), [0; 0]);
    }
}
