//! Files as operators write them, right and wrong.

use proptest::prelude::*;
use steadyd_config::Config;

const ROUTER: &str =
    "[router]\nasn = 65001\nid = \"192.0.2.1\"\n[domain]\nasns = [\"65001-65099\"]\n";
const NEIGHBORS: &str = r#"
[prefix-set]
ours = ["198.51.100.0/24 le 28"]
[policy]
backup = '''
if community 65000:80 { cap-pref 80 }  # café
'''
[group.spines]
asn = "domain"
import = "backup; accept"
hold-time = "1m"
[neighbor.spine1]
group = "spines"
address = "fe80::1%eth1"
hold-time = 9
[neighbor.transit]
address = "203.0.113.1"
asn = 64500
export = "if prefix in ours { accept }; reject"
"#;

fn errors(text: &str) -> Vec<String> {
    Config::parse("r.toml", text).unwrap_err().lines().collect()
}

fn load(bytes: &[u8]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path()).map_err(|report| report.to_string())
}

#[test]
fn groups_defaults_and_membership() {
    let config = Config::parse("r.toml", &format!("{ROUTER}{NEIGHBORS}")).unwrap();
    let spine = config.neighbor("spine1").unwrap();
    assert!(spine.is_member() && !config.neighbor("transit").unwrap().is_member());
    assert_eq!((spine.peering.session.hold_time, spine.max_prefixes), (9, 4_000_000));
    assert_eq!(spine.peering.interface.as_deref(), Some("eth1"));
    let warnings: Vec<_> = config.warnings.lines().collect();
    assert!(
        matches!(&warnings[..], [only] if only.contains("`transit`") && only.contains("`import`"))
    );
}

#[test]
fn every_error_comes_at_once_with_its_place_and_fix() {
    let text = r#"[router]
asn = 0
id = "192.0.2.1"
orginate = []
max-paths = 4
[domain]
asns = [65002, "9-3"]
[neighbor.a]
address = "10.0.0.1/24"
asn = 65002
import = "set-pref 200; accept"
[neighbor.b]
asn = 7
hold-time = 2
export = "nope"
"#;
    let expected = [
        ("2:7", "from 1 to 4294967295"),
        ("4:1", "did you mean `originate`?"),
        ("5:1", "under `[kernel]`"),
        ("7:16", "\"3-9\""),
        ("9:11", "leave out the length"),
        ("11:11", "`lower-pref` or `cap-pref`"),
        ("12:1", "`address` is missing"),
        ("14:13", "3 or more"),
        ("15:11", "no policy named `nope`"),
    ];
    let found = errors(text);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (line, (place, words)) in found.iter().zip(expected) {
        assert!(line.starts_with(&format!("r.toml:{place}: ")) && line.contains(words), "{line}");
    }
}

