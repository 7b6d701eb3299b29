//! `steadyd generate clients`: a route server's neighbors, from its exchange's member export.

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use steadyd_config::formats::{MemberAddress, parse_members};
use steadyd_proto::{Asn, Escaped, Family};

#[derive(Debug, Args)]
pub(super) struct ClientsArgs {
    /// The member export, as IX-F JSON
    #[arg(value_name = "FILE")]
    export: PathBuf,
    /// The `ixp_id`, if the export has several
    #[arg(long, value_name = "ID")]
    ixp: Option<u64>,
    /// The `vlan_id`, if clients are on several
    #[arg(long, value_name = "ID")]
    vlan: Option<u64>,
    /// Leave out an AS: the exchange's own, or a member that is configured by hand
    #[arg(long, value_name = "ASN", value_delimiter = ',')]
    skip: Vec<Asn>,
    /// Let IPv6 sessions carry IPv4 routes too (RFC 8950)
    #[arg(long)]
    extended_next_hop: bool,
    /// The group that the clients are put in
    #[arg(long, value_name = "NAME", default_value = "clients")]
    group: String,
    /// Where each AS has its lists, as asN.prefixes and asN.asns
    #[arg(long, value_name = "DIRECTORY", default_value = "irr")]
    lists: String,
    /// Give the clients no prefix and AS sets
    #[arg(long, conflicts_with = "lists")]
    no_lists: bool,
    /// In place of the clients, give a line for each AS: its name, and the IRR sets to fetch for it
    #[arg(long)]
    irr_sets: bool,
    /// Replace this file, whole or not at all [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

/// The members on one LAN that have a client, each with all its addresses there.
type Members = BTreeMap<Asn, BTreeMap<IpAddr, MemberAddress>>;

impl ClientsArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let name = self.export.to_string_lossy();
        let text = steadyd_config::read_text(&self.export)
            .map_err(|why| anyhow!("{} {why}", Escaped(&name)))?;
        let addresses =
            parse_members(&text).map_err(|fault| anyhow!(fault.in_file(&self.export)))?;
        let members = self.members(addresses).with_context(|| Escaped(&name).to_string())?;
        let text = if self.irr_sets { irr_sets(&members)? } else { self.clients(&members)? };
        match &self.output {
            Some(path) => {
                replace(path, &text).with_context(|| format!("cannot write {}", path.display()))
            }
            None => Ok(io::stdout().write_all(text.as_bytes())?),
        }
    }

    fn members(&self, mut addresses: Vec<MemberAddress>) -> anyhow::Result<Members> {
        addresses.retain(|found| !self.skip.iter().any(|asn| asn.get() == found.asn));
        ensure!(
            addresses.iter().any(|found| found.is_client),
            "no active address has `\"routeserver\": true`"
        );
        keep_one(&mut addresses, "ixp", self.ixp, |found| Some(found.ixp))?;
        keep_one(&mut addresses, "vlan", self.vlan, |found| found.vlan)?;
        let served = BTreeSet::from_iter(
            addresses.iter().filter(|found| found.is_client).map(|found| found.asn),
        );
        let mut owners = BTreeMap::new();
        let mut members = Members::new();
        for found in addresses.into_iter().filter(|found| served.contains(&found.asn)) {
            let address = found.address;
            let asn = Asn::new(found.asn).with_context(|| format!("{address} belongs to AS 0"))?;
            if let Some(other) = owners.insert(address, asn).filter(|&other| other != asn) {
                bail!("{address} belongs to both AS {other} and AS {asn}");
            }
            let is_odd =
                address.is_unspecified() || address.is_multicast() || address.is_loopback();
            ensure!(
                !is_odd && !steadyd_rib::host::is_link_local(address),
                "{address} of AS {asn} is no address on a peering LAN"
            );
            let own = members.entry(asn).or_default();
            if own.get(&address).is_none_or(|known| !known.is_client) {
                own.insert(address, found);
            }
        }
        Ok(members)
    }

    fn clients(&self, members: &Members) -> anyhow::Result<String> {
        let mut text = String::from("# Written by `steadyd generate clients`.\n");
        let sets = [("prefix-set", "prefixes"), ("as-set", "asns")];
        let sets = if self.no_lists { &[][..] } else { &sets };
        for (section, ending) in sets {
            writeln!(text, "\n[{section}]")?;
            for asn in members.keys() {
                let file = Path::new(&self.lists).join(format!("as{asn}.{ending}"));
                writeln!(text, "as{asn} = {{ file = {} }}", quoted(file.display()))?;
            }
        }
        for (asn, addresses) in members {
            let others = addresses.values().filter(|found| !found.is_client);
            let others: Vec<_> = others.map(|found| quoted(found.address)).collect();
            for (address, client) in addresses.iter().filter(|(_, found)| found.is_client) {
                writeln!(
                    text,
                    "\n[neighbor.\"as{asn}-{address}\"]\ngroup = {}",
                    quoted(&self.group)
                )?;
                if let Some(name) = &client.name {
                    writeln!(text, "description = {}", quoted(name))?;
                }
                writeln!(text, "address = \"{address}\"\nasn = {asn}")?;
                let has_both = self.extended_next_hop && address.is_ipv6();
                let family = Family::of(*address);
                if !has_both {
                    writeln!(text, "families = \"{family}\"")?;
                }
                for (key, _) in sets {
                    writeln!(text, "{key} = \"as{asn}\"")?;
                }
                if let Some(limit) = client.max_prefix {
                    writeln!(
                        text,
                        "max-prefixes{} = {limit}",
                        if has_both { "-ipv6" } else { "" }
                    )?;
                }
                if !others.is_empty() {
                    writeln!(text, "next-hops = [{}]", others.join(", "))?;
                }
            }
        }
        Ok(text)
    }
}

