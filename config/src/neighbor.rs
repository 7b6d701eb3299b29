//! `[neighbor.NAME]` and `[group.NAME]`.

use crate::keys::{self, LONGEST_TIMER};
use crate::peering::{self, Peering};
use crate::reader::{Reader, Table};
use crate::terms::{self, Kind};
use crate::transport::{self, is_udp};
use crate::value::{self, Converted};
use std::collections::{BTreeMap, HashMap};
use std::{net::IpAddr, sync::Arc, time::Duration};
use steadyd_policy::{Domain, Error, Export, Import, NeighborSets, SendPaths, Terms};
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::udp::Secret;
use steadyd_proto::{Asn, Escaped, Family, NextHop, Notification, PerFamily, bfd};
use toml::de::DeValue;

/// One neighbor, with its group's keys and the defaults filled in.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Neighbor {
    /// The operator's name for it.
    pub name: Arc<str>,
    /// The operator's note.
    pub description: Option<String>,
    /// The group that it is in.
    pub group: Option<String>,
    /// What `neighbor-prefixes` and `neighbor-asns` stand for.
    pub sets: NeighborSets,
    /// How the session is made. A change here resets it; the rest applies in place.
    pub peering: Peering,
    /// What becomes of its routes.
    pub import: Import,
    /// What else decides that.
    pub terms: Terms,
    /// What it is told.
    pub export: Export,
    /// If we are its route server, further addresses that its AS may name as next hop.
    pub next_hops: Vec<IpAddr>,
    /// Whether it is sent a default route of ours, whatever we hold.
    pub default_originate: bool,
    /// Whether its next hops may resolve through a default route.
    pub resolve_via_default: bool,
    /// The most prefixes that it may offer at one time, accepted or not.
    pub max_prefixes: u32,
    /// The same for each family alone.
    pub max_prefixes_of: PerFamily<Option<u32>>,
    /// What happens beyond these limits.
    pub max_prefixes_action: LimitAction,
    /// The most routes that it is sent.
    pub max_prefixes_out: Option<u32>,
    /// How many are worth a warning.
    pub max_prefixes_warning: u32,
    /// How long a session that sent too many stays down.
    pub max_prefixes_retry: Duration,
    /// Whether the session is kept down.
    pub disabled: bool,
    /// What its operator is told when it is disabled (RFC 9003).
    pub shutdown_message: Option<String>,
    /// Whether we send router advertisements on the interfaces where it is looked for.
    pub router_advertisements: bool,
    /// Set if BFD watches the way to it.
    pub bfd: Option<bfd::Settings>,
    /// What signs its datagrams: the first, while either is accepted.
    pub keys: Vec<Secret>,
}

/// What happens when a neighbor passes a limit of prefixes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LimitAction {
    /// The session is closed.
    Close,
    /// Further routes wait until there is room. The limits then count accepted routes.
    Hold,
}

impl Neighbor {
    /// The `max-prefixes` of a neighbor that sets none.
    pub const DEFAULT_MAX_PREFIXES: u32 = keys::DEFAULT_MAX_PREFIXES;

    /// Whether its AS is in the domain.
    pub fn is_member(&self) -> bool {
        self.peering.session.membership.is_some()
    }

    /// What it is sent when it is disabled.
    pub fn shutdown(&self) -> Notification {
        let plain = Notification::SHUTDOWN;
        self.shutdown_message.as_ref().map_or(plain.clone(), |text| plain.with_text(text))
    }

    /// If we are its route server, the addresses that the file shows its AS to have.
    pub(crate) fn client_addresses(&self) -> impl Iterator<Item = (Asn, IpAddr)> {
        let asn = match self.peering.session.expected {
            ExpectedAs::Exactly(asn) if self.terms.is_served() => Some(asn),
            _ => None,
        };
        // A session's link-local address means something on its own link only.
        let is_global =
            |address: &IpAddr| !matches!(NextHop::from(*address), NextHop::LinkLocal(_));
        let addresses = self
            .peering
            .fixed_address()
            .filter(is_global)
            .into_iter()
            .chain(self.next_hops.clone());
        addresses.filter_map(move |address| Some((asn?, address)))
    }
}

