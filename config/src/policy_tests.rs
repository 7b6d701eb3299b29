//! `[[test]]`: what a policy should make of a route. A failing one is an error of the file.

use crate::reader::{Reader, Table};
use crate::value;
use crate::{Neighbor, keys};
use std::sync::Arc;
use steadyd_policy::rpki::Validity;
use steadyd_policy::{Domain, Error, Pref, Probe, Reject, Route, add_community};
use steadyd_proto::rtr::Roa;
use steadyd_proto::session::ExpectedAs;
use steadyd_proto::{Asn, Attributes, Escaped, NextHop, Prefix, RouterId};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Accept,
    Reject,
    Discard,
}

impl Verdict {
    const ALL: [Verdict; 3] = [Verdict::Accept, Verdict::Reject, Verdict::Discard];

    fn name(self) -> &'static str {
        ["accept", "reject", "discard"][self as usize]
    }
}

/// What a policy has made of a route that it accepts.
#[derive(Clone, Default)]
struct Accepted {
    attributes: Attributes,
    is_discarded: bool,
    next_hop: Option<NextHop>,
}

pub(crate) fn run_all<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    domain: &Domain,
    neighbors: &[Arc<Neighbor>],
) -> usize {
    // A policy that did not load has been replaced by a default, and would fail them all.
    let sound = reader.errors.is_empty();
    let tests = file.get("test").map_or(&[][..], |list| {
        list.get_ref().as_array().map_or(std::slice::from_ref(list), |items| items)
    });
    for test in tests {
        let test = reader.table(Some(test), keys::TEST);
        if sound {
            run(reader, &test, domain, neighbors);
        }
    }
    tests.len()
}

/// The route that the keys with this prefix describe, on top of `base`.
fn described<'a>(
    reader: &mut Reader<'a>,
    test: &Table<'a>,
    prefix: &str,
    mut base: Attributes,
) -> Attributes {
    let key = |name: &str| format!("{prefix}{name}");
    if let Some(path) = reader.list(test, &key("path"), value::asn) {
        base.path = path.into_iter().collect();
    }
    let community = |found| {
        value::text(found)
            .and_then(|text| add_community(&mut Attributes::default(), text).map(|()| text))
    };
    if let Some(communities) = reader.list(test, &key("communities"), community) {
        base.retain_communities(|_| false);
        base.edit_extras(|extras| {
            extras.large_communities.clear();
            extras.extended_communities.clear();
        });
        communities.into_iter().for_each(|text| _ = add_community(&mut base, text));
    }
    base.med = reader.optional(test, &key("med")).or(base.med);
    base.local_pref = reader.optional(test, &key("pref")).or(base.local_pref);
    base
}

fn run<'a>(
    reader: &mut Reader<'a>,
    test: &Table<'a>,
    domain: &Domain,
    neighbors: &[Arc<Neighbor>],
) -> Option<()> {
    let neighbor = reader.require(test, "neighbor", "\"transit\"", |found| {
        let name = value::text(found)?;
        neighbors
            .iter()
            .find(|neighbor| *neighbor.name == *name)
            .ok_or(format!("there is no neighbor `{}`", Escaped(name)))
    });
    let import = reader
        .require(test, "direction", "\"import\"", |found| value::one_of(found, "import", "export"));
    let prefix = reader.require(test, "prefix", "\"192.0.2.0/24\"", value::parsed::<Prefix>);
    let verdict = reader.require(test, "expect", "\"accept\"", |found| {
        value::named(found, &Verdict::ALL, Verdict::name)
    });
    let state =
        reader.get(test, "rpki", |found| value::named(found, &Validity::ALL, Validity::name));
    let next_hop = reader.get(test, "next-hop", value::address).map(NextHop::from);
    let mut given = described(reader, test, "", Attributes::default());
    let neighbor = neighbor?;
    let import = import?;
    let prefix = prefix?;
    let verdict = verdict?;
    let mut probe = Probe::new(prefix);

    let expected = &neighbor.peering.session.expected;
    let some_as = || {
        let others = domain
            .asns
            .ranges()
            .iter()
            .flat_map(|range| [*range.start(), *range.end()])
            .chain((1..).filter_map(Asn::new).take(99));
        given
            .path
            .first()
            .filter(|_| import)
            .into_iter()
            .chain(others)
            .find(|&asn| asn != domain.own && expected.admits(asn))
    };
    let asn = if let ExpectedAs::Exactly(asn) = *expected {
        asn
    } else {
        some_as().unwrap_or(domain.own)
    };
    let origins = given.path.asns().chain([asn, neighbor.peering.session.asn]);
    let with_state = state.map(|state| in_state(domain, state, prefix, origins));
    let domain = with_state.as_ref().unwrap_or(domain);
    let pref = *given.local_pref.get_or_insert(Pref::DEFAULT.0);
    let outcome = if import {
        if !test.has("path") && asn != domain.own {
            given.path.prepend(asn, 1);
        }
        let peering = &neighbor.peering;
        probe.arrive_by(
            next_hop.unwrap_or(peering.assumed_next_hop(prefix.family())),
            peering.address,
        );
        let id = RouterId::new(!domain.id.get()).unwrap_or(domain.id);
        let route =
            neighbor.import.apply(domain, &neighbor.terms, (asn, id), &Arc::new(given), &mut probe);
        route.map(|route| {
            let is_discarded = route.is_discarded();
            let mut attributes = Arc::unwrap_or_clone(route.attributes);
            attributes.local_pref = Some(route.pref.0);
            Accepted { attributes, is_discarded, next_hop: None }
        })
    } else {
        let mut route = if given.path.is_empty() {
            Route::entering(Arc::new(given))
        } else if neighbor.terms.is_served() {
            Route::served(Arc::new(given))
        } else {
            Route::learned(Arc::new(given))
        };
        route.pref = Pref(pref);
        let audience = neighbor.terms.audience(domain, asn);
        let sent = if neighbor.default_originate && prefix.length() == 0 {
            Ok(neighbor.export.default_route(domain, audience))
        } else {
            neighbor.export.apply(domain, audience, &route, &mut probe)
        };
        sent.map(|attributes| Accepted {
            attributes,
            is_discarded: false,
            next_hop: probe.take_next_hop().or(next_hop.filter(|_| route.is_served())),
        })
    };
    judge(reader, test, verdict, outcome);
    Some(())
}

