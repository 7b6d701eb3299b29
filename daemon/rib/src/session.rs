//! Neighbors and their sessions, as the RIB knows them.

use crate::host::LinkId;
use std::sync::Arc;
use steadyd_config::Neighbor;
use steadyd_proto::session::Agreement;
use steadyd_proto::{NextHop, PerFamily};

/// A small number that the speaker gives each neighbor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct NeighborId(pub u32);

/// An established session.
#[derive(Debug, Clone)]
pub struct Adjacency {
    pub neighbor: Arc<Neighbor>,
    pub agreement: Agreement,
    /// The link that it runs over, if it is direct.
    pub link: Option<LinkId>,
    /// Our end of it, and the neighbor's port. Ports are 0 unless it runs over TCP.
    pub ends: (std::net::SocketAddr, u16),
    /// What we advertise as next hop.
    pub next_hops: PerFamily<Option<NextHop>>,
}

/// One value for each of some neighbors, found by the neighbor's number.
pub(crate) struct PerNeighbor<T>(Vec<Option<Box<T>>>);

impl<T> Default for PerNeighbor<T> {
    fn default() -> Self {
        PerNeighbor(Vec::new())
    }
}

impl<T> PerNeighbor<T> {
    #[inline]
    pub(crate) fn get(&self, id: NeighborId) -> Option<&T> {
        self.0.get(id.0 as usize)?.as_deref()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: NeighborId) -> Option<&mut T> {
        self.0.get_mut(id.0 as usize)?.as_deref_mut()
    }

    pub(crate) fn insert(&mut self, id: NeighborId, value: T) {
        let index = id.0 as usize;
        self.0.resize_with(self.0.len().max(index + 1), || None);
        self.0[index] = Some(Box::new(value));
    }

    pub(crate) fn remove(&mut self, id: NeighborId) -> Option<Box<T>> {
        self.0.get_mut(id.0 as usize)?.take()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (NeighborId, &T)> + Clone {
        (0..).zip(&self.0).filter_map(|(id, value)| Some((NeighborId(id), value.as_deref()?)))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter().filter_map(Option::as_deref)
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().filter_map(Option::as_deref_mut)
    }

    pub(crate) fn ids(&self) -> Vec<NeighborId> {
        self.iter().map(|(id, _)| id).collect()
    }
}
