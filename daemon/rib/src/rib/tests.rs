//! The RIB alone, fed by hand.

#![allow(clippy::disallowed_methods)]

use super::*;
use crate::host::{Address, Link};
use crate::{FibBatch, Outgoing, Updates};
use std::collections::BTreeMap;
use std::time::Duration;
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::{Announcement, Asn, Attributes, Encoding, Message, Prefix, RouterId, Update};
use steadyd_proto::{NextHop, RefreshMark};

pub(super) fn config(export: &str) -> Arc<Config> {
    config_with("accept", export)
}

pub(super) fn config_with(import: &str, export: &str) -> Arc<Config> {
    Arc::new(Config::parse("test", &config_text(import, export)).unwrap())
}

pub(super) fn config_text(import: &str, export: &str) -> String {
    let neighbor = |n| {
        format!(
            "[neighbor.n{n}]\naddress = '10.0.0.{n}'\nasn = {n}\nimport = '{import}'\nexport = '{export}'\n"
        )
    };
    let neighbors: String = (1..=4).map(neighbor).collect();
    format!("[router]\nasn = 9\nid = '9.9.9.9'\n[kernel]\nmax-paths = 2\n{neighbors}")
}

pub(super) fn prefix(n: u32) -> Prefix {
    Prefix::new(((20 << 24) + (n << 8)).to_be_bytes().into(), 24).unwrap()
}

/// A RIB with neighbors 1 to 4, and what each has been told.
pub(super) struct Bench {
    pub(super) rib: Rib,
    pub(super) told: BTreeMap<(u32, Prefix), String>,
    messages: u64,
    /// How many refreshes have ended.
    pub(super) ends: u64,
}

impl Bench {
    pub(super) fn new() -> Bench {
        let mut host = Host::default();
        Arc::make_mut(&mut host.links).insert(1, Link { name: "eth".into(), up: true });
        let local = [10, 0, 0, 9].into();
        let subnet = "10.0.0.0/24".parse().unwrap();
        Arc::make_mut(&mut host.addresses).push(Address::new(1, local, subnet));
        let mut rib = Rib::new(config("accept"), Arc::new(host.clone()), Instant::now());
        for (n, neighbor) in (1..).zip(rib.loc_rib.config.neighbors.clone()) {
            let mut theirs = Parameters::new(
                Asn::new(n).unwrap(),
                RouterId::new(n).unwrap(),
                ExpectedAs::Exactly(rib.loc_rib.config.domain.own),
            );
            theirs.enhanced_refresh = true;
            let agreement = neighbor.peering.session.negotiate(&theirs.open()).unwrap();
            let next_hops = host.own_next_hops(local, Some(1), false);
            let adjacency = Adjacency {
                neighbor,
                agreement,
                link: Some(1),
                ends: (([10, 0, 0, 1], 0).into(), 0),
                next_hops,
            };
            rib.handle(NeighborId(n), Event::Up(Box::new(adjacency)), rib.now);
        }
        Bench { rib, told: BTreeMap::new(), messages: 0, ends: 0 }
    }

    /// An empty path withdraws.
    pub(super) fn send(
        &mut self,
        from: u32,
        path: &[u32],
        prefixes: impl IntoIterator<Item = u32>,
    ) {
        let event = self.prepare(from, path, prefixes);
        self.rib.handle(NeighborId(from), event, self.rib.now);
    }

    /// An UPDATE as its session hands it over now.
    fn prepare(&self, from: u32, path: &[u32], prefixes: impl IntoIterator<Item = u32>) -> Event {
        let mut update = Update::default();
        let prefixes = prefixes.into_iter().map(|n| prefix(n).into()).collect();
        let mut attributes = Attributes::default();
        attributes.path = path.iter().copied().filter_map(Asn::new).collect();
        let next_hop = NextHop::V4([10, 0, 0, from as u8].into());
        match path {
            [] => update.withdrawn = prefixes,
            _ => update.announced.push(Announcement::new(Arc::new(attributes), next_hop, prefixes)),
        }
        let Some(peer) = self.rib.adj_in.get(NeighborId(from)) else { return update.into() };
        let Adjacency { neighbor, agreement, .. } = &*peer.adjacency;
        let config = &self.rib.loc_rib.config;
        let mut updates = Updates::new(config, &neighbor.name, agreement, &Updates::default());
        updates.push(update);
        Event::Updates(updates)
    }

