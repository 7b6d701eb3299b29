//! Plans against the independent model.

use super::*;
use crate::forwarding::{Fate, Match, Step};
use fastrand::Rng;
use std::path::{Path, PathBuf};
use steadyd_model::{Condition, DISCARD, Kind, Medium, Network, Statement};
use steadyd_proto::Asn;

fn loads(text: &str) -> bool {
    Config::parse("random", text).is_ok()
}

/// From the files alone.
fn plan_of(network: &Network, edit: impl Fn(String) -> String) -> Plan {
    let config = |(index, text): (usize, String)| {
        let name = format!("r{index}");
        let config = Config::parse(&name, &edit(text)).unwrap_or_else(|report| panic!("{report}"));
        (name, config)
    };
    let plan =
        Plan::new(network.configs().into_iter().enumerate().map(config).collect(), None, &[])
            .unwrap();
    assert_eq!(plan.faults, BTreeSet::new());
    plan
}

/// From a topology, in the state that the network is in.
fn plan_with_topology(network: &Network, directory: &Path) -> (Plan, Outage) {
    let arguments = network.write_topology(directory);
    let values = |option: &str| -> Vec<String> {
        arguments
            .iter()
            .filter_map(|argument| Some(argument.strip_prefix(option)?.into()))
            .collect()
    };
    let announcements: Vec<PathBuf> =
        values("--announce=").iter().map(|name| directory.join(name)).collect();
    let plan =
        Plan::load(&[directory.join(&arguments[0])], &announcements, &values("--drain=")).unwrap();
    let outage = plan.outage(&values("--fail=")).unwrap();
    (plan, outage)
}

#[track_caller]
fn assert_same_routes(plan: &Plan, outage: &Outage, network: &Network, seed: u64) {
    let state = network.stable_state().unwrap_or_else(|| panic!("seed {seed} never settles"));
    let compare = |name: &str, views: Vec<steadyd_rib::report::view::RouteView>| {
        let seen =
            views.iter().map(|view| (view.prefix.to_string(), serde_json::to_value(view).unwrap()));
        let seen: BTreeMap<_, _> = seen.collect();
        let expected = &state[name[1..].parse::<usize>().unwrap()];
        for prefix in seen.keys().chain(expected.keys()) {
            let expected = expected.get(prefix).map(|choice| choice.shown.to_string());
            assert_eq!(
                seen.get(prefix).map(ToString::to_string),
                expected,
                "seed {seed}, {name}, {:?}",
                plan.faults
            );
        }
        Ok(())
    };
    plan.tables(outage, &[], |view| view, compare).unwrap();
}

/// Wherever one of steadyd's routes decides, packets go to the routers that the model names.
#[track_caller]
fn assert_same_next_routers(plan: &Plan, outage: &Outage, network: &Network, seed: u64) {
    for (index, table) in network.stable_state().unwrap().iter().enumerate() {
        for (prefix, choice) in table.iter().filter(|_| network.routers[index].kind == Kind::Member)
        {
            let router = plan.router_named(&format!("r{index}")).unwrap();
            let prefix: Prefix = prefix.parse().unwrap();
            let forwarding = plan.forwarding(prefix, outage);
            for ((_, traffic), expected) in plan.traffic().zip(&choice.kernel) {
                let found = forwarding.longest_match(router, traffic);
                let decides =
                    matches!(found, Some(Match::Learned(solution, _)) if solution.prefix == prefix);
                let kernel = &network.routers[index];
                let is_shadowed = kernel.has_own_table
                    || kernel.kernel_metric > Some(500)
                        && kernel.blackholes.contains(&prefix.to_string());
                let should_decide = !expected.is_empty() && (traffic.is_some() || !is_shadowed);
                assert_eq!(decides, should_decide, "seed {seed}, r{index}, {prefix}");
                if !decides || plan.underlay.sites[router].owns(prefix) {
                    continue;
                }
                let next = |step| match step {
                    Step::To(site) => plan.underlay.sites[site].name[1..].parse().unwrap(),
                    Step::Exit(session) => {
                        network.across(plan.far_name(session)[1..].parse().unwrap(), index)
                    }
                    Step::End(Fate::Discarded) if expected.contains(&(DISCARD.into(), index)) => {
                        index
                    }
                    Step::End(_) => usize::MAX,
                };
                let seen: BTreeSet<usize> =
                    forwarding.steps(router, traffic).into_iter().map(next).collect();
                assert_eq!(
                    seen,
                    expected.iter().map(|(_, next)| *next).collect(),
                    "seed {seed}, r{index}, {prefix}"
                );
            }
        }
    }
}

fn plans() -> u64 {
    std::env::var("STEADYD_PLANS").map_or(200, |text| text.parse().unwrap())
}

