//! What a session tells the RIB.

use super::updates::Updates;
use crate::session::Adjacency;
use steadyd_proto::session::Down;
use steadyd_proto::{Family, NextHop, PerFamily, RefreshMark};

#[derive(Debug)]
pub enum Event {
    Up(Box<Adjacency>),
    Updates(Updates),
    Refresh(Family),
    RefreshMark(Family, RefreshMark),
    NextHops(PerFamily<Option<NextHop>>),
    /// Why the session has ended. One of the next three follows.
    Ending(Box<Down>),
    /// The session has ended, but the neighbor may be restarting.
    Suspended,
    /// Its hold timer has expired.
    Silent,
    Down,
}

#[cfg(test)]
impl From<steadyd_proto::Update> for Event {
    fn from(update: steadyd_proto::Update) -> Event {
        let mut updates = Updates::default();
        updates.push(update);
        Event::Updates(updates)
    }
}
