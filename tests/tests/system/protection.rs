//! MD5, GTSM, prefix limits and private AS numbers.

use super::*;
use steadyd_proto::Notification;

fn side(asn: u32, keys: &str) -> String {
    config(
        asn,
        &format!(
            "[neighbor.x]\naddress = '10.0.1.{}'\nasn = {}\nconnect-retry = '200ms'\n{keys}",
            65003 - asn,
            130_003 - asn
        ),
    )
}

fn pair(a_keys: &str, b_keys: &str) -> [Router; 2] {
    let mut a = Router::new("a");
    let mut b = Router::new("b");
    link(1, &a, &b);
    a.start(&side(65001, a_keys));
    b.start(&side(65002, b_keys));
    [a, b]
}

fn counter(host: &Host, names: &str) -> u64 {
    host.sh(&format!("nstat -asz {names}"))
        .lines()
        .filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok())
        .sum()
}

#[test]
fn an_md5_key_is_added_changed_and_removed_by_reload() {
    let [a, b] = pair("passive = true", "");
    a.wait_established("x");
    a.write("secret", "the second secret of all\n");
    let first = "password = 'the first secret of all'";
    for (ours, theirs) in [
        (first, first),
        ("password-file = 'secret'", "password = 'the second secret of all'"),
        ("", ""),
    ] {
        let refused =
            || counter(&a, "TcpExtTCPMD5NotFound TcpExtTCPMD5Unexpected TcpExtTCPMD5Failure");
        let before = refused();
        assert!(a.reload(&side(65001, &format!("passive = true\n{ours}"))));
        wait_until("the old key to be refused", || refused() > before);
        assert_ne!(a.neighbor("x")["state"], "established");
        assert!(b.reload(&side(65002, theirs)));
        a.wait_established("x");
    }
    assert!(!a.reload(&side(65001, &format!("password = '{}'", "secret".repeat(14)))));
    assert!(!a.log().contains("secret of all") && !a.log().contains("secretsecret"), "{}", a.log());
}

#[test]
fn a_key_that_the_kernel_does_not_take_blocks_the_session() {
    let [a, b] = pair("", "");
    a.wait_established("x");
    // Keys are charged to this budget.
    a.sysctl("net/core/optmem_max", "1").unwrap();
    assert!(a.reload(&side(65001, "password = 'the first secret of all'")));
    a.wait_down("x", "the kernel does not take");
    let opens = || b.neighbor("x")["messages_sent"]["open"].as_u64().unwrap();
    let before = opens();
    wait_until("it to try without a key", || opens() > before + 1);
    assert_eq!(a.neighbor("x")["messages_received"]["open"], 0);
}

#[test]
fn gtsm_refuses_a_low_ttl_on_both_transports() {
    for transport in ["", "transport = 'udp'\nauthenticate = false"] {
        let guarded = format!("{transport}\nttl-security = true");
        let [a, b] = pair(&guarded, &format!("{transport}\nmultihop = 254"));
        wait_until("the refusal", || {
            a.log().contains("TTL is too low") || counter(&a, "TcpExtTCPMinTTLDrop") > 0
        });
        assert_ne!(a.neighbor("x")["state"], "established");
        assert!(b.reload(&side(65002, &guarded)));
        a.wait_established("x");
    }
}

#[test]
fn a_prefix_limit_warns_then_closes_then_lets_it_back() {
    let mut star = Star::wired(1);
    for (retry, command) in [("'1h'", "steadyd neighbor reset p1"), ("1", "true")] {
        star.start(
            "",
            &format!("max-prefixes = 10\nmax-prefixes-warning = 5\nmax-prefixes-retry = {retry}"),
        );
        let r = &star.router;
        let peer = star.peer(1);
        peer.announce_all(&prefixes(0..6), &attributes(&[1]), "10.0.1.2");
        wait_until("the warning", || {
            r.log().contains("it has sent 6 prefixes") && r.kernel_count() == 6
        });
        peer.announce_all(&prefixes(0..11), &attributes(&[1]), "10.0.1.2");
        assert!(peer.wait_notification().is(&Notification::TOO_MANY_PREFIXES));
        r.sh(command);
        star.peer(1);
        r.end("SIGTERM");
    }
}

#[test]
fn private_numbers_are_left_out_except_our_own_and_the_neighbors() {
    let mut star = Star::wired(3);
    star.router
        .start(&star.config("", "remove-private-as = true").replace("asn = 3", "asn = 64512"));
    let p1 = star.peer(1);
    let p2 = star.peer(2);
    let p3 = Peer::establish(&star.hosts[2], "10.0.3.1", 64512);
    p1.announce("20.0.0.0/8", &[1, 64511, 64512, 65534, 65535, 4_200_000_000, 7], "10.0.1.2");
    wait_eq(
        || [&p2, &p3].map(|peer| peer.path("20.0.0.0/8")),
        ["65001 1 64511 65535 7", "65001 1 64511 64512 65535 7"],
    );
}