    fn end_of_rib(&mut self, from: u32) {
        let mut update = Update::default();
        update.end_of_rib = Some(Family::Ipv4);
        self.rib.handle(NeighborId(from), Event::from(update), self.rib.now);
    }

    pub(super) fn ask_for_refresh(&mut self, from: u32) {
        self.rib.handle(NeighborId(from), Event::Refresh(Family::Ipv4), self.rib.now);
    }

    fn finish_jobs(&mut self) {
        while self.rib.has_work() {
            self.rib.work(self.rib.now);
        }
    }

    /// Lets the jobs end, and these neighbors read all that there is.
    pub(super) fn deliver(&mut self, readers: &[u32]) {
        self.finish_jobs();
        self.read(readers);
        self.finish_jobs();
    }

    fn read(&mut self, readers: &[u32]) {
        while self.rib.poll_fib().is_some() {}
        while self.round(readers) {}
    }

    /// Each reads at most one batch. Says whether there was any.
    pub(super) fn round(&mut self, readers: &[u32]) -> bool {
        let record = |NeighborId(to), outgoing: Outgoing| {
            self.ends += u64::from(outgoing.refresh_ends[Family::Ipv4]);
            let mut wire = Vec::new();
            outgoing.pack(&mut wire, Encoding::MODERN);
            while let Ok(Some((Message::Update(update), len))) =
                Message::decode(&wire, Encoding::MODERN)
            {
                wire.drain(..len);
                self.messages += 1;
                update
                    .withdrawn
                    .iter()
                    .for_each(|&p| assert!(self.told.remove(&(to, p.prefix)).is_some()));
                for route in update.announced {
                    self.told.extend(
                        route
                            .prefixes
                            .iter()
                            .map(|&p| ((to, p.prefix), route.attributes.path.to_string())),
                    );
                }
            }
        };
        self.rib.poll_exports(|id| readers.contains(&id.0), record)
    }
}

#[test]
fn neighbors_that_read_at_random_times_all_end_with_the_chosen_routes() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::new();
        let mut sent = BTreeMap::new();
        for _ in 0..60 {
            let from = rng.u32(1..=4);
            let first = rng.u32(0..400);
            let path = vec![from; rng.usize(0..3)];
            let most = if rng.bool() { 200 } else { 5 };
            let prefixes = first..first + rng.u32(1..most);
            sent.extend(prefixes.clone().map(|n| ((prefix(n), from), path.clone())));
            bench.send(from, &path, prefixes);
            bench.round(&[rng.u32(0..8), rng.u32(0..8)]);
            bench.deliver(&[rng.u32(0..16)]);
        }
        bench.deliver(&[1, 2, 3, 4]);
        let mut expected = BTreeMap::new();
        for prefix in (0..600).map(prefix) {
            let paths = (1..=4)
                .filter_map(|from| sent.get(&(prefix, from)))
                .filter(|path| !path.is_empty());
            let Some(best) = paths.min_by_key(|path| (path.len(), path[0])) else { continue };
            let text = format!("9{}", format!(" {}", best[0]).repeat(best.len()));
            expected
                .extend((1..=4).filter(|&to| to != best[0]).map(|to| ((to, prefix), text.clone())));
        }
        assert!(bench.told == expected, "seed {seed}");
    }
}

