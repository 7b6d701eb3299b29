//! The VRF that a daemon stays in, and so which table and which links it sees.

use super::mirror::main_table;
use super::netlink::{LinkMessage, Place, Socket};
use super::survey;
use anyhow::{Context, bail};
use steadyd_config::Kernel;
use steadyd_proto::Escaped;
use steadyd_rib::host::LinkId;

#[derive(Debug, Clone, Copy)]
pub struct Vrf {
    pub(super) link: LinkId,
    pub(super) table: u32,
}

impl Vrf {
    /// Finds it, and ties to it every socket that this process opens toward neighbors from now on.
    pub fn enter(name: &str) -> anyhow::Result<Vrf> {
        let links = survey::links(&mut Socket::open().context("cannot open a netlink socket")?)?;
        let is_named = |found: &&LinkMessage| found.link.as_ref().is_some_and(|l| l.name == name);
        let name = Escaped(name);
        let vrf = match links.iter().find(is_named) {
            Some(&LinkMessage { id, place: Place::IsVrf(table), .. }) => Vrf { link: id, table },
            Some(_) => bail!("`[router] vrf` names interface {name}, which is no VRF"),
            None => bail!(
                "there is no VRF {name}: make it first, as with `ip link add {name} up type vrf table 10`"
            ),
        };
        crate::socket::stay_in(vrf.link);
        Ok(vrf)
    }
}

/// Whether a link is ours to use. A daemon that does not program the main table may have been set up
/// for a VRF by hand, and sees all.
pub(super) fn is_in_sight(link: &LinkMessage, vrf: Option<Vrf>, kernel: &Kernel) -> bool {
    match vrf {
        Some(vrf) => link.id == vrf.link || link.place == Place::InVrf(vrf.link),
        None => {
            link.place == Place::Default || !kernel.install || kernel.table != main_table(kernel)
        }
    }
}
