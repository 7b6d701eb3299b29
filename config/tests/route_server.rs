//! A route server's files, and its building blocks by policy tests.

use steadyd_config::Config;

const IMPORT: &str = "accept-blackholes; reject-unlisted; reject-long-prefixes; accept";
const EXPORT: &str = "obey-announce; obey-prepend; obey-blackhole; scrub-control; accept";

fn load(own: u32, client: &str, rest: &str) -> Result<Config, String> {
    let text = format!(
        "[router]\nasn = {own}\nid = '9.9.9.9'\n[group.all]\nrole = 'route-server-client'
         import = '{IMPORT}'\nexport = '{EXPORT}'\nprefix-set = '20.0.0.0/24'\nas-set = [7, '20-29']
         [neighbor.a]\ngroup = 'all'\naddress = '10.0.0.7'\nasn = 7\n{client}\n{rest}"
    );
    Config::parse("rs.toml", &text).map_err(|report| report.to_string())
}

#[track_caller]
fn assert_passes(own: u32, rest: &str, direction: &str, keys: &str) {
    let test = format!(
        "[[test]]\nneighbor = 'a'\ndirection = '{direction}'\n{}",
        keys.replace("; ", "\n")
    );
    assert_eq!(load(own, "", &format!("{rest}\n{test}")).map(|config| config.tests), Ok(1));
}

#[test]
fn a_client_may_announce_what_it_has_listed_and_blackhole_inside_that() {
    for keys in [
        "prefix = '20.0.0.0/24'; path = [7, 25]; expect = 'accept'",
        "prefix = '20.0.0.0/24'; path = [7, 30]; expect = 'reject'; expect-reason = 'AS set'",
        "prefix = '20.0.1.0/24'; expect = 'reject'; expect-reason = 'prefix set'",
        "prefix = '20.0.0.9/32'; expect = 'reject'",
        "prefix = '20.0.0.9/32'; communities = 'blackhole'; expect = 'accept'",
        "prefix = '20.0.0.9/32'; communities = 'blackhole'; path = [7, 30]; expect = 'reject'",
        "prefix = '20.0.1.9/32'; communities = 'blackhole'; expect = 'reject'",
        "prefix = '20.0.0.0/23'; communities = 'blackhole'; expect = 'reject'",
        "prefix = '20.0.0.0/24'; next-hop = '10.0.0.8'; expect = 'reject'; expect-reason = 'next hop'",
    ] {
        assert_passes(9, "", "import", keys);
    }
}

#[test]
fn control_communities_steer_a_route_and_do_not_leave_with_it() {
    let cases = [
        (9, "'0:7'", "expect = 'reject'"),
        (9, "'0:9', '9:8'", "expect = 'reject'"),
        (9, "'0:9', '9:1:7', '8:7'", "expect = 'accept'; expect-communities = '8:7'"),
        (9, "'9:0:7', '9:7'", "expect = 'reject'"),
        (
            9,
            "'65502:9', '9:103:8'",
            "expect = 'accept'; expect-path = [5, 5, 5]; expect-communities = []",
        ),
        (9, "'65503:9', '65511:7'", "expect = 'accept'; expect-path = [5, 5]"),
        (65545, "'0:9', '9:7'", "expect = 'accept'; expect-communities = '9:7'"),
        (65545, "'65545:0:0'", "expect = 'reject'"),
        (9, "'blackhole'", "expect = 'accept'; expect-communities = ['blackhole', 'no-export']"),
    ];
    for (own, communities, outcome) in cases {
        let keys =
            format!("prefix = '21.0.0.0/24'; path = [5]; communities = [{communities}]; {outcome}");
        assert_passes(own, "", "export", &keys);
    }
    assert_passes(
        9,
        "[policy]\nblackhole-next-hop = 'set-next-hop 10.0.0.66'",
        "export",
        "prefix = '21.0.0.1/32'; path = [5]; communities = 'blackhole'; expect = 'accept'; expect-next-hop = '10.0.0.66'",
    );
}

#[test]
fn what_a_route_server_cannot_do_is_refused() {
    let other = "[neighbor.b]\naddress = '10.0.0.8'\nasn = 8\n";
    let cases = [
        ("default-originate = true", String::new(), "carries no traffic"),
        ("import = 'discard; accept'", String::new(), "discards none"),
        ("prefix-set = 'acme'", String::new(), "no set `acme` under `[prefix-set]`"),
        ("as-set = 'AS-ACME'", String::new(), "no set `AS-ACME` under `[as-set]`"),
        ("export = 'add-community own-as:1; accept'", String::new(), "AS 65545 does not fit"),
        ("next-hops = '10.0.0.8'", other.into(), "belongs to neighbor `b`"),
        ("", "[domain]\nasns = [7]".into(), "clients are outside the domain"),
        ("", format!("{other}import = 'reject-unlisted; accept'"), "and it has no `prefix-set`"),
        ("", format!("{other}next-hops = '10.0.0.9'"), "for a route server's clients"),
        ("", "[redistribute]\nstatic = 'reject-unlisted; accept'".into(), "has no neighbor"),
    ];
    for (client, rest, words) in cases {
        let said = load(65545, client, &rest).map(drop).unwrap_err();
        assert!(said.contains(words), "{words}: {said}");
    }
    let unused = load(9, "import = 'accept'", "").unwrap().warnings.to_string();
    assert!(unused.contains("this filters nothing"), "{unused}");
}

#[test]
fn a_files_own_sets_come_before_the_neighbors() {
    let own = "[prefix-set]\nneighbor-prefixes = '21.0.0.0/24'";
    assert_passes(9, own, "import", "prefix = '21.0.0.0/24'; expect = 'accept'");
}