#[test]
fn places_inside_policy_text_survive_quotes_and_escapes() {
    let forms = [
        (r#""reject \"\u00e9\"\n\tbad 1""#, "9:32"),
        ("'''\naccept\n  bad 1'''", "11:3"),
        ("\"\"\"\naccept; \\\n     bad 1\"\"\"", "11:6"),
    ];
    for (policy, place) in forms {
        let found = errors(&format!(
            "{ROUTER}[neighbor.a]\naddress = '10.0.0.1'\nasn = 1\nimport = {policy}"
        ));
        assert!(found[0].starts_with(&format!("r.toml:{place}: unknown statement")), "{found:?}");
    }
}

#[test]
fn a_named_policy_is_judged_where_it_runs() {
    let with = |asn| {
        format!(
            "{ROUTER}[policy]\nup = 'set-pref 200'\n[neighbor.a]\naddress = '10.0.0.1'\nasn = {asn}\nimport = 'up; accept'"
        )
    };
    assert!(Config::parse("r.toml", &with(7)).is_ok());
    let found = errors(&with(65002));
    assert!(found[0].starts_with("r.toml:7:7:") && found[0].contains("`import` of neighbor `a`"));
}

#[test]
fn contradictions_are_refused() {
    let cases = [
        ("asn = 65001\nrole = 'peer'", "between two ASes"),
        ("asn = 65001\nimport = 'set-local 5; accept'", "only on import from another AS"),
        ("asn = 65002\nreflector-client = true", "trusted neighbor in our own AS"),
        ("asn = 7\ndistance = 0", "above 0"),
        ("asn = 7\nbandwidth = '5ms'", "not a bandwidth"),
        ("asn = 7\n[class.a]\norder = 'lex(hops, pref)'\ntable = 9\ndscp = 4", "does not extend"),
        ("asn = 7\ntrusted = true", "only a member"),
        ("asn = 65002\nallow-reentry = true", "is a member"),
        ("asn = 65002\ncheck-first-as = false", "is a member"),
        ("asn = 7\nlocal-address = '::1'", "another family"),
        ("asn = 7\nfamilies = []", "needs a family"),
        ("group = 'x'", "no group"),
        ("asn = 7\n[neighbor.b]\nasn = 8\naddress = '10.0.0.1'", "`a` has this address too"),
        ("asn = 7\n[policy]\np = 'p'", "calls itself"),
        ("asn = 7\n[neighbor.\"b\\n\"]", "cannot be a name"),
    ];
    for (keys, words) in cases {
        let found = errors(&format!("{ROUTER}[neighbor.a]\naddress = '10.0.0.1'\n{keys}"));
        assert!(matches!(&found[..], [only] if only.contains(words)), "{keys}: {found:?}");
    }
    assert!(errors("")[0].contains("no `[router]`"));
}

#[test]
fn files_saved_on_windows_load_like_clean_ones() {
    let clean = format!("{ROUTER}{NEIGHBORS}");
    let expected = load(clean.as_bytes()).unwrap().neighbors;
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 5] = [
        marked.clone().into(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(&windows, u16::to_le_bytes),
        clean.replace('\n', "\r").into(),
    ];
    for bytes in forms {
        assert_eq!(load(&bytes).unwrap().neighbors, expected);
    }
    assert!(load(b"[router]\n# caf\xe9").unwrap_err().contains("not UTF-8 at line 2"));
    assert!(load("[router]\nid = “x”".as_bytes()).unwrap_err().contains("typographic"));
}

#[test]
fn endless_and_deep_files_are_refused() {
    assert!(Config::load("/dev/zero".as_ref()).unwrap_err().to_string().contains("64 MiB"));
    assert!(!errors(&format!("a = {}", "[".repeat(100_000))).is_empty());
    assert!(!errors(&format!("{}b = 1", "a.".repeat(100_000))).is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_loads_or_gets_a_harmless_report(
        at in any::<prop::sample::Index>(), cut in 0..6usize, junk in "[\\[\\]{}=.'\"\n\\\\é\u{1b}0a]{0,3}",
    ) {
        let mut text: Vec<char> = format!("{ROUTER}{NEIGHBORS}").chars().collect();
        let at = at.index(text.len() - cut);
        text.splice(at..at + cut, junk.chars());
        if let Err(report) = Config::parse("r.toml", &text.iter().collect::<String>()) {
            let shown = report.to_string() + &report.lines().collect::<String>();
            let escape = '\u{1b}';
            prop_assert!(shown.contains("r.toml:") && !shown.contains(escape), "{}", shown);
        }
    }
}

#[test]
fn udp_needs_a_member_and_a_key_and_no_report_shows_the_key() {
    let with = |keys: &str| {
        Config::parse(
            "r.toml",
            &format!("{ROUTER}[neighbor.a]\naddress = '10.0.0.1'\ntransport = 'udp'\n{keys}"),
        )
    };
    assert!(with("asn = 65002\nauthenticate = false\nhold-time = '300ms'").is_ok());
    let short = with("asn = 65002\nkey = ['hunter2', 'hunter3']").unwrap();
    assert!(
        short.warnings.to_string().contains("guessed")
            && !format!("{short:?}{}", short.warnings).contains("hunter")
    );
    let cases = [
        ("asn = 65002", "needs a key"),
        ("asn = 7\nkey = 'hunter2'", "only for members"),
        ("asn = 65002\nkye = 'hunter2'", "did you mean `key`?"),
        ("asn = 65002\nkey = hunter2", "r.toml:10:7"),
        ("asn = 65002\nkey = ['hunter2', 'b', 'c']", "one key, or two"),
        ("asn = 65002\nkey-file = '/nowhere'", "cannot be read"),
    ];
    for (keys, words) in cases {
        let shown = with(keys).unwrap_err().to_string();
        assert!(shown.contains(words) && !shown.contains("hunter"), "{shown}");
    }
}

#[test]
fn policy_tests_pass_or_fail_at_the_key_that_is_wrong() {
    let with = |keys: &str| format!("{ROUTER}{NEIGHBORS}[[test]]\nname = 'x'\n{keys}");
    let backup = "neighbor = 'spine1'\ndirection = 'import'\nprefix = '10.0.0.0/8'\ncommunities = ['65000:80']\nexpect = 'accept'\n";
    let export = |prefix, rest| {
        format!("neighbor = 'transit'\ndirection = 'export'\nprefix = '{prefix}'\n{rest}")
    };
    for passing in [
        format!("{backup}expect-pref = 80"),
        export("198.51.100.0/28", "expect = 'accept'\nexpect-path = [65001]"),
        export("10.0.0.0/8", "expect = 'reject'"),
    ] {
        assert_eq!(Config::parse("r.toml", &with(&passing)).unwrap().tests, 1);
    }
    let failing = [
        (
            format!("{backup}expect-pref = 100"),
            "r.toml:32:15: test \"x\" fails: pref is 80, not 100",
        ),
        (format!("{backup}expect-communities = []"), "communities is [65000:80], not []"),
        (format!("{backup}path = [65002, 65001]"), "rejected (loop"),
        (export("198.51.100.0/24", "expect = 'reject'"), "the route is accepted"),
        (export("10.0.0.0/8", "expect = 'reject'\nexpect-reason = 'leak'"), "rejected (policy)"),
        (export("10.0.0.0/8", ""), "`expect` is missing"),
    ];
    for (keys, words) in failing {
        assert!(
            matches!(&errors(&with(&keys))[..], [only] if only.contains(words)),
            "{:?}",
            errors(&with(&keys))
        );
    }
}

#[test]
fn set_local_between_members_must_fit_the_proof_of_the_order() {
    let with = |order: &str, asn: &str| {
        format!(
            "{ROUTER}order = '{order}'\n[neighbor.a]\naddress = '10.0.0.1'\nasn = {asn}\nexport = 'accept'\nimport = 'if path-length > 2 {{ reject }}; set-local 200; accept'"
        )
    };
    for order in ["lex(copy(local), hops)", "copy(local)", "pareto(distance, copy(local))"] {
        for member in ["65002", "'domain'"] {
            let found = errors(&with(order, member));
            assert!(
                matches!(&found[..], [only] if only.contains("might never settle")),
                "{found:?}"
            );
        }
        assert!(Config::parse("r.toml", &with(order, "7")).is_ok());
    }
    assert!(Config::parse("r.toml", &with("lex(hops, copy(local))", "65002")).is_ok());
}

#[test]
fn a_link_weight_that_the_order_ignores_gets_a_warning_and_is_not_missed() {
    let warnings = |asn: u32, keys: &str| {
        let text = format!(
            "{ROUTER}order = 'scoped(delay, distance)'\n[neighbor.a]\naddress = '10.0.0.1'\nasn = {asn}\n{keys}"
        );
        Config::parse("r.toml", &text).unwrap().warnings.lines().collect::<String>()
    };
    assert!(warnings(65001, "delay = 5").contains("leaves `delay` as it is"));
    assert_eq!(warnings(65001, "") + &warnings(65002, "delay = 5"), "");
}
