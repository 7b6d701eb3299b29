//! What a neighbor's keys say about its routes: checks, role, link weights and policies.

use crate::reader::{Reader, Table, Value};
use crate::value;
use steadyd_policy::algebra::{Algebra, Metric};
use steadyd_policy::{Domain, EdgeKind, Error, Export, Feature, Import, Order, Policy, Terms};
use steadyd_proto::Role;
use steadyd_proto::session::ExpectedAs;
use toml::de::DeValue;

/// What a neighbor's `asn` makes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A member that is known to be in our own AS.
    Interior,
    Member,
    Outside,
    /// Its `asn` is wrong, so nothing else is held against it.
    Unknown,
}

impl Kind {
    pub(crate) fn is_member(self) -> bool {
        matches!(self, Kind::Interior | Kind::Member)
    }
}

pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    kind: Kind,
    domain: &Domain,
) -> Terms {
    let mut terms = Terms::default();
    terms.accept_as_set = reader.flag(table, "accept-as-set");
    terms.allow_reentry = reader.flag(table, "allow-reentry");
    terms.allow_own_as = reader.integer(table, "allow-own-as");
    terms.trusted = reader.flag(table, "trusted");
    terms.reflector_client = reader.flag(table, "reflector-client");
    terms.remove_private_as = reader.flag(table, "remove-private-as");
    terms.local_as = reader.get(table, "local-as", value::asn).filter(|&asn| asn != domain.own);
    let (role, relation) = reader.get(table, "role", role).unzip();
    terms.role = role;
    let is_route_server = role == Some(Role::RouteServer);
    let is_served = terms.is_served();
    let checks_first_as = reader.get(table, "check-first-as", value::boolean);
    terms.skip_first_as = !checks_first_as.unwrap_or(!is_route_server);
    terms.link[Metric::Relation as usize] = relation.filter(|_| domain.compares(Metric::Relation));
    read_link(reader, table, kind, domain, &mut terms);

    const MEMBER: &str = "this is for outside neighbors, and this one is a member";
    const LEAVE: &str = "remove the key, or take its AS out of the domain";
    let contradictions = [
        (
            "trusted",
            terms.trusted && kind == Kind::Outside,
            "only a member can be trusted, and this neighbor is outside",
            "add its AS to `[domain] asns`, or remove `trusted`",
        ),
        (
            "trusted",
            terms.trusted && *domain.order() != Order::default(),
            "other software knows only the default order",
            "take its AS out of the domain",
        ),
        ("allow-reentry", terms.allow_reentry && kind.is_member(), MEMBER, LEAVE),
        ("remove-private-as", terms.remove_private_as && kind.is_member(), MEMBER, LEAVE),
        ("check-first-as", checks_first_as == Some(false) && kind.is_member(), MEMBER, LEAVE),
        ("local-as", terms.local_as.is_some() && kind.is_member(), MEMBER, LEAVE),
        (
            "role",
            is_route_server && kind == Kind::Member,
            "a route server is outside the domain, and this neighbor is a member",
            "take its AS out of the domain",
        ),
        (
            "asn",
            is_served && kind.is_member(),
            "a route server's clients are outside the domain, and this AS is ours or in it",
            "remove the neighbor; `generate clients` leaves an AS out with --skip",
        ),
        (
            "default-originate",
            is_served && table.get("default-originate").is_some_and(is_true),
            "a route server carries no traffic, so it has no default route to offer",
            "remove the key",
        ),
        (
            "next-hops",
            !is_served && table.has("next-hops"),
            "this is for a route server's clients",
            "remove the key; a policy can test `next-hop`",
        ),
        (
            "role",
            terms.role.is_some() && !is_served && kind == Kind::Interior,
            "a role is between two ASes, and this neighbor is in ours",
            "remove `role`",
        ),
        (
            "local",
            table.has("local") && kind == Kind::Interior,
            "inside one AS `local` travels with the route",
            "set it where the route enters the AS",
        ),
        (
            "reflector-client",
            terms.reflector_client && !(terms.trusted && kind == Kind::Interior),
            "this is for a trusted neighbor in our own AS",
            "steadyd routers pass routes on to each other without it",
        ),
    ];
    for (key, _, cause, fix) in contradictions.into_iter().filter(|(_, found, ..)| *found) {
        reader.refuse(table, key, cause, fix);
    }
    terms
}