#[test]
fn rows_and_attribute_sets_are_reused_though_a_neighbor_never_reads() {
    let mut bench = Bench::new();
    for round in 0..200 {
        let prefixes = round * 100..round * 100 + 100;
        bench.send(1, &[1, round + 100], prefixes.clone());
        bench.deliver(&[2]);
        bench.send(1, &[], prefixes);
        bench.deliver(&[2]);
    }
    assert!(
        bench.rib.loc_rib.table.capacity() <= 300,
        "{} rows",
        bench.rib.loc_rib.table.capacity()
    );
    assert_eq!((bench.rib.loc_rib.candidates.len(), bench.told.len()), (0, 0));
}

#[test]
fn prefixes_that_share_attributes_share_a_message_and_a_reload_sends_only_differences() {
    let mut bench = Bench::new();
    bench.deliver(&[2]);
    bench.messages = 0;
    (0..300).for_each(|n| bench.send(1, &[1, 100 + n % 3], [n]));
    bench.deliver(&[2]);
    assert_eq!((bench.messages, bench.rib.loc_rib.candidates.len()), (3, 3));

    bench.rib.configure(config("if origin-as 100 { inflate 1 }; accept"), bench.rib.now);
    assert!(bench.rib.poll_fib().is_none());
    bench.deliver(&[2]);
    assert_eq!((bench.messages, bench.told[&(2, prefix(0))].as_str()), (4, "9 9 1 100"));
}

#[test]
fn ties_share_traffic_up_to_max_paths_and_a_lost_neighbor_is_named_first() {
    let mut bench = Bench::new();
    let gateways = |batch: FibBatch| {
        batch.sets[0].iter().map(|g| g.gateway.address.to_string()).collect::<Vec<_>>()
    };
    [4, 3, 2].into_iter().for_each(|from| bench.send(from, &[from], [0]));
    bench.send(1, &[1, 1], [0]);
    assert_eq!(gateways(bench.rib.poll_fib().unwrap()), ["10.0.0.2", "10.0.0.3"]);
    bench.rib.handle(NeighborId(2), Event::Down, bench.rib.now);
    bench.finish_jobs();
    let batch = bench.rib.poll_fib().unwrap();
    assert_eq!(batch.lost[0].address.to_string(), "10.0.0.2");
    assert_eq!(gateways(batch), ["10.0.0.3", "10.0.0.4"]);
}

#[test]
fn a_prefix_that_an_update_names_twice_counts_once() {
    let mut bench = Bench::new();
    for path in [&[1, 5][..], &[1, 6]] {
        bench.send(1, path, [0, 0, 1, 2, 1, 0, 2]);
        let counts =
            (bench.rib.report().summary().offered["n1"], bench.rib.loc_rib.chosen()[Family::Ipv4]);
        assert_eq!((counts, bench.rib.loc_rib.candidates.len()), ((3, 3), 1));
    }
    bench.send(1, &[], [0, 1, 1, 2]);
    assert_eq!(
        (bench.rib.loc_rib.chosen()[Family::Ipv4], bench.rib.loc_rib.candidates.len()),
        (0, 0)
    );
}

#[test]
fn a_refresh_that_begins_again_ends_when_the_first_would_have() {
    let mut bench = Bench::new();
    bench.send(1, &[1], [0]);
    bench.end_of_rib(1);
    let start = bench.rib.now;
    let stale_time = bench.rib.loc_rib.config.kernel.stale_time;
    for now in [start, start + stale_time / 2] {
        bench.rib.handle(NeighborId(1), Event::RefreshMark(Family::Ipv4, RefreshMark::Begin), now);
        assert_eq!(bench.rib.poll_timeout(), Some(start + stale_time));
    }
    bench.rib.handle_timeout(start + stale_time);
    bench.finish_jobs();
    assert_eq!(bench.rib.loc_rib.chosen()[Family::Ipv4], 0);
}

fn with_limit(bench: &mut Bench, limit: u32) {
    let mut limited = Config::clone(&bench.rib.loc_rib.config);
    Arc::make_mut(&mut limited.neighbors[0]).max_prefixes = limit;
    bench.rib.configure(Arc::new(limited), bench.rib.now);
}

