//! The RIB as a route server, fed by hand, against a table for each client.

#![allow(clippy::disallowed_methods)]

use super::*;
use crate::{DryRun, Outgoing, Selection};
use fastrand::Rng;
use std::collections::BTreeMap;
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::{
    Announcement, Asn, Attributes, Community, Encoding, Message, NextHop, PerFamily, Prefix,
    RouterId, Update,
};

const CLIENTS: u32 = 10;
const OWN: u32 = 99;
/// We originate this prefix.
const OURS: u32 = 7;
/// Clients 1 and 2 are in one AS. Some take several paths.
fn asn(client: u32) -> u32 {
    client.max(2)
}

fn has_add_path(client: u32) -> bool {
    client.is_multiple_of(4)
}

fn prefix(n: u32) -> Prefix {
    Prefix::new(((20 << 24) + (n << 8)).to_be_bytes().into(), 24).unwrap()
}

/// What a file can vary.
#[derive(Clone, Copy, Default)]
struct Rules {
    obeys: bool,
    /// Whether routes for the first 128 prefixes are marked with the AS of the client that they go to.
    marks: bool,
    /// A client whose list has only those.
    restricted: Option<u32>,
    /// Client 8's `max-prefixes-out`.
    limit: Option<usize>,
    /// A client that is sent nothing.
    silenced: Option<u32>,
}

impl Rules {
    fn config(self) -> Arc<Config> {
        let obey = if self.obeys { "obey-announce; obey-prepend;" } else { "" };
        let mark =
            if self.marks { "if prefix 20.0.0.0/17+ { add-community 7:neighbor-as };" } else { "" };
        let mut text = format!(
            "[router]\nasn = {OWN}\nid = '9.9.9.9'\noriginate = '{}'\n[group.all]\nrole = 'route-server-client'
             import = 'if prefix in neighbor-prefixes {{ accept }}; reject'\nexport = '{obey} {mark} scrub-control; accept'\n",
            prefix(OURS)
        );
        for n in 1..=CLIENTS {
            let list = if self.restricted == Some(n) { "20.0.0.0/17+" } else { "20.0.0.0/8+" };
            text += &format!(
                "[neighbor.c{n}]\ngroup = 'all'\naddress = '10.0.0.{n}'\nasn = {}\nprefix-set = '{list}'\nadd-path = {}\n",
                asn(n),
                has_add_path(n)
            );
            text.extend((self.silenced == Some(n)).then_some("export = 'reject'\n"));
            text.extend(
                self.limit.filter(|_| n == 8).map(|limit| format!("max-prefixes-out = {limit}\n")),
            );
        }
        Arc::new(Config::parse("test", &text).unwrap())
    }
}

#[derive(Clone)]
struct Sent {
    length: usize,
    communities: Vec<[u32; 2]>,
}

/// A route's path, communities and next hop.
type Told = (Vec<u32>, Vec<Community>, NextHop);

fn next_hop(host: u32) -> NextHop {
    NextHop::V4([10, 0, 0, host as u8].into())
}

struct Exchange {
    rib: Rib,
    rules: Rules,
    /// By prefix and sender.
    sent: BTreeMap<(u32, u32), Sent>,
    /// For each client that is up, by prefix and path number.
    told: BTreeMap<u32, BTreeMap<(Prefix, u32), Told>>,
    /// Each route or withdrawal that has gone out, with its client.
    log: Vec<(u32, Prefix)>,
}

impl Exchange {
    fn new(rules: Rules) -> Exchange {
        let rib = Rib::new(rules.config(), Arc::default(), Instant::now());
        let mut exchange =
            Exchange { rib, rules, sent: BTreeMap::new(), told: BTreeMap::new(), log: Vec::new() };
        (1..=CLIENTS).for_each(|client| exchange.toggle(client));
        exchange
    }

