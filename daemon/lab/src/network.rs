//! A topology, running.

use crate::{Node, NodeDefinition, NodeSpec, Software, Topology};
use anyhow::bail;
use std::path::Path;
use steadyd_config::Config;

/// What FRR's own start script does, as far as BGP needs it.
const START_FRR: &str =
    "cd /usr/lib/frr 2>/dev/null || { echo 'FRR is not installed' >&2; exit 1; }
    mkdir -p /run/frr; chmod 777 /run/frr; mount -t tmpfs tmpfs /var/tmp
    ./zebra -d -f /dev/null -P 0 && ./bfdd -d -f /dev/null -P 0 && ./bgpd -d -f /dev/null -P 0 &&
    vtysh -b && exec sleep infinity";

/// The nodes of a topology, linked and running. Dropping it removes them all.
#[derive(Debug)]
pub struct Network {
    nodes: Vec<(NodeDefinition, Node)>,
}

impl Network {
    /// Starts in containerlab's order: each node's program, then the links, then `exec`.
    /// `program` is the `steadyd` binary.
    pub fn start(topology: &Topology, program: &Path) -> anyhow::Result<Network> {
        for path in topology.nodes.iter().filter_map(NodeDefinition::steadyd_config) {
            Config::load(&path)?;
        }
        let mut network = Network { nodes: Vec::new() };
        for definition in &topology.nodes {
            network.nodes.push((definition.clone(), boot(definition, program)?));
        }
        for [a, b] in &topology.links {
            if let (Some(here), Some(there)) = (network.node(&a.node), network.node(&b.node)) {
                here.link(&a.interface, there, &b.interface)?;
            }
        }
        for (definition, node) in &network.nodes {
            for command in &definition.exec {
                node.run(&command.iter().map(String::as_str).collect::<Vec<_>>())?;
            }
        }
        network.check()?;
        Ok(network)
    }

    /// The node of this name.
    pub fn node(&self, name: &str) -> Option<&Node> {
        self.nodes().map(|(_, node)| node).find(|node| node.name() == name)
    }

    /// Every node, with its definition.
    pub fn nodes(&self) -> impl Iterator<Item = (&NodeDefinition, &Node)> {
        self.nodes.iter().map(|(definition, node)| (definition, node))
    }

    /// Fails, with its log, if a node's program has failed.
    pub fn check(&self) -> anyhow::Result<()> {
        for (_, node) in &self.nodes {
            if let Some(process) =
                node.processes().first().filter(|p| p.status().is_some_and(|s| !s.success()))
            {
                bail!(
                    "the program of node {} has failed:\n{}",
                    node.name(),
                    process.log().trim_end()
                );
            }
        }
        Ok(())
    }
}

fn boot(definition: &NodeDefinition, program: &Path) -> anyhow::Result<Node> {
    let mut spec = NodeSpec::new(&definition.name, program);
    spec.binds.extend(definition.binds.iter().cloned());
    spec.env.extend(definition.env.clone());
    let software = definition.software();

    let node = Node::new(spec)?;
    // A container inherits forwarding from a Docker host. Skipping duplicate address detection
    // saves every lab a second or two.
    node.sysctl("net.ipv4.ip_forward", "1")?;
    node.sysctl("net.ipv6.conf.default.accept_dad", "0").ok();
    for (name, value) in &definition.sysctls {
        node.sysctl(name, value)?;
    }
    let command: Vec<&str> = match software {
        _ if !definition.command.is_empty() => {
            definition.command.iter().map(String::as_str).collect()
        }
        Software::Steadyd => vec!["steadyd", "run"],
        Software::Bird => vec!["bird", "-f", "-c", "/etc/bird/bird.conf"],
        Software::Frr => vec!["sh", "-c", START_FRR],
        Software::Other => return Ok(node),
    };
    if software == Software::Bird {
        std::fs::create_dir_all(node.run_directory().join("bird"))?;
    }
    node.spawn(&command)?;
    Ok(node)
}