/// The domain, with ROAs that give the prefix this state from any of these origins.
fn in_state(
    domain: &Domain,
    state: Validity,
    prefix: Prefix,
    origins: impl Iterator<Item = Asn>,
) -> Domain {
    let allowed: Vec<u32> = match state {
        Validity::Valid => origins.map(Asn::get).collect(),
        Validity::Invalid => vec![0],
        Validity::NotFound => Vec::new(),
    };
    let roas = allowed.into_iter().filter_map(|asn| Roa::new(prefix, prefix.length(), asn));
    let mut domain = domain.clone();
    domain.records.roas = Arc::new(roas.collect());
    domain
}

fn judge<'a>(
    reader: &mut Reader<'a>,
    test: &Table<'a>,
    verdict: Verdict,
    outcome: Result<Accepted, Reject>,
) {
    let accept = verdict != Verdict::Reject;
    let next_hop = reader.get(test, "expect-next-hop", value::address);
    let name = reader
        .get(test, "name", value::text)
        .map_or("this test".into(), |name| format!("test \"{}\"", Escaped(name)));
    let reason = reader.get(test, "expect-reason", value::text);
    let wanted = described(reader, test, "expect-", outcome.clone().unwrap_or_default().attributes);
    let mut fail = |key: &str, what: String| {
        reader.error(Error::new(test.span_of(key), format!("{name} fails: {what}")))
    };
    match outcome {
        Err(why) if accept || reason.is_some_and(|words| !why.to_string().contains(words)) => {
            fail(
                if accept { "expect" } else { "expect-reason" },
                format!("the route is rejected ({why})"),
            );
        }
        Err(_) => {}
        Ok(found) if !accept || found.is_discarded != (verdict == Verdict::Discard) => {
            let manner = if found.is_discarded { " as a blackhole" } else { "" };
            fail("expect", format!("the route is accepted{manner}"));
        }
        Ok(Accepted { attributes: found, next_hop: set, .. }) => {
            if let Some(wanted) = next_hop.filter(|&wanted| set != Some(wanted.into())) {
                let found = set.map_or("left as it is".into(), |next_hop| next_hop.to_string());
                fail("expect-next-hop", format!("the next hop is {found}, not {wanted}"));
            }
            let shown = |attributes: &Attributes| {
                let number =
                    |value: Option<u32>| value.map_or("absent".into(), |value| value.to_string());
                let large = attributes.extras().large_communities.iter().map(ToString::to_string);
                let extended =
                    attributes.extras().extended_communities.iter().map(ToString::to_string);
                let communities: Vec<_> = attributes
                    .communities()
                    .iter()
                    .map(ToString::to_string)
                    .chain(large)
                    .chain(extended)
                    .collect();
                [
                    number(attributes.local_pref),
                    format!("[{}]", attributes.path),
                    format!("[{}]", communities.join(" ")),
                    number(attributes.med),
                ]
            };
            for (key, (found, wanted)) in ["pref", "path", "communities", "med"]
                .into_iter()
                .zip(shown(&found).into_iter().zip(shown(&wanted)))
            {
                if found != wanted {
                    fail(&format!("expect-{key}"), format!("{key} is {found}, not {wanted}"));
                }
            }
        }
    }
}
