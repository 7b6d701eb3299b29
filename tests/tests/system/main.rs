//! Whole-system tests: real daemons, real kernels and other vendors' software, in namespaces.

mod bench;
mod commands;
mod convergence;
mod coverage;
mod examples;
mod fabrics;
mod failures;
mod interop;
mod kernel;
mod lab;
mod messages;
mod metrics;
mod orders;
mod packages;
mod plan;
mod plan_limits;
mod promise;
mod protection;
mod real_data;
mod reload;
mod restart;
mod sessions;
mod soak;
mod udp;

use steadyd_tests::*;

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
