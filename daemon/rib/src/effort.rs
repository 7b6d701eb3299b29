//! How long policy takes, so that work can be cut into pieces of a few milliseconds however long the policy
//! and the attributes are. The unit is a step of policy or a byte of attributes, which take about as long.

use steadyd_config::Neighbor;
use steadyd_policy::Length;

/// The allowance for one turn of a neighbor's UPDATEs, and for one round of exports.
pub(crate) const TURN: usize = 1 << 20;
/// The lengths of slices and pages suit runs that take up to this.
const USUAL_RUN: usize = 1024;
/// Few routes have longer attributes.
const USUAL_WORDS: usize = 64;
/// So many scans take as long as it does to unpack, change and pack the attributes.
const SCANS_PER_COPY: usize = 8;

/// To copy so many words of attributes.
#[inline]
pub(crate) fn of_copy(words: usize) -> usize {
    words * size_of::<u32>()
}

/// One run of a policy on so many words of attributes.
#[inline]
pub(crate) fn of_run(policy: Length, words: usize) -> usize {
    1 + policy.steps + of_copy(words) * (SCANS_PER_COPY + policy.scans) / SCANS_PER_COPY
}

/// The factor by which a slice or a page must be shorter for such a policy.
pub(crate) fn weight_of_policy(policy: Length) -> usize {
    (of_run(policy, USUAL_WORDS) / USUAL_RUN).max(1)
}

pub(crate) fn weight_of_export(to: &Neighbor) -> usize {
    weight_of_policy(to.export.length())
}

/// The same for so many words of attributes.
#[inline]
pub(crate) fn weight_of_attributes(words: usize) -> usize {
    of_copy(words).div_ceil(USUAL_RUN).max(1)
}