    /// Begins or ends a session.
    fn toggle(&mut self, client: u32) {
        self.sent.retain(|&(_, from), _| from != client);
        if self.told.remove(&client).is_some() {
            self.rib.handle(NeighborId(client), Event::Down, self.rib.now);
            return;
        }
        self.told.insert(client, BTreeMap::new());
        let neighbor = self.rib.loc_rib.config.neighbor(&format!("c{client}")).unwrap().clone();
        let own = ExpectedAs::Exactly(Asn::new(OWN).unwrap());
        let mut theirs =
            Parameters::new(Asn::new(asn(client)).unwrap(), RouterId::new(client).unwrap(), own);
        theirs.add_path = true;
        let agreement = neighbor.peering.session.negotiate(&theirs.open()).unwrap();
        let next_hops =
            PerFamily::from_fn(|family| (family == Family::Ipv4).then_some(next_hop(OWN)));
        let adjacency = Adjacency {
            neighbor,
            agreement,
            link: Some(1),
            ends: (([10, 0, 0, 1], 0).into(), 0),
            next_hops,
        };
        self.rib.handle(NeighborId(client), Event::Up(Box::new(adjacency)), self.rib.now);
    }

    fn send(&mut self, from: u32, route: Option<Sent>, numbers: std::ops::Range<u32>) {
        let mut update = Update::default();
        let prefixes = numbers.clone().map(|n| prefix(n).into()).collect();
        match &route {
            None => update.withdrawn = prefixes,
            Some(route) => {
                let mut attributes = Attributes::default();
                attributes.path.prepend(Asn::new(asn(from)).unwrap(), route.length);
                for &[a, b] in &route.communities {
                    attributes.add_community(Community::new(a as u16, b as u16));
                }
                update.announced.push(Announcement::new(
                    Arc::new(attributes),
                    next_hop(from),
                    prefixes,
                ));
            }
        }
        for n in numbers {
            self.sent.remove(&(n, from));
            self.sent.extend(route.clone().map(|route| ((n, from), route)));
        }
        self.rib.handle(NeighborId(from), Event::from(update), self.rib.now);
    }

    fn reload(&mut self, rules: Rules) {
        self.rules = rules;
        self.rib.configure(rules.config(), self.rib.now);
    }

    /// One round for the clients that have room. Says whether there was any.
    fn read(&mut self, has_room: impl Fn(u32) -> bool) -> bool {
        let record = |NeighborId(to), outgoing: Outgoing| {
            let mut encoding = Encoding::MODERN;
            encoding.add_path = PerFamily::from_fn(|_| has_add_path(to));
            let mut wire = Vec::new();
            let mut messages = outgoing.pack(&mut wire, encoding);
            let table = self.told.get_mut(&to).unwrap();
            let mut rest = &wire[..];
            while let Some((Message::Update(update), len)) =
                Message::decode(rest, encoding).unwrap()
            {
                rest = &rest[len..];
                messages -= 1;
                for name in &update.withdrawn {
                    assert!(table.remove(&(name.prefix, name.path_id)).is_some());
                    self.log.push((to, name.prefix));
                }
                for route in &update.announced {
                    let path = Vec::from_iter(route.attributes.path.asns().map(Asn::get));
                    let told = (path, route.attributes.communities().to_vec(), route.next_hop);
                    table.extend(
                        route
                            .prefixes
                            .iter()
                            .map(|name| ((name.prefix, name.path_id), told.clone())),
                    );
                    self.log.extend(route.prefixes.iter().map(|name| (to, name.prefix)));
                }
            }
            assert_eq!((rest.len(), messages), (0, 0));
        };
        self.rib.poll_exports(|id| has_room(id.0), record)
    }

    fn settle(&mut self) {
        while self.read(|_| true) || self.rib.has_work() {
            self.rib.work(self.rib.now);
        }
    }

    /// The plain way: every route of every prefix, for this client alone.
    fn expected(&self, client: u32) -> BTreeMap<(Prefix, u32), Told> {
        let Rules { obeys, marks, restricted, .. } = self.rules;
        let to = asn(client);
        let mut routes = BTreeMap::<u32, Vec<(usize, u32, Told)>>::new();
        routes.entry(OURS).or_default().push((0, 0, (vec![OWN], Vec::new(), next_hop(OWN))));
        for (&(n, from), route) in &self.sent {
            let has = |community| obeys && route.communities.contains(&community);
            let is_barred = has([0, to]) || has([0, OWN]) && !has([OWN, to]);
            if from != client && !is_barred && (restricted != Some(from) || n < 128) {
                let path = vec![asn(from); route.length + usize::from(has([65511, to]))];
                routes.entry(n).or_default().push((
                    route.length,
                    from,
                    (path, Vec::new(), next_hop(from)),
                ));
            }
        }
        routes.retain(|_, _| self.rules.silenced != Some(client));
        let mut table = BTreeMap::new();
        for (n, mut routes) in routes {
            routes.sort_by_key(|&(length, from, _)| (length, from));
            for (path_id, (.., mut told)) in
                (0..).zip(routes).take(if has_add_path(client) { 99 } else { 1 })
            {
                told.1.extend((marks && n < 128).then(|| Community::new(7, to as u16)));
                table.insert((prefix(n), path_id), told);
            }
        }
        table
    }

