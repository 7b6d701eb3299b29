//! Every example in the docs loads, and every shipped lab runs and shows what it says it does.

use super::*;
use std::path::{Path, PathBuf};
use std::process::Command;
use steadyd::lab::{Network, Topology};
use steadyd_config::Config;

pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn files(directory: &str) -> Vec<PathBuf> {
    repository().join(directory).read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

pub(crate) fn lab_file(name: &str) -> PathBuf {
    repository().join(format!("docker/labs/{name}/{name}.clab.yml"))
}

pub(crate) fn lab_files() -> Vec<PathBuf> {
    let labs = files("docker/labs")
        .into_iter()
        .map(|path| lab_file(path.file_name().unwrap().to_str().unwrap()));
    labs.chain([repository().join("daemon/tour/tour.clab.yml")]).collect()
}

/// A shipped lab, running.
pub(crate) struct Lab(pub(crate) Network);

impl Lab {
    pub(crate) fn start(name: &str) -> Lab {
        Lab(Network::start(&Topology::load(&lab_file(name)).unwrap(), &program()).unwrap())
    }

    /// What a script prints on a node, whether it succeeds or not.
    pub(crate) fn on(&self, node: &str, script: &str) -> String {
        String::from_utf8(self.0.node(node).unwrap().output(&["sh", "-c", script]).unwrap().stdout)
            .unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_shows(&self, node: &str, script: &str, words: &str) {
        wait_until(&format!("`{script}` on {node} to show {words}"), || {
            self.on(node, script).contains(words)
        });
    }
}

/// Each configuration in the docs, a fragment completed by a `[router]`, and the packaged example.
fn configurations() -> Vec<(String, String)> {
    let mut found = Vec::new();
    let pages = files("docs").into_iter().filter(|path| path.is_file());
    for page in pages.chain([repository().join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        for (n, block) in text
            .split("```toml\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap())
            .enumerate()
        {
            let router = if block.contains("[router]") {
                ""
            } else {
                "[router]\nasn = 65001\nid = '192.0.2.1'\n"
            };
            found.push((
                format!("{} example {}", page.display(), n + 1),
                format!("{block}{router}"),
            ));
        }
    }
    let packaged =
        std::fs::read_to_string(repository().join("daemon/packaging/steadyd.toml")).unwrap();
    let uncomment = |line: &str| {
        line.strip_prefix('#')
            .filter(|rest| rest.starts_with(|c: char| c == '[' || c.is_alphabetic()))
            .unwrap_or(line)
            .to_owned()
            + "\n"
    };
    found.push(("uncommented".into(), packaged.lines().map(uncomment).collect()));
    found.push(("packaged".into(), packaged));
    found
}

fn python(script: &str, arguments: &[PathBuf]) {
    let output =
        Command::new("/usr/bin/python3").args(["-c", script]).args(arguments).output().unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
}

#[test]
fn every_example_loads_and_fits_the_schema() {
    let examples = configurations();
    let directory = tempfile::tempdir().unwrap();
    assert!(examples.len() > 10);
    std::fs::create_dir(directory.path().join("peers")).unwrap();
    std::fs::write(directory.path().join("clients.toml"), "").unwrap();
    let mut paths = vec![directory.path().join("schema")];
    std::fs::write(&paths[0], steadyd_config::json_schema().to_string()).unwrap();
    for (n, (name, text)) in examples.iter().enumerate() {
        let values =
            text.split("file = ").skip(1).map(|rest| rest.split(['}', '\n']).next().unwrap());
        for file in values.flat_map(|value| value.split('"').skip(1).step_by(2)) {
            let is_of_records = file.contains("roa") || file.contains("vrps");
            let path = directory.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, if is_of_records { "route 10.0.0.0/8 max 8 as 1;" } else { "" })
                .unwrap();
        }
        let path = paths.push_mut(directory.path().join(n.to_string()));
        std::fs::write(&path, text).unwrap();
        Config::load(path).unwrap_or_else(|report| panic!("{name}: {report}"));
    }
    python(
        "import sys, json, tomllib, jsonschema
schema = jsonschema.Draft7Validator(json.load(open(sys.argv[1])))
assert not schema.is_valid({'router': {'asn': 1, 'id': '1.1.1.1', 'typo': 1}})
for path in sys.argv[2:]:
    for error in schema.iter_errors(tomllib.load(open(path, 'rb'))): print(path, error.message)",
        &paths,
    );
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn every_lab_fits_containerlabs_schema() {
    let schema = data::file("clab.schema.json");
    python(
        "import sys, json, yaml, jsonschema
schema = jsonschema.Draft7Validator(json.load(open(sys.argv[1])))
assert list(schema.iter_errors({'name': 'x', 'topology': {'nodes': {'a': {'typo': 1}}}}))
for path in sys.argv[2:]:
    for error in schema.iter_errors(yaml.safe_load(open(path))): print(path, error.message)",
        &[vec![schema], lab_files()].concat(),
    );
}

#[test]
fn every_lab_settles_under_the_lab_command() {
    for file in lab_files() {
        let output = Command::new(program()).arg("lab").arg(&file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn the_provider_lab_uses_the_backup_only_while_it_must() {
    let lab = Lab::start("providers");
    for (state, at_backup, at_customer) in [
        ("up", "dev eth2", "dev eth1"),
        ("down", "dev eth1", "dev eth2"),
        ("up", "dev eth2", "dev eth1"),
    ] {
        lab.on("customer", &format!("ip link set eth1 {state}"));
        lab.wait_shows("backup", "ip route show 198.51.100.0/24", at_backup);
        lab.wait_shows("customer", "ip route show 203.0.113.0/24", at_customer);
        lab.wait_shows("customer", "ping -c1 -W1 -I 198.51.100.1 203.0.113.1", "1 received");
    }
}

#[test]
fn the_vendor_lab_carries_a_ping_from_frr_to_bird() {
    let lab = Lab::start("vendors");
    lab.wait_shows("frr", "ping -c1 -W1 -I 192.0.2.2 192.0.2.3", "1 received");
    lab.wait_shows("bird", "birdc show route all", "(65001,1)");
}
