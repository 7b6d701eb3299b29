//! The RPKI's records, and what they say of a route: of its origin (RFC 6811), and of its path
//! (draft-ietf-sidrops-aspa-verification).
//!
//! Records are a fixed input to a condition, like the configuration. A change makes new ones.

mod aspa;
mod origin;
#[cfg(test)]
mod tests;

pub use aspa::{Aspas, PathValidity, PathVerdict};
pub use origin::{Roas, Validity};

use std::sync::Arc;
use steadyd_proto::rtr::{Conflict, Transfer};

/// All that one cache or file has. Cloning it is cheap.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Records {
    /// Who may originate which prefixes.
    pub roas: Arc<Roas>,
    /// Who is whose provider.
    pub aspas: Arc<Aspas>,
}

impl Records {
    /// Puts the two kinds together.
    pub fn new(roas: Roas, aspas: Aspas) -> Records {
        Records { roas: Arc::new(roas), aspas: Arc::new(aspas) }
    }

    /// Whether there is none of either kind.
    pub fn is_empty(&self) -> bool {
        self.aspas.count() == 0 && self.roas.counts().values().all(|&count| count == 0)
    }

    /// What a cache's transfer makes of them. Each provider of an ASPA counts toward `limit`.
    pub fn after(&self, transfer: Transfer, limit: usize) -> Result<Records, Conflict> {
        let mut records = if transfer.is_reset { Records::default() } else { self.clone() };
        if transfer.is_reset && transfer.roas.iter().all(|&(_, is_announced)| is_announced) {
            // A record that comes twice in a whole load leaves no doubt about the result.
            records.roas = Arc::new(transfer.roas.into_iter().map(|(roa, _)| roa).collect());
        } else if !transfer.roas.is_empty() {
            records.roas = Arc::new(records.roas.after(transfer.roas)?);
        }
        for (customer, providers) in transfer.aspas {
            Arc::make_mut(&mut records.aspas).replace(customer, providers)?;
        }
        let count = records.roas.counts().values().sum::<usize>() + records.aspas.providers();
        if count > limit { Err(Conflict::TooMany) } else { Ok(records) }
    }
}
