//! The random networks generate everything that can affect choice or forwarding.
//!
//! A new key or statement fails here until `tests/model` produces it, or it is listed below with the
//! reason why it cannot affect either.

use super::*;
use serde_json::Value;
use std::collections::BTreeSet;
use steadyd_model::Network;
use steadyd_policy::algebra::Metric;

const TIMER: &str = "it decides when a session comes or goes, and not what is chosen afterwards";
const SAME_AS_KEY: &str = "it is another way to give the secret";

/// Each stands for a key, or for all keys of a section.
const IRRELEVANT: &[(&str, &str)] = &[
    ("control", "it is where commands connect"),
    ("metrics", "it is where Prometheus connects"),
    ("bmp", "collectors only listen"),
    ("looking-glass", "visitors only read"),
    ("test", "tests only decide whether a file loads"),
    ("group", "a group's keys are a neighbor's"),
    ("neighbor.group", "a group's keys are a neighbor's"),
    ("neighbor.description", "it is a note for people"),
    ("neighbor.max-prefixes-warning", "it only causes a line in the log"),
    ("neighbor.router-advertisements", "it only decides which end finds the other"),
    ("neighbor.hold-time", TIMER),
    ("neighbor.send-hold-time", TIMER),
    ("neighbor.connect-retry", TIMER),
    ("neighbor.restart-time", TIMER),
    ("neighbor.bfd", TIMER),
    ("neighbor.bfd-interval", TIMER),
    ("neighbor.bfd-multiplier", TIMER),
    ("kernel.stale-time", TIMER),
    ("neighbor.key-file", SAME_AS_KEY),
    ("neighbor.password-file", SAME_AS_KEY),
    ("include", "it only spreads the same keys over several files"),
    ("rpki.servers", "caches give the same records as the file does"),
    ("rpki.max-records", "it only decides whether a cache's records are taken"),
    ("rpki.start-wait", "it decides when routes are first passed on, and not which"),
    ("neighbor.authenticate", "without it the empty secret signs"),
    ("router.software", "no daemon runs such a file; the plan's own random test sets it"),
    ("router.vrf", "it only decides which links and which table the daemon sees"),
    ("kernel.protocol", "it only marks our routes"),
    ("kernel.source", "it gives the router's own packets their source, and no packet its way"),
];

/// `section.key` for every key that the schema has. Names that the operator picks are left out.
fn declared_keys() -> BTreeSet<String> {
    let schema = steadyd_config::json_schema();
    let mut keys = BTreeSet::new();
    for (section, shape) in schema["properties"].as_object().unwrap() {
        let places = [shape, &shape["additionalProperties"], &shape["items"]];
        match places.into_iter().find_map(|table: &Value| table["properties"].as_object()) {
            Some(table) => keys.extend(table.keys().map(|key| format!("{section}.{key}"))),
            None => keys.extend([section.clone()]),
        }
    }
    keys
}

/// The keys, the words of policies and the words of orders in the files of some random networks.
#[derive(Default)]
struct Generated {
    keys: BTreeSet<String>,
    policy_words: BTreeSet<String>,
    order_words: BTreeSet<String>,
}

fn words(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').map(String::from)
}

fn generated() -> Generated {
    let mut found = Generated::default();
    for seed in 0..300 {
        for file in Network::wide(&mut fastrand::Rng::with_seed(seed), 5, &loads).configs() {
            assert!(loads(&file), "seed {seed}");
            let mut section = "";
            for line in file.lines().filter(|line| !line.is_empty()) {
                let Some((key, value)) = line.split_once(" = ") else {
                    section = line[1..].split(['.', ']']).next().unwrap();
                    continue;
                };
                found.keys.extend([format!("{section}.{key}"), section.into()]);
                // Only these are sure to run: a named policy may never be called.
                match key {
                    "import" | "export" | "originate-policy" | "connected" | "static"
                    | "kernel" => found.policy_words.extend(words(value)),
                    "order" => found.order_words.extend(words(value)),
                    _ => {}
                }
            }
        }
    }
    found
}

#[test]
fn every_key_statement_and_construction_is_generated_or_listed_as_irrelevant() {
    let found = generated();
    let declared = declared_keys();
    let stands_for =
        |listed: &str, key: &str| key == listed || key.starts_with(&format!("{listed}."));
    let is_listed = |key: &str| IRRELEVANT.iter().any(|(listed, _)| stands_for(listed, key));
    let forgotten: Vec<_> =
        declared.iter().filter(|key| !found.keys.contains(*key) && !is_listed(key)).collect();
    assert_eq!(forgotten, [""; 0]);
    for (listed, _) in IRRELEVANT {
        let is_needed =
            declared.iter().any(|key| stands_for(listed, key) && !found.keys.contains(key));
        assert!(is_needed, "`{listed}` is generated, or is no key");
    }

    let forgotten: Vec<_> =
        steadyd_policy::keywords().filter(|word| !found.policy_words.contains(*word)).collect();
    assert_eq!(forgotten, [""; 0]);

    let refusal = "nonsense(hops)".parse::<steadyd_policy::Order>().unwrap_err();
    let constructions = refusal.split_once("those are ").unwrap().1.split(", ");
    let order_words = constructions.chain(Metric::ALL.map(Metric::name));
    let forgotten: Vec<_> = order_words.filter(|word| !found.order_words.contains(*word)).collect();
    assert_eq!(forgotten, [""; 0]);
}
