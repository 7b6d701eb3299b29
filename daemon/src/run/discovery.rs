//! Neighbors that come and go: those on unnumbered links, and dynamic neighbors from a range.

use super::Daemon;
use anyhow::Context;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use steadyd_config::{Config, Search};
use steadyd_proto::session::State;
use steadyd_rib::host::{Gateway, is_link_local};
use steadyd_rib::runtime::{Caller, finder};
use tokio::net::TcpStream;
use tracing::warn;

/// How long a dynamic neighbor without a session keeps its place.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) fn open_advertiser(
    advertiser: &mut super::Advertiser,
    file: &Config,
) -> anyhow::Result<()> {
    if file.neighbors.iter().any(|neighbor| neighbor.peering.search == Some(Search::Interface)) {
        advertiser
            .open()
            .context("cannot send router advertisements, which need IPv6 and CAP_NET_RAW")?;
    }
    Ok(())
}

impl Daemon {
    /// Brings the neighbors in line with the links and with whoever has been found.
    pub(super) async fn review(&mut self) -> anyhow::Result<()> {
        let host = self.host.borrow_and_update().clone();
        let mut unnumbered = BTreeMap::new();
        if self
            .file
            .neighbors
            .iter()
            .any(|neighbor| neighbor.peering.search == Some(Search::Interface))
        {
            for ours in host
                .addresses
                .iter()
                .filter(|ours| is_link_local(ours.local) && host.is_up(ours.link))
            {
                let entry = finder(&self.file, &host.link_name(ours.link));
                unnumbered.extend(entry.map(|entry| (ours.link, entry.router_advertisements)));
            }
        }
        self.advertiser.set_links(&unnumbered);
        self.runtime.routers.retain(|link, _| host.links.contains_key(link));
        let neighbors = self.runtime.neighbors(&self.file, &host);
        if neighbors != self.config.borrow().neighbors {
            self.apply(self.runtime.with(&self.file, neighbors)).await?;
        }
        self.speaker.follow_links();
        Ok(())
    }

    /// A router has advertised itself. That takes nothing from one whose routes are kept while it
    /// restarts, nor from FRR, which advertises though it calls by IPv4.
    pub(super) async fn hear_advertisement(&mut self, router: Gateway) -> anyhow::Result<()> {
        let Some(&known) = self.runtime.routers.get(&router.link) else {
            return self.meet(router).await;
        };
        let old = Gateway { address: known, ..router };
        if old == router || self.host.borrow().far_ends().any(|end| end == old) {
            return Ok(());
        }
        let stale = self.handles.rib.ask(|rib| rib.report().summary().stale).await?;
        let has_stale_routes = self
            .config
            .borrow()
            .neighbors
            .iter()
            .any(|n| n.peering.address == known && stale.contains(&n.name));
        if has_stale_routes { Ok(()) } else { self.meet(router).await }
    }

    /// A second router on a link takes the place of the first only while that has no session.
    async fn meet(&mut self, router: Gateway) -> anyhow::Result<()> {
        let name = self.host.borrow().link_name(router.link);
        let known = self.runtime.routers.get(&router.link).copied();
        let in_use = self.handles.peers.borrow().iter().any(|peer| {
            peer.neighbor.peering.interface.as_ref() == Some(&name)
                && Some(peer.neighbor.peering.address) == known
                && peer.status.lock().state >= State::OpenConfirm
        });
        if known != Some(router.address) && !in_use && finder(&self.file, &name).is_some() {
            self.runtime.routers.insert(router.link, router.address);
            self.review().await?;
        }
        Ok(())
    }

    /// A connection from an address that no neighbor has yet.
    pub(super) async fn receive(
        &mut self,
        socket: TcpStream,
        from: SocketAddr,
    ) -> anyhow::Result<()> {
        let mut refusal = "no neighbor has this address".to_owned();
        let link = match from {
            SocketAddr::V6(v6) if is_link_local(from.ip()) => Some(v6.scope_id()),
            _ => None,
        };
        let caller = Caller::new(from.ip(), link, &self.host.borrow());
        match link {
            Some(link) if !caller.is_in_a_range(&self.file) => {
                self.meet(Gateway { link, address: from.ip() }).await?
            }
            _ => match self.runtime.admit(&self.file, caller) {
                Ok(()) => {
                    self.next_reaping.get_or_insert(Instant::now() + PATIENCE);
                    self.review().await?;
                }
                Err(why) => {
                    refusal = why;
                    // On an unnumbered link that has a /30 or a /31, FRR calls by IPv4.
                    let far_end =
                        self.host.borrow().far_ends().find(|end| end.address == from.ip());
                    if let Some(router) = far_end {
                        self.meet(router).await?;
                    }
                }
            },
        }
        if !self.speaker.hand_over(socket, from)
            && let Some(unlogged) = self.refusals.admit(std::time::Instant::now())
        {
            warn!(address = %from.ip(), unlogged, "refused a connection: {refusal}");
        }
        Ok(())
    }

    /// Forgets the dynamic neighbors that have gone. One that is idle is being kept out, and stays.
    pub(super) async fn reap(&mut self) -> anyhow::Result<()> {
        let summary = self.handles.rib.ask(|rib| rib.report().summary()).await?;
        let peers = self.handles.peers.borrow().clone();
        let staying = peers.iter().filter(|peer| {
            let status = peer.status.lock();
            status.state != State::Active
                || status.since.elapsed() < PATIENCE
                || summary.restarting
                || summary.neighbors.contains_key(&peer.neighbor.name)
        });
        let staying: ahash::AHashSet<_> =
            staying.map(|peer| Caller::of(&peer.neighbor.peering)).collect();
        self.runtime.dynamic.retain(|caller| staying.contains(caller));
        self.next_reaping = (!self.runtime.dynamic.is_empty()).then(|| Instant::now() + PATIENCE);
        self.review().await
    }
}
