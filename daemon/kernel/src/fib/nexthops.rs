//! Our nexthop objects in the kernel: one for each gateway, and a group for each multipath set.

use super::netlink::{NexthopKind, Refusal, Requests, Socket};
use super::survey::Objects;
use ahash::{AHashMap, AHashSet};
use steadyd_rib::host::{Gateway, Share, Shares, shares};

/// The kernel's number of a nexthop object.
pub(super) type ObjectId = u32;

struct Object {
    gateways: Shares,
    /// The objects that a group is made of, in the order of `gateways`; empty for a single gateway.
    members: Vec<ObjectId>,
    /// Routes, and groups.
    users: u32,
}

pub(super) struct Nexthops {
    protocol: u8,
    objects: AHashMap<ObjectId, Object>,
    /// The object that new routes take for a set of gateways. Never a group that shrank to one.
    preferred: AHashMap<Shares, ObjectId>,
    /// Objects that have had no user at some time.
    idle: AHashSet<ObjectId>,
    made: u32,
}

/// The members are in the order of their gateways.
fn with_weights(members: &[ObjectId], gateways: &Shares) -> Vec<(ObjectId, u16)> {
    members.iter().copied().zip(gateways.iter().map(|share| share.weight)).collect()
}

impl Nexthops {
    pub(super) fn new(protocol: u8) -> Nexthops {
        Nexthops {
            protocol,
            objects: AHashMap::new(),
            preferred: AHashMap::new(),
            idle: AHashSet::new(),
            made: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.objects.len()
    }

    pub(super) fn gateways(&self, id: ObjectId) -> Option<&Shares> {
        self.objects.get(&id).map(|object| &object.gateways)
    }

    pub(super) fn all_gateways(&self) -> Vec<Gateway> {
        let singles = self.objects.values().filter(|object| object.members.is_empty());
        singles
            .flat_map(|object| object.gateways.iter().map(|share| share.gateway))
            .filter(|g| !g.is_blackhole())
            .collect()
    }

    pub(super) fn retain(&mut self, id: ObjectId) {
        self.objects.entry(id).and_modify(|object| object.users += 1);
    }

    pub(super) fn release(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id) {
            object.users = object.users.saturating_sub(1);
            if object.users == 0 {
                self.idle.insert(id);
            }
        }
    }

    /// The object for these gateways, made if need be.
    pub(super) fn obtain(
        &mut self,
        socket: &mut Socket,
        gateways: &Shares,
    ) -> Result<ObjectId, Refusal> {
        if let Some(&id) = self.preferred.get(gateways) {
            return Ok(id);
        }
        let mut members = Vec::new();
        let id = if let [Share { gateway, .. }] = gateways[..] {
            // The kernel cannot confirm a gateway that an `onlink` route gave us, or that one of
            // our own routes covers. We have confirmed it already.
            self.create(socket, |out, id| out.put_nexthop(id, gateway, false)).or_else(
                |refusal| {
                    self.create(socket, |out, id| out.put_nexthop(id, gateway, true))
                        .map_err(|_| refusal)
                },
            )?
        } else {
            members = gateways
                .iter()
                .map(|share| self.obtain_single(socket, share.gateway))
                .collect::<Result<_, _>>()?;
            let weighted = with_weights(&members, gateways);
            self.create(socket, |out, id| out.put_group(id, &weighted, false))?
        };
        self.objects
            .insert(id, Object { gateways: gateways.clone(), members: Vec::new(), users: 0 });
        self.idle.insert(id);
        self.describe(id, gateways.clone(), members);
        Ok(id)
    }

    pub(super) fn obtain_single(
        &mut self,
        socket: &mut Socket,
        gateway: Gateway,
    ) -> Result<ObjectId, Refusal> {
        self.obtain(socket, &[Share { gateway, weight: 1 }].into())
    }

    /// Our numbers start with the protocol, far from the small ones that people type.
    fn create(
        &mut self,
        socket: &mut Socket,
        request: impl Fn(&mut Requests, ObjectId),
    ) -> Result<ObjectId, Refusal> {
        loop {
            self.made = (self.made + 1) % (1 << 24);
            let id = u32::from(self.protocol) << 24 | self.made;
            if !self.objects.contains_key(&id) {
                match socket.ask(self.protocol, |out| request(out, id)) {
                    Err(refusal) if refusal.errno == libc::EEXIST => {}
                    outcome => return outcome.map(|()| id),
                }
            }
        }
    }

    /// Records what an object now is.
    fn describe(&mut self, id: ObjectId, gateways: Shares, members: Vec<ObjectId>) {
        members.iter().for_each(|&member| self.retain(member));
        let Some(object) = self.objects.get_mut(&id) else { return };
        let old_gateways = std::mem::replace(&mut object.gateways, gateways.clone());
        let old_members = std::mem::replace(&mut object.members, members);
        let natural = object.members.len() != 1 && !gateways.is_empty();
        if self.preferred.get(&old_gateways) == Some(&id) {
            self.preferred.remove(&old_gateways);
        }
        if natural {
            self.preferred.entry(gateways).or_insert(id);
        }
        old_members.into_iter().for_each(|member| self.release(member));
    }

