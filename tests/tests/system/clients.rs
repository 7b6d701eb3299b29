//! `steadyd generate clients`.

use super::plan::steadyd;
use serde_json::{Value, json};
use steadyd_config::Config;

fn member(asn: u32, name: &str, vlans: Value) -> Value {
    json!({"asnum": asn, "name": name, "connection_list": [{"ixp_id": 1, "state": "active", "vlan_list": vlans}]})
}

fn export() -> Value {
    let both = json!([{
        "vlan_id": 1,
        "ipv4": {"address": "192.0.2.1", "routeserver": true, "max_prefix": "20", "as_macro": "RIPE::AS-ONE, AS-TWO"},
        "ipv6": {"address": "2001:DB8::1", "routeserver": true, "max_prefix": 0, "as_macro": "AS-SIX"},
    }, {
        "vlan_id": 1,
        "ipv4": {"address": "192.0.2.11", "routeserver": false},
        "ipv6": [],
    }]);
    let one = |last: u8, more: Value| {
        let mut ipv4 =
            json!({"address": format!("192.0.2.{last}"), "routeserver": true, "max_prefix": null});
        ipv4.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        json!([{"vlan_id": 1, "ipv4": ipv4, "ipv6": {"address": ""}}])
    };
    let mut gone = member(5, "Gone", one(5, json!({})));
    gone["connection_list"][0]["state"] = json!("inactive");
    json!({"version": "1.0", "member_list": [
        member(1, "One \"Net\"\n[router]\u{7f} Ü", both),
        member(4_200_000_002, "Two", one(2, json!({"as_macro": "AS-TWO; reboot"}))),
        member(3, "Bilateral", one(3, json!({"routeserver": false}))),
        member(9, "The exchange", one(9, json!({"services": [{"type": "ixrouteserver"}]}))),
        gone,
        {"asnum": 6},
    ]})
}

#[test]
fn the_clients_of_an_export_load_with_their_sets_and_limits() {
    let files = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(files.path().join(name), text).unwrap();
    write("members.json", &export().to_string());
    let (status, sets, warnings) =
        steadyd(files.path(), "generate clients members.json --irr-sets");
    assert_eq!(
        (status, &*sets),
        (0, "as1 AS-SIX AS-TWO RIPE::AS-ONE\nas4200000002 AS4200000002\n")
    );
    assert!(warnings.contains("`AS-TWO; reboot`"), "{warnings}");
    for name in sets.lines().map(|line| line.split(' ').next().unwrap()) {
        write(&format!("{name}.prefixes"), "20.0.0.0/24");
        write(&format!("{name}.asns"), "1");
    }
    assert_eq!(
        steadyd(files.path(), "generate clients members.json --lists . -o clients.toml").0,
        0
    );
    write(
        "rs.toml",
        "include = 'clients.toml'\n[router]\nasn = 9\nid = '9.9.9.9'
         [group.clients]\nrole = 'route-server-client'\nimport = 'reject-unlisted; accept'",
    );
    let config = Config::load(&files.path().join("rs.toml")).unwrap();
    assert_eq!(config.warnings.to_string(), "");
    let found = config
        .neighbors
        .iter()
        .map(|client| (&*client.name, client.max_prefixes, client.next_hops.len()));
    assert_eq!(
        Vec::from_iter(found),
        [
            ("as1-192.0.2.1", 20, 1),
            ("as1-2001:db8::1", 4_000_000, 1),
            ("as4200000002-192.0.2.2", 4_000_000, 0)
        ]
    );
    let (_, text, _) = steadyd(
        files.path(),
        "generate clients members.json --skip 4200000002 --extended-next-hop",
    );
    assert_eq!((text.matches("[neighbor").count(), text.matches("families").count()), (2, 1));
    assert_eq!(config.neighbors[0].description.as_deref(), Some("One \"Net\" [router]  Ü"));
}

#[test]
fn a_bad_export_is_named_and_leaves_the_last_file_alone() {
    let files = tempfile::tempdir().unwrap();
    let output = files.path().join("clients.toml");
    std::fs::write(&output, "the last").unwrap();
    let good = serde_json::to_string_pretty(&export()).unwrap();
    let with = |from: &str, to: &str| good.replacen(from, to, 1);
    let cases = [
        (good[..good.len() / 2].to_owned(), "ends in the middle"),
        ("<html>".into(), "members.json:1: expected value"),
        ("[1]".into(), "members.json:1:"),
        ("{\"members\": []}".into(), "missing field `member_list`"),
        ("{\"member_list\": []}".into(), "no active address"),
        (with("\"192.0.2.2\"", "\"192.0.2.2/24\""), "`192.0.2.2/24` is not an IP address"),
        (
            with("\"192.0.2.2\"", "\"192.0.2.1\""),
            "192.0.2.1 belongs to both AS 1 and AS 4200000002",
        ),
        (with("\"192.0.2.2\"", "\"0.0.0.0\""), "no address on a peering LAN"),
        (with("4200000002", "0"), "belongs to AS 0"),
        (with("\"vlan_id\": 1", "\"vlan_id\": 7"), "`vlan_id`s 1, 7: choose one with --vlan"),
        (with("\"ixp_id\": 1", "\"ixp_id\": 7"), "`ixp_id`s 1, 7: choose one with --ixp"),
    ];
    for (text, words) in cases {
        std::fs::write(files.path().join("members.json"), text).unwrap();
        let (status, _, said) =
            steadyd(files.path(), "generate clients members.json -o clients.toml");
        assert!(
            status == 1 && said.contains(words) && said.contains("members.json"),
            "{words}: {said}"
        );
        assert_eq!(std::fs::read_to_string(&output).unwrap(), "the last");
    }
    let (_, chosen, _) = steadyd(files.path(), "generate clients members.json --ixp 1 --no-lists");
    assert!(
        chosen.contains("192.0.2.2") && !chosen.contains("192.0.2.1") && !chosen.contains("-set"),
        "{chosen}"
    );
}