#[test]
fn our_own_routes_that_come_back_do_not_count_and_only_so_many_are_held() {
    let mut bench = Bench::new();
    with_limit(&mut bench, 10);
    bench.send(1, &[1], 0..10);
    for batch in 0..70 {
        bench.send(1, &[1, 9], 10 + batch * 300..310 + batch * 300);
        bench.deliver(&[2]);
    }
    assert_eq!(bench.rib.poll_over_limit(), None);
    assert_eq!(bench.rib.report().summary().neighbors["n1"][Family::Ipv4].received(), 1010);
    assert!(
        bench.rib.loc_rib.table.capacity() < 1700,
        "{} rows",
        bench.rib.loc_rib.table.capacity()
    );
    // One that is not held still replaces what came before it.
    bench.send(1, &[1, 9], [0]);
    assert_eq!(bench.rib.loc_rib.chosen()[Family::Ipv4], 9);
    bench.send(1, &[1], 10..12);
    assert_eq!(bench.rib.poll_over_limit(), Some((NeighborId(1), Family::Ipv4, 10)));
}

#[test]
fn stale_routes_do_not_count_until_they_are_sent_again() {
    let mut bench = Bench::new();
    with_limit(&mut bench, 10);
    bench.send(1, &[1], 0..10);
    bench.end_of_rib(1);
    let begin = Event::RefreshMark(Family::Ipv4, RefreshMark::Begin);
    bench.rib.handle(NeighborId(1), begin, bench.rib.now);
    bench.send(1, &[], 0..5);
    bench.send(1, &[1], 20..30);
    assert_eq!(bench.rib.poll_over_limit(), None);
    bench.send(1, &[1], [9]);
    assert!(bench.rib.poll_over_limit().is_some());
}

fn begin_refresh(bench: &mut Bench) {
    let begin = Event::RefreshMark(Family::Ipv4, RefreshMark::Begin);
    bench.rib.handle(NeighborId(1), begin, bench.rib.now);
}

#[test]
fn refreshes_that_never_end_cannot_pile_up_routes() {
    for jobs_keep_up in [true, false] {
        let mut bench = Bench::new();
        with_limit(&mut bench, 1000);
        bench.end_of_rib(1);
        for round in 0..20 {
            begin_refresh(&mut bench);
            bench.send(1, &[1], round * 1000..(round + 1) * 1000);
            if jobs_keep_up {
                bench.deliver(&[2]);
                assert!(bench.told.len() <= 2000);
            }
        }
        assert_eq!(bench.rib.poll_over_limit().is_none(), jobs_keep_up);
    }
}

#[test]
fn when_a_refresh_begins_again_each_route_goes_at_the_deadline_of_the_first_that_it_missed() {
    let mut bench = Bench::new();
    let start = bench.rib.now;
    bench.send(1, &[1], 0..10);
    bench.end_of_rib(1);
    begin_refresh(&mut bench);
    bench.send(1, &[1], 0..6);
    bench.rib.handle_timeout(start + Duration::from_secs(100));
    begin_refresh(&mut bench);
    bench.send(1, &[1], [0, 9]);
    for (seconds, left) in [(119, 10), (120, 7), (219, 7), (220, 2)] {
        bench.rib.handle_timeout(start + Duration::from_secs(seconds));
        bench.deliver(&[2]);
        assert_eq!(bench.told.len(), left, "after {seconds} s");
    }
}

fn changed(changes: &[(&str, &str)]) -> Arc<Config> {
    let text = config("accept").source.text().to_owned();
    let text = changes.iter().fold(text, |text, (from, to)| text.replace(from, to));
    Arc::new(Config::parse("test", &text).unwrap())
}

