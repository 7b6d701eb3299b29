//! Large networks, written out as one configuration file for each router.

use crate::data;
use std::collections::BTreeMap;
use std::path::Path;
use steadyd_model::{Network, Router};

/// Each router has its own AS and one prefix.
pub fn network(routers: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Network {
    let router = |n: usize| {
        Router::member(100_000 + n as u32, [format!("100.{}.{}.0/24", n / 250, n % 250)])
    };
    let mut network = Network { routers: (0..routers).map(router).collect(), ..Network::default() };
    links.into_iter().for_each(|(a, b)| _ = network.join(a, b));
    network
}

/// Pods of 80 leaves and 8 spines, under cores that take the rest. With 5,000 routers that is 54
/// pods, and `links` above those inside the pods join spines to cores.
pub fn fabric(routers: usize, links: usize) -> Network {
    let pods = (routers / 92).max(1);
    let spine = |n: usize| n / 8 * 88 + 80 + n % 8;
    let cores = routers - pods * 88;
    let inside = (0..pods * 640).map(|n| (n / 640 * 88 + n % 80, spine(n / 80)));
    let above = (0..links - pods * 640)
        .map(|n| (spine(n % (pods * 8)), pods * 88 + (n + n / (pods * 8) * 19) % cores));
    network(routers, inside.chain(above))
}

/// Every graph of the Internet Topology Zoo, by name.
pub fn zoo() -> BTreeMap<String, Network> {
    let archive = data::file("topology/zoo-graphml.tar.gz");
    let directory = tempfile::tempdir().unwrap();
    data::read_with("tar", &["-C", directory.path().to_str().unwrap(), "-xvzf"], &archive);
    let graph = |path: std::path::PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let value = |tag: &str, name: &str| {
            tag.split(&format!("{name}=\"")).nth(1).unwrap().split('"').next().unwrap().to_owned()
        };
        let nodes: BTreeMap<String, usize> =
            text.split("<node ").skip(1).map(|tag| value(tag, "id")).zip(0..).collect();
        let edges = text
            .split("<edge ")
            .skip(1)
            .map(|tag| (nodes[&value(tag, "source")], nodes[&value(tag, "target")]));
        (
            path.file_stem().unwrap().to_str().unwrap().to_owned(),
            network(nodes.len(), edges.filter(|(a, b)| a != b)),
        )
    };
    let files = directory.path().join("graphml").read_dir().unwrap();
    files.map(|entry| graph(entry.unwrap().path())).collect()
}

/// Router `n` becomes `r<n>.toml`.
pub fn write(network: &Network, directory: &Path) {
    for (n, config) in network.configs().into_iter().enumerate() {
        std::fs::write(directory.join(format!("r{n}.toml")), config).unwrap();
    }
}