fn is_true(found: Value<'_>) -> bool {
    found.get_ref().as_bool() == Some(true)
}

/// With the weight that it has as a `relation`. All who meet at a route server are peers.
fn role(found: &DeValue) -> value::Converted<(Role, u32)> {
    let roles =
        [Role::Customer, Role::Peer, Role::Provider, Role::RouteServer, Role::RouteServerClient];
    let text = value::text(found)?.trim();
    if let Some(&role) = roles[3..].iter().find(|role| role.name() == text) {
        return Ok((role, 1));
    }
    let relation = Metric::Relation.parse(value::text(found)?);
    let relation = relation.or_else(|why| value::named(found, &roles, Role::name).and(Err(why)))?;
    Ok((roles[relation as usize], relation))
}

/// Refuses what a policy uses in a direction, or for a neighbor, in which it has no meaning.
pub(crate) fn check_uses(
    reader: &mut Reader<'_>,
    name: &str,
    (import, export): (&Import, &Export),
    terms: &Terms,
    expected: &ExpectedAs,
) {
    let mut refuse = |span: Option<_>, cause: String, fix: &str| {
        if let Some(span) = span {
            reader.error(Error::new(span, cause).help(fix));
        }
    };
    refuse(
        import.uses(Feature::Aspa).filter(|_| terms.role.is_none()),
        format!("`aspa` takes its direction from `role`, and neighbor `{name}` has none"),
        "set its `role`; inside one AS, verify paths where they enter",
    );
    refuse(
        export.uses(Feature::Aspa).or(export.uses(Feature::NextHop)),
        format!(
            "this is about the way in which a route arrives, and runs in `export` of neighbor `{name}`"
        ),
        "test it in an `import`, and mark the route there with a community",
    );
    refuse(
        export.uses(Feature::Discard),
        format!(
            "`discard` acts on our own kernel, and so does nothing in `export` of neighbor `{name}`"
        ),
        "use it on import",
    );
    refuse(
        import.uses(Feature::Discard).filter(|_| terms.is_served()),
        format!("a route server installs no route of its client `{name}`, and so discards none"),
        "pass the request on with `accept-blackholes` and `obey-blackhole`",
    );
    if let ExpectedAs::Exactly(asn) = *expected
        && asn.get() > u16::MAX.into()
        && let Some(span) =
            import.uses(Feature::ShortNeighborAs).or(export.uses(Feature::ShortNeighborAs))
    {
        let cause =
            format!("AS {asn} of neighbor `{name}` does not fit this community, so none is added");
        reader.warn(Error::new(span, cause).help("use a large community"));
    }
}

/// Gives the policies the neighbor's own sets.
pub(crate) fn bind_sets<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    name: &str,
    (import, export): (&mut Import, &mut Export),
) -> steadyd_policy::NeighborSets {
    let sets = crate::library::neighbor_sets(reader, table);
    import.bind(&sets);
    export.bind(&sets);
    for (key, set, feature) in [
        ("prefix-set", "neighbor-prefixes", Feature::NeighborPrefixes),
        ("as-set", "neighbor-asns", Feature::NeighborAsns),
    ] {
        let is_used = import.uses(feature).or(export.uses(feature)).is_some();
        if is_used && !table.has(key) {
            let cause =
                format!("a policy of neighbor `{name}` uses `{set}`, and it has no `{key}`");
            reader.refuse(table, key, &cause, "add the key; `[]` is an empty set");
        } else if !is_used && table.has(key) && reader.errors.is_empty() {
            let cause =
                format!("this filters nothing: no policy of neighbor `{name}` uses `{set}`");
            let warning = Error::new(table.span_of(key), cause);
            reader.warn(warning.help("call `reject-unlisted` in its `import`"));
        }
    }
    sets
}

