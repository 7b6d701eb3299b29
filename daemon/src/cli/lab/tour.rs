//! The built-in lab: a packet crosses four routers, a link is cut, and it crosses again.

use super::{Session, say};
use anyhow::{Context, ensure};
use std::net::UdpSocket;
use std::path::Path;
use std::time::{Duration, Instant};
use steadyd_lab::{Node, Topology};

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../../tour/", $name)))),*] };
}

const FILES: &[(&str, &str)] =
    files!("tour.clab.yml", "west.toml", "north.toml", "south.toml", "east.toml");
const WEST: &str = "192.0.2.1";
const EAST: &str = "192.0.2.4";

const MAP: &str = "
           +-- north --+
    west --+           +-- east
           +-- south --+

West has 192.0.2.1 and east has 192.0.2.4. South lowers the preference of what it passes on.";

pub(super) fn topology(directory: &Path) -> anyhow::Result<Topology> {
    FILES.iter().try_for_each(|(name, text)| std::fs::write(directory.join(name), text))?;
    Topology::load(&directory.join(FILES[0].0))
}

pub(super) fn give(lab: &Session) -> anyhow::Result<()> {
    let node = |name| lab.network.node(name).context("the tour has lost a node");
    let west = node("west")?;
    let north = node("north")?;
    let east = node("east")?;
    say(MAP)?;
    ensure!(lab.settle()?, "the sessions did not come up");
    show(west, "steadyd show neighbors")?;
    show(west, "steadyd show routes --all")?;
    show(west, "ip route show proto 179")?;
    send(lab, west, east)?;

    say("\nNow the link between north and east is cut.")?;
    let cut = Instant::now();
    show(north, "ip link set eth2 down")?;
    let repaired =
        lab.wait(|| Ok(west.run(&["ip", "route", "show", EAST])?.contains("dev eth2")))?;
    ensure!(repaired, "west did not move to the backup");
    say(format!(
        "\nWest's kernel had the way through south within {} ms.",
        cut.elapsed().as_millis()
    ))?;
    show(west, "steadyd show routes --all")?;
    show(west, "ip route show proto 179")?;
    send(lab, west, east)
}

fn show(node: &Node, command: &str) -> anyhow::Result<()> {
    let printed = node.run(&command.split(' ').collect::<Vec<_>>())?;
    Ok(say(format!("\n{}$ {command}\n{printed}", node.name()).trim_end())?)
}

/// A real datagram there and back, which needs no `ping` on the machine.
fn send(lab: &Session, west: &Node, east: &Node) -> anyhow::Result<()> {
    let open = |node: &Node, address| -> anyhow::Result<UdpSocket> {
        let socket = node.enter(|| UdpSocket::bind((address, 0)))??;
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        Ok(socket)
    };
    let here = open(west, WEST)?;
    let there = open(east, EAST)?;
    let echo = || {
        here.send_to(b"hello", there.local_addr()?)?;
        there.send_to(b"hello", there.recv_from(&mut [0; 8])?.1)?;
        here.recv(&mut [0; 8])
    };
    ensure!(lab.wait(|| Ok(echo().is_ok()))?, "no packet came back from east");
    Ok(say(format!(
        "\nA packet from west ({WEST}) reached east ({EAST}), and the answer came back."
    ))?)
}
