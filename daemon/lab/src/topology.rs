//! The part of containerlab's topology format that describes Linux nodes and veth links.

use crate::Bind;
use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use steadyd_proto::Escaped;

const STEADYD_CONFIG: &str = "/etc/steadyd/steadyd.toml";

/// A checked `.clab.yml` file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Topology {
    /// The lab's name.
    pub name: String,
    /// Its nodes, by name.
    pub nodes: Vec<NodeDefinition>,
    /// Its links.
    pub links: Vec<[Endpoint; 2]>,
}

/// One node, with what it inherits from its group, its kind and the defaults.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeDefinition {
    /// Its name.
    pub name: String,
    /// Its image, which only containerlab uses.
    pub image: Option<String>,
    /// Its binds, with absolute sources.
    pub binds: Vec<Bind>,
    /// Set before anything runs.
    pub sysctls: BTreeMap<String, String>,
    /// Variables for its processes.
    pub env: BTreeMap<String, String>,
    /// Its `entrypoint` and `cmd`, in words. Empty for the image's own.
    pub command: Vec<String>,
    /// The commands to run once the links are there, in words.
    pub exec: Vec<Vec<String>>,
}

/// One end of a link.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Endpoint {
    /// The node's name.
    pub node: String,
    /// The interface's name.
    pub interface: String,
}

/// What a node runs. There are no images, so its configuration files tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Software {
    /// It has `/etc/steadyd/steadyd.toml`.
    Steadyd,
    /// It has `/etc/bird/bird.conf`.
    Bird,
    /// It has `/etc/frr/frr.conf`.
    Frr,
    /// None of those: a plain host.
    Other,
}

#[derive(Deserialize)]
struct File {
    name: Value,
    topology: Body,
}

#[derive(Deserialize)]
struct Body {
    defaults: Option<Settings>,
    kinds: Option<BTreeMap<String, Option<Settings>>>,
    groups: Option<BTreeMap<String, Option<Settings>>>,
    nodes: BTreeMap<String, Option<Settings>>,
    links: Option<Vec<Link>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    kind: Option<String>,
    group: Option<String>,
    image: Option<String>,
    entrypoint: Option<String>,
    cmd: Option<String>,
    binds: Vec<String>,
    exec: Vec<String>,
    sysctls: BTreeMap<String, Value>,
    env: BTreeMap<String, Value>,
}

#[derive(Deserialize)]
struct Link {
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(default)]
    endpoints: Vec<Value>,
}

fn scalar(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn words(line: &str) -> anyhow::Result<Vec<String>> {
    shlex::split(line)
        .filter(|words| !words.is_empty())
        .with_context(|| format!("`{}` is not a command: check its quotes", Escaped(line)))
}

fn is_name(name: &str, max_len: usize) -> bool {
    let legal = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    name.len() <= max_len
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(legal)
}

impl Topology {
    /// Reads and checks a file. Paths in it are relative to its directory.
    pub fn load(path: &Path) -> anyhow::Result<Topology> {
        let text =
            steadyd_config::read_text(path).map_err(|why| anyhow!("{} {why}", path.display()))?;
        let directory = std::path::absolute(path)?.parent().unwrap_or(Path::new("/")).to_owned();
        Topology::parse(&text, &directory).with_context(|| path.display().to_string())
    }

    fn parse(text: &str, directory: &Path) -> anyhow::Result<Topology> {
        let File { name, topology: body } =
            serde_saphyr::from_str(text).map_err(|error| anyhow!("{error}"))?;
        let node = |name: &String| {
            body.node(name, directory).with_context(|| format!("node {}", Escaped(name)))
        };
        let nodes = body.nodes.keys().map(node).collect::<anyhow::Result<_>>()?;
        let mut used = BTreeSet::new();
        let mut links = Vec::new();
        for (number, link) in (1..).zip(body.links.iter().flatten()) {
            let ends = body.link(link).with_context(|| format!("link {number}"))?;
            for end in &ends {
                ensure!(
                    used.insert(end.clone()),
                    "link {number}: {}:{} is in another link too",
                    end.node,
                    end.interface
                );
            }
            links.push(ends);
        }
        Ok(Topology { name: Escaped(&scalar(&name)).to_string(), nodes, links })
    }
}

impl Body {
    fn node(&self, name: &str, directory: &Path) -> anyhow::Result<NodeDefinition> {
        fn named<'a>(
            map: &'a Option<BTreeMap<String, Option<Settings>>>,
            name: Option<&String>,
        ) -> Option<&'a Settings> {
            map.as_ref()?.get(name?)?.as_ref()
        }
        ensure!(is_name(name, 63), "a name has up to 63 letters, digits and `-_.`");
        let own = self.nodes[name].as_ref();
        let defaults = self.defaults.as_ref();
        let group =
            named(&self.groups, [own, defaults].iter().flatten().find_map(|s| s.group.as_ref()));
        let kind = [own, group, defaults]
            .iter()
            .flatten()
            .find_map(|s| s.kind.clone())
            .unwrap_or("linux".into());
        ensure!(
            kind == "linux",
            "only nodes of kind `linux` are supported, not `{}`",
            Escaped(&kind)
        );
        let layers: Vec<&Settings> =
            [defaults, named(&self.kinds, Some(&kind)), group, own].into_iter().flatten().collect();

        let last = |pick: fn(&Settings) -> &Option<String>| {
            layers.iter().rev().find_map(|s| pick(s).clone())
        };
        let merged = |pick: fn(&Settings) -> &BTreeMap<String, Value>| {
            layers
                .iter()
                .flat_map(|s| pick(s))
                .map(|(name, value)| (name.clone(), scalar(value)))
                .collect()
        };
        let mut binds: Vec<Bind> = Vec::new();
        for text in layers.iter().flat_map(|settings| &settings.binds) {
            let bind = bind(&text.replace("__clabNodeName__", name), directory)?;
            binds.retain(|earlier| earlier.target != bind.target);
            binds.push(bind);
        }
        let command = [last(|s| &s.entrypoint), last(|s| &s.cmd)]
            .into_iter()
            .flatten()
            .map(|line| words(&line));
        Ok(NodeDefinition {
            name: name.to_owned(),
            image: last(|s| &s.image),
            binds,
            sysctls: merged(|s| &s.sysctls),
            env: merged(|s| &s.env),
            command: command.collect::<anyhow::Result<Vec<_>>>()?.concat(),
            exec: layers
                .iter()
                .flat_map(|s| &s.exec)
                .map(|line| words(line))
                .collect::<anyhow::Result<_>>()?,
        })
    }

    fn link(&self, link: &Link) -> anyhow::Result<[Endpoint; 2]> {
        ensure!(
            link.kind.as_deref().is_none_or(|kind| kind == "veth"),
            "only veth links are supported"
        );
        let [a, b] = &link.endpoints[..] else {
            bail!("a link needs two endpoints, as in [\"r1:eth1\", \"r2:eth1\"]")
        };
        let end = |end: &Value| {
            let long = || end["node"].as_str().zip(end["interface"].as_str());
            let parts = end.as_str().map_or_else(long, |short| short.split_once(':'));
            let (node, interface) =
                parts.with_context(|| format!("{end} is not of the form \"node:interface\""))?;
            ensure!(self.nodes.contains_key(node), "there is no node `{}`", Escaped(node));
            ensure!(
                is_name(interface, 15),
                "`{}` is not the name of an interface",
                Escaped(interface)
            );
            Ok(Endpoint { node: node.into(), interface: interface.into() })
        };
        Ok([end(a)?, end(b)?])
    }
}

