//! What a released network says on the wire, byte for byte.
//!
//! This file uses only what 0.1.0 made public, so that the fixture can be made by that release.

use std::time::{Duration, Instant};
use steadyd_config::{Config, Neighbor, Transport};
use steadyd_proto::udp::{Event, Session};
use steadyd_proto::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released/0.1.0");

fn line(name: &str, bytes: &[u8]) -> String {
    format!("{name} {}\n", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

fn route() -> EncodedAttributes {
    let mut attributes = Attributes::default();
    attributes.path.prepend(Asn::new(65001).unwrap(), 2);
    attributes.local_pref = Some(90);
    attributes.add_community(Community::new(65001, 1));
    attributes.set_weights(Weights([1, 2, 3, 4, 1, 6]));
    EncodedAttributes::new(&attributes, true)
}

fn by_tcp(neighbor: &Neighbor) -> String {
    let mut update = Vec::new();
    let prefix = "192.0.2.1/32".parse::<Prefix>().unwrap();
    let next_hop = NextHop::V4([10, 0, 1, 1].into());
    Packer::new(&mut update, Encoding::MODERN).announce(&route(), next_hop, [prefix]);
    line("open", &Message::open(&neighbor.peering.session.open())) + &line("update", &update)
}

/// A greeting, a route, its withdrawal and a while of silence, with fixed nonces.
fn by_udp(neighbors: [&Neighbor; 2]) -> String {
    let mut seed = 0;
    let mut ends = neighbors.map(|neighbor| {
        let Transport::Udp(settings) = neighbor.peering.transport else { panic!("not UDP") };
        seed += 1;
        Session::new(neighbor.peering.session.clone(), settings, &neighbor.keys, [seed; 32])
    });
    let start = Instant::now();
    let prefix = "2001:db8::1/128".parse::<Prefix>().unwrap();
    let mut lines = String::new();
    let mut updates = 0;
    ends.iter_mut().for_each(|end| end.start(start));
    for step in 0..8 {
        let now = start + Duration::from_millis(500 * step);
        if step == 1 {
            ends[0].announce(&route(), NextHop::Global("fd00:2::1".parse().unwrap()), [prefix]);
            ends[0].end_of_rib();
        } else if step == 3 {
            ends[0].withdraw(prefix);
        }
        while let Some((from, datagram)) =
            (0..2).find_map(|from| Some((from, ends[from].poll_transmit(now)?)))
        {
            lines += &line(["a-to-b", "b-to-a"][from], &datagram);
            ends[1 - from].receive(&datagram, now).ok();
        }
        while let Some(event) = ends[1].poll_event() {
            updates +=
                usize::from(matches!(event, Event::Update(update) if update.end_of_rib.is_none()));
        }
    }
    assert_eq!(updates, 2);
    lines
}

#[test]
fn the_member_capability_the_weights_and_the_datagrams_are_as_released() {
    let [a, b] = ["a", "b"]
        .map(|name| Config::load(format!("{FIXTURES}/network/{name}.toml").as_ref()).unwrap());
    let wide = [&a, &b].map(|config| &**config.neighbor("wide").unwrap());
    let said = by_tcp(a.neighbor("fast").unwrap()) + &by_udp(wide);
    let released = std::fs::read_to_string(format!("{FIXTURES}/wire.txt")).unwrap();
    assert!(said == released, "this build says:\n{said}");
}
