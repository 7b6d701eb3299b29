//! Whole-system tests: real daemons, real kernels and other vendors' software, in namespaces.

mod announce;
mod anycast;
mod arouteserver;
mod bench;
mod bfd;
mod clients;
mod collectors;
mod commands;
mod convergence;
mod cores;
mod coverage;
mod designs;
mod devices;
mod edge;
mod examples;
mod exchange;
mod fabrics;
mod failures;
mod interop;
mod isolation;
mod kernel;
mod lab;
mod limits;
mod lists;
mod long_lived;
mod looking_glass;
mod messages;
mod metrics;
mod notices;
mod orders;
mod own_routes;
mod packages;
mod placement;
mod plan;
mod plan_limits;
mod plan_page;
mod plan_topology;
mod promise;
mod protection;
mod queries;
mod real_data;
mod released;
mod released_wire;
mod reload;
mod restart;
mod rpki;
mod sessions;
mod soak;
mod structure;
mod takeover;
mod udp;
mod upgrade;
mod vrf;
mod weighted;

use steadyd_tests::*;

/// Slow enough that a busy test machine is no failure.
const BFD: &str = "bfd = true\nbfd-interval = '100ms'\nbfd-multiplier = 20\nhold-time = 0";
const BY_UDP: &str = "transport = 'udp'\nauthenticate = false";
const PASSWORD: &str = "password = 'a-secret-of-some-length'";

/// One neighbor's table.
fn neighbor(name: &str, address: &str, asn: u32, keys: &str) -> String {
    format!("[neighbor.{name}]\naddress = '{address}'\nasn = {asn}\n{keys}\n")
}

/// The prefixes of steadyd's routes in the main table.
fn installed(host: &Host) -> Vec<String> {
    host.kernel().into_keys().collect()
}

/// A router in AS 65001 with open outside neighbors: `p<n>`, in AS `n`, is host 2 on link `n`.
struct Star {
    router: Router,
    hosts: Vec<Host>,
}

impl Star {
    /// Linked, but not started.
    fn wired(neighbors: u8) -> Star {
        let star = Star {
            router: Router::new("r"),
            hosts: (1..=neighbors).map(|n| Host::new(&format!("p{n}"))).collect(),
        };
        (1..).zip(&star.hosts).for_each(|(n, host)| link(n, &star.router, host));
        star
    }

    /// `sections` continues `[router]`, and `keys` goes to every neighbor.
    fn config(&self, sections: &str, keys: &str) -> String {
        let neighbor = |n| {
            format!("[neighbor.p{n}]\naddress = '10.0.{n}.2'\nasn = {n}\ngroup = 'all'\n{keys}\n")
        };
        let neighbors: String = (1..=self.hosts.len()).map(neighbor).collect();
        config(65001, &format!("{sections}\n[group.all]\nopen\npassive = true\n{neighbors}"))
    }

    fn start(&mut self, sections: &str, keys: &str) {
        self.router.start(&self.config(sections, keys));
    }

    fn running(neighbors: u8) -> Star {
        let mut star = Star::wired(neighbors);
        star.start("", "");
        star
    }

    #[track_caller]
    fn peer(&self, n: u32) -> Peer {
        Peer::establish(&self.hosts[n as usize - 1], &format!("10.0.{n}.1"), n)
    }

    /// Returns once everything that `p<n>` has sent so far has been through the RIB and the FIB.
    fn flush(&self, n: u32, peer: &Peer) {
        peer.announce("203.0.113.0/24", &[n], &format!("10.0.{n}.2"));
        wait_until("the marker", || self.router.route("203.0.113.0/24")["kernel"] == "installed");
        peer.withdraw("203.0.113.0/24");
        wait_until("the marker to go", || {
            self.router.sh("ip route show 203.0.113.0/24").is_empty()
        });
    }
}
