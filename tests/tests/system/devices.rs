//! Devices that not every kernel has. `scripts/test-kernel` runs these in Debian's.

use super::*;

/// Starts two routers that have 192.0.2.1 and 192.0.2.2 on a dummy device, and redistribute that.
fn start(routers: &mut [Router; 2], entries: [String; 2]) {
    for ((n, router), entry) in (1..).zip(&mut *routers).zip(entries) {
        router.sh(&format!(
            "ip link add service up type dummy; ip address add 192.0.2.{n}/32 dev service"
        ));
        let policy = "if prefix 192.0.2.0/24 ge 32 { accept }; reject";
        router
            .start(&config(65000 + n, &format!("[redistribute]\nconnected = '{policy}'\n{entry}")));
    }
    wait_until("a ping", || routers[0].pings("192.0.2.1", "192.0.2.2"));
}

fn pair() -> [Router; 2] {
    let routers = ["a", "b"].map(Router::new);
    link(1, &routers[0], &routers[1]);
    routers
}

#[test]
#[ignore = "needs WireGuard: run scripts/test-kernel"]
fn sessions_run_over_wireguard() {
    let layouts = [
        ("10.9.0.", "10.9.0.$n peer 10.9.0.$m", BFD.to_owned()),
        ("fe80::", "fe80::$n/64", format!("interface = 'wg0'\n{PASSWORD}")),
        ("fd09::", "fd09::$n/64", format!("{BY_UDP}\npacket-size = 1500")),
    ];
    for (base, address, keys) in layouts {
        let mut routers = pair();
        let public = routers
            .each_ref()
            .map(|router| router.sh("umask 77; wg genkey | tee /run/key | wg pubkey"));
        for (n, router) in (1..).zip(&routers) {
            router.sh(&format!(
                "n={n} m={}; ip link add wg0 type wireguard; ip address add {address} dev wg0
                 wg set wg0 listen-port 51820 private-key /run/key peer {} endpoint 10.0.1.$m:51820 allowed-ips 0.0.0.0/0,::/0
                 ip link set wg0 up",
                3 - n,
                public[2 - n].trim()
            ));
        }
        start(
            &mut routers,
            [2, 1].map(|m| neighbor("far", &format!("{base}{m}"), 65000 + m, &keys)),
        );
        let [a, b] = &routers;
        assert_eq!(a.via("192.0.2.2/32"), format!("{base}2%wg0"));
        // A table fills whole packets, which the tunnel makes smaller.
        let table: Vec<_> = prefixes(0..2000).iter().map(ToString::to_string).collect();
        b.change("asn = 65002\n", &format!("asn = 65002\noriginate = {table:?}\n"));
        wait_eq(|| a.kernel_count(), 2001);
        if keys == BFD {
            wait_eq(|| a.neighbor("far")["bfd"].take(), "up");
        }
        assert_eq!(a.neighbor("far")["flaps"], 0);
    }
}

#[test]
#[ignore = "needs VLANs: run scripts/test-kernel"]
fn neighbors_are_found_on_vlans_which_share_one_link_local_address() {
    let mut routers = pair();
    for router in &routers {
        router.sh("for n in 10 20; do ip link add v$n link e1 up type vlan id $n; done");
    }
    start(
        &mut routers,
        [(); 2].map(|()| format!("[neighbor.up]\ninterface = 'v*'\nasn = 'domain'\n{BFD}")),
    );
    let [a, b] = &routers;
    let links = || a.via("192.0.2.2/32").matches("%v").count();
    wait_eq(links, 2);
    wait_eq(|| ["up@v10", "up@v20"].map(|name| a.neighbor(name)["bfd"].take()), ["up"; 2]);
    b.sh("ip link delete v10");
    wait_eq(links, 1);
    b.sh("ip link set e1 down");
    a.wait_down("up@v20", "no carrier");
}

#[test]
#[ignore = "needs dummy devices: run scripts/test-kernel"]
fn a_service_address_follows_its_dummy_device_and_a_session_may_run_from_one() {
    let mut routers = pair();
    for (n, router) in (1..).zip(&routers) {
        router.sh(&format!(
            "ip link add own up type dummy; ip address add 172.16.0.{n}/32 dev own; ip route add 172.16.0.0/24 via 10.0.1.{}",
            3 - n
        ));
    }
    let entry = |m: u32| {
        let keys = format!("local-address = '172.16.0.{}'\nmultihop = 2\n{BFD}", 3 - m);
        neighbor("far", &format!("172.16.0.{m}"), 65000 + m, &keys)
    };
    start(&mut routers, [2, 1].map(entry));
    let [a, b] = &routers;
    wait_eq(|| a.neighbor("far")["bfd"].take(), "up");
    for (command, routes) in [("set service down", 0), ("set service up", 1), ("delete service", 0)]
    {
        b.sh(&format!("ip link {command}"));
        wait_eq(|| a.kernel_count(), routes);
    }
}

#[test]
#[ignore = "needs netem: run scripts/test-kernel"]
fn udp_carries_a_changing_table_through_delay_and_reordering() {
    let mut routers = pair();
    start(&mut routers, [2, 1].map(|m| neighbor("far", &format!("10.0.1.{m}"), 65000 + m, BY_UDP)));
    let [a, b] = &routers;
    let file = b.file();
    let paths = [
        "delay 50ms",
        "delay 30ms 30ms",
        "delay 40ms reorder 25%",
        "delay 20ms 20ms loss 20% duplicate 5%",
    ];
    for (round, path) in (0..).zip(paths) {
        for router in &routers {
            router.sh(&format!("tc qdisc replace dev e1 root netem {path}"));
        }
        let mut table: Vec<_> =
            prefixes(round * 2000..round * 2000 + 3000).iter().map(ToString::to_string).collect();
        assert!(b.reload(
            &file.replace("asn = 65002\n", &format!("asn = 65002\noriginate = {table:?}\n"))
        ));
        table.push("192.0.2.2/32".into());
        table.sort();
        wait_eq(|| installed(a), table);
    }
    let seen = b.neighbor("far");
    assert!(
        seen["flaps"] == 0
            && seen["round_trip"].as_f64() > Some(0.01)
            && seen["path_mtu"].is_null(),
        "{seen}"
    );
}