    #[track_caller]
    fn check(&self, seed: u64) {
        let summary = self.rib.report().summary();
        for (&client, told) in &self.told {
            let mut expected = self.expected(client);
            if let Some(limit) = self.rules.limit.filter(|_| client == 8) {
                assert_eq!(told.len(), expected.len().min(limit), "seed {seed}");
                expected.retain(|name, _| told.contains_key(name));
            }
            let wrong = told
                .keys()
                .chain(expected.keys())
                .find(|name| told.get(name) != expected.get(name));
            assert_eq!(
                wrong.map(|name| (name, told.get(name), expected.get(name))),
                None,
                "seed {seed}, client {client}"
            );
            let name = format!("c{client}");
            assert_eq!(summary.neighbors[&*name][Family::Ipv4].advertised, told.len() as u64);
            let report = self.rib.report();
            let shown =
                report.routes(&Vec::from_iter((0..400).map(prefix)), &Selection::Advertised(name));
            assert_eq!(shown.len(), told.len(), "seed {seed}");
        }
    }
}

fn draw_route(rng: &mut Rng) -> Option<Sent> {
    let length = rng.usize(..4);
    let count = rng.usize(..4);
    let community =
        |_| [[0, 0, OWN, 65511][rng.usize(..4)], [rng.u32(2..=CLIENTS), OWN][rng.usize(..8) / 7]];
    let mut communities: Vec<_> = (0..count).map(community).collect();
    // These are for nobody, and make the route heavy.
    communities.extend((100..1000).map(|asn| [0, asn]).take(rng.usize(..12) / 11 * 900));
    (length > 0).then_some(Sent { length, communities })
}

fn draw_rules(rng: &mut Rng) -> Rules {
    Rules {
        obeys: rng.u8(..4) > 0,
        marks: rng.u8(..4) == 0,
        restricted: rng.choice(1..2 * CLIENTS),
        silenced: rng.choice(1..2 * CLIENTS),
        limit: (rng.u8(..4) == 0).then(|| rng.usize(1..500)),
    }
}

#[test]
fn clients_that_read_at_random_times_each_end_with_what_they_may_have() {
    let simulations =
        std::env::var("STEADYD_SIMULATIONS").map_or(1500, |text| text.parse().unwrap());
    for seed in 0..simulations / 30 {
        let mut rng = Rng::with_seed(seed);
        let mut exchange = Exchange::new(draw_rules(&mut rng));
        if seed % 8 == 0 {
            exchange.rib.work_row_by_row();
        }
        for _ in 0..150 {
            let client = rng.u32(1..=CLIENTS);
            match rng.u8(..40) {
                0 => exchange.toggle(client),
                1 | 2 => exchange.reload(draw_rules(&mut rng)),
                3 => {
                    let refresh = Event::Refresh(Family::Ipv4);
                    exchange.rib.handle(NeighborId(client), refresh, exchange.rib.now);
                }
                4 => {
                    exchange.settle();
                    exchange.check(seed);
                }
                5..10 => exchange.rib.work(exchange.rib.now),
                10..20 => {
                    let with_room = rng.u32(..);
                    exchange.read(|client| with_room >> client & 1 == 1);
                }
                _ if exchange.told.contains_key(&client) => {
                    let first = rng.u32(..250);
                    let count = if rng.bool() { rng.u32(1..150) } else { 1 };
                    exchange.send(client, draw_route(&mut rng), first..first + count);
                }
                _ => exchange.toggle(client),
            }
        }
        exchange.settle();
        exchange.check(seed);
    }
}