#[test]
fn plans_of_wide_topologies_equal_the_naive_iteration_with_and_without_failures() {
    let directory = tempfile::tempdir().unwrap();
    for seed in 0..plans() {
        let mut rng = Rng::with_seed(seed);
        let mut network = Network::wide(&mut rng, 2 + seed as usize % 8, &loads);
        for _ in 0..2 {
            let (plan, outage) = plan_with_topology(&network, directory.path());
            let unexpected = plan
                .faults
                .iter()
                .chain(&outage.faults)
                .find(|fault| !fault.contains("closes it each time"));
            assert_eq!(unexpected, None, "seed {seed}");
            assert_same_routes(&plan, &outage, &network, seed);
            assert_same_next_routers(&plan, &outage, &network, seed);
            (0..2).for_each(|_| network.toggle(rng.usize(..network.links.len())));
        }
    }
}

/// Routes from few values, so that many differ only in what some network's policies do not look at.
fn announce_many(plan: &mut Plan, rng: &mut Rng) {
    let strangers =
        Vec::from_iter((0..plan.sessions.len()).filter(|&at| plan.sessions[at].twin.is_none()));
    let ours = Vec::from_iter(plan.routers.iter().map(|router| router.config.domain.own.get()));
    let senders = rng.choose_multiple(strangers, 2);
    for n in 0..if senders.is_empty() { 0 } else { 150 } {
        let text =
            [format!("100.{n}.7.0/24"), format!("20.{n}.0.0/16"), format!("2001:db8:{n}::/48")];
        let entries = plan.prefixes.entry(text[rng.usize(..3)].parse().unwrap()).or_default();
        entries.announced.clear();
        for &session in &senders[..rng.usize(1..=senders.len())] {
            let odd = [64300, 65500, 1, 2, ours[rng.usize(..ours.len())]];
            let later = (0..rng.usize(1..3)).map(|_| match rng.u8(..6) {
                0 => odd[rng.usize(..odd.len())],
                _ => rng.u32(7..10),
            });
            let first = plan.sessions[session].agreement.asn.get();
            let mut attributes = Attributes::default();
            attributes.path = [first].into_iter().chain(later).filter_map(Asn::new).collect();
            attributes.med = rng.bool().then(|| rng.u32(..4));
            let communities = ["1:1", "1:2", "9:9", "9:8", "1:1:1", "9:9:9", "no-export"];
            for text in communities.into_iter().filter(|_| rng.u8(..8) == 0) {
                steadyd_policy::add_community(&mut attributes, text).unwrap();
            }
            let attributes = Arc::new(attributes);
            entries.announced.push(Announced { session, path_id: 0, attributes, next_hop: None });
        }
    }
}

#[test]
fn prefixes_of_one_kind_take_the_same_sessions_whatever_fails() {
    let directory = tempfile::tempdir().unwrap();
    let mut compared = 0;
    for seed in 0..plans() {
        let mut rng = Rng::with_seed(seed);
        let network = Network::wide(&mut rng, 2 + seed as usize % 6, &loads);
        let (mut plan, outage) = plan_with_topology(&network, directory.path());
        announce_many(&mut plan, &mut rng);
        let kinds = plan.find_kinds();
        assert_eq!(BTreeSet::from_iter(kinds.concat()).len(), plan.prefixes.len());
        let worse = rng.choose_multiple(plan.outages_after_one_more_failure(&outage), 3);
        for outage in worse.iter().map(|(_, worse)| worse).chain([&outage]) {
            let shape = |&prefix: &Prefix| {
                let solution = plan.solve(prefix, outage);
                let sessions =
                    |offers: &[solve::Offer]| Vec::from_iter(offers.iter().map(|it| it.over));
                let of = |router: usize| {
                    (sessions(&solution.kept[router][..]), sessions(&solution.offers(router)))
                };
                (solution.unsettled, Vec::from_iter((0..plan.routers.len()).map(of)))
            };
            for kind in kinds.iter().filter(|kind| kind.len() > 1) {
                let first = shape(&kind[0]);
                let odd = kind[1..].iter().find(|prefix| shape(prefix) != first);
                assert_eq!(odd, None, "seed {seed}, beside {}", kind[0]);
                let holders = first.1.iter().filter(|(kept, _)| !kept.is_empty()).count();
                compared += if holders > 1 { kind.len() as u64 - 1 } else { 0 };
            }
        }
    }
    assert!(compared > 20 * plans(), "{compared}");
}