fn bind(text: &str, directory: &Path) -> anyhow::Result<Bind> {
    let (source, target, options) = match text.split(':').collect::<Vec<_>>()[..] {
        [source, target] => (source, target, ""),
        [source, target, options] => (source, target, options),
        _ => bail!("bind `{}` is not of the form source:target[:ro]", Escaped(text)),
    };
    let plain =
        target.starts_with('/') && target != "/" && !target.split('/').any(|part| part == "..");
    ensure!(plain, "the target of bind `{}` must be an absolute path without `..`", Escaped(text));
    let source = directory.join(source);
    ensure!(source.exists(), "bind `{}`: {} does not exist", Escaped(text), source.display());
    Ok(Bind {
        source,
        target: target.into(),
        read_only: options.split(',').any(|option| option == "ro"),
    })
}

impl NodeDefinition {
    /// The host's path of a file that the node gets through a bind.
    pub fn bound_file(&self, path: &str) -> Option<PathBuf> {
        self.binds.iter().rev().find_map(|bind| {
            let rest = Path::new(path).strip_prefix(&bind.target).ok()?;
            Some(bind.source.iter().chain(rest).collect::<PathBuf>()).filter(|file| file.is_file())
        })
    }

    /// The host's path of its steadyd configuration.
    pub fn steadyd_config(&self) -> Option<PathBuf> {
        self.bound_file(STEADYD_CONFIG)
    }

    /// What it runs.
    pub fn software(&self) -> Software {
        let files = [
            (STEADYD_CONFIG, Software::Steadyd),
            ("/etc/bird/bird.conf", Software::Bird),
            ("/etc/frr/frr.conf", Software::Frr),
        ];
        files
            .into_iter()
            .find(|(file, _)| self.bound_file(file).is_some())
            .map_or(Software::Other, |(_, software)| software)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(body: &str) -> Result<Topology, String> {
        Topology::parse(&format!("name: t\ntopology:\n{body}"), Path::new("/"))
            .map_err(|e| format!("{e:#}"))
    }

    #[test]
    fn nodes_inherit_and_links_come_in_both_forms() {
        let topology = parse(
            "  defaults: {kind: linux, sysctls: {net.a: 1, net.b: 1}, exec: [first]}
  kinds: {linux: {binds: ['tmp:/x:ro']}}
  nodes:
    a: {sysctls: {net.b: '2'}, exec: [\"sh -c 'x y'\"]}
    b:
  links:
    - endpoints: ['a:e1', 'b:e1']
    - {type: veth, endpoints: [{node: a, interface: e2}, {node: b, interface: e2}]}",
        )
        .unwrap();
        let a = &topology.nodes[0];
        assert_eq!(a.sysctls.values().collect::<Vec<_>>(), ["1", "2"]);
        assert_eq!(a.exec, [vec!["first"], vec!["sh", "-c", "x y"]]);
        assert!(topology.nodes[1].binds[0].read_only);
        assert_eq!(topology.links[1][1].interface, "e2");
    }

    #[test]
    fn faults_name_their_place() {
        let cases = [
            ("  nodes: {a: {kind: srl}}", "node a: only nodes of kind `linux`"),
            ("  nodes: {a: {binds: ['nowhere:/x']}}", "does not exist"),
            ("  nodes: {a: {binds: ['tmp:/../x']}}", "without `..`"),
            (
                "  nodes: {a: }\n  links: [{endpoints: ['a:e1', 'z:e1']}]",
                "link 1: there is no node `z`",
            ),
            ("  nodes: {a: }\n  links: [{endpoints: ['a:e1', 'a:e1']}]", "another link too"),
            ("  nodes: [", "line 3"),
        ];
        for (body, words) in cases {
            let error = parse(body).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
