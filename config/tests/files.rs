//! Configurations of several files: includes, sets and records.

use steadyd_config::Config;

const ROUTER: &str = "[router]\nasn = 65001\nid = '192.0.2.1'\n";
const NEIGHBOR: &str = "[neighbor.a]\naddress = '10.0.0.2'\nasn = 7\nexport = 'reject'\n";

/// Loads the first. The error has names without their directory.
fn load(files: &[(&str, &[u8])]) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = directory.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    let inside = format!("{}/", directory.path().display());
    Config::load(&directory.path().join(files[0].0))
        .map_err(|report| report.to_string().replace(&inside, ""))
}

#[track_caller]
fn assert_says(outcome: Result<Config, String>, words: &[&str]) {
    let said = outcome.map(drop).unwrap_err();
    assert!(words.iter().all(|word| said.contains(word)), "{words:?}: {said}");
}

#[test]
fn included_tables_merge_and_a_key_set_twice_names_both_places() {
    let main = format!("include = ['peers/*.toml', 'none/*.toml']\n{ROUTER}{NEIGHBOR}");
    let with = |other: &[u8]| {
        load(&[
            ("r.toml", main.as_bytes()),
            ("peers/a.toml", other),
            ("peers/a.toml~", b"="),
            ("none/.keep", b""),
        ])
    };
    assert_eq!(
        with(b"[neighbor.a]\nmax-prefixes = 5").unwrap().neighbor("a").unwrap().max_prefixes,
        5
    );
    assert_says(with(b"[neighbor.a]\n\nasn = 7"), &["peers/a.toml:3", "r.toml:7"]);
    assert_says(with(b"\n[neighbor.a]\nimport = 'acept'"), &["peers/a.toml:3", "accept"]);
    assert_says(with(b"\n[neighbor"), &["peers/a.toml:2"]);
    assert_says(with(b"include = '../r.toml'"), &["peers/a.toml:1", "include"]);
    let missing = format!("include = 'gone.toml'\n{ROUTER}");
    assert_says(load(&[("r.toml", missing.as_bytes())]), &["r.toml:1", "gone.toml"]);
}

#[test]
fn a_list_reads_alike_in_every_encoding_and_errors_name_its_line() {
    let case = |prefix: &str, expect: &str| {
        format!(
            "[[test]]\nneighbor = 'a'\ndirection = 'import'\nprefix = '{prefix}'\nexpect = '{expect}'\n"
        )
    };
    let main = format!(
        "{ROUTER}[prefix-set]\ns = {{ file = 'irr/s' }}\n{NEIGHBOR}import = 'if prefix in s {{ accept }}; reject'\n{}{}{}",
        case("20.0.0.0/24", "accept"),
        case("20.1.1.0/24", "accept"),
        case("20.1.0.0/16", "reject"),
    );
    let with = |list: &[u8]| load(&[("r.toml", main.as_bytes()), ("irr/s", list)]);
    for end in ["\n", "\r\n", "\r"] {
        let text = format!("# a list{end}20.0.0.0/24{end}20.1.0.0/16{{17,24}}{end}");
        let marked = format!("\u{feff}{text}");
        let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), marked.as_bytes(), &wide] {
            with(bytes).unwrap();
        }
        assert_says(with(format!("{text}20.0.0/24").as_bytes()), &["irr/s:4"]);
    }
    assert_says(with(b"20.0.0.0/24"), &["this test fails"]);
    assert_says(load(&[("r.toml", main.as_bytes())]), &["r.toml:5", "irr/s"]);
}

#[test]
fn policy_tests_use_the_file_of_records() {
    let main = |expect: &str| {
        format!(
            "{ROUTER}[rpki]\nfile = 'v.json'\n{NEIGHBOR}role = 'customer'\nimport = 'if rpki invalid or aspa invalid {{ reject }}; accept'
             [[test]]\nneighbor = 'a'\ndirection = 'import'\n{expect}"
        )
    };
    let records = br#"{"roas": [{"prefix": "20.0.0.0/16", "maxLength": 20, "asn": 8}],
                       "aspas": [{"customer_asid": 9, "providers": [10]}]}"#;
    for (prefix, path, expect) in [
        ("20.0.0.0/20", "7, 8", "accept"),
        ("20.0.0.0/21", "7, 8", "reject"),
        ("20.0.0.0/16", "7", "reject"),
        ("21.0.0.0/16", "7, 10, 9", "accept"),
        ("21.0.0.0/16", "7, 9", "reject"),
    ] {
        let text = main(&format!("prefix = '{prefix}'\npath = [{path}]\nexpect = '{expect}'"));
        load(&[("r.toml", text.as_bytes()), ("v.json", records)]).unwrap();
    }
}

#[test]
fn what_cannot_work_or_would_break_the_promise_is_refused() {
    let rpki = "[rpki]\nservers = '127.0.0.1:3323'\n";
    let member = "[neighbor.m]\naddress = '10.0.0.3'\nasn = 65001\n";
    for (text, words) in [
        (format!("{NEIGHBOR}import = 'if rpki invalid {{ reject }}; accept'"), "[rpki]"),
        (format!("{rpki}{NEIGHBOR}import = 'if aspa invalid {{ reject }}; accept'"), "role"),
        (format!("{NEIGHBOR}import = 'fallback; accept'"), "fallback"),
        (format!("{NEIGHBOR}import = 'set-next-hop 192.0.2.1; accept'"), "set-next-hop"),
        (format!("{member}export = 'set-next-hop 192.0.2.1; accept'"), "set-next-hop"),
        (format!("{member}export = 'discard; accept'"), "discard"),
        (format!("{member}local-as = 64499"), "local-as"),
        ("[rpki]\nservers = '127.0.0.1'".into(), "a host and a port"),
        ("originate-policy = 'reject'\n[aggregate.'20.0.0.0/22']".into(), "rejects this aggregate"),
        (
            format!("{NEIGHBOR}import = 'if path-matches \"^neighbor-as\" {{ reject }}; accept'"),
            "cannot name",
        ),
        ("[rpki]".into(), "no source"),
        ("[aggregate.'20.0.0.1/22']".into(), "host bits"),
    ] {
        assert_says(load(&[("r.toml", format!("{ROUTER}{text}").as_bytes())]), &[words]);
    }
}

#[test]
fn a_policy_that_many_neighbors_share_counts_once() {
    let steps = "if community 1:neighbor-as { add-community 2:2 }\n".repeat(20_000);
    let neighbors: String = (1..=300)
        .map(|n| format!("n{n} = {{ group = 'g', address = 'fd00::{n}', asn = {n} }}\n"))
        .collect();
    let text = format!(
        "{ROUTER}[policy]\nbig = '''{steps}'''\n[group.g]\nimport = 'big; accept'\nexport = 'big; accept'\n[neighbor]\n{neighbors}"
    );
    assert!(load(&[("r.toml", text.as_bytes())]).unwrap().neighbor("n300").is_some());
}
