//! A network's configuration files.

use crate::iteration::{path_as_json, router_id};
use crate::policy::{AS_SET, NEXT_HOP_SET, PREFIX_SETS, joined, range_text};
use crate::records::RECORDS;
use crate::route::written;
use crate::{Kind, Medium, Network};
use std::collections::BTreeSet;
use std::fmt::Write;

impl Network {
    /// A router's configuration file.
    pub fn config(&self, index: usize) -> String {
        self.config_with(index, &self.domain(), self.sessions_of(index))
    }

    /// Every router's, in time that grows only with the size of the network.
    pub fn configs(&self) -> Vec<String> {
        let domain = self.domain();
        let mut ends = vec![Vec::new(); self.routers.len()];
        for (n, link) in
            self.links.iter().enumerate().filter(|(_, link)| link.medium != Medium::Bare)
        {
            ends[link.ends[0].router].push((n, 0));
            ends[link.ends[1].router].push((n, 1));
        }
        let config =
            |(index, ends): (usize, Vec<_>)| self.config_with(index, &domain, ends.into_iter());
        ends.into_iter().enumerate().map(config).collect()
    }

    pub(crate) fn domain(&self) -> Vec<String> {
        let members = self.routers.iter().filter(|router| router.is_member());
        let asns = Vec::from_iter(members.map(|router| router.asn).collect::<BTreeSet<_>>());
        let runs = asns.chunk_by(|a, b| a + 1 == *b);
        runs.map(|run| format!("{}-{}", run[0], run[run.len() - 1])).collect()
    }

    /// A file with only these neighbors. It ends in the section `[kernel]`.
    pub(crate) fn config_with(
        &self,
        index: usize,
        domain: &[String],
        ends: impl Iterator<Item = (usize, usize)>,
    ) -> String {
        let router = &self.routers[index];
        let mut text = format!(
            "[router]\nasn = {}\nid = '{}'\noriginate = {:?}\n",
            router.asn,
            router_id(index),
            router.originate
        );
        if let Some(policy) = &router.originate_policy {
            writeln!(text, "originate-policy = '{policy}'").unwrap();
        }
        text.extend(router.port.map(|port| format!("port = {port}\n")));
        text.extend(router.lists_addresses.then_some("listen = ['0.0.0.0', '::']\n"));
        text.extend(router.discards_originated.then_some("discard-originated = true\n"));
        for (prefix, summary_only) in &router.aggregates {
            writeln!(text, "[aggregate.'{prefix}']\nsummary-only = {summary_only}").unwrap();
        }
        text.extend(
            router.records.map(|which| format!("[rpki]\nfile = '{}'\n", RECORDS[which].path)),
        );
        text += "[redistribute]\n";
        for (key, policy) in [
            ("connected", &router.connected_policy),
            ("static", &router.static_policy),
            ("kernel", &router.kernel_policy),
        ] {
            text.extend(policy.iter().map(|policy| format!("{key} = '{policy}'\n")));
        }
        if router.is_member() {
            writeln!(text, "[domain]\nasns = {domain:?}\norder = '{}'", self.order).unwrap();
            text.extend(router.max_routes.map(|most| format!("max-routes = {most}\n")));
            let selector = if self.classes_by_mark { "fwmark" } else { "dscp" };
            for (n, class) in self.classes.iter().enumerate() {
                let order = class.join(", ");
                writeln!(
                    text,
                    "[class.c{n}]\norder = 'lex({order})'\ntable = {}\n{selector} = {}",
                    100 + n,
                    1 + n
                )
                .unwrap();
            }
        }
        ends.for_each(|(link, end)| text += &self.neighbor_section(link, end));
        let filter =
            router.filtered.as_ref().map(|it| format!("filter = 'if {it} {{ reject }}; accept'\n"));
        let filter = filter.unwrap_or_default();
        text += &self.library(&(text.clone() + &filter));
        text += "[kernel]\n";
        text += &filter;
        text.extend(router.weighted_multipath.then_some("weighted-multipath = true\n"));
        text.extend(router.max_paths.map(|most| format!("max-paths = {most}\n")));
        text.extend(router.off_link_multipath.then_some("off-link-multipath = true\n"));
        text.extend(router.kernel_metric.map(|metric| format!("metric = {metric}\n")));
        text.extend(router.has_own_table.then_some("table = 77\n"));
        text.extend(router.installs_nothing.then_some("install = false\n"));
        text
    }

    /// The named policies, and the prefix sets if they or the rest of the file use any.
    fn library(&self, rest: &str) -> String {
        let mut text = String::from("[policy]\n");
        for (n, statements) in self.named_policies.iter().enumerate() {
            writeln!(text, "p{n} = '{}'", joined(statements)).unwrap();
        }
        if rest.contains("in ") || rest.contains("-set =") || text.contains("in ") {
            let asns = AS_SET.map(|(low, high)| format!("{low}-{high}"));
            writeln!(text, "[as-set]\na0 = {asns:?}\n[prefix-set]\nn0 = {NEXT_HOP_SET:?}").unwrap();
            for (n, ranges) in PREFIX_SETS.into_iter().enumerate() {
                let ranges: Vec<_> = ranges.iter().copied().map(range_text).collect();
                writeln!(text, "s{n} = {ranges:?}").unwrap();
            }
        }
        text
    }