/// Keeps the addresses with the wanted number, or with the only one that clients have.
fn keep_one(
    addresses: &mut Vec<MemberAddress>,
    kind: &str,
    wanted: Option<u64>,
    number: fn(&MemberAddress) -> Option<u64>,
) -> anyhow::Result<()> {
    let found: BTreeSet<_> = addresses.iter().filter(|found| found.is_client).map(number).collect();
    let shown =
        found.iter().map(|number| number.map_or("none".into(), |number| number.to_string()));
    let shown = shown.collect::<Vec<_>>().join(", ");
    match wanted {
        Some(id) => ensure!(
            found.contains(&wanted),
            "no client has the `{kind}_id` {id}; they have {shown}"
        ),
        None => ensure!(
            found.len() == 1,
            "clients have the `{kind}_id`s {shown}: choose one with --{kind}"
        ),
    }
    let chosen = wanted.or(found.first().copied().flatten());
    addresses.retain(|address| number(address) == chosen);
    Ok(())
}

/// Members write these names themselves, and a shell will read them. So only plain ones are passed on.
fn irr_sets(members: &Members) -> anyhow::Result<String> {
    let is_plain = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_:".contains(c))
    };
    let mut text = String::new();
    for (asn, addresses) in members {
        let mut names = BTreeSet::new();
        for given in addresses.values().filter_map(|found| found.as_macro.as_deref()) {
            let words = given.split([' ', ',']).filter(|word| !word.is_empty());
            if words.clone().all(is_plain) {
                names.extend(words.map(str::to_owned));
            } else {
                writeln!(
                    io::stderr(),
                    "warning: AS {asn} has the `as_macro` `{}`, which is left out",
                    Escaped(given)
                )?;
            }
        }
        if names.is_empty() {
            names.insert(format!("AS{asn}"));
        }
        writeln!(text, "as{asn} {}", Vec::from_iter(names).join(" "))?;
    }
    Ok(text)
}

/// As a TOML string. Without control characters, JSON writes one in the same way.
fn quoted(text: impl Display) -> String {
    serde_json::Value::from(text.to_string().replace(char::is_control, " ")).to_string()
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    let usual = std::fs::Permissions::from_mode(0o644);
    let permissions = path.metadata().map_or(usual, |old| old.permissions());
    let directory = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(permissions)?;
    file.as_file().sync_all()?;
    Ok(file.persist(path).map(drop)?)
}