#[test]
fn a_failure_that_a_sweep_skips_changes_nothing_that_any_router_keeps_or_passes_on() {
    let directory = tempfile::tempdir().unwrap();
    let (mut skipped, mut with_surplus) = (0, 0);
    for seed in 0..plans() {
        let mut rng = Rng::with_seed(seed);
        let network = Network::wide(&mut rng, 3 + seed as usize % 5, &loads);
        let (plan, outage) = plan_with_topology(&network, directory.path());
        let failures = plan.outages_after_one_more_failure(&outage);
        let shape = |solution: &solve::Solution<'_>, router: usize| {
            let whole = |offers: &[solve::Offer]| {
                Vec::from_iter(offers.iter().map(|it| (it.over, it.route.clone())))
            };
            let surplus = solution.surplus.get(router);
            let surplus = surplus.map(|it| (whole(&it.equal), whole(&it.all), it.bandwidth));
            (whole(&solution.kept[router]), surplus)
        };
        for &prefix in plan.prefixes.keys() {
            let before = plan.solve(prefix, &outage);
            let footing = before.footing();
            for (name, worse) in failures.iter().filter(|_| before.unsettled.is_none()) {
                if footing.may_change(worse) {
                    continue;
                }
                let after = plan.solve(prefix, worse);
                let changed = (0..plan.routers.len()).find(|router| {
                    !worse.failures.routers.contains(router)
                        && shape(&before, *router) != shape(&after, *router)
                });
                assert_eq!(changed, None, "seed {seed}, {prefix}, with {name} down");
                skipped += 1;
                with_surplus += u64::from(plan.has_surplus);
            }
        }
    }
    assert!(skipped > plans() && with_surplus > plans() / 10, "{skipped} {with_surplus}");
}

#[test]
fn plans_of_files_alone_equal_it_too_where_sessions_follow_cables() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut network = Network::wide(&mut rng, 9, &loads);
        network.routers.retain(|router| router.kind != Kind::Feed);
        network.links.retain(|link| {
            link.medium == Medium::Cable && link.ends[1].router < network.routers.len()
        });
        network.links.iter_mut().for_each(|link| link.multihop = false);
        // Only a topology shows where a next hop that a policy has set leads.
        for end in network.links.iter_mut().flat_map(|link| &mut link.ends) {
            end.export.0.retain(|statement| !statement.to_string().contains("set-next-hop"));
        }
        for end in network.links.iter_mut().flat_map(|link| &mut link.ends) {
            end.is_drained = false;
        }
        for statements in &mut network.named_policies {
            statements.retain(|statement| !statement.to_string().contains("set-next-hop"));
        }
        for router in &mut network.routers {
            (router.services, router.blackholes, router.draining, router.announced) =
                Default::default();
        }
        let plan = plan_of(&network, |text| text);
        assert_same_routes(&plan, &plan.outage(&[]).unwrap(), &network, seed);
        if let Some(link) = network.links.first_mut() {
            link.up = false;
            let outage = plan.outage(&[format!("r{}:l0", link.ends[0].router)]).unwrap();
            assert_same_routes(&plan, &outage, &network, seed);
        }
    }
}

#[test]
fn safe_is_never_said_of_a_network_without_exactly_one_stable_state() {
    let mut tally = BTreeMap::new();
    let count = plans() * 15 / 2;
    for seed in 0..count {
        let mut rng = Rng::with_seed(seed);
        let mut network = Network::random(&mut rng, 4 + seed as usize % 2, 0, &loads);
        network
            .routers
            .iter_mut()
            .enumerate()
            .for_each(|(index, router)| router.originate.truncate(usize::from(index == 0)));
        for end in
            network.links.iter_mut().flat_map(|link| &mut link.ends).filter(|_| rng.u8(0..3) == 0)
        {
            end.import.0.insert(
                0,
                Statement::If(
                    Condition::Not(Box::new(Condition::longer_than(2))),
                    Box::new(Statement::SetPref(100 + seed as u32 % 7 * 10 + end.router as u32)),
                ),
            );
            end.import.0.insert(
                1,
                Statement::If(Condition::longer_than(1), Box::new(Statement::SetPref(150))),
            );
            end.import
                .0
                .insert(2, Statement::If(Condition::longer_than(2), Box::new(Statement::Reject)));
        }
        let plan =
            plan_of(&network, |text| text.replace("[router]", "[router]\nsoftware = 'other'"));
        let truth = network.count_stable_states("100.0.0.0/16").min(2);
        let said = match plan.freeness(&Outage::default()).unwrap() {
            Verdict::Safe => None,
            Verdict::Dispute(_, states) => Some(states.unwrap()),
            Verdict::Unknown(why) => panic!("{why}"),
        };
        assert_eq!(said.unwrap_or(1), truth, "seed {seed}");
        *tally.entry(said).or_insert(0) += 1;
    }
    let [safe, one, several] = [None, Some(1), Some(2)].map(|said| tally[&said]);
    assert!(safe > count / 15 && one > count / 150 && several > count / 150, "{tally:?}");
}
