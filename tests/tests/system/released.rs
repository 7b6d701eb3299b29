//! What programs and files that were written against 0.1.0 rely on. The fixtures never change.

use super::*;
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::Path;
use steadyd::lab::NodeSpec;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released/0.1.0");

/// One line for each key, command, flag, JSON field and metric.
type Surface = BTreeSet<String>;

fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("{FIXTURES}/{name}")).unwrap()
}

fn add_keys(schema: &Value, path: &str, surface: &mut Surface) {
    for table in [schema, &schema["additionalProperties"], &schema["items"]] {
        for (name, inner) in table["properties"].as_object().into_iter().flatten() {
            surface.insert(format!("key{path} {name}"));
            add_keys(inner, &format!("{path} {name}"), surface);
        }
    }
}

fn add_commands(host: &Host, command: &str, surface: &mut Surface) {
    let help = host.sh(&format!("{command} -h"));
    surface.insert(format!("command {command}"));
    for (heading, lines) in help.split("\n\n").filter_map(|part| part.split_once(":\n")) {
        for mut words in lines.lines().map(str::split_whitespace) {
            match (heading, words.find(|word| !word.ends_with(','))) {
                (_, Some("help" | "--help")) => {}
                ("Commands", Some(name)) => {
                    add_commands(host, &format!("{command} {name}"), surface)
                }
                ("Options", Some(flag)) if flag.starts_with("--") => {
                    surface.insert(format!("command {command} {flag}"));
                }
                _ => {}
            }
        }
    }
}

/// Each field, and its type unless it is null.
fn add_fields(value: &Value, path: &str, surface: &mut Surface) {
    let kind = match value {
        Value::Null => "",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(item, &format!("{path}[]"), surface));
            "array"
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                add_fields(field, &format!("{path}.{name}"), surface);
            }
            "object"
        }
    };
    surface.insert(format!("{path} {kind}").trim_end().to_owned());
}

fn add_metrics(page: &str, surface: &mut Surface) {
    for line in page.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            surface.insert(format!("metric {name_and_type}"));
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#'))
        {
            let labels = labels.split("\",").filter_map(|label| Some(label.split_once('=')?.0));
            surface.insert(format!("metric {name}{{{}}}", Vec::from_iter(labels).join(",")));
        }
    }
}

/// Runs the released network on this binary.
fn start(binary: &Path) -> [Host; 2] {
    let [a, b] = ["a", "b"].map(|name| Host::with(NodeSpec::new(name, binary)));
    link(1, &a, &b);
    link(2, &a, &b);
    for (host, name) in [(&a, "a"), (&b, "b")] {
        let file = format!("{FIXTURES}/network/{name}.toml");
        host.spawn(&["steadyd", "run", "--config", &file]).unwrap();
    }
    for host in [&a, &b] {
        wait_until("routes", || host.succeeds("ip route show table 101 | grep -q 192.0.2"));
    }
    [a, b]
}

/// Some fields and metrics appear only once the network has settled.
fn surface_of([a, b]: &[Host; 2]) -> Surface {
    let mut surface = Surface::new();
    add_keys(&serde_json::from_str(&a.sh("steadyd generate schema")).unwrap(), "", &mut surface);
    add_commands(a, "steadyd", &mut surface);
    let questions = [
        (a, "show neighbors"),
        (a, "show guarantee"),
        (b, "show routes --detail"),
        (b, "show routes --rejected"),
        (a, "explain 192.0.2.2/32"),
        (a, "check --config edge.toml"),
        (a, "plan network"),
        (a, "plan network --sweep"),
        (a, "explain 192.0.2.2/32 --plan network --router a"),
    ];
    for (host, question) in questions {
        let answer = host.sh(&format!("cd {FIXTURES}; steadyd {question} --json"));
        add_fields(
            &serde_json::from_str(&answer).unwrap(),
            &format!("json {question}: "),
            &mut surface,
        );
    }
    add_metrics(&a.sh("curl -sf http://127.0.0.1:9179/metrics"), &mut surface);
    surface
}

#[test]
fn every_released_key_command_flag_field_and_metric_is_still_there() {
    let released = fixture("surface.txt");
    assert!(released.lines().count() > 600);
    let network = start(&program());
    let missing = || {
        let current = surface_of(&network);
        // A field that was null may have a value now.
        let has = |line: &str| {
            let typed = format!("{line} ");
            current.contains(line) || current.iter().any(|now| now.starts_with(&typed))
        };
        Vec::from_iter(released.lines().filter(|line| !has(line)))
    };
    wait_eq(missing, [""; 0]);
}

#[test]
fn the_released_configurations_load_and_use_every_released_key() {
    let mut text = String::new();
    for name in ["edge.toml", "network/a.toml"] {
        let loaded = steadyd_config::Config::load(&Path::new(FIXTURES).join(name));
        loaded.unwrap_or_else(|report| panic!("{report}"));
        text += &fixture(name);
    }
    for line in fixture("surface.txt").lines().filter(|line| line.starts_with("key ")) {
        let name = line.rsplit(' ').next().unwrap();
        assert!(
            [format!("\n{name} = "), format!("[{name}")].iter().any(|use_| text.contains(use_)),
            "{line}"
        );
    }
}

#[test]
#[ignore = "needs the released binary: run scripts/test-upgrade"]
fn the_fixture_is_what_the_release_gives() {
    let network = start(super::upgrade::released().as_ref());
    let released: Surface = fixture("surface.txt").lines().map(String::from).collect();
    wait_eq(|| surface_of(&network), released);
}
