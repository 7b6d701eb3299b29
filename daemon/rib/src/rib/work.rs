//! The walks of the table that events ask for, and which part does each.

use super::Rib;
use crate::adj_out::ExportChange;
use crate::jobs::Task;
use crate::loc_rib::{Reader, SourceId, URGENT_PREFIXES};
use crate::revalidate::RecordChange;
use crate::session::NeighborId;
use crate::store::bits::{self, Row, Word};
use std::{sync::Arc, time::Instant};

#[derive(Clone, PartialEq)]
pub(super) enum Work {
    /// Removes the routes of a session that has ended.
    Clear(SourceId),
    SweepStale(NeighborId),
    ImportAgain(NeighborId),
    /// Runs a new `originate-policy` on the routes that programs have announced.
    OriginateAgain,
    CompareExports(Arc<ExportChange>),
    /// Finds the routes that new records can affect, and has them imported and compared again.
    Revalidate(Arc<RecordChange>),
    /// Finds the routes inside new aggregates.
    Aggregate,
    /// Frees the rows of prefixes that are gone, once all who knew of them have been told.
    FreeRows,
}

impl Task for Work {
    fn cost(&self) -> usize {
        match self {
            Work::Clear(_) | Work::Revalidate(_) | Work::FreeRows => 1,
            Work::SweepStale(_) | Work::Aggregate => 2,
            Work::CompareExports(_) => 4,
            Work::ImportAgain(_) | Work::OriginateAgain => 8,
        }
    }

    fn stage(&self) -> u8 {
        match self {
            Work::Clear(_) | Work::SweepStale(_) => 0,
            Work::ImportAgain(_) | Work::OriginateAgain => 1,
            Work::CompareExports(_) | Work::Revalidate(_) | Work::Aggregate => 2,
            Work::FreeRows => 3,
        }
    }
}

impl Rib {
    pub fn has_work(&self) -> bool {
        !self.jobs.is_empty() && !self.frozen
    }

    /// Does one slice of the jobs.
    pub fn work(&mut self, now: Instant) {
        self.now = now;
        let slice = self.jobs.next_slice(self.loc_rib.candidates.weight());
        self.do_jobs_in(&slice);
        for work in self.jobs.take_finished() {
            match work {
                Work::Clear(source) => self.loc_rib.remove_source(source),
                Work::SweepStale(id) => {
                    self.adj_in.get_mut(id).into_iter().for_each(|peer| peer.finish_sweep());
                    self.check_limit(id);
                }
                Work::ImportAgain(id) => {
                    if let Some(peer) = self.adj_in.get_mut(id) {
                        peer.is_recounting = false;
                    }
                    self.check_limit(id);
                }
                Work::Aggregate => self.aggregates.remove_others(&self.loc_rib.config),
                Work::OriginateAgain
                | Work::CompareExports(_)
                | Work::Revalidate(_)
                | Work::FreeRows => {}
            }
        }
        self.conclude();
    }

    /// Makes every slice a single row, so that a small table meets events in the middle of a job.
    pub fn work_row_by_row(&mut self) {
        self.jobs.slice = 0;
    }

    /// Does all jobs for as many of these rows as fit in a slice, and gives those rows.
    pub(super) fn catch_up(&mut self, words: Vec<Word>) -> Vec<Word> {
        if self.jobs.is_empty() {
            return words;
        }
        let words = self.jobs.fit(words.into_iter(), self.loc_rib.candidates.weight());
        self.do_jobs_in(&words);
        words
    }

    pub(super) fn do_jobs_in(&mut self, words: &[Word]) {
        for (work, words) in self.jobs.take(words) {
            let rows = || words.iter().copied().flat_map(bits::rows).collect::<Vec<Row>>();
            match work {
                Work::Clear(source) => {
                    let left = self.loc_rib.source(source).received();
                    self.loc_rib.is_urgent = left <= URGENT_PREFIXES as u64;
                    self.loc_rib.clear(source, &rows());
                }
                Work::SweepStale(id) => {
                    if let Some(peer) = self.adj_in.get_mut(id) {
                        peer.sweep(&rows(), &mut self.loc_rib);
                    }
                }
                Work::ImportAgain(id) => {
                    if let Some(peer) = self.adj_in.get_mut(id) {
                        peer.import_again(&rows(), &mut self.loc_rib, &self.host);
                    }
                }
                Work::OriginateAgain => {
                    for row in rows() {
                        self.update_own_route(self.loc_rib.table[row].prefix());
                    }
                }
                Work::CompareExports(change) => {
                    self.adj_out.compare(&change, &words, &self.loc_rib)
                }
                Work::Revalidate(change) => self.find_affected(&change, &words),
                Work::Aggregate => self.aggregates.mark(&words, &self.loc_rib),
                Work::FreeRows => {
                    for &word in &words {
                        let held = self.adj_out.holds(word.0)
                            | self.fib_feed.holds(word.0)
                            | self.monitors.holds(word.0)
                            | self.announced.rows().word(word.0);
                        self.loc_rib.table.free(word, held);
                    }
                }
            }
            // The FIB and the aggregates must hear of a row that has just been emptied, before a later
            // task can free it.
            self.publish();
        }
    }

    fn find_affected(&mut self, change: &RecordChange, words: &[Word]) {
        let covered = change.covered(words, &self.loc_rib);
        for (id, peer) in self.adj_in.iter() {
            let rows = change.rows_of(peer, words, &covered, &self.loc_rib);
            if !rows.is_empty() {
                self.jobs.add(Work::ImportAgain(id), peer.import_weight(), rows.into_iter());
            }
        }
        for export in change.exports.iter().filter(|_| covered.iter().any(|word| word.1 != 0)) {
            self.jobs.add(
                Work::CompareExports(export.clone()),
                export.weight(),
                covered.iter().copied(),
            );
        }
    }
}