    fn forget(&mut self, id: ObjectId) {
        self.describe(id, [].into(), Vec::new());
        self.objects.remove(&id);
    }

    /// Takes gateways out of every group that has others: one write, however many routes use it.
    pub(super) fn drop_gateways(&mut self, socket: &mut Socket, lost: &[Gateway]) -> usize {
        let lost: AHashSet<_> = lost.iter().collect();
        let stays = |member: &ObjectId| {
            self.gateways(*member).is_some_and(|g| !g.iter().any(|g| lost.contains(&g.gateway)))
        };
        let shrunk = self.objects.iter().filter_map(|(&id, group)| {
            let members: Vec<_> = group.members.iter().copied().filter(stays).collect();
            let left = group.gateways.iter().filter(|share| !lost.contains(&share.gateway));
            let has_shrunk = (1..group.members.len()).contains(&members.len());
            has_shrunk.then(|| (id, shares(left.map(Share::part)), members))
        });
        let shrunk: Vec<(_, Shares, _)> = shrunk.collect();
        let writes = shrunk.len();
        for (id, gateways, members) in shrunk {
            // If this fails, the routes move one by one instead.
            let weighted = with_weights(&members, &gateways);
            if socket.ask(self.protocol, |out| out.put_group(id, &weighted, true)).is_ok() {
                self.describe(id, gateways, members);
            }
        }
        writes
    }

    /// The objects that lead only to these gateways, and have at least so many users.
    pub(super) fn leading_to(
        &self,
        lost: &[Gateway],
        users: usize,
    ) -> impl Iterator<Item = ObjectId> {
        let dead = move |object: &Object| {
            object.users as usize >= users
                && object.gateways.iter().all(|g| lost.contains(&g.gateway))
        };
        self.objects.iter().filter(move |(_, object)| dead(object)).map(|(&id, _)| id)
    }

    /// Deletes an object, and so its routes, if it has just this many users.
    pub(super) fn delete_with(&mut self, socket: &mut Socket, id: ObjectId, users: u32) -> bool {
        let only_these = self.objects.get(&id).is_some_and(|object| object.users == users);
        let deleted = only_these && socket.ask(self.protocol, |out| out.delete_nexthop(id)).is_ok();
        if deleted {
            self.forget(id);
        }
        deleted
    }

    /// Makes our record equal to the kernel's list. Gives the objects that were not as we
    /// thought, whose routes need another look.
    pub(super) fn reconcile(&mut self, kernel: &Objects) -> AHashSet<ObjectId> {
        let ours =
            |id: &ObjectId| kernel.get(id).is_some_and(|object| object.protocol == self.protocol);
        let mut different: AHashSet<_> =
            self.objects.keys().copied().filter(|id| !ours(id)).collect();
        let listed: Vec<_> = kernel.keys().copied().filter(ours).collect();
        different.iter().for_each(|&id| self.forget(id));
        for &id in &listed {
            self.objects.entry(id).or_insert_with(|| {
                self.idle.insert(id);
                Object { gateways: [].into(), members: Vec::new(), users: 0 }
            });
        }
        for id in listed {
            let gateway_of = |id: ObjectId| match kernel.get(&id)?.kind {
                NexthopKind::Single(via) => Some(Gateway { link: via.link, address: via.gateway? }),
                NexthopKind::Blackhole(family) => Some(Gateway::blackhole(family)),
                NexthopKind::Group(_) => None,
            };
            let mut members = match &kernel[&id].kind {
                NexthopKind::Group(members) => members.clone(),
                _ => Vec::new(),
            };
            members.sort_by_key(|&(member, _)| {
                let gateway = gateway_of(member);
                (gateway.is_none(), gateway)
            });
            let parts = members.iter().copied().chain([(id, 1)]);
            let gateways =
                shares(parts.filter_map(|(id, part)| Some((gateway_of(id)?, part.into()))));
            if self.gateways(id).is_some_and(|known| *known != gateways) {
                different.insert(id);
            }
            self.describe(id, gateways, members.into_iter().map(|(member, _)| member).collect());
        }
        different
    }

    /// Deletes the objects that nothing uses.
    pub(super) fn collect_garbage(&mut self, socket: &mut Socket) {
        while !self.idle.is_empty() {
            for id in std::mem::take(&mut self.idle) {
                if self.objects.get(&id).is_some_and(|object| object.users == 0) {
                    self.delete(socket, id);
                }
            }
        }
    }

    /// Deletes them all, and so every route that uses one. Groups go first, lest each shrink.
    pub(super) fn clear(&mut self, socket: &mut Socket) {
        let mut ids: Vec<_> =
            self.objects.iter().map(|(&id, object)| (object.members.is_empty(), id)).collect();
        ids.sort_unstable();
        ids.into_iter().for_each(|(_, id)| self.delete(socket, id));
    }

    fn delete(&mut self, socket: &mut Socket, id: ObjectId) {
        // It can only be gone already. If not, the next survey finds it again.
        socket.ask(self.protocol, |out| out.delete_nexthop(id)).ok();
        self.forget(id);
    }
}
