//! `[[test]]`: what a policy should make of a route. A failing one is an error of the file.

use crate::reader::{Reader, Table};
use crate::value;
use crate::{Neighbor, keys};
use std::sync::Arc;
use steadyd_policy::{Domain, Error, Pref, Probe, Reject, Route, add_community};
use steadyd_proto::session::ExpectedAs;
use steadyd_proto::{Asn, Attributes, Escaped, Prefix, RouterId};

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
        base.edit_extras(|extras| extras.large_communities.clear());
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
    let accept = reader
        .require(test, "expect", "\"accept\"", |found| value::one_of(found, "accept", "reject"));
    let mut given = described(reader, test, "", Attributes::default());
    let neighbor = neighbor?;
    let import = import?;
    let mut probe = Probe::new(prefix?);
    let accept = accept?;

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
    let pref = *given.local_pref.get_or_insert(Pref::DEFAULT.0);
    let outcome = if import {
        if !test.has("path") && asn != domain.own {
            given.path.prepend(asn, 1);
        }
        let id = RouterId::new(!domain.id.get()).unwrap_or(domain.id);
        let route =
            neighbor.import.apply(domain, &neighbor.terms, (asn, id), &Arc::new(given), &mut probe);
        route.map(|route| {
            let mut attributes = Arc::unwrap_or_clone(route.attributes);
            attributes.local_pref = Some(route.pref.0);
            attributes
        })
    } else {
        let mut route = if given.path.is_empty() {
            Route::entering(Arc::new(given))
        } else {
            Route::learned(Arc::new(given))
        };
        route.pref = Pref(pref);
        neighbor.export.apply(domain, neighbor.terms.audience(domain, asn), &route, &mut probe)
    };
    judge(reader, test, accept, outcome);
    Some(())
}

fn judge<'a>(
    reader: &mut Reader<'a>,
    test: &Table<'a>,
    accept: bool,
    outcome: Result<Attributes, Reject>,
) {
    let name = reader
        .get(test, "name", value::text)
        .map_or("this test".into(), |name| format!("test \"{}\"", Escaped(name)));
    let reason = reader.get(test, "expect-reason", value::text);
    let wanted = described(reader, test, "expect-", outcome.clone().unwrap_or_default());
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
        Ok(_) if !accept => fail("expect", "the route is accepted".into()),
        Ok(found) => {
            let shown = |attributes: &Attributes| {
                let number =
                    |value: Option<u32>| value.map_or("absent".into(), |value| value.to_string());
                let large = attributes.extras().large_communities.iter().map(ToString::to_string);
                let communities: Vec<_> =
                    attributes.communities().iter().map(ToString::to_string).chain(large).collect();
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
