//! Round trips, hostile bytes and the error handling of RFC 7606.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::net::IpAddr;
use steadyd_proto::session::{ExpectedAs, Parameters};
use steadyd_proto::*;

fn asn() -> impl Strategy<Value = Asn> {
    prop_oneof![1..23456u32, 65536..=u32::MAX].prop_map(|n| Asn::new(n).unwrap())
}

fn prefix(family: Family) -> impl Strategy<Value = Prefix> {
    (any::<u128>(), 0..=family.bits()).prop_map(move |(bits, length)| {
        let address = match family {
            Family::Ipv4 => IpAddr::from((bits as u32).to_be_bytes()),
            Family::Ipv6 => IpAddr::from(bits.to_be_bytes()),
        };
        Prefix::new(address, length).unwrap()
    })
}

prop_compose! {
    fn attributes()(
        origin in proptest::sample::select(vec![Origin::Igp, Origin::Egp, Origin::Incomplete]),
        path in prop_oneof![vec(asn(), 0..8), vec(asn(), 250..260)],
        (med, local_pref) in any::<(Option<u32>, Option<u32>)>(),
        communities in vec(any::<u32>(), 0..70),
        large in vec(any::<[u32; 3]>(), 0..3),
        extended in vec(any::<[u8; 8]>(), 0..3),
        atomic in any::<bool>(),
        aggregator in option::of(asn()),
        unknown in option::of((100..250u8, vec(any::<u8>(), 0..300))),
    ) -> Attributes {
        let mut attributes = Attributes::default();
        attributes.origin = origin;
        attributes.path = path.into_iter().collect();
        attributes.med = med;
        attributes.local_pref = local_pref;
        communities.into_iter().for_each(|c| attributes.add_community(Community(c)));
        attributes.edit_extras(|extras| {
            extras.large_communities.extend(large.into_iter().map(LargeCommunity));
            extras.extended_communities.extend(extended.into_iter().map(ExtendedCommunity));
            extras.atomic_aggregate = atomic;
            extras.aggregator = aggregator.map(|asn| Aggregator { asn, address: [1, 2, 3, 4].into() });
            extras.unknown.extend(unknown.map(|(code, value)| UnknownAttribute { code, value: value.into() }));
        });
        attributes
    }
}

fn routes() -> impl Strategy<Value = (NextHop, Vec<Prefix>)> {
    let global = "2001:db8::1".parse().unwrap();
    let local = "fe80::1".parse().unwrap();
    proptest::sample::select(vec![
        (Family::Ipv4, NextHop::V4([192, 0, 2, 1].into())),
        (Family::Ipv4, NextHop::LinkLocal(local)),
        (Family::Ipv6, NextHop::Global(global)),
        (Family::Ipv6, NextHop::Both(global, local)),
    ])
    .prop_flat_map(|(family, next_hop)| (Just(next_hop), vec(prefix(family), 1..1500)))
}

fn encoding() -> impl Strategy<Value = Encoding> {
    any::<(bool, bool)>().prop_map(|(four_byte_as, extended_message)| {
        let mut encoding = Encoding::MODERN;
        encoding.four_byte_as = four_byte_as;
        encoding.extended_message = extended_message;
        encoding
    })
}