#[test]
fn a_reload_that_puts_a_neighbor_over_its_limit_passes_on_none_of_its_routes() {
    let mut bench = Bench::new();
    bench.rib.configure(changed(&[("import = 'accept'", "import = 'reject'")]), bench.rib.now);
    bench.send(1, &[1], 0..100);
    bench.deliver(&[2]);
    let messages = bench.messages;
    bench.rib.configure(changed(&[("asn = 1\n", "asn = 1\nmax-prefixes = 99\n")]), bench.rib.now);
    assert!(bench.rib.poll_over_limit().is_some());
    bench.deliver(&[2]);
    assert_eq!(bench.messages, messages);
}

#[test]
fn an_update_in_the_middle_of_a_recount_closes_no_session_that_ends_within_its_limit() {
    for (path, stays) in [([1, 77], true), ([1, 78], false)] {
        let mut bench = Bench::new();
        bench.send(1, &path, 0..3000);
        let limit = ("asn = 1\n", "asn = 1\nmax-prefixes = 2000\n");
        bench.rib.configure(
            changed(&[limit, ("[kernel]", "[domain]\nasns = 77\n[kernel]")]),
            bench.rib.now,
        );
        bench.send(1, &path, [0]);
        bench.finish_jobs();
        assert_eq!(bench.rib.poll_over_limit().is_none(), stays);
    }
}

/// Neighbor 1 tags its routes, and only tagged routes go out. No tag is right under both files.
fn tagging(tag: u32) -> Arc<Config> {
    let text = config(&format!("if community 9:{tag} {{ accept }}; inflate 1; accept"))
        .source
        .text()
        .to_owned();
    let text =
        text.replace("import = 'accept'", &format!("import = 'add-community 9:{tag}; accept'"));
    Arc::new(Config::parse("test", &text).unwrap())
}

#[test]
fn in_the_middle_of_a_reload_no_route_goes_out_with_the_old_import_and_the_new_export() {
    let mut bench = Bench::new();
    bench.rib.configure(tagging(1), bench.rib.now);
    bench.send(1, &[1], 0..500);
    bench.deliver(&[2]);
    bench.rib.work_row_by_row();
    for tag in 2..5 {
        bench.rib.configure(tagging(tag), bench.rib.now);
        (0..20).for_each(|_| bench.rib.work(bench.rib.now));
        assert!(bench.rib.has_work());
        bench.rib.handle(NeighborId(2), Event::Refresh(Family::Ipv4), bench.rib.now);
        bench.read(&[2]);
        assert!(bench.told.len() == 500 && bench.told.values().all(|path| path == "9 1"));
    }
}

#[test]
fn another_route_goes_out_while_a_lost_neighbors_routes_are_being_removed() {
    let mut bench = Bench::new();
    bench.send(1, &[1], 0..100_000);
    bench.deliver(&[2]);
    bench.rib.handle(NeighborId(1), Event::Down, bench.rib.now);
    bench.rib.work(bench.rib.now);
    bench.send(3, &[3], [200_000]);
    bench.read(&[2]);
    assert!(bench.told.contains_key(&(2, prefix(200_000))) && bench.told.len() > 50_000);
    // What an operator asks for is up to date all the same.
    let last = [prefix(99_999)];
    assert_eq!(bench.rib.report_on(&last).routes(&last, &crate::Selection::All), []);
    bench.deliver(&[2]);
    assert_eq!((bench.told.len(), bench.rib.loc_rib.candidates.len()), (1, 1));
}

#[test]
fn a_route_that_is_announced_again_while_its_sweep_is_under_way_stays() {
    let mut bench = Bench::new();
    bench.rib.work_row_by_row();
    bench.send(1, &[1], 0..100);
    bench.end_of_rib(1);
    for mark in [RefreshMark::Begin, RefreshMark::End] {
        bench.rib.handle(NeighborId(1), Event::RefreshMark(Family::Ipv4, mark), bench.rib.now);
    }
    (0..10).for_each(|_| bench.rib.work(bench.rib.now));
    bench.send(1, &[1], [5, 95]);
    assert_eq!(bench.rib.report().summary().offered["n1"], 2);
    bench.deliver(&[2]);
    assert_eq!(Vec::from_iter(bench.told.into_keys()), [(2, prefix(5)), (2, prefix(95))]);
}

