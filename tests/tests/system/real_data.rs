//! Real tables and captures, against bgpdump's and tshark's readings of them.

use super::*;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use steadyd_proto::mrt::Entry;
use steadyd_proto::{
    Asn, Attributes, Community, EncodedAttributes, Encoding, Message, NextHop, Nlri,
};

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn sorted(words: &str) -> String {
    words.split_whitespace().collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(" ")
}

/// The fields of `bgpdump -m` from the path on.
fn as_bgpdump(attributes: &Attributes, next_hop: NextHop) -> String {
    let communities: String = attributes.communities().iter().map(|c| format!("{c} ")).collect();
    let extras = attributes.extras();
    format!(
        "{}|{}|{next_hop}|{}|{}|{}|{}|{}",
        attributes.path,
        format!("{:?}", attributes.origin).to_uppercase(),
        attributes.local_pref.unwrap_or(0),
        attributes.med.unwrap_or(0),
        sorted(&communities),
        if extras.atomic_aggregate { "AG" } else { "NAG" },
        extras.aggregator.map(|a| format!("{} {}", a.asn, a.address)).unwrap_or_default(),
    )
}

/// bgpdump knows fewer names of communities than we do, and one by another name.
fn renamed(communities: &str) -> String {
    let rename = |word: &str| match word.split_once(':') {
        Some((high, low)) => {
            Community::new(high.parse().unwrap(), low.parse().unwrap()).to_string() + " "
        }
        None => word.replace("local-AS", "no-export-subconfed") + " ",
    };
    communities.split_whitespace().map(rename).collect()
}