pub(crate) fn read_all<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    domain: &Domain,
    foreign: bool,
) -> Vec<Arc<Neighbor>> {
    let mut groups = BTreeMap::new();
    for (name, table) in reader.named(file, "group") {
        let table = reader.table(Some(table), keys::NEIGHBOR);
        if table.has("group") {
            reader.refuse(&table, "group", "a group cannot be in a group", "repeat the keys");
        }
        groups.insert(name, table);
    }
    let mut neighbors = Vec::new();
    let mut places = HashMap::new();
    let mut next_hops = Vec::new();
    let mut link_local_ranges = Vec::new();
    for (name, table) in reader.named(file, "neighbor") {
        let mut table = reader.table(Some(table), keys::NEIGHBOR);
        if let Some(group) = reader.get(&table, "group", value::text) {
            let Some(inherited) = groups.get(group) else {
                let error = Error::new(
                    table.span_of("group"),
                    format!("there is no group `{}`", Escaped(group)),
                );
                reader.error(error.suggest(
                    group,
                    groups.keys().copied(),
                    "define it as `[group.NAME]`",
                ));
                continue;
            };
            table.inherit(inherited);
        }
        let Some(neighbor) = read(reader, &table, name, domain, foreign) else { continue };
        let Peering { address, search, interface, .. } = &neighbor.peering;
        let range =
            if let Some(peering::Search::Range(range, _)) = search { Some(*range) } else { None };
        let place = (*address, range, interface.clone());
        if let Some(other) = places.insert(place, name) {
            let cause = format!("neighbor `{other}` has this address too");
            let key = ["address", "range"].into_iter().find(|key| table.has(key));
            reader.refuse(
                &table,
                key.unwrap_or("interface"),
                &cause,
                "remove one, or give each its `interface`",
            );
        }
        let neighbor = neighbors.push_mut(Arc::new(neighbor));
        if range.is_some() && neighbor.peering.is_link_local() {
            link_local_ranges.push((neighbor.clone(), table.span_of("range")));
        }
        next_hops
            .extend(table.has("next-hops").then(|| (neighbor.clone(), table.span_of("next-hops"))));
    }
    for (range, span) in link_local_ranges {
        let differs = |other: &&Arc<Neighbor>| {
            let holds_it = matches!(other.peering.search, Some(peering::Search::Range(wide, _)) if wide.contains(range.peering.address) && other.peering.password.is_some());
            (other.peering.is_link_local() || holds_it)
                && other.peering.transport == range.peering.transport
                && other.peering.password != range.peering.password
        };
        if let Some(other) = neighbors.iter().find(differs) {
            let cause = format!(
                "the kernel picks a caller's password by its address alone, and neighbor `{}` has another",
                other.name
            );
            reader.error(Error::new(span, cause).help("give both the same `password`, or neither"));
        }
    }
    for (client, span) in next_hops {
        let is_third_party = |other: &&Arc<Neighbor>| {
            client.next_hops.contains(&other.peering.address)
                && other.peering.session.expected != client.peering.session.expected
        };
        if let Some(other) = neighbors.iter().find(is_third_party) {
            let cause = format!(
                "{} belongs to neighbor `{}`, in another AS",
                other.peering.address, other.name
            );
            reader
                .error(Error::new(span, cause).help("list only addresses of the client's own AS"));
        }
    }
    neighbors.sort_by(|a, b| a.name.cmp(&b.name));
    neighbors
}