    fn neighbor_section(&self, n: usize, end: usize) -> String {
        let link = &self.links[n];
        let near = &link.ends[end];
        let far = &self.routers[link.ends[1 - end].router];
        let address = self.session_address(n, 1 - end);
        let place = match (link.medium, end) {
            (Medium::Range, 0) => {
                format!("range = '10.{}.{}.0/24'\nmax-neighbors = 1", n / 256, n % 256)
            }
            (Medium::Unnumbered, 0) if link.has_link_local_range => {
                format!("range = 'fe80::/10'\ninterface = 'e{n}'")
            }
            (Medium::Unnumbered, _) if link.has_link_local_range => {
                format!("address = '{address}%e{n}'")
            }
            (Medium::Unnumbered, 0) => format!("interface = '?{n}'"),
            (Medium::Unnumbered, _) => format!("interface = 'e{n}'"),
            (Medium::Loopbacks, _) => {
                format!("address = '{address}'\nlocal-address = '{}'", self.session_address(n, end))
            }
            _ => format!("address = '{address}'"),
        };
        let mut text = format!(
            "[neighbor.l{n}]\n{place}\nasn = {}\nimport = '{}'\nexport = '{}'\n{}\n",
            self.as_of(n, 1 - end),
            near.import,
            near.export,
            link.keys
        );
        for (&metric, &value) in &near.weights {
            let key = if metric == "relation" { "role" } else { metric };
            let value = match key {
                "role" if near.has_route_server => "route-server".into(),
                "role" if near.has_client => "route-server-client".into(),
                _ => written(metric, value),
            };
            writeln!(text, "{key} = '{value}'").unwrap();
        }
        let ipv6 = self.addresses_at(n, 1 - end)[1];
        text.extend(near.lists_next_hops.then(|| format!("next-hops = '{ipv6}'\n")));
        text.extend(near.prefix_set.map(|set| format!("prefix-set = 's{set}'\nas-set = 'a0'\n")));
        text.extend(
            (near.allow_own_as > 0).then(|| format!("allow-own-as = {}\n", near.allow_own_as)),
        );
        text.extend(near.send_paths.map(|which| format!("send-paths = '{which}'\n")));
        text.extend(near.local_as.map(|asn| format!("local-as = {asn}\n")));
        text.extend(near.max_prefixes_out.map(|limit| format!("max-prefixes-out = {limit}\n")));
        text.extend(near.holds_back.then_some("max-prefixes-action = 'hold'\n"));
        text.extend(near.flags.iter().map(|(key, value)| format!("{key} = {value}\n")));
        text.extend(far.port.map(|port| format!("port = {port}\n")));
        text.extend(link.multihop.then_some("multihop = 16\n"));
        text.extend(near.family.map(|family| format!("families = '{family}'\n")));
        if let Some(limit) = near.max_prefixes {
            // A feed would pass its limit again at every try.
            let retry = if far.kind == Kind::Feed { 65535 } else { 1 };
            let family = near.limited_family.map(|family| format!("-{family}")).unwrap_or_default();
            writeln!(text, "max-prefixes{family} = {limit}\nmax-prefixes-retry = {retry}").unwrap();
        }
        text
    }

    /// What the feeds and programs announce, for `steadyd plan`. Router `n` is called `r<n>`.
    pub fn announcements_file(&self) -> Option<String> {
        let mut text = String::new();
        for (index, router) in self.routers.iter().enumerate() {
            for (prefix, route) in &router.announced {
                writeln!(
                    text,
                    "[[announce]]\nrouter = 'r{index}'\nprefix = '{prefix}'\npref = {}\nprepend = {}\ncommunities = {:?}",
                    route.pref,
                    route.prepends,
                    Vec::from_iter(&route.communities),
                )
                .unwrap();
                text.extend(route.med.map(|med| format!("med = {med}\n")));
            }
        }
        for (index, feed) in self.routers.iter().enumerate() {
            for announcement in &feed.announcements {
                let route = &announcement.route;
                for (link, _) in self.sessions_of(index) {
                    writeln!(
                        text,
                        "[[announce]]\nrouter = 'r{}'\nneighbor = 'l{link}'\nid = '{}'\nprefix = '{}'\npath = {}\norigin = '{}'\ncommunities = {:?}",
                        self.across(link, index),
                        router_id(index),
                        announcement.prefix,
                        path_as_json(route),
                        route.origin.name(),
                        Vec::from_iter(&route.communities),
                    )
                    .unwrap();
                    text.extend(route.med.map(|med| format!("med = {med}\n")));
                }
            }
        }
        Some(text).filter(|text| !text.is_empty())
    }
}
