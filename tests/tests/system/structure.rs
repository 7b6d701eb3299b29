//! The order of the source: who may import whom.
//!
//! A module and its own submodules are one unit, and may use each other. Modules side by side may not
//! form a cycle. Unit tests may import anything.

use crate::examples::repository;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const CRATES: [&str; 8] = [
    "proto",
    "policy",
    "config",
    "daemon",
    "daemon/rib",
    "daemon/kernel",
    "daemon/plan",
    "daemon/lab",
];

type Module = Vec<String>;

/// The text of each module, without comments and unit tests.
fn read_modules(directory: &Path, module: &Module, all: &mut BTreeMap<Module, String>) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut inner = module.clone();
        inner.extend((!["lib", "mod"].contains(&name)).then(|| name.to_owned()));
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            read_modules(&path, &inner, all);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
            all.insert(inner, lines.collect::<Vec<_>>().join("\n"));
        }
    }
}

/// The paths of the `use` tree or plain path at the start of `text`, and the text after it.
fn paths<'a>(text: &'a str, base: &Module, out: &mut Vec<Module>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = paths(rest, base, out);
            rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return &rest.trim_start()[1..];
    }
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
    let path = [&base[..], &[text[..end].to_owned()]].concat();
    match text[end..].strip_prefix("::") {
        Some(rest) => paths(rest, &path, out),
        None => {
            out.push(path);
            &text[end..]
        }
    }
}

/// The module that defines what `path` names, as seen from `module`. Follows re-exports.
fn resolve(all: &BTreeMap<Module, String>, module: &Module, path: &[String]) -> Module {
    let Some((first, rest)) = path.split_first() else { return module.clone() };
    let child = [&module[..], std::slice::from_ref(first)].concat();
    match first.as_str() {
        "crate" => return resolve(all, &Vec::new(), rest),
        "super" => return resolve(all, &module[..module.len() - 1].to_vec(), rest),
        _ if all.contains_key(&child) => return resolve(all, &child, rest),
        _ => {}
    }
    let mut imports = Vec::new();
    for (at, word) in all[module].match_indices("use ") {
        if at == 0
            || all[module][..at].ends_with(['\n', ' ']) && !all[module][at..].starts_with("use {")
        {
            paths(&all[module][at + word.len()..], &Vec::new(), &mut imports);
        }
    }
    let import = imports.iter().find(|import| import.len() > 1 && import.last() == Some(first));
    import.map_or(module.clone(), |import| resolve(all, module, import))
}

/// For each module, those beside it that it or its submodules use.
fn imports(all: &BTreeMap<Module, String>) -> BTreeMap<String, BTreeSet<String>> {
    let mut edges = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, text) in all {
        let mut used = Vec::new();
        for (at, _) in text.match_indices("crate::").chain(text.match_indices("super::")) {
            if !text[..at].ends_with("::") {
                paths(&text[at..], &Vec::new(), &mut used);
            }
        }
        for target in used.iter().map(|path| resolve(all, module, path)) {
            if let Some(fork) = module.iter().zip(&target).position(|(a, b)| a != b) {
                let [from, to] = [module, &target].map(|path| path[..=fork].join("::"));
                edges.entry(from).or_default().insert(to);
            }
        }
    }
    edges
}

/// The imports that lie on a cycle.
fn cycles(edges: &BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    let leads = |from: &String, to: &String| {
        let mut seen = BTreeSet::from([from]);
        let mut queue = vec![from];
        while let Some(module) = queue.pop() {
            queue.extend(edges.get(module).into_iter().flatten().filter(|next| seen.insert(next)));
        }
        seen.contains(to)
    };
    let pairs = edges.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
    pairs.filter(|(from, to)| leads(to, from)).map(|(from, to)| format!("{from} → {to}")).collect()
}

#[test]
fn a_cycle_is_found_through_a_re_export_and_a_submodule() {
    let sources = [
        ("", "pub use a::{One, Two};"),
        ("a", "use crate::{b::{self, Three}, c};"),
        ("b", ""),
        ("b inner", "fn f() { super::super::Two::new() }"),
        ("c", "use super::Root;"),
    ];
    let all = sources
        .map(|(name, text)| (name.split_whitespace().map(String::from).collect(), text.into()));
    assert_eq!(cycles(&imports(&all.into())), ["a → b", "b → a"]);
}

#[test]
fn the_modules_of_a_crate_form_no_cycle() {
    let mut found = Vec::new();
    for name in CRATES {
        let mut all = BTreeMap::new();
        read_modules(&repository().join(name).join("src"), &Vec::new(), &mut all);
        let edges = imports(&all);
        assert!(!edges.is_empty(), "{name}");
        found.extend(cycles(&edges).iter().map(|import| format!("{name}: {import}")));
    }
    assert!(found.is_empty(), "these imports lie on a cycle:\n{}", found.join("\n"));
}

fn dependencies(arguments: &[&str]) -> String {
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.args(["tree", "--offline", "--prefix", "none"]).args(arguments);
    let output = cargo.current_dir(repository()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Its `clippy.toml` keeps the clock out.
#[test]
fn the_rib_depends_on_no_runtime() {
    let tree = dependencies(&["--edges", "normal", "--package", "steadyd-rib"]);
    assert!(tree.contains("steadyd-policy") && !tree.contains("tokio"), "{tree}");
}

/// Whether an SPDX expression can be met with the licences that CONTRIBUTING.md lists.
fn is_allowed(expression: &str) -> bool {
    const ALLOWED: [&str; 8] = [
        "MIT",
        "Apache-2.0",
        "BSD-2-Clause",
        "BSD-3-Clause",
        "ISC",
        "Zlib",
        "Unicode-3.0",
        "bzip2-1.0.6",
    ];
    expression.replace('/', " OR ").split(" AND ").all(|choice| {
        choice.split(" OR ").any(|licence| ALLOWED.contains(&licence.trim_matches([' ', '(', ')'])))
    })
}

#[test]
fn every_dependency_has_an_allowed_licence_and_comes_from_the_registry() {
    assert!(!is_allowed("GPL-2.0") && !is_allowed("(MIT OR Zlib) AND MPL-2.0") && !is_allowed(""));
    let tree = dependencies(&["--workspace", "--format", "|{l}|{p}"]);
    assert!(tree.lines().count() > 100);
    for line in tree.lines().filter(|line| !line.is_empty()) {
        assert!(is_allowed(line.split('|').nth(1).unwrap()), "{line}");
    }
    let lock = std::fs::read_to_string(repository().join("Cargo.lock")).unwrap();
    for source in lock.lines().filter_map(|line| line.strip_prefix("source = ")) {
        assert!(source.starts_with("\"registry+") && source.contains("crates.io"), "{source}");
    }
}

#[test]
fn the_files_that_the_architecture_names_exist() {
    let page = std::fs::read_to_string(repository().join("docs/architecture.md")).unwrap();
    let named = Vec::from_iter(page.split('`').filter(|word| word.ends_with(".rs")));
    assert!(named.len() > 20);
    for file in named {
        assert!(repository().join(file).is_file(), "{file}");
    }
}
