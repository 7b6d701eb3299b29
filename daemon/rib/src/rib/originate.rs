//! The routes that begin at this router.

use super::Rib;
use super::bits::Bits;
use super::candidate::{Candidate, Standing};
use steadyd_policy::{Memo, Originating, Policy, originate};
use steadyd_proto::{Origin, Prefix};

impl Rib {
    /// Makes our own routes what the configuration and the host now call for.
    pub(super) fn originate(&mut self) {
        let (config, host) = (self.config.clone(), self.host.clone());
        let origination = &config.origination;
        // Where two sources have the same prefix, the first to accept it wins.
        let mut kept = Bits::default();
        self.originate_each(
            origination.prefixes.iter().copied(),
            &origination.policy,
            Origin::Igp,
            &mut kept,
        );
        if let Some(policy) = &origination.connected {
            self.originate_each(host.connected(), policy, Origin::Incomplete, &mut kept);
        }
        if let Some(policy) = &origination.statics {
            self.originate_each(host.statics(), policy, Origin::Incomplete, &mut kept);
        }
        for row in self.originated.clone().iter().filter(|&row| !kept.contains(row)) {
            self.set(row, None, None);
        }
    }

    fn originate_each(
        &mut self,
        prefixes: impl Iterator<Item = Prefix>,
        policy: &Policy<Originating>,
        origin: Origin,
        kept: &mut Bits,
    ) {
        let (mut memo, mut made) = (Memo::default(), Vec::new());
        for prefix in prefixes {
            let candidate = memo.get(prefix, |probe| {
                let route = originate(policy, origin, probe).ok()?;
                let rank = self.config.domain.order().rank(&route);
                let id = self
                    .candidates
                    .intern(Candidate { learned: None, standing: Standing::Usable(route, rank) });
                made.push(id);
                Some(id)
            });
            if candidate.is_some() {
                let row = self.table.find_or_add(prefix);
                if kept.insert(row) {
                    self.set(row, None, candidate);
                }
            }
        }
        made.into_iter().for_each(|id| self.candidates.release(id, 1));
    }
}
