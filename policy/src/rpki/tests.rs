//! Both kinds of verification against plain readings of their texts.

use super::*;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use steadyd_proto::rtr::Roa;
use steadyd_proto::{AsPath, Asn, Hop, Prefix, Role};

/// From so few addresses that prefixes often nest.
fn prefix(rng: &mut Rng) -> Prefix {
    let bits = rng.u32(..) & 0x8181_8101;
    let address = if rng.bool() {
        bits.to_be_bytes().into()
    } else {
        (u128::from(bits) << 96).to_be_bytes().into()
    };
    Prefix::new(address, rng.u8(..=32)).unwrap()
}

fn roa(rng: &mut Rng) -> Roa {
    let prefix = prefix(rng);
    Roa::new(prefix, rng.u8(prefix.length()..=32), rng.u32(0..12)).unwrap()
}

fn by_the_rfc(roas: &BTreeSet<Roa>, prefix: Prefix, origin: Option<Asn>) -> Validity {
    let covering: Vec<_> = roas.iter().filter(|roa| roa.prefix.covers(prefix)).collect();
    let matches =
        |roa: &&Roa| prefix.length() <= roa.max_length && origin.map(Asn::get) == Some(roa.asn);
    match (covering.iter().any(matches), covering.is_empty()) {
        (true, _) => Validity::Valid,
        (false, false) => Validity::Invalid,
        (false, true) => Validity::NotFound,
    }
}

#[test]
fn origins_are_judged_as_rfc_6811_says_through_any_changes() {
    let mut seen = [0; 3];
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut plain = BTreeSet::new();
        let mut records = Records::default();
        for round in 0..8 {
            let before = plain.clone();
            let mut transfer = Transfer::default();
            transfer.is_reset = round == 0;
            // A few changes to many records are kept beside them.
            let most = if round > 0 && seed % 2 == 0 { 8 } else { [3, 20, 600][seed as usize % 3] };
            for _ in 0..rng.usize(..most) {
                let known = rng.choice(&plain).copied().filter(|_| round > 0 && rng.bool());
                let roa = known.unwrap_or_else(|| roa(&mut rng));
                transfer.roas.push((roa, plain.insert(roa) || !plain.remove(&roa)));
            }
            let old = records.roas.clone();
            records = records.after(transfer, usize::MAX).unwrap();
            assert_eq!(*records.roas, plain.iter().copied().collect());
            let changed = before.symmetric_difference(&plain).map(|roa| roa.prefix);
            assert_eq!(BTreeSet::from_iter(old.differences(&records.roas)), changed.collect());
            for _ in 0..100 {
                let prefix = prefix(&mut rng);
                let origin = Asn::new(rng.u32(0..12));
                let validity = by_the_rfc(&plain, prefix, origin);
                assert_eq!(records.roas.validity(prefix, origin), validity, "seed {seed}");
                assert!(records.roas.explain(prefix, origin).starts_with(validity.name()));
                seen[validity as usize] += 1;
            }
        }
    }
    assert!(seen.iter().all(|&count| count > 5000), "{seen:?}");
}

#[test]
fn a_transfer_that_does_not_fit_is_refused() {
    let roa = roa(&mut Rng::with_seed(0));
    let records = Records::new([roa].into_iter().collect(), Aspas::default());
    let after = |roas: &[(Roa, bool)], aspas: &[(u32, Vec<u32>)]| {
        let mut transfer = Transfer::default();
        transfer.roas = roas.to_vec();
        transfer.aspas = aspas.to_vec();
        records.after(transfer, 3).err()
    };
    assert_eq!(after(&[(roa, true)], &[]), Some(Conflict::DuplicateAnnouncement));
    assert_eq!(after(&[(roa, false), (roa, false)], &[]), Some(Conflict::UnknownWithdrawal));
    assert_eq!(after(&[], &[(1, vec![])]), Some(Conflict::UnknownWithdrawal));
    assert_eq!(after(&[], &[(1, vec![2, 3, 4])]), Some(Conflict::TooMany));
    assert_eq!(after(&[(roa, false), (roa, true)], &[(1, vec![2, 3])]), None);
}