fn read<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    name: &str,
    domain: &Domain,
    foreign: bool,
) -> Option<Neighbor> {
    let expected = reader.require(table, "asn", "65002", |found| expected_as(found, domain));
    let kind = match &expected {
        Some(ExpectedAs::Exactly(asn)) if *asn == domain.own => Kind::Interior,
        Some(ExpectedAs::Exactly(asn)) if domain.asns.contains(*asn) => Kind::Member,
        Some(ExpectedAs::Inside(_)) => Kind::Member,
        Some(_) => Kind::Outside,
        None => Kind::Unknown,
    };
    let member = kind.is_member();
    let mut terms = terms::read(reader, table, kind, domain);
    let (mut import, mut export) = terms::read_policies(reader, table, name, kind, domain, foreign);
    let sets = terms::bind_sets(reader, table, name, (&mut import, &mut export));
    let next_hops = reader.list(table, "next-hops", value::address).unwrap_or_default();
    if !next_hops.is_empty() && matches!(expected, Some(ExpectedAs::Outside(_))) {
        let cause = "next hops belong to an AS, and this neighbor can be in any";
        reader.refuse(table, "next-hops", cause, "give `asn` as a number");
    }
    // Other software asks nobody for the member capability.
    terms.trusted |= foreign && member;

    let known = expected.is_some();
    let mut expected = expected.unwrap_or(ExpectedAs::Exactly(domain.own));
    terms::check_uses(reader, name, (&import, &export), &terms, &expected);
    match (&mut expected, terms.local_as) {
        (ExpectedAs::Outside(barred), Some(own)) => {
            *barred = barred.ranges().iter().cloned().chain([own..=own]).collect();
        }
        (ExpectedAs::Exactly(asn), Some(own)) if *asn == own && !member => {
            let cause = "this is the neighbor's own AS, and an outside session is between two";
            reader.refuse(table, "local-as", cause, "correct `asn` or `local-as`");
        }
        _ => {}
    }
    let mut session = Parameters::new(terms.local_as.unwrap_or(domain.own), domain.id, expected);
    session.membership = member.then(|| domain.membership());
    session.trusted = terms.trusted;
    session.role = terms.role;
    let send_paths;
    (session.add_path, send_paths) = read_paths(reader, table, domain, member, &terms);
    read_session(reader, table, &mut session);
    let description = reader.get(table, "description", value::text).map(str::to_owned);
    let max_prefixes: u32 = reader.integer(table, "max-prefixes");
    let warning = reader.optional(table, "max-prefixes-warning");
    if warning.is_some_and(|level| level > max_prefixes) {
        reader.refuse(table, "max-prefixes-warning", "this is above `max-prefixes`", "lower it");
    }
    let max_prefixes_of =
        PerFamily::from_fn(|family| reader.optional(table, &format!("max-prefixes-{family}")));
    let holds =
        reader.get(table, "max-prefixes-action", |found| value::one_of(found, "hold", "close"));
    let max_prefixes_out = reader.optional(table, "max-prefixes-out");
    let default_originate = reader.flag(table, "default-originate");
    let resolve_via_default = reader.flag(table, "resolve-via-default");
    let max_prefixes_retry = reader.time(table, "max-prefixes-retry");
    let disabled = reader.flag(table, "disabled");
    let router_advertisements = reader.flag(table, "router-advertisements");
    if table.has("router-advertisements") && (table.has("address") || table.has("range")) {
        let cause = "advertisements are sent only to find a neighbor by its `interface`";
        reader.refuse(table, "router-advertisements", cause, "remove the key");
    }
    let bfd = transport::read_bfd(reader, table);
    let mut peering = peering::read(reader, table, session);
    let (transport, keys) =
        transport::read(reader, table, peering.as_ref(), known.then_some(member));
    peering
        .iter_mut()
        .for_each(|peering| (peering.transport, peering.send_paths) = (transport, send_paths));
    let peering = peering.filter(|_| known)?;
    Some(Neighbor {
        name: name.into(),
        description,
        group: reader.get(table, "group", value::text).map(str::to_owned),
        sets,
        peering,
        import,
        terms,
        export,
        next_hops,
        default_originate,
        resolve_via_default,
        max_prefixes,
        max_prefixes_of,
        max_prefixes_action: if holds == Some(true) {
            LimitAction::Hold
        } else {
            LimitAction::Close
        },
        max_prefixes_out,
        max_prefixes_warning: warning.unwrap_or(max_prefixes - max_prefixes / 10),
        max_prefixes_retry,
        disabled,
        shutdown_message: None,
        router_advertisements,
        bfd,
        keys,
    })
}