/// Each route or withdrawal, as its peer, its prefix and its other fields.
fn bgpdump(path: &std::path::Path) -> Vec<(String, String, Vec<String>)> {
    let dump = text(data::read_with("bgpdump", &["-m"], path));
    let lines = dump.lines().map(|line| line.split('|').map(str::to_owned).collect::<Vec<_>>());
    let route = |mut fields: Vec<String>| {
        let address = |text: &str| text.parse::<std::net::IpAddr>().unwrap().to_string();
        // Four routes of the 2015 table hold AS 0, which RFC 7607 turns into a withdrawal.
        if fields.get(6).is_some_and(|path| path.split([' ', '{', ',', '}']).any(|asn| asn == "0"))
        {
            fields.truncate(6);
        } else if fields[2] != "W" {
            fields.truncate(14);
            // An AGGREGATOR with AS 0 is dropped.
            if fields[13].starts_with("0 ") {
                fields[13].clear();
            }
            (fields[8], fields[11]) = (address(&fields[8]), sorted(&renamed(&fields[11])));
        }
        let prefix = fields[5].parse::<steadyd_proto::Prefix>().unwrap().to_string();
        (format!("{} {}", address(&fields[3]), fields[4]), prefix, fields.split_off(6))
    };
    lines.filter(|fields| fields[2] != "STATE").map(route).collect()
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn every_mrt_file_decodes_as_bgpdump_reads_it() {
    let directory = data::file("mrt");
    for file in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let mut ours = Vec::new();
        for entry in data::mrt(&file) {
            let Entry::Update(peer, update) = entry else { continue };
            assert!(
                update.fault.is_none_or(|fault| fault.to_string().ends_with("holds AS 0")),
                "{file:?}"
            );
            let peer = format!("{} {}", peer.address, peer.asn);
            ours.extend(
                update.withdrawn.iter().map(|Nlri { prefix, .. }| format!("{peer}|{prefix}|")),
            );
            for route in &update.announced {
                let fields = as_bgpdump(&route.attributes, route.next_hop);
                ours.extend(
                    route
                        .prefixes
                        .iter()
                        .map(|Nlri { prefix, .. }| format!("{peer}|{prefix}|{fields}")),
                );
            }
        }
        let theirs: Vec<_> = bgpdump(&file)
            .iter()
            .map(|(peer, prefix, rest)| format!("{peer}|{prefix}|{}", rest.join("|")))
            .collect();
        assert_eq!(ours.iter().zip(&theirs).find(|(a, b)| a != b), None, "{file:?}");
        // Of a snapshot that ends in the middle of a record, bgpdump reads that one prefix in part.
        let beyond: BTreeSet<_> =
            theirs[ours.len()..].iter().map(|line| line.split('|').nth(1)).collect();
        assert!(
            beyond.len() <= usize::from(file.ends_with("rib6.20151101.0600_firstMB.bz2")),
            "{file:?}"
        );
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn the_2015_table_reaches_the_kernel_and_bird_as_bgpdump_reads_it() {
    const FEEDER: u32 = 4_100_000_001;
    let file = data::file("mrt/updates.et-header.2015.gz");
    let mut expected = BTreeMap::new();
    for (_, prefix, fields) in bgpdump(&file) {
        match &fields[..] {
            [] => expected.remove(&prefix),
            _ => expected.insert(
                prefix,
                (
                    format!("{FEEDER} {}", fields[0]).trim().to_owned(),
                    fields[1].clone(),
                    fields[5].clone(),
                ),
            ),
        };
    }
    assert_eq!(expected.len(), 577_703 - 4);

    let mut star = Star::wired(2);
    star.router.start(&config(4_100_000_000, &format!(
        "[domain]\n[neighbor.feed]\naddress = '10.0.1.2'\nasn = {FEEDER}\naccept-as-set = true\nopen\n[neighbor.bird]\naddress = '10.0.2.2'\nasn = 4100000002\nopen"
    )));
    let bird = Bird::without_kernel(
        &star.hosts[1],
        "router id 2.2.2.2; protocol bgp { local as 4100000002; neighbor 10.0.2.1 as 4100000000; ipv4 { import all; export none; }; }",
    );
    star.router.wait_established("bird");
    let feeder = Peer::establish(&star.hosts[0], "10.0.1.1", FEEDER);
    feeder.pack(|packer| {
        for entry in data::mrt(&file) {
            let Entry::Update(_, update) = entry else { continue };
            packer.withdraw(update.withdrawn.iter().copied());
            for route in update.announced {
                let mut attributes = Attributes::clone(&route.attributes);
                attributes.local_pref = None;
                attributes.path.prepend(Asn::new(FEEDER).unwrap(), 1);
                packer.announce(
                    &EncodedAttributes::new(&attributes, true),
                    NextHop::V4([10, 0, 1, 2].into()),
                    route.prefixes,
                );
            }
        }
    });
    feeder.announce("2001:db8::/32", &[FEEDER], "fd00:1::2");
    wait_eq(|| star.router.route("2001:db8::/32")["kernel"].take(), "installed");
    feeder.withdraw("2001:db8::/32");

    assert_eq!(star.router.sh("steadyd show routes --rejected --json"), "[]\n");
    wait_eq(|| star.router.kernel_count(), expected.len());
    assert!(star.router.kernel().keys().eq(expected.keys()));
    star.router.sh("steadyd dump /run/table.gz");
    let dumped = bgpdump(&star.router.run_directory().join("table.gz"));
    assert_eq!(dumped.len(), expected.len());
    for (peer, prefix, fields) in dumped {
        assert_eq!(peer, format!("10.0.1.2 {FEEDER}"));
        assert_eq!((fields[0].clone(), fields[1].clone(), fields[5].clone()), expected[&prefix]);
    }
    let planned =
        star.router.sh("cd /run; steadyd plan steadyd.toml --announce table.gz --summary");
    assert!(planned.contains(&format!("{0} prefixes: {0} routes", expected.len())), "{planned}");

    let shown = star.router.sh("steadyd show routes --json");
    let rows = shown.lines().filter(|line| line.starts_with('{'));
    let ours = rows
        .map(|line| serde_json::from_str::<Value>(line.trim_end_matches(',')).unwrap())
        .map(|route| {
            let words = |key: &str| {
                route[key]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|v| v.to_string() + " ")
                    .collect::<String>()
            };
            let path = words("path").trim().replace('[', "{").replace(']', "}");
            let fields = (
                path,
                route["origin"].as_str().unwrap().to_uppercase(),
                sorted(&words("communities").replace('"', "")),
            );
            assert_eq!(Some(&fields), expected.get(route["prefix"].as_str().unwrap()), "{route}");
        });
    assert_eq!(ours.count(), expected.len());

    expected.retain(|_, (_, _, communities)| !communities.contains("no-"));
    let count = format!("{0} of {0} routes", expected.len());
    wait_until("BIRD's table", || bird.ask("show route count table master4").contains(&count));
    bird.ask("mrt dump table master4 to \"/run/bird.mrt\"");
    let at_bird = bgpdump(&star.hosts[1].run_directory().join("bird.mrt"));
    assert_eq!(at_bird.len(), expected.len());
    for (_, prefix, fields) in at_bird {
        let (path, origin, communities) = &expected[&prefix];
        assert_eq!(
            (&fields[0], &fields[1], &fields[5]),
            (&format!("4100000000 {path}"), origin, communities),
            "{prefix}"
        );
    }
}

/// What we read in one segment, under the names of tshark's fields.
fn as_tshark(mut payload: &[u8], four_byte_as: bool) -> BTreeMap<&'static str, BTreeSet<String>> {
    let mut encoding = Encoding::MODERN;
    encoding.four_byte_as = four_byte_as;
    let mut fields = BTreeMap::<_, BTreeSet<_>>::new();
    let mut put =
        |name, value: &dyn ToString| _ = fields.entry(name).or_default().insert(value.to_string());
    while !payload.is_empty() {
        let (message, len) = Message::decode(payload, encoding).unwrap().unwrap();
        payload = &payload[len..];
        match message {
            Message::Open(open) => {
                put("bgp.type", &1);
                put("bgp.open.holdtime", &open.hold_time);
                put("bgp.open.identifier", &open.id);
                put("bgp.open.myas", &open.asn);
            }
            Message::Update(update) => {
                put("bgp.type", &2);
                assert_eq!(update.fault, None);
                update
                    .withdrawn
                    .iter()
                    .for_each(|prefix| put("bgp.withdrawn_prefix", &prefix.prefix.address()));
                for route in &update.announced {
                    let classic = matches!(route.next_hop, NextHop::V4(_));
                    route.prefixes.iter().for_each(|p| {
                        put(
                            if classic {
                                "bgp.nlri_prefix"
                            } else {
                                "bgp.mp_reach_nlri_ipv6_prefix"
                            },
                            &p.prefix.address(),
                        )
                    });
                    put(
                        if classic {
                            "bgp.update.path_attribute.next_hop"
                        } else {
                            "bgp.update.path_attribute.mp_reach_nlri.next_hop.ipv6"
                        },
                        &route.next_hop,
                    );
                    route.attributes.path.asns().for_each(|asn| put("path", &asn));
                    let large = &route.attributes.extras().large_communities;
                    large
                        .iter()
                        .for_each(|community| put("bgp.large_communities.ldp2", &community.0[2]));
                }
            }
            Message::Notification(notification) => {
                put("bgp.type", &3);
                put("bgp.notify.major_error", &notification.code);
                notification.text().inspect(|text| put("bgp.notify.communication", text));
            }
            Message::Keepalive => put("bgp.type", &4),
            _ => put("bgp.type", &5),
        }
    }
    fields
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs $STEADYD_DATA")]
fn every_capture_decodes_as_tshark_reads_it() {
    const FIELDS: &str = "tcp.payload bgp.type bgp.open.holdtime bgp.open.identifier bgp.open.myas bgp.cap.4as bgp.withdrawn_prefix \
        bgp.nlri_prefix bgp.mp_reach_nlri_ipv6_prefix bgp.update.path_attribute.next_hop bgp.large_communities.ldp2 \
        bgp.update.path_attribute.mp_reach_nlri.next_hop.ipv6 bgp.notify.major_error bgp.notify.communication \
        bgp.update.path_attribute.as_path_segment.as2 bgp.update.path_attribute.as_path_segment.as4";
    let directory = data::file("captures");
    let mut arguments: Vec<&str> =
        FIELDS.split_whitespace().flat_map(|field| ["-e", field]).collect();
    arguments.extend(["-T", "json", "-Y", "bgp", "-r"]);
    for file in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let packets: Vec<Value> =
            serde_json::from_slice(&data::read_with("tshark", &arguments, &file)).unwrap();
        assert!(!packets.is_empty(), "{file:?}");
        for packet in packets {
            let mut theirs: BTreeMap<String, BTreeSet<String>> =
                serde_json::from_value(packet["_source"]["layers"].clone()).unwrap();
            let hex = theirs.remove("tcp.payload").unwrap().pop_first().unwrap();
            let payload: Vec<u8> = (0..hex.len())
                .step_by(2)
                .map(|i| u8::from_str_radix(&hex[i..i + 2], 16).unwrap())
                .collect();
            let [narrow, wide] = ["as2", "as4"]
                .map(|w| theirs.remove(&format!("bgp.update.path_attribute.as_path_segment.{w}")));
            let ours = as_tshark(&payload, narrow.is_none());
            let path: BTreeSet<_> =
                narrow.into_iter().chain(wide).flatten().filter(|asn| asn != "23456").collect();
            theirs.extend((!path.is_empty()).then(|| ("path".into(), path)));
            // Beside MP_REACH alone, a NEXT_HOP attribute is to be ignored (RFC 4760, 3).
            if !theirs.contains_key("bgp.nlri_prefix") {
                theirs.remove("bgp.update.path_attribute.next_hop");
            }
            if let Some(wide) = theirs.remove("bgp.cap.4as") {
                theirs.insert("bgp.open.myas".into(), wide);
            }
            assert_eq!(
                ours.into_iter().map(|(k, v)| (k.to_owned(), v)).collect::<BTreeMap<_, _>>(),
                theirs,
                "{file:?}"
            );
        }
    }
}