fn updates(mut wire: &[u8], encoding: Encoding) -> Vec<(Update, usize)> {
    let mut updates = Vec::new();
    while !wire.is_empty() {
        let Ok(Some((Message::Update(update), len))) = Message::decode(wire, encoding) else {
            panic!("not an UPDATE");
        };
        updates.push((update, len));
        wire = &wire[len..];
    }
    updates
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(4271),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn announcements_round_trip_in_full_messages(
        attributes in attributes(), (next_hop, prefixes) in routes(), encoding in encoding(),
    ) {
        let mut wire = Vec::new();
        let encoded = EncodedAttributes::new(&attributes, encoding.four_byte_as);
        Packer::new(&mut wire, encoding).announce(&encoded, next_hop, prefixes.iter().copied());
        let mut arrived = Vec::new();
        for (update, len) in updates(&wire, encoding) {
            prop_assert_eq!(update.fault, None);
            prop_assert_eq!(&*update.announced[0].attributes, &attributes);
            prop_assert_eq!(update.announced[0].next_hop, next_hop);
            arrived.extend(update.announced[0].prefixes.iter().map(|route| route.prefix));
            prop_assert!(arrived.len() == prefixes.len() || len + 17 > encoding.max_len());
        }
        prop_assert_eq!(prefixes, arrived);
    }

    #[test]
    fn withdrawals_round_trip((_, prefixes) in routes(), encoding in encoding()) {
        let mut wire = Vec::new();
        Packer::new(&mut wire, encoding).withdraw(prefixes.iter().copied());
        let arrived: Vec<_> = updates(&wire, encoding).into_iter().flat_map(|u| u.0.withdrawn).map(|route| route.prefix).collect();
        prop_assert_eq!(prefixes, arrived);
    }

    #[test]
    fn opens_round_trip(asn in asn(), id in 1..=u32::MAX, order in any::<Option<[u8; 8]>>()) {
        let mut ours = Parameters::new(asn, RouterId::new(id).unwrap(), ExpectedAs::Exactly(asn));
        ours.membership = order.map(|order| Membership { version: 1, order });
        let wire = Message::open(&ours.open());
        let decoded = Message::decode(&wire, Encoding::default());
        prop_assert_eq!(decoded, Ok(Some((Message::Open(ours.open()), wire.len()))));
    }

    #[test]
    fn any_body_is_decoded_whole_or_refused(
        kind in 1..=5u8, bodies in vec(vec(prop_oneof![any::<u8>(), 0..5u8], 0..60), 100),
        encoding in encoding(),
    ) {
        for body in bodies {
            let wire = [&[0xff; 16][..], &[0, 19 + body.len() as u8, kind], &body].concat();
            if let Ok(decoded) = Message::decode(&wire, encoding) {
                prop_assert_eq!(decoded.map(|(_, len)| len), Some(wire.len()));
            }
        }
    }

    /// Whatever survives damage must itself be fit to pass on.
    #[test]
    fn damaged_updates_never_yield_routes_that_we_cannot_encode(
        attributes in attributes(), (next_hop, prefixes) in routes(), encoding in encoding(),
        damage in vec((any::<prop::sample::Index>(), any::<u8>()), 200),
    ) {
        let pack = |attributes: &Attributes, next_hop, prefix| {
            let mut wire = Vec::new();
            let encoded = EncodedAttributes::new(attributes, true);
            Packer::new(&mut wire, Encoding::MODERN).announce(&encoded, next_hop, [prefix]);
            wire
        };
        let whole = pack(&attributes, next_hop, prefixes[0]).split_off(19);
        for (at, byte) in damage {
            let mut body = whole.clone();
            *at.get_mut(&mut body) = byte;
            let announced = Update::decode(&body, encoding).map(|u| u.announced).unwrap_or_default();
            for route in announced.iter().filter(|route| !route.prefixes.is_empty()) {
                let again = pack(&route.attributes, route.next_hop, route.prefixes[0].prefix);
                let again = &updates(&again, Encoding::MODERN)[0].0;
                prop_assert_eq!(&again.announced[0].attributes, &route.attributes);
            }
        }
    }
}

const ORIGIN: &[u8] = &[0x40, 1, 1, 0];
const PATH: &[u8] = &[0x40, 2, 6, 2, 1, 0, 0, 0, 7];
const NEXT_HOP: &[u8] = &[0x40, 3, 4, 192, 0, 2, 1];

/// What becomes of 10.0.0.0/8 with these attributes.
fn fate(attributes: &[&[u8]]) -> &'static str {
    let list = attributes.concat();
    let body = [&[0, 0, 0, list.len() as u8], &list[..], &[8, 10]].concat();
    match Update::decode(&body, Encoding::MODERN) {
        Err(_) => "reset",
        Ok(update) if update.withdrawn.len() == 1 && update.announced.is_empty() => "withdrawn",
        Ok(update) if update.fault.is_some() => "discarded",
        Ok(_) => "accepted",
    }
}

#[test]
fn each_fault_costs_what_rfc_7606_says() {
    let with = |extra: &[u8]| fate(&[ORIGIN, PATH, NEXT_HOP, extra]);
    assert_eq!(with(&[]), "accepted");
    assert_eq!(with(&[0x40, 1, 1, 9]), "accepted", "a repeat is ignored");
    assert_eq!(with(&[0x80, 99, 1, 0]), "accepted");
    assert_eq!(fate(&[PATH, NEXT_HOP]), "withdrawn");
    assert_eq!(fate(&[ORIGIN, NEXT_HOP]), "withdrawn");
    assert_eq!(fate(&[ORIGIN, PATH]), "withdrawn");
    assert_eq!(fate(&[&[0x40, 1, 1, 3], PATH, NEXT_HOP]), "withdrawn");
    assert_eq!(fate(&[&[0xc0, 1, 1, 0], PATH, NEXT_HOP]), "withdrawn");
    assert_eq!(fate(&[ORIGIN, PATH, &[0x40, 3, 4, 224, 0, 0, 1]]), "withdrawn");
    assert_eq!(with(&[0x80, 4, 3, 0, 0, 0]), "withdrawn");
    assert_eq!(with(&[0x40, 5, 0]), "withdrawn");
    assert_eq!(with(&[0xc0, 8, 0]), "withdrawn");
    assert_eq!(with(&[0xc0, 16, 4, 0, 0, 0, 0]), "withdrawn");
    assert_eq!(with(&[0xc0, 32, 4, 0, 0, 0, 0]), "withdrawn");
    assert_eq!(with(&[0xc0, 8, 200]), "withdrawn");
    assert_eq!(with(&[0x40, 6, 1, 0]), "discarded");
    assert_eq!(with(&[0xc0, 7, 8, 0, 0, 0, 0, 1, 1, 1, 1]), "discarded");
    assert_eq!(with(&[0x80, 15, 3, 0, 2, 1, 0x80, 15, 3, 0, 2, 1]), "reset");
    assert_eq!(with(&[0x80, 15, 4, 0, 2, 1, 200]), "reset");
    assert_eq!(with(&[0x80, 14, 8, 0, 2, 1, 3, 1, 2, 3, 0]), "reset");
}