#[test]
fn a_dry_run_names_the_prefixes_that_a_reload_then_sends() {
    for seed in 0..30 {
        let mut rng = Rng::with_seed(seed);
        let [before, after] = [(); 2].map(|()| Rules { limit: None, ..draw_rules(&mut rng) });
        let mut exchange = Exchange::new(before);
        for _ in 0..30 {
            let first = rng.u32(..250);
            exchange.send(rng.u32(1..=CLIENTS), draw_route(&mut rng), first..first + 20);
        }
        exchange.settle();
        let report = exchange.rib.report();
        let lines = DryRun::new(after.config(), report)
            .compare(report, &Vec::from_iter((0..270).map(prefix)));
        let old = exchange.told.clone();
        exchange.reload(after);
        exchange.settle();
        for (client, n) in (1..=CLIENTS).flat_map(|client| (0..270).map(move |n| (client, n))) {
            let [old, new] = [&old, &exchange.told]
                .map(|told| Vec::from_iter(told[&client].range((prefix(n), 0)..(prefix(n), 99))));
            let line = lines.iter().find_map(|line| line.strip_prefix(&format!("{}: ", prefix(n))));
            let names = |verb: &str| {
                let Some(list) = line
                    .into_iter()
                    .flat_map(|line| line.split("; "))
                    .find_map(|part| part.strip_prefix(verb))
                else {
                    return false;
                };
                list.starts_with("every")
                    != list.split([' ', ',']).any(|name| name == format!("c{client}"))
            };
            let wanted = [old != new && new.is_empty(), old != new && !new.is_empty()];
            assert_eq!(
                [names("withdrawn from "), names("sent to ")],
                wanted,
                "seed {seed}, c{client}: {line:?}"
            );
        }
    }
}

#[test]
fn a_new_list_sends_only_that_clients_routes_and_a_small_update_passes_a_backlog() {
    let mut exchange = Exchange::new(Rules::default());
    let route = |length| Some(Sent { length, communities: Vec::new() });
    exchange.send(3, route(1), 127..130);
    exchange.send(5, route(1), 130..20_000);
    exchange.settle();
    exchange.log.clear();
    exchange.reload(Rules { restricted: Some(3), ..Rules::default() });
    exchange.settle();
    assert_eq!(exchange.log.len(), 2 * (CLIENTS as usize - 1));

    exchange.log.clear();
    exchange.send(5, route(2), 130..20_000);
    exchange.send(3, route(1), 20..21);
    exchange.read(|client| client != 6);
    exchange.read(|_| true);
    let has_it = exchange.log.iter().filter(|sent| sent.1 == prefix(20)).count();
    assert!(has_it == CLIENTS as usize - 1 && exchange.log.len() < 10_000 * CLIENTS as usize);
}

#[test]
fn routes_that_name_every_client_take_turns_with_the_others() {
    let mut exchange = Exchange::new(Rules { obeys: true, ..Rules::default() });
    exchange.settle();
    for n in 0..2000 {
        let communities = (2..900).chain([1000 + n]).map(|asn| [65511, asn]).collect();
        exchange.send(3, Some(Sent { length: 1, communities }), n..n + 1);
    }
    exchange.send(5, Some(Sent { length: 1, communities: Vec::new() }), 3000..3100);
    exchange.log.clear();
    while !exchange.told[&6].contains_key(&(prefix(3099), 0)) {
        exchange.read(|_| true);
    }
    assert!(exchange.told[&6].len() < 150, "{}", exchange.told[&6].len());
    exchange.settle();
    assert_eq!(exchange.told[&6], exchange.expected(6));
}

#[test]
fn a_client_loses_a_prefix_before_it_gets_the_one_that_takes_its_room() {
    let client = (2..=CLIENTS).find(|&client| client != 3 && !has_add_path(client)).unwrap();
    let route = || Some(Sent { length: 1, communities: Vec::new() });
    let mut exchange = Exchange::new(Rules::default());
    exchange.send(3, route(), 1..2);
    exchange.settle();
    exchange.log.clear();
    exchange.send(3, None, 1..2);
    exchange.send(3, route(), 2..3);
    exchange.settle();
    let sent = exchange.log.iter().filter(|sent| sent.0 == client).map(|sent| sent.1);
    assert_eq!(Vec::from_iter(sent), [prefix(1), prefix(2)]);
}