fn read_link<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    kind: Kind,
    domain: &Domain,
    terms: &mut Terms,
) {
    for metric in
        [Metric::Distance, Metric::Delay, Metric::Bandwidth, Metric::Reliability, Metric::Local]
    {
        terms.link[metric as usize] = reader.get(table, metric.name(), |found| {
            let weight = match found {
                DeValue::Float(number) => metric.parse(number.as_str()),
                DeValue::Integer(_) => {
                    metric.parse(&value::integer(found, 0, u64::MAX)?.to_string())
                }
                _ => metric.parse(value::text(found)?),
            }?;
            let harmless = weight == 0 && metric.properties().strictly_increasing;
            if harmless {
                Err(format!(
                    "a link's {} must be above 0, so that every link makes a route worse",
                    metric.name()
                ))
            } else {
                Ok(weight)
            }
        });
        let edges: &[EdgeKind] = match kind {
            Kind::Interior => &[EdgeKind::Interior],
            Kind::Member if may_be_interior(table) => &[EdgeKind::Interior, EdgeKind::Exterior],
            _ => &[EdgeKind::Exterior],
        };
        let copied = edges.iter().all(|&edge| domain.order().copies(metric, edge));
        // Inside one AS the key `local` is an error.
        let refused = metric == Metric::Local && kind == Kind::Interior;
        if copied && !refused && kind != Kind::Unknown && table.has(metric.name()) {
            let cause = format!(
                "this has no effect: under {} the link leaves `{}` as it is",
                domain.order(),
                metric.name()
            );
            reader.warn(Error::new(table.span_of(metric.name()), cause));
        }
        let guessed = matches!(metric, Metric::Delay | Metric::Bandwidth | Metric::Reliability);
        if guessed
            && !copied
            && kind.is_member()
            && domain.compares(metric)
            && !table.has(metric.name())
        {
            let cause = format!(
                "the order compares {0}, but this link has no `{0}`, so it counts as perfect",
                metric.name()
            );
            reader.warn(Error::new(table.span.clone(), cause));
        }
    }
}

fn may_be_interior(neighbor: &Table<'_>) -> bool {
    neighbor.get("asn").is_some_and(|asn| asn.get_ref().as_str() == Some("domain"))
}

pub(crate) fn read_policies<'a>(
    reader: &mut Reader<'a>,
    table: &Table<'a>,
    name: &str,
    kind: Kind,
    domain: &Domain,
    foreign: bool,
) -> (Import, Export) {
    let owner = format!("neighbor `{name}`");
    if kind.is_member() && foreign {
        let [import, export] = ["import", "export"]
            .map(|key| reader.policy(table, key, &owner).unwrap_or_else(Policy::accept));
        return (Import::Unrestricted(import), Export::Unrestricted(export));
    }
    if kind.is_member() {
        let [import, export] = ["import", "export"]
            .map(|key| reader.policy(table, key, &owner).unwrap_or_else(Policy::accept));
        if let Some(span) =
            export.sets_local().or(import.sets_local().filter(|_| kind == Kind::Interior))
        {
            let error = Error::new(span, "`set-local` is allowed only on import from another AS");
            reader.error(error.help("elsewhere nothing that outranks it has just got worse"));
        } else if let Some(span) =
            import.sets_local().filter(|_| !domain.order().allows_set_local())
        {
            let cause = format!(
                "under {} `set-local` could make a member's route better, and routers might never settle",
                domain.order()
            );
            reader.error(Error::new(span, cause).help(
                "set it where the route enters the domain; or put `local` after something that every link makes worse, as in lex(pref, hops, local)",
            ));
        }
        return (Import::Member(import), Export::Member(export));
    }
    // A role is a policy of a kind.
    let has_role = table.has("role");
    for (key, effect) in [("import", "accepted from"), ("export", "sent to")] {
        let sends_default = key == "export" && table.get("default-originate").is_some_and(is_true);
        if !table.has(key) && !has_role && !sends_default {
            let cause = format!(
                "nothing is {effect} {owner}: it is outside the domain and has no `{key}` (RFC 8212)"
            );
            let fix = format!(
                "set `role` or `{key}`, to \"reject\" if that is meant; or, if the router is yours, add its AS to `[domain] asns`"
            );
            reader.warn(Error::new(table.span.clone(), cause).help(fix));
        }
    }
    let import = reader.policy(table, "import", &owner).or(has_role.then(Policy::accept));
    (
        Import::Outside(import),
        Export::Outside(reader.policy(table, "export", &owner).or(has_role.then(Policy::accept))),
    )
}