#[test]
fn an_update_that_waits_through_a_reload_meets_the_new_policy() {
    let mut bench = Bench::new();
    let waiting = bench.prepare(1, &[1], 0..3);
    let import = format!("if prefix {} {{ reject }}; inflate 1; accept", prefix(1));
    bench.rib.configure(config_with(&import, "accept"), bench.rib.now);
    bench.finish_jobs();
    bench.rib.handle(NeighborId(1), waiting, bench.rib.now);
    bench.deliver(&[2]);
    assert_eq!(bench.told, [0, 2].map(|n| ((2, prefix(n)), "9 1 1".to_owned())).into());
}

#[test]
fn a_query_tells_apart_prefixes_that_share_a_route_and_routes_that_share_a_prefix() {
    use crate::report::{Filter, Scan, Selection};
    let mut bench = Bench::new();
    for n in 0..200 {
        bench.send(1, &[1, 100 + n], 5 * n..5 * n + 5);
        bench.send(2, &[2, 100 + n], 5 * n..5 * n + 5);
    }
    for (text, routes) in [
        ("path-has 101", 10),
        ("path-has 101 and path-has 2", 5),
        ("path-has 101 and prefix 20.0.7.0/24", 2),
        ("path-has 101 or prefix 20.0.2.0/24", 12),
        ("not prefix 20.0.0.0/24", 1998),
    ] {
        let condition = Some(bench.rib.loc_rib.config.sets.query(text).unwrap());
        let filter = Filter { condition, ..Selection::All.into() };
        let (search, mut scan) = (bench.rib.report().search(&filter), Scan::default());
        while search.scan(&mut scan) {}
        assert_eq!(scan.routes, routes, "{text}");
    }
}

#[test]
fn a_session_that_goes_or_comes_during_a_dry_run_is_no_change() {
    let mut bench = Bench::new();
    bench.send(1, &[1], 0..2);
    let export = format!("if prefix {} {{ reject }}; accept", prefix(1));
    let mut dry_run = crate::DryRun::new(config(&export), bench.rib.report());
    let session = Adjacency::clone(&bench.rib.adj_in.get(NeighborId(2)).unwrap().adjacency);
    for (event, names) in [(Event::Down, "n3, n4"), (Event::Up(Box::new(session)), "n2, n3, n4")] {
        bench.rib.handle(NeighborId(2), event, bench.rib.now);
        bench.send(2, &[2], [2]);
        let page = [0, 1, 2].map(prefix);
        let lines = dry_run.compare(bench.rib.report_on(&page), &page);
        assert_eq!(lines, [format!("{}: withdrawn from {names}", prefix(1))]);
    }
}

#[test]
fn an_aggregate_that_comes_or_goes_during_a_dry_run_is_no_change() {
    let aggregate = ("[kernel]", "[aggregate.'20.0.0.0/16']\n[kernel]");
    let rejecting = ("import = 'accept'", "import = 'reject'");
    for (first, then, changes, is_listed) in [
        (&[1][..], &[][..], &[aggregate][..], false),
        (&[], &[1], &[aggregate], false),
        (&[1], &[1], &[aggregate, rejecting], true),
    ] {
        let mut bench = Bench::new();
        bench.rib.configure(changed(&[aggregate]), bench.rib.now);
        bench.send(1, first, [0]);
        let mut dry_run = crate::DryRun::new(changed(changes), bench.rib.report());
        dry_run.compare(bench.rib.report_on(&[prefix(0)]), &[prefix(0)]);
        bench.send(1, then, [0]);
        let page = ["20.0.0.0/16".parse().unwrap()];
        let lines = dry_run.compare(bench.rib.report_on(&page), &page);
        assert_eq!(lines.len(), usize::from(is_listed), "{lines:?}");
    }
}
