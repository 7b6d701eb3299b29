//! One daemon for each VRF. `scripts/test-kernel` runs these in Debian's kernel.

use super::*;
use steadyd::lab::Process;

/// Runs a daemon on `/run/NAME.toml`, in the VRF of that name.
fn start_in(host: &Host, name: &str, protocol: u8, rest: &str) -> Process {
    let sections = format!(
        "vrf = '{name}'\n[kernel]\nprotocol = {protocol}\n[control]\nsocket = '/run/{name}.sock'
         [redistribute]\nconnected = 'if prefix 192.0.2.0/24+ {{ accept }}; reject'\n{rest}"
    );
    host.write(&format!("{name}.toml"), &config(65001, &sections));
    host.spawn(&["steadyd", "run", "--config", &format!("/run/{name}.toml")]).unwrap()
}

#[test]
#[ignore = "needs VRFs: run scripts/test-kernel"]
fn daemons_in_two_vrfs_and_outside_share_addresses_and_ports_and_no_route() {
    let layouts = [
        (
            format!("address = '10.0.0.2'\n{PASSWORD}\n{BFD}\npassive = true"),
            format!("address = '10.0.0.1'\n{PASSWORD}\n{BFD}"),
        ),
        (format!("interface = 'e*'\n{BFD}"), format!("interface = 'e*'\n{BFD}")),
        (format!("address = '10.0.0.2'\n{BY_UDP}"), format!("address = '10.0.0.1'\n{BY_UDP}")),
        (
            format!("address = '10.0.0.2'\nmultihop = 2\n{BFD}"),
            format!("address = '10.0.0.1'\nmultihop = 2\n{BFD}\npassive = true"),
        ),
        ("range = 'fe80::/10'\ninterface = 'e*'".to_owned(), "address = 'fe80::1%e'".to_owned()),
    ];
    for (near, far) in layouts {
        let mut r = Router::new("r");
        let mut others = ["plain", "red", "blue"].map(Router::new);
        r.sh("ip link add red up type vrf table 1001; ip link add blue up type vrf table 2");
        for ((n, other), home) in (1..).zip(&mut others).zip(["lo", "red", "blue"]) {
            r.link(&format!("e{n}"), other, "e").unwrap();
            r.sh(&format!(
                "[ {home} = lo ] || ip link set e{n} master {home}
                 ip address add 10.0.0.1/24 dev e{n}; ip address add fe80::1/64 dev e{n} nodad
                 ip address add 192.0.2.{n}/32 dev {home}"
            ));
            other.sh(&format!(
                "ip address add 10.0.0.2/24 dev e; ip address add 20.0.0.{n}/32 dev lo"
            ));
            other.start(&config(
                65002,
                &format!("originate = '20.0.0.{n}/32'\n[neighbor.r]\nasn = 65001\n{far}"),
            ));
        }
        let entry = format!("[neighbor.far]\nasn = 65002\n{near}");
        let red = start_in(&r, "red", 180, &entry);
        r.start(&config(65001, &format!("[redistribute]\nconnected = 'if prefix 192.0.2.0/24+ {{ accept }}; reject'\n{entry}")));
        let blue = start_in(&r, "blue", 181, &entry);
        let routes = |filter: &str| Vec::from_iter(r.kernel_where(filter).into_keys());
        for ((n, other), filter) in
            (1..).zip(&others).zip(["proto 179", "vrf red proto 180", "vrf blue proto 181"])
        {
            wait_eq(|| routes(filter), [format!("20.0.0.{n}/32")]);
            wait_eq(|| installed(other), [format!("192.0.2.{n}/32")]);
            wait_until("a ping", || other.pings(&format!("20.0.0.{n}"), &format!("192.0.2.{n}")));
            if near.contains("bfd") {
                wait_eq(|| other.show("neighbors")[0]["bfd"].take(), "up");
            }
        }

        red.signal("SIGUSR2").unwrap();
        wait_until("the daemon to end", || red.status().is_some());
        assert_eq!(routes("vrf red proto 180"), ["20.0.0.2/32"]);
        let red = start_in(&r, "red", 180, &entry);
        others[1].change("20.0.0.2/32", "20.0.0.9/32");
        wait_eq(|| routes("vrf red proto 180"), ["20.0.0.9/32"]);
        r.sh("ip link set e2 nomaster");
        wait_until("the link to be missed", || red.log().contains("session down"));

        r.sh("ip link delete blue");
        wait_until("the daemon to end", || blue.status().is_some());
        assert!(blue.log().contains("our VRF has been deleted"), "{}", blue.log());
    }
}

#[test]
fn a_vrf_that_is_missing_or_is_none_stops_the_start() {
    let host = Host::new("r");
    for (name, why) in [("red", "there is no VRF red"), ("lo", "which is no VRF")] {
        let daemon = start_in(&host, name, 180, "");
        assert!(!wait_for("the end", || daemon.status()).success());
        assert!(daemon.log().contains(why), "{}", daemon.log());
    }
}