/// The draft's procedure, step by step. `asns[1]` is the origin and `asns[n]` the neighbor.
fn by_the_draft(
    aspas: &BTreeMap<u32, Vec<u32>>,
    path: &AsPath,
    neighbor: u32,
    role: Role,
) -> &'static str {
    let mut asns = vec![0];
    for hop in Vec::from_iter(path.hops()).into_iter().rev() {
        let Hop::As(asn) = hop else { return "invalid" };
        if asns.last() != Some(&asn) {
            asns.push(asn);
        }
    }
    let n = asns.len() - 1;
    if n == 0 || role != Role::RouteServer && asns[n] != neighbor {
        return "invalid";
    }
    let authorized = |x: usize, y: usize| match aspas.get(&asns[x]) {
        None => "No Attestation",
        Some(providers) if providers.contains(&asns[y]) => "Provider+",
        Some(_) => "Not Provider+",
    };
    let up = |ends: &[&str]| (1..n).find(|&i| ends.contains(&authorized(i, i + 1))).unwrap_or(n);
    let down = |ends: &[&str]| {
        let j = (2..=n).rev().find(|&j| ends.contains(&authorized(j, j - 1)));
        if role == Role::Provider { j.map_or(n, |j| n - j + 1) } else { 0 }
    };
    let ramps = |ends: &[&str]| up(ends) + down(ends);
    if ramps(&["Not Provider+"]) < n {
        "invalid"
    } else if ramps(&["Not Provider+", "No Attestation"]) < n {
        "unknown"
    } else {
        "valid"
    }
}

#[test]
fn paths_are_judged_as_the_draft_says() {
    let mut seen = BTreeMap::new();
    for seed in 0..2000 {
        let mut rng = Rng::with_seed(seed);
        let mut plain = BTreeMap::new();
        for _ in 0..rng.usize(..12) {
            plain
                .insert(rng.u32(1..8), Vec::from_iter((0..rng.usize(1..7)).map(|_| rng.u32(0..8))));
        }
        let aspas: Aspas = plain.clone().into_iter().collect();
        for _ in 0..50 {
            let hop =
                |_| if rng.u8(..60) == 0 { Hop::Set(&[1, 2]) } else { Hop::As(rng.u32(1..8)) };
            let path = AsPath::from_hops((0..seed % 9).map(hop));
            let neighbor = path.first().filter(|_| rng.u8(..20) > 0).map_or(1, Asn::get);
            let role =
                [Role::Provider, Role::Customer, Role::Peer, Role::RouteServer][rng.usize(..4)];
            let expected = by_the_draft(&plain, &path, neighbor, role);
            let verdict = aspas.verify(&path, Asn::new(neighbor).unwrap(), role);
            assert_eq!(verdict.validity.name(), expected, "{path} from a {role:?}, {plain:?}");
            *seen.entry((role == Role::Provider, expected)).or_insert(0) += 1;
        }
    }
    assert!(seen.len() == 6 && seen.values().all(|&count| count > 2000), "{seen:?}");
}

#[test]
fn a_verdict_names_the_records_that_decided() {
    let aspas: Aspas = [(1, vec![2]), (2, vec![9]), (4, vec![9])].into_iter().collect();
    let verify = |path: &[u32], role| {
        let path: AsPath = path.iter().copied().filter_map(Asn::new).collect();
        aspas.verify(&path, path.first().unwrap(), role).to_string()
    };
    assert_eq!(verify(&[2, 2, 1], Role::Customer), "valid");
    assert_eq!(verify(&[3, 2, 1], Role::Peer), "invalid: the ASPA of AS 2 does not list AS 3");
    assert_eq!(verify(&[3, 2, 1], Role::Provider), "valid");
    assert_eq!(verify(&[2, 5], Role::Customer), "unknown: AS 5 has no ASPA");
    assert!(
        verify(&[4, 3, 2, 1], Role::Provider)
            .ends_with("AS 3, and the ASPA of AS 4 does not list AS 3")
    );
}