#[test]
fn end_of_rib_is_recognised_in_both_families() {
    for family in Family::ALL {
        let mut wire = Vec::new();
        Packer::new(&mut wire, Encoding::MODERN).end_of_rib(family);
        assert_eq!(updates(&wire, Encoding::MODERN)[0].0.end_of_rib, Some(family));
    }
}

#[test]
fn the_member_capability_keeps_its_bytes() {
    let mut capabilities = Capabilities::default();
    capabilities.membership = Some(Membership { version: 1, order: *b"12345678" });
    let asn = Asn::new(1).unwrap();
    let id = RouterId::new(1).unwrap();
    let wire = Message::open(&Open { asn, hold_time: 0, id, capabilities });
    assert_eq!(&wire[28..], b"\x11\x02\x0f\xf1\x0dstdy\x0112345678");
}

#[test]
fn optional_parameters_may_come_in_the_extended_form() {
    let fixed = [4, 0x5b, 0xa0, 0, 90, 1, 1, 1, 1];
    let parameters = [255, 255, 0, 9, 2, 0, 6, 65, 4, 0, 1, 0, 0];
    let wire = [&[0xff; 16][..], &[0, 41, 1], &fixed, &parameters].concat();
    let Ok(Some((Message::Open(open), _))) = Message::decode(&wire, Encoding::default()) else {
        panic!()
    };
    assert_eq!(open.asn.get(), 65536);
}

#[test]
fn an_attribute_that_swallows_a_withdrawal_costs_the_session() {
    let body = [0, 0, 0, 13, 0x40, 1, 10, 0, 0x80, 15, 6, 0, 2, 1, 16, 0x20, 1];
    assert_eq!(
        Update::decode(&body, Encoding::MODERN),
        Err(Notification::MALFORMED_ATTRIBUTE_LIST)
    );
}

#[test]
fn the_weight_attribute_keeps_its_bytes_and_a_malformed_one_withdraws() {
    let mut attributes = Attributes::default();
    attributes.set_weights(Weights([7, 0, 1000, Weights::CERTAIN, 0, 0]));
    let mut wire = Vec::new();
    let hop = NextHop::V4([1, 1, 1, 1].into());
    let route = Nlri { prefix: "10.0.0.0/8".parse().unwrap(), path_id: 9 };
    let mut encoding = Encoding::MODERN;
    encoding.add_path = PerFamily::from_fn(|_| true);
    Packer::new(&mut wire, encoding).announce(
        &EncodedAttributes::new(&attributes, true),
        hop,
        [route],
    );
    assert!(wire.ends_with(&[0x80, 255, 11, 1, 1, 0, 0, 0, 7, 3, 0, 0, 3, 232, 0, 0, 0, 9, 8, 10]));
    assert_eq!(
        updates(&wire, encoding)[0].0.announced[0],
        Announcement::new(attributes.into(), hop, [route])
    );
    encoding.weights = false;
    assert_eq!(updates(&wire, encoding)[0].0.announced[0].attributes.weights(), &Weights::TRIVIAL);

    let malformed: [&[u8]; 5] = [
        &[2],
        &[1, 1, 0],
        &[1, 7, 0, 0, 0, 1],
        &[1, 5, 0, 0, 0, 3],
        &[1, 2, 0, 0, 0, 1, 1, 0, 0, 0, 1],
    ];
    for value in malformed {
        assert_eq!(
            fate(&[ORIGIN, PATH, NEXT_HOP, &[0x80, 255, value.len() as u8], value]),
            "withdrawn"
        );
    }
}