/// Whether ADD-PATH is offered, and what is sent by it.
fn read_paths<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    domain: &Domain,
    member: bool,
    terms: &Terms,
) -> (bool, SendPaths) {
    let kinds = [SendPaths::Best, SendPaths::Equal, SendPaths::All];
    let paths =
        reader.get(table, "send-paths", |found| value::named(found, &kinds, SendPaths::name));
    let sends_more = paths.is_some_and(|paths| paths != SendPaths::Best);
    let is_partial = domain.order().is_partial();
    let add_path =
        reader.get(table, "add-path", value::boolean).unwrap_or(is_partial || sends_more);
    let contradictions = [
        (
            "add-path",
            member && is_partial && !add_path,
            "under a partial order members need ADD-PATH",
        ),
        ("add-path", sends_more && !add_path, "`send-paths` needs ADD-PATH"),
        (
            "send-paths",
            sends_more && is_partial,
            "under a partial order a class could pick a route that we do not keep, and its packets would loop",
        ),
        (
            "send-paths",
            member
                && paths == Some(SendPaths::All)
                && !is_partial
                && !domain.order().allows_sending_all(),
            "under this order a longer path can tie with a shorter one inside an AS, so with \"all\" packets could loop; \"equal\" is safe",
        ),
        (
            "send-paths",
            paths.is_some() && terms.is_served(),
            "with `add-path` a route server's client is sent all that it may have",
        ),
    ];
    for (key, _, cause) in contradictions.into_iter().filter(|(_, found, _)| *found) {
        reader.refuse(table, key, cause, "remove the key");
    }
    (add_path, paths.unwrap_or_default())
}

fn expected_as(found: &DeValue, domain: &Domain) -> Converted<ExpectedAs> {
    match found.as_str() {
        Some("domain") => Ok(ExpectedAs::Inside(domain.asns.clone())),
        Some("outside") => Ok(ExpectedAs::Outside(domain.asns.clone())),
        Some("external") => {
            Err("in steadyd that is \"outside\", or \"domain\" for your own ASes".into())
        }
        Some("internal") => Err("in steadyd that is our own AS number, or \"domain\"".into()),
        Some(word) if !word.contains(|c: char| c.is_ascii_digit()) => {
            Err("expected an AS number, \"domain\" or \"outside\"".into())
        }
        _ => value::asn(found).map(ExpectedAs::Exactly),
    }
}

fn read_session<'a>(reader: &mut Reader<'a>, table: &Table<'a>, session: &mut Parameters) {
    let family = |found: &DeValue| {
        let named = Family::ALL.into_iter().find(|family| found.as_str() == Some(family.name()));
        named.ok_or("expected \"ipv4\" or \"ipv6\"".to_owned())
    };
    let known_errors = reader.errors.len();
    if let Some(families) = reader.list(table, "families", family) {
        session.families = PerFamily::from_fn(|family| families.contains(&family));
        if families.is_empty() && reader.errors.len() == known_errors {
            reader.refuse(
                table,
                "families",
                "a session needs a family",
                "list \"ipv4\", \"ipv6\" or both",
            );
        }
    }
    session.passive = reader.flag(table, "passive");
    let timer = |shortest| move |found: &DeValue| value::duration(found, shortest..=LONGEST_TIMER);
    session.connect_retry = reader.time(table, "connect-retry");
    let restart_time = reader.time(table, "restart-time").as_secs() as u16;
    session.restart_time = reader.flag(table, "graceful-restart").then_some(restart_time);
    let stale_times = Duration::from_secs(1)..=keys::LONGEST_STALE_TIME;
    let stale_time =
        reader.get(table, "long-lived-stale-time", |found| value::duration(found, stale_times));
    session.long_lived_time = stale_time.map(|time| time.as_secs() as u32);
    if !is_udp(table) {
        session.enhanced_refresh = true;
        let hold_time = reader.get(table, "hold-time", |found| {
            let time = timer(Duration::ZERO)(found)?;
            let legal = time.subsec_nanos() == 0 && !matches!(time.as_secs(), 1 | 2);
            legal
                .then_some(time.as_secs() as u16)
                .ok_or("by TCP a hold time is 0, or 3 or more whole seconds".into())
        });
        session.hold_time = hold_time.unwrap_or(session.hold_time);
        let above_hold_time = Duration::from_secs(u64::from(session.hold_time) + 1);
        session.send_hold_time = reader.get(table, "send-hold-time", timer(above_hold_time));
    }
}
